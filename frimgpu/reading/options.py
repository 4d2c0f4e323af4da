"""Everything that can be said about a file of slopes."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from frimgpu.errors import InputError, one_of, positive, whole
from frimgpu.reading.units import UNITS

LAYOUTS = ("maps", "blocked", "interleaved")
ORDERS = ("row", "column")
FRAME_AXES = ("first", "last")


@dataclass(frozen=True)
class SlopeOptions:
    """None leaves the choice to the file or its shape. docs/inputs.md describes each field."""

    dataset: str | None = None
    sensor: str | None = None
    y_slopes: Any = None
    mask: Any = None
    subapertures: int | None = None
    obstruction: float | None = None
    fill: float | None = None
    layout: str | None = None
    order: str | None = None
    frames_axis: str | None = None
    swap_xy: bool = False
    flip_x: bool = False
    flip_y: bool = False
    reference: Any = None
    units: str | None = None
    scale: float | None = None
    plate_scale: float | None = None
    wavelength: float | None = None
    pitch: float | None = None

    def __post_init__(self) -> None:
        choices = {"layout": LAYOUTS, "order": ORDERS, "frames_axis": FRAME_AXES, "units": UNITS}
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                one_of(name, getattr(self, name), allowed)
        for name in ("plate_scale", "wavelength", "pitch"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))
        if self.subapertures is not None:
            whole("subapertures", self.subapertures)
        if self.scale is not None and not (np.isfinite(self.scale) and self.scale != 0):
            raise InputError(f"scale must be a finite number other than 0, not {self.scale}")
        if self.wavelength is not None and self.wavelength > 1e-2:
            raise InputError(
                f"wavelength is in metres, such as 6e-7; {self.wavelength:g} is too long"
            )

    def over(self, said: dict[str, Any]) -> "SlopeOptions":
        """These options, with what a file `said` where they are silent."""
        return replace(self, **{k: v for k, v in said.items() if getattr(self, k) is None})


OPTION_NAMES = frozenset(field.name for field in fields(SlopeOptions))
