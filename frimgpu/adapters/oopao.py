"""frimgpu in an OOPAO loop."""

from typing import Any

import numpy as np

from frimgpu.adapters._loop import SimulatorLoop, r0_at
from frimgpu.adapters._tomography import MirrorDescription, SensorDescription, TomographyLoop
from frimgpu.common.arrays import host_array
from frimgpu.common.devices import Array
from frimgpu.common.errors import InputError
from frimgpu.loop import SampledMirror
from frimgpu.model.priors import turbulence
from frimgpu.reading.units import to_radians
from frimgpu.tomography import Atmosphere


class OopaoLoop(SimulatorLoop):
    """Controls an OOPAO mirror: `dm.coefs = loop.step(wfs.signal)`.

    Parameters
    ----------
    wfs
        A Shack-Hartmann sensor. It needs `shannon_sampling=True` for unit gain.
    dm
        The deformable mirror.
    atmosphere
        It gives r0 and the outer scale.
    **options
        `gain` (0.7), `leak`, `delay` and `iterations`, as for `Controller`. `noise` is in radians
        for a fully lit subaperture, and by default is measured over the first 30 steps. Any others
        go to the Reconstructor.

    Attributes
    ----------
    controller, reconstructor
        The parts inside.
    """

    def __init__(self, wfs: Any, dm: Any, atmosphere: Any, **options: Any) -> None:
        telescope = wfs.telescope
        wavelength = wfs.wavelength_calibration
        if wfs.tag != "shackHartmann" or wfs.src.tag != "source" or dm.altitude:
            raise InputError(
                "OopaoLoop needs a Shack-Hartmann on one source, and a mirror in the pupil; for "
                "more, use OopaoTomography"
            )
        mask = host_array("the mask", wfs.valid_subapertures)
        # OOPAO adds the mirror's optical path, which frimgpu would take away.
        mirror = SampledMirror(mask, dm.modes, telescope.pupil, scale=-2 * np.pi / wavelength)
        pitch = telescope.D / wfs.nSubap
        model = {"r0": r0_at(wavelength, atmosphere.r0), "outer_scale": atmosphere.L0}
        scale = to_radians("pixel", wavelength, pitch, wfs.pixel_scale)
        super().__init__(mask, mirror, scale, pitch, **model | options)


class OopaoTomography(TomographyLoop):
    """Controls OOPAO mirrors from several stars: `loop.step([wfs.signal for wfs in sensors])`.

    Make it while each sensor's `src` is its own Source or Asterism.

    Parameters
    ----------
    sensors
        Shack-Hartmann sensors, a high-order one first. One of 2 x 2 subapertures or fewer becomes a
        tilt star.
    mirrors
        The deformable mirrors.
    atmosphere
        It gives the layers, r0 and the outer scale.
    **options
        `gain` (0.7), `leak`, `delay`, `iterations` and `target_weights`, as for `Controller`.
        `ignore` is for the lasers, which by default ignore tilt if there is a natural star. `noise`
        is one number or one for each sensor, in radians across a subaperture of the first, and by
        default is measured over the first 30 steps. Any others go to the Tomograph, such as
        `targets`.

    Attributes
    ----------
    controller, tomograph, mirrors
        The parts inside.
    """

    def __init__(self, sensors: Any, mirrors: Any, atmosphere: Any, **options: Any) -> None:
        telescope = sensors[0].telescope
        wavelength = sensors[0].wavelength_calibration
        if any(wfs.tag != "shackHartmann" for wfs in sensors):
            raise InputError("OopaoTomography needs Shack-Hartmann sensors")
        seen = []
        self._sources = []
        for wfs in sensors:
            sources = wfs.src.src if wfs.src.tag == "asterism" else [wfs.src]
            mask = host_array("the mask", wfs.valid_subapertures)
            scale = to_radians("pixel", wavelength, telescope.D, wfs.pixel_scale)
            seen += [
                SensorDescription(mask, scale, tuple(s.coordinates), s.altitude) for s in sources
            ]
            self._sources.append(len(sources))
        shaped = [
            MirrorDescription(
                influence=dm.modes,
                lit=np.ones((dm.resolution, dm.resolution)),
                centre=dm.altitude_layer.center if dm.altitude else dm.resolution / 2,
                scale=-2 * np.pi / wavelength,
                height=dm.altitude or 0.0,
            )
            for dm in mirrors
        ]
        prior = turbulence(r0_at(wavelength, atmosphere.r0), atmosphere.L0)
        air = Atmosphere(prior, atmosphere.altitude, atmosphere.fractionalR0)
        super().__init__(
            seen, shaped, air, host_array("pupil", telescope.pupil), telescope.D, **options
        )

    def in_radians(self, slopes: Any) -> list[Array]:
        """A sensor on an asterism has its stars' slopes end to end."""
        if len(slopes) != len(self._sources):
            raise InputError(f"give the signals of {len(self._sources)} sensors, not {len(slopes)}")
        pairs = zip(slopes, self._sources, strict=True)
        return super().in_radians([s for signal, n in pairs for s in signal.reshape(n, -1)])
