"""What frimgpu needs of SPECULA's sensors, and which of their settings it cannot follow."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from specula import cpuArray
from specula.processing_objects.sh import SH
from specula.processing_objects.sh_slopec import ShSlopec

from frimgpu.adapters._descriptions import SensorDescription
from frimgpu.adapters._gain import MOST_TILTS, PupilImage, measured_gain
from frimgpu.adapters._loop import r0_at
from frimgpu.adapters._placement import Placement
from frimgpu.common.arrays import Array
from frimgpu.common.errors import DataWarning, InputError
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.operators.rebinning import rebinned
from frimgpu.reading.formats.specula import slope_order
from frimgpu.reading.units import to_radians

_LEAST_MATCH = 0.8  # of a filtered mode's square, that must lie in tilt and focus
_CLOSING = 12  # readings, after which the loop has closed


class SpeculaSensor:
    """This holds a sensor and its slope computer.

    Without a `gain`, the gain is measured at the first reading. Only then are the flux and the
    sodium profile known, which thresholds and spots depend on. It is measured again whenever the
    slope computer changes its pixels' weights. A gain that is not 1 depends on the spots, so it is
    also measured once on the residuals of the closed loop.
    """

    def __init__(self, sh: Any, slopec: Any, gain: float | None, name: str) -> None:
        if not isinstance(sh, SH) or not isinstance(slopec, ShSlopec):
            raise InputError(
                f"{name} is a {type(sh).__name__} with a {type(slopec).__name__}; only SH with "
                "ShSlopec is served, and in FrimController a ModulatedPyramid with PyrSlopec"
            )
        if slopec.recmat:
            raise InputError(f"the slopec of {name} has a recmat, and so gives modes; take it out")
        if type(sh) is not SH and gain is None:
            raise InputError(
                f"{name} is a {type(sh).__name__}, whose gain cannot be measured; give the option "
                "sensor_gain"
            )
        self.sh = sh
        self.across = sh.subap_on_diameter
        self._slopec = slopec
        self._gain = gain or 1.0
        self._is_measured = gain is None
        self._measured_with: Any = None
        self._residuals: dict[int, NDArray] = {}  # by the time of their reading
        self._has_warned = False
        self._name = name
        cells = slopec.subapdata
        self._order = slope_order(cpuArray(cells.display_map), cells.ny, cells.nx)

    def description(
        self, wavelength: float, diameter: float, source: Any = None
    ) -> SensorDescription:
        """Describe the sensor, once SPECULA's set-up has settled its field of view."""
        self._placed = placement_of(self.sh)
        return SensorDescription(
            self._order,
            to_radians("pixel", wavelength, diameter, self.sh.subap_real_fov_arcsec / 2),
            polar=(0, 0) if source is None else tuple(cpuArray(source.polar_coordinates).tolist()),
            height=math.inf if source is None else source.height,
            placement=self._placed,
            ignore=self._filtered_modes(),
        )

    def reading(self, slopes: Any, r0_at_500_nm: float, finest: int) -> Array:
        """Return the last slopes at unit gain, or NaN before the first.

        `finest` counts subapertures.
        """
        if placement_of(self.sh) != self._placed:
            raise InputError(
                f"{self._name} was turned, shifted or magnified after the set-up; give its "
                "rotAnglePhInDeg and shifts from the start"
            )
        if slopes.generation_time < 0:
            return values_of(slopes) * np.nan
        self._keep_residual(slopes.generation_time)
        conditions = (
            len(self._residuals) == _CLOSING + MOST_TILTS,
            self._slopec.weighted_pix_rad,
            getattr(self._slopec.int_pixels, "generation_time", -1),
        )
        if self._is_measured and conditions != self._measured_with and self._has_light():
            self._gain = self._measured_gain(r0_at_500_nm, finest)
            self._measured_with = conditions
        return values_of(slopes) if self._gain == 1 else values_of(slopes) / self._gain

    def _has_light(self) -> bool:
        """Tell whether the sensor has light. It has none if the slopes come from other objects."""
        if self._slopec.local_inputs["in_pixels"].pixels.any():
            return True
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{self._name} has had no light, so its gain is taken as {self._gain:g} until it "
                "has; give the objects that really run, or the option sensor_gain",
                DataWarning,
                stacklevel=2,
            )
        return False

    def _keep_residual(self, time: int) -> None:
        if self._is_measured and self._gain != 1 and len(self._residuals) < _CLOSING + MOST_TILTS:
            in_nm = cpuArray(self.sh.local_inputs["in_ef"].phaseInNm)
            self._residuals[time] = in_nm * (math.tau / self.sh.wavelength_in_nm)

    def _filtered_modes(self) -> tuple[str, ...] | None:
        """Return the modes that a filter removes from the slopes, which the star then ignores."""
        if not self._slopec.filt_intmat:
            return None
        modes = np.asarray(cpuArray(self._slopec.filt_intmat.intmat), float)
        if self._slopec.slopes.interleave:
            modes = np.r_[modes[::2], modes[1::2]]
        sensor = ShackHartmann(self._order)
        y, x = np.indices(sensor.shape)
        known = sensor.pack(np.array([[1 + 0 * x, 0 * y], [0 * x, 1 + 0 * y], [x, y]]))
        shares = (np.linalg.qr(known.T)[0].T @ modes) ** 2 / np.sum(modes**2, axis=0)
        if not (shares.sum(axis=0) > _LEAST_MATCH).all():
            raise InputError(
                f"the slopec of {self._name} filters {modes.shape[1]} modes, by its filtmat or "
                "filt_intmat; filter no more than tip, tilt and focus"
            )
        found = {"tilt": shares[:2].max(), "focus": shares[2].max()}
        return tuple(word for word, share in found.items() if share > 1 - _LEAST_MATCH)

    def _measured_gain(self, r0_at_500_nm: float, finest: int) -> float:
        """Measure the gain on the simulation's own objects, and put back all that they held."""
        sh = self.sh
        slopec = self._slopec
        field = sh.local_inputs["in_ef"]
        arrays = field.phaseInNm, sh.outputs["out_i"].i, slopec.local_inputs["in_pixels"].pixels
        phase_in_nm, spots, pixels = arrays
        kept = [each.copy() for each in arrays]
        flux = max(float(pixels.sum()), pixels.size)  # a fainter image would round to nothing
        reading = slopec.slopes.slopes
        slopec.slopes.slopes = slopec.xp.zeros(reading.shape, reading.dtype)

        wavelength = sh.wavelength_in_nm * 1e-9
        width = self._placed.size * len(phase_in_nm) / len(self._order)
        unit = to_radians(
            "pixel", wavelength, width * field.pixel_pitch, sh.subap_real_fov_arcsec / 2
        )

        def respond(phase: NDArray) -> NDArray:
            phase_in_nm[...] = sh.xp.asarray(phase * sh.wavelength_in_nm / math.tau)
            sh.trigger_code()
            image = rebinned(cpuArray(spots), pixels.shape)
            pixels[...] = slopec.xp.asarray(image * flux / image.sum())
            slopec.compute_slopes()
            return unit * np.array(cpuArray(values_of(slopec.slopes))).ravel()

        r0 = r0_at(wavelength, r0_at_500_nm) / field.pixel_pitch
        image = PupilImage(
            phase_in_nm.shape, width, r0, len(phase_in_nm) / finest, self._placed.rotation
        )
        try:
            residuals = list(self._residuals.values())[_CLOSING:]
            return measured_gain(respond, image, slopec.nsubaps(), self._name, None, residuals)
        finally:
            for array, values in zip(arrays, kept, strict=True):
                array[...] = values
            slopec.trigger_code()
            slopec.slopes.slopes = reading


def values_of(slopes: Any) -> Array:
    return slopes.slopes.reshape(-1, 2).T if slopes.interleave else slopes.slopes


def placement_of(sensor: Any) -> Placement:
    """Return a sensor's placement. SPECULA turns the pupil instead, and shifts x along the rows."""
    moved = getattr(sensor.ef_interpolator, "interp", None)
    if moved is None:
        prefix = "_" if isinstance(sensor, SH) else ""
        names = "rotAnglePhInDeg", "xShiftPhInPixel", "yShiftPhInPixel"
        degrees, along_rows, along_columns = (float(getattr(sensor, prefix + n)) for n in names)
        return Placement(-degrees, (along_columns, along_rows))
    shift = float(moved.shift_x), float(moved.shift_y)
    degrees = math.remainder(round(math.degrees(moved.rot_angle), 9), 360)
    return Placement(degrees, shift, 1 / float(moved.magnification))
