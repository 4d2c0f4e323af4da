"""How a wavefront is shown in an output: its unit, where it is sampled, and its Zernikes."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.pupil import Disc
from frimgpu.common.checks import one_of, whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.once import computed_once

OUTPUT_UNITS = ("rad", "nm", "um", "waves")
SAMPLES = ("corners", "centres")
_PER_METRE = {"nm": 1e9, "um": 1e6}
_MOST_ZERNIKES = 2000


@dataclass(frozen=True, eq=False)
class Presentation:
    """For phase on those `corners`, around the cells of `mask`. Any `wavelength` is in metres."""

    mask: NDArray
    corners: NDArray
    wavelength: float | None
    pitch: float
    output_units: str = OUTPUT_UNITS[0]
    samples: str = SAMPLES[0]
    zernikes: int = 0
    zernike_x: float | None = None
    zernike_y: float | None = None
    zernike_diameter: float | None = None
    no_phase: bool = False

    def __post_init__(self) -> None:
        one_of("samples", self.samples, SAMPLES)
        if self.samples == "centres" and not self.mask.any():
            raise InputError("no cell has all its corners in the support; leave out --samples")
        is_length = one_of("output_units", self.output_units, OUTPUT_UNITS) in _PER_METRE
        if is_length and self.wavelength is None:
            raise InputError(f"optical path in {self.output_units} needs --wavelength, in metres")
        for name in ("zernike_x", "zernike_y", "zernike_diameter"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"{name} must be a finite number, not {value!r}")
            if value is not None and not self.zernikes:
                raise InputError(f"--{name.replace('_', '-')} goes with --zernikes")
        if whole_number("zernikes", self.zernikes, 0, _MOST_ZERNIKES):
            self._modes  # noqa: B018  # too many are refused now, and not after the run

    @property
    def support(self) -> NDArray:
        """Where the samples are."""
        return self.mask if self.samples == "centres" else self.corners

    def coordinates(self) -> tuple[NDArray, NDArray]:
        """x of each column and y of each row, from the middle of the sensor's grid."""
        y, x = ((np.arange(n) - (n - 1) / 2) * self.pitch for n in self.support.shape)
        return x, y

    @computed_once
    def disc(self) -> Disc:
        """That of the Zernikes. Where it is not given, it spans the valid subapertures."""
        x, y = self._middle_of_box
        diameter = max(part.stop - part.start - 1 for part in self._box)
        given = self.zernike_x, self.zernike_y, self.zernike_diameter
        pairs = zip(given, (x, y, diameter), strict=True)
        return Disc(*(own if asked is None else asked / self.pitch for asked, own in pairs))

    def settings(self) -> dict[str, Any]:
        """As they are recorded."""
        settings: dict[str, Any] = {"units": self.output_units, "samples": self.samples}
        if self.no_phase:
            settings["no_phase"] = True
        if self.zernikes:
            settings["zernike_count"] = int(self.zernikes)
            for name, value in self.disc._asdict().items():
                settings[f"zernike_{name}"] = float(value * self.pitch)
        return settings

    def zernike_fit(self) -> NDArray:
        """(zernikes, corners): to Noll's modes from tip on, as RMS in the output's unit."""
        from frimgpu.operators.zernike import fit_matrix

        fit = np.zeros((self.zernikes, *self.corners.shape))
        on_box = fit[(slice(None), *self._box)]
        on_box[...] = fit_matrix(self._modes).reshape(on_box.shape) * self.scale
        return fit.reshape(self.zernikes, -1)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @property
    def scale(self) -> float:
        """From radians to the output's unit."""
        if self.output_units in _PER_METRE and self.wavelength:
            return self.wavelength * _PER_METRE[self.output_units] / math.tau
        return 1 / math.tau if self.output_units == "waves" else 1.0

    @computed_once
    def _box(self) -> tuple[slice, ...]:
        return tuple(slice(int(at.min()), int(at.max()) + 1) for at in np.nonzero(self.corners))

    @property
    def _middle_of_box(self) -> tuple[float, float]:
        pairs = zip(self._box, self.mask.shape, strict=True)
        y, x = ((part.start + part.stop - 1 - n) / 2 for part, n in pairs)
        return x, y

    @computed_once
    def _modes(self) -> Any:
        from frimgpu.operators.zernike import Zernike

        x, y, diameter = self.disc
        centre = x - self._middle_of_box[0], y - self._middle_of_box[1]
        try:
            return Zernike(self.corners[self._box], self.zernikes, diameter, centre=centre)
        except InputError as error:
            raise InputError(f"--zernikes: {error}") from None
