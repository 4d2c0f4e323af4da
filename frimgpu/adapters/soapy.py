"""frimgpu as soapy's reconstructor.

Reconstructor:
  type: FrimReconstructor
  loadModule: frimgpu.adapters.soapy
"""

import math
import time
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.adapters._descriptions import (
    MirrorDescription,
    SensorDescription,
    for_one_sensor,
)
from frimgpu.adapters._gain import PupilImage, given_gains, measured_gain
from frimgpu.adapters._loop import SimulatorLoop, r0_at, split_up
from frimgpu.adapters._placement import Placement
from frimgpu.adapters._progress import Report, shown
from frimgpu.adapters._pyramid import PyramidSignal, from_slopes, pyramid_signal
from frimgpu.adapters._tomography import TomographyLoop, layered
from frimgpu.common.errors import InputError
from frimgpu.model.sensors.shack_hartmann import index_map
from frimgpu.reading.units import to_radians

_FAINTEST_INFLUENCE = 1e-4
_LEAST_MODULATION_POINTS = 32


class FrimReconstructor:
    """This takes the place of soapy's reconstructor, for Shack-Hartmann sensors or one pyramid.

    The controller tunes itself, so the mirrors' gains are not read. With several sensors, the
    science cameras are the targets.

    Parameters
    ----------
    config, dms, wfss, atmosphere, run_wfs
        The simulation's own, as soapy passes them.

    Attributes
    ----------
    options
        soapy's file has no field for other settings, so a subclass can put them here. They are
        those of `frimgpu.adapters.hcipy.HcipyLoop`. With several sensors, a high mirror or
        `removeTT`, they are those of `frimgpu.adapters.oopao.OopaoTomography`.
    """

    options: ClassVar[dict[str, Any]] = {}

    def __init__(self, config: Any, dms: Any, wfss: Any, atmosphere: Any, run_wfs: Any = None):
        self._config = config
        self._dms = [dms[n] for n in range(len(dms))]
        self._sensors = [wfss[n] for n in range(len(wfss))]
        self.Trecon = 0.0
        if not self._dms or not self._sensors:
            raise InputError("FrimReconstructor needs a sensor and a mirror; check nGS and nDM")
        for n, wfs in enumerate(self._sensors):
            if wfs.config.type != "ShackHartmann" and (wfs.config.type, len(wfss)) != (
                "Pyramid",
                1,
            ):
                raise InputError(
                    f"WFS {n} has the type {wfs.config.type}, and FrimReconstructor serves only "
                    "ShackHartmann, or one Pyramid alone; change its type, or use soapy's MVM"
                )

    def makeCMat(self, progressCallback: Report | None = None, **unused: Any) -> None:
        """Build the loop. No matrix is measured, and the sensors see only a few tilts."""
        config = self._config
        report = progressCallback
        wavelength = self._sensors[0].wavelength
        options = {
            "delay": 1 + config.sim.loopDelay,
            "seen": [bool(dm.config.closed) for dm in self._dms],
        } | self.options
        gains = given_gains(options.pop("sensor_gain", None), len(self._sensors))
        self._fluxes = list(map(self._relative_flux, self._sensors))
        sensors = [self._sensor(n, gain, wavelength, report) for n, gain in enumerate(gains)]
        mirrors = [self._mirror(n, wavelength, report) for n in range(len(self._dms))]
        pupil = _central(self._sensors[0].mask, config.sim.pupilSize)

        layers = slice(config.atmos.scrnNo)
        r0 = r0_at(wavelength, config.atmos.r0)
        profile = config.atmos.L0, config.atmos.scrnHeights, config.atmos.scrnStrengths
        air = layered(r0, *(each[layers] for each in profile))
        self.loop: Any
        self._is_tomographic = bool(
            len(sensors) > 1 or sensors[0].ignore or any(each.height for each in mirrors)
        )
        if self._is_tomographic:
            cameras = [camera.position[::-1] for camera in config.scis]
            options = {"targets": cameras or [(0, 0)]} | options
            self.loop = TomographyLoop(
                sensors, mirrors, air, pupil, config.tel.telDiam, report, **options
            )
            return
        (sensor,) = sensors
        fitted = [
            for_one_sensor(each, sensor, pupil)
            for each in shown(mirrors, "fitting the mirrors", report)
        ]
        model: dict[str, Any] = {"r0": r0, "outer_scale": getattr(air.prior, "outer_scale", None)}
        self.loop = SimulatorLoop(
            mirror=fitted if len(fitted) > 1 else fitted[0],
            **sensor.for_loop(config.tel.telDiam) | model | options,
        )

    def reconstruct(self, slopes: NDArray) -> NDArray:
        start = time.perf_counter()
        parts = split_up(slopes, [wfs.n_measurements for wfs in self._sensors])
        # A sensor that is not read in this frame gives zeros.
        frames = [
            own / flux if own.any() else np.full(own.shape, np.nan)
            for own, flux in zip(parts, self._fluxes, strict=True)
        ]
        commands = self.loop.step(frames if self._is_tomographic else frames[0])
        self.Trecon += time.perf_counter() - start
        return np.concatenate(commands) if isinstance(commands, list) else commands

    def reset(self) -> None:
        self.loop.reset()

    def _sensor(
        self, n: int, gain: float | None, wavelength: float, report: Report | None
    ) -> SensorDescription:
        config = self._config
        wfs = self._sensors[n]
        own = wfs.config
        y, x = own.GSPosition
        # soapy's default is the text "False", and it takes nothing but True for true.
        loses_tilt = own.removeTT in (True, 1) or bool(own.lgs and own.lgs.uplink)
        others = (
            (math.hypot(x, y), math.degrees(math.atan2(y, x))),
            own.GSHeight or math.inf,
            Placement(),
            max(1, math.ceil(own.exposureTime / config.sim.loopTime - 1e-6)),
            ("tilt",) if loses_tilt else (),
        )
        if own.type == "Pyramid":
            return SensorDescription.of_pyramid(_pyramid(wfs, f"WFS {n}"), gain, *others)
        rows, columns = np.rint(wfs.pupil_subap_coords / wfs.nx_subap_pupil).astype(int).T
        if gain is None:
            image = PupilImage(
                shape=(config.sim.scrnSize,) * 2,
                subaperture=wfs.nx_subap_pupil,
                r0=r0_at(wfs.wavelength, config.atmos.r0) * config.sim.pxlScale,
                corrected=min(each.nx_subap_pupil for each in self._sensors),
            )
            gain = measured_gain(self._response(n), image, wfs.n_subaps, f"WFS {n}", report)
        return SensorDescription(
            index_map((wfs.nx_subaps, wfs.nx_subaps), rows, columns),
            -to_radians("pixel", wavelength, config.tel.telDiam, wfs.pixel_scale) / gain,
            *others,
        )

    def _response(self, n: int) -> Callable[[NDArray], NDArray]:
        """Return sensor n's response to a phase, given as the lowest mirror's correction."""
        wfs = self._sensors[n]
        heights = [dm.config.altitude for dm in self._dms]
        cone = 1 - min(heights) / (wfs.config.GSHeight or math.inf)
        unit = -to_radians("pixel", wfs.wavelength, wfs.subap_diam, wfs.pixel_scale)

        def respond(phase: NDArray) -> NDArray:
            corrections = np.zeros((len(heights), *phase.shape))
            corrections[np.argmin(heights)] = -phase / wfs.nm_to_rad / cone
            return unit * wfs.frame(None, corrections, iMatFrame=True) / self._fluxes[n]

        return respond

    def _relative_flux(self, wfs: Any) -> Any:
        """Return the relative flux behind each slope, which soapy's quad cell leaves in."""
        if wfs.config.type == "Pyramid" or wfs.config.centMethod != "quadCell":
            return 1.0
        wfs.frame(None, iMatFrame=True)
        flux = wfs.centSubapArrays.sum(axis=(1, 2))
        return np.tile(flux / flux.max(), 2)

    def _mirror(self, n: int, wavelength: float, report: Report | None) -> MirrorDescription:
        dm = self._dms[n]
        sim = self._config.sim
        if not hasattr(dm, "n_valid_actuators"):  # soapy leaves the choice to the reconstructor
            dm.valid_actuators = np.ones(dm.n_acts, int)
        size = sim.scrnSize if dm.config.altitude else sim.pupilSize
        actuators = shown(range(dm.n_valid_actuators), f"poking DM {n}", report)
        influence = sparse.vstack([_poke(dm, actuator, size) for actuator in actuators]).T
        scale = 2e-9 * np.pi / wavelength
        return MirrorDescription(
            influence, np.ones((size, size)), size / 2, scale, dm.config.altitude
        )


