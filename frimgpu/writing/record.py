"""Describes an output: the unit and sampling of its phase, its Zernikes, and its parameters."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.checks import one_of, whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.messages import encodable
from frimgpu.common.once import computed_once

_ANGLES = np.arange(16) * np.pi / 8
_SHORT = 0.15  # of the radius; a hexagon falls short by 0.13
_LOPSIDED = 1.6  # subapertures; a disc on a grid stays below
OUTPUT_UNITS = ("rad", "nm", "um", "waves")
SAMPLES = ("corners", "centres")
_PER_METRE = {"nm": 1e9, "um": 1e6}
_MOST_ZERNIKES = 2000
NEWEST_FORMAT = 3
UNKNOWN_UNIT = "as stored"
DATED = "seconds since 1970-01-01"  # in UTC; this is how xarray knows a date


class Disc(NamedTuple):
    """A disc is given in subapertures, from the middle of the grid."""

    x: float
    y: float
    diameter: float


def fills(lit: NDArray, disc: Disc) -> bool:
    """Tell whether the mask `lit` reaches the rim all round, and lies evenly around the centre."""
    y, x = (np.argwhere(lit) - (np.array(lit.shape) - 1) / 2).T
    reach = np.array([np.max((x - disc.x) * np.cos(a) + (y - disc.y) * np.sin(a)) for a in _ANGLES])
    radius = disc.diameter / 2
    is_short = reach.min() + 0.5 < radius - max(1.0, _SHORT * radius)
    is_lopsided = abs(reach - np.roll(reach, len(reach) // 2)).max() > max(_LOPSIDED, radius / 20)
    return not (is_short or is_lopsided)


@dataclass(frozen=True, eq=False)
class Presentation:
    """This says how the phase on the `corners` of `mask` is written out.

    `wavelength` is in metres.
    """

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
    has_tilt: bool = True  # or else no star measures it, and its two coefficients are NaN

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
        """The map of the points at which the output has samples."""
        return self.mask if self.samples == "centres" else self.corners

    def coordinates(self) -> tuple[NDArray, NDArray]:
        """Return x of each column and y of each row, from the middle of the sensor's grid."""
        y, x = ((np.arange(n) - (n - 1) / 2) * self.pitch for n in self.support.shape)
        return x, y

    @computed_once
    def disc(self) -> Disc:
        """The disc of the Zernike modes. Where it is not given, it spans the valid subapertures."""
        x, y = self._middle_of_box
        diameter = max(part.stop - part.start - 1 for part in self._box)
        given = self.zernike_x, self.zernike_y, self.zernike_diameter
        pairs = zip(given, (x, y, diameter), strict=True)
        return Disc(*(own if asked is None else asked / self.pitch for asked, own in pairs))

    def settings(self) -> dict[str, Any]:
        """Return the settings as an output records them."""
        settings: dict[str, Any] = {"units": self.output_units, "samples": self.samples}
        if self.no_phase:
            settings["no_phase"] = True
        if self.zernikes:
            settings["zernike_count"] = int(self.zernikes)
            for name, value in self.disc._asdict().items():
                settings[f"zernike_{name}"] = float(value * self.pitch)
        return settings

    def zernike_fit(self) -> NDArray:
        """Return the matrix (zernikes, corners) that fits Noll's modes from tip on."""
        from frimgpu.operators.zernike import fit_matrix

        fit = np.zeros((self.zernikes, *self.corners.shape))
        on_box = fit[(slice(None), *self._box)]
        on_box[...] = fit_matrix(self._modes).reshape(on_box.shape) * self.scale
        fit[: 0 if self.has_tilt else 2] = np.nan
        return fit.reshape(self.zernikes, -1)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @property
    def scale(self) -> float:
        """The factor from radians to the output's unit."""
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


