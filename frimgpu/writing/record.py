"""What an output file holds besides the phase."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.messages import encodable
from frimgpu.writing.presentation import SAMPLES, Presentation

NEWEST_FORMAT = 3
DATED = "seconds since 1970-01-01"  # in UTC; this is how xarray knows a date


@dataclass(frozen=True, eq=False)
class Record:
    """The description of an output: its shape, its maps and its parameters.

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
        """What is kept of each frame."""
        fields: list[Any] = [("iterations", "<i4"), ("converged", "?"), ("chi2", "<f8")]
        by_star = () if self.directions is None else (len(self.masks),)
        fields.append(("valid", "<i4", by_star))
        fields.append(("rms", "<f8", self._direction_axis))
        if "time_unit" in self.settings:
            fields.append(("time", "<f8"))
        if "delay" in self.settings:
            fields.append(("commands_known", "?"))
        if self.settings.get("reject"):
            fields.append(("rejected", "<i4"))
        if count := self.presentation.zernikes:
            fields.append(("zernikes", "<f8", (*self._direction_axis, count)))
        return np.dtype(fields)

    @property
    def parameters(self) -> dict[str, Any]:
        """The settings, under the oldest format that can hold them: older readers can open that."""
        is_one_map = self.directions is None and len(self.masks) == 1
        is_plain = is_one_map and self.presentation.samples == SAMPLES[0]
        version = 3 if not self.has_phase else 1 if is_plain else 2
        return {"format_version": version} | self.presentation.settings() | self.settings

    def plain_parameters(self) -> dict[str, Any]:
        """The known numbers and words, for formats that can show them one by one."""
        return {
            name: _storable(value) if isinstance(value, str) else value
            for name, value in self.parameters.items()
            if isinstance(value, str | int | float)
        }

    def maps(self) -> dict[str, NDArray]:
        """The arrays that hold for all frames, by their name in a file."""
        x, y = self.presentation.coordinates()
        maps = {"support": self.presentation.support, "mask": self.masks[0], "x": x, "y": y}
        maps |= {f"mask_{n}": mask for n, mask in enumerate(self.masks[1:], 1)}
        return maps if self.directions is None else maps | {"directions": self.directions}

    def arrays(self, frames: NDArray) -> dict[str, NDArray]:
        """The maps, and each of the `statistics` of these frames."""
        return self.maps() | {name: frames[name].copy() for name in frames.dtype.names or ()}

    def units(self) -> dict[str, str]:
        """Of the arrays that have one."""
        units = dict.fromkeys(("phase", "rms", "zernikes"), self.presentation.output_units)
        units |= dict.fromkeys("xy", self.settings["length_unit"])
        return units | {"directions": "arcsec", "time": self.settings.get("time_unit", "s")}

    def dimensions(self, name: str) -> tuple[str, ...]:
        """The names of that array's axes."""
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
    """With escapes for what HDF5 cannot hold: a NUL, and the bytes of a name that is not UTF-8."""
    return encodable(text).replace("\0", "\\x00")