def _pyramid(wfs: Any, name: str) -> PyramidSignal:
    """Describe a pyramid. soapy divides by the light of all valid pixels, and not by their mean."""
    if wfs.nb_modulation < _LEAST_MODULATION_POINTS:
        raise InputError(
            f"with an nb_modulation below {_LEAST_MODULATION_POINTS}, soapy adds memory that it "
            f"never set to the image of {name}; raise it"
        )
    size = wfs.nx_subaps
    first = int(wfs.detector_size // 2 - size - wfs.pupil_separation / 2 + 0.5)
    rows, columns = np.nonzero(wfs.detector_mask[first : first + size, first : first + size])
    to_grid = from_slopes(index_map((size, size), rows, columns), len(rows))
    modulation = wfs.amplitude_modulation * wfs.telescope_diameter / wfs.wavelength
    return pyramid_signal(
        to_grid, modulation, _central(wfs.mask, wfs.pupil_size), Placement(), name
    )


def _poke(dm: Any, actuator: int, size: int) -> sparse.csr_array:
    """Return one influence function in nm, without the piston that soapy gives it."""
    shape = _central(dm.dmFrame(np.eye(1, dm.n_valid_actuators, actuator)[0]), size)
    on_mirror = _central(shape, min(size, dm.nx_dm_elements))
    shape = shape - np.median(on_mirror)
    return sparse.csr_array(
        np.where(abs(shape) > _FAINTEST_INFLUENCE * abs(shape).max(), shape, 0).reshape(1, -1)
    )


def _central(image: NDArray, size: int) -> NDArray:
    first = (len(image) - size) // 2
    return image[first : first + size, first : first + size]