@dataclass(frozen=True, eq=False)
class Record:
    """A record describes an output: its shape, its maps and its parameters.

    `masks` has one for each sensor, and the phase is on the first one's grid. With `directions`,
    (count, 2) as x and y in arcseconds, each frame has a phase toward each. `settings` holds only
    what JSON can, with None for what is unknown. A run writes `chunk` frames at a time.
    """

    frames: int
    dtype: np.dtype
    masks: tuple[NDArray, ...]
    presentation: Presentation
    settings: dict[str, Any]
    directions: NDArray | None = None
    chunk: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frames, *self._direction_axis, *self.presentation.support.shape

    @property
    def has_phase(self) -> bool:
        return not self.presentation.no_phase

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize if self.has_phase else 0

    @property
    def statistics(self) -> np.dtype:
        """The structured type of what is kept of each frame."""
        fields: list[Any] = [("iterations", "<i4"), ("converged", "?"), ("chi2", "<f8")]
        by_star = () if self.directions is None else (len(self.masks),)
        fields.append(("valid", "<i4", by_star))
        fields.append(("rms", "<f8", self._direction_axis))
        if "time_unit" in self.settings:
            fields.append(("time", "<f8"))
        if "delay" in self.settings:
            fields.append(("commands_known", "?"))
        if isinstance(self.settings.get("reject"), int | float):
            fields.append(("rejected", "<i4"))
        if count := self.presentation.zernikes:
            fields.append(("zernikes", "<f8", (*self._direction_axis, count)))
        if self.directions is not None:
            fields.append(("chi2_estimate", "<f8"))
        return np.dtype([*fields, ("status", "<i4")])

    @property
    def parameters(self) -> dict[str, Any]:
        """The settings, under the oldest format that holds them, which older readers can open."""
        is_one_map = self.directions is None and len(self.masks) == 1
        is_plain = is_one_map and self.presentation.samples == SAMPLES[0]
        version = 3 if not self.has_phase else 1 if is_plain else 2
        return {"format_version": version} | self.presentation.settings() | self.settings

    def plain_parameters(self) -> dict[str, Any]:
        """Return the known numbers and words, for formats that can show them one by one."""
        return {
            name: _storable(value) if isinstance(value, str) else value
            for name, value in self.parameters.items()
            if isinstance(value, str | int | float)
        }

    def maps(self) -> dict[str, NDArray]:
        """Return the arrays that hold for all frames, by their name in a file."""
        x, y = self.presentation.coordinates()
        maps = {"support": self.presentation.support, "mask": self.masks[0], "x": x, "y": y}
        maps |= {f"mask_{n}": mask for n, mask in enumerate(self.masks[1:], 1)}
        return maps if self.directions is None else maps | {"directions": self.directions}

    def arrays(self, frames: NDArray) -> dict[str, NDArray]:
        """Return the maps, and each of the `statistics` of these frames."""
        return self.maps() | {name: frames[name].copy() for name in frames.dtype.names or ()}

    def units(self) -> dict[str, str]:
        """Return the unit of each array that has one."""
        units = dict.fromkeys(("phase", "rms", "zernikes"), self.presentation.output_units)
        units |= dict.fromkeys("xy", self.settings["length_unit"])
        return units | {"directions": "arcsec", "time": self.settings.get("time_unit", "s")}

    def dimensions(self, name: str) -> tuple[str, ...]:
        """Return the names of that array's axes."""
        if name.startswith("mask"):
            star = name.removeprefix("mask")
            return f"subaperture_y{star}", f"subaperture_x{star}"
        maps = ("frame",) if self.directions is None else ("frame", "direction")
        return {
            "phase": (*maps, "y", "x"),
            "rms": maps,
            "zernikes": (*maps, "noll"),
            "valid": ("frame",) if self.directions is None else ("frame", "star"),
            "support": ("y", "x"),
            "directions": ("direction", "axis"),
            **{coordinate: (coordinate,) for coordinate in ("x", "y", "noll")},
        }.get(name, ("frame",))

    @property
    def _direction_axis(self) -> tuple[int, ...]:
        return () if self.directions is None else (len(self.directions),)


def _storable(text: str) -> str:
    """Escape what HDF5 cannot hold: a NUL, and the bytes of a name that is not UTF-8."""
    return encodable(text).replace("\0", "\\x00")
