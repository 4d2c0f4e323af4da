"""The options that say how to read a file of slopes."""

import os
from dataclasses import dataclass, fields, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from frimgpu.common.checks import magnitude, one_of, whole_number
from frimgpu.common.errors import InputError
from frimgpu.reading.units import UNITS, is_of_slopes, spelt

LAYOUTS = ("maps", "blocked", "interleaved")
ORDERS = ("row", "column")
FRAME_AXES = ("first", "last")
LOOP_ARRAYS = ("commands", "interaction_matrix", "flat")
LOOP_OPTIONS = (*LOOP_ARRAYS, "delay", "mirror_sign")
ANY_SENSOR = "*"  # opens a file of several, to learn their names

# The fields of SlopeOptions, for the docstrings of the functions that take them.
DESCRIBED = """
dataset
    The name, path or FITS extension number of the slopes, or "X,Y" for two arrays.
sensor
    A sensor's name or number in an AOT or soapy file.
y_slopes
    A file of the y slopes, if the input holds only x.
mask
    The valid subapertures: an array or a file of 0 and 1, of slope indices, or a pupil image.
    "annulus" makes one, and "nan" leaves out those that are NaN or zero throughout.
subapertures
    The number of subapertures across an annulus or a pupil image.
obstruction
    The central obstruction of an annulus, as a fraction of its diameter.
fill
    The least lit share of a valid subaperture in a pupil image; 0.5 by default.
layout
    How a frame is stored: "maps", "blocked" (all x, then all y) or "interleaved" (x, y, x, y).
order
    Whether the subapertures run by "row" or by "column".
frames_axis
    Whether the axis of the frames is "first" or "last", if the shape cannot tell.
swap_xy
    The y slopes come first.
flip_x, flip_y
    Reverse the sign of the x or the y slopes.
turn
    The angle in degrees by which to rotate each slope, from x toward y, after any swap or flip.
reference
    Slopes or spot positions to subtract: an array, a file, or "own" for the input's.
y_reference
    A file of the y reference, if `reference` holds only x.
units
    The unit of the slopes: "phase" (radians across a subaperture), "waves", "pixel", any angle that
    Astropy knows ("rad", "nrad", "arcsec", "mas") or a shift of the spots ("um", "mm").
scale
    The factor from the file's numbers to radians across a subaperture, in place of `units`.
wavelength, pitch
    The sensing wavelength and the width of a subaperture, in metres.
plate_scale
    The plate scale, in arcseconds per pixel.
pixel_size, focal_length
    The size of a detector pixel and the focal length of a lenslet, in metres.
optical_gain
    The sensor gives this many times the true slopes, which are divided by it.
force
    Go on even if a check finds that the wavefront would be wrong. Outputs record such doubts.
keep_zeros
    Take slopes of exactly zero as measured, and not as lost spots.
open_loop
    Add a closed loop's mirrors back to its slopes, which gives those of the turbulence.
commands
    The commands (frames, actuators), if the input is not AOT: an array, a file, or a name in the
    input. For several mirrors, give a list.
interaction_matrix
    The interaction matrix (slopes, actuators), given in the same ways, in the slopes' own unit and
    order.
flat
    The commands at which the mirror is flat, given in the same ways, or "mean" or "zero".
mirror_sign
    1 if the measured slopes are the turbulence's plus matrix x commands, and -1 if they are the
    turbulence's less that. By default it is found from the data.
delay
    The frames from a row of commands to the first slopes that show it. By default it is the file's.
"""


@dataclass(frozen=True)
class SlopeOptions:
    """The options of `open_slopes`.

    None leaves a choice to what the file states, or to its shape.
    """

    dataset: Any = None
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
    pixel_size: float | None = None
    focal_length: float | None = None
    y_reference: Any = None
    keep_zeros: bool = False
    turn: float | None = None
    open_loop: bool = False
    commands: Any = None
    interaction_matrix: Any = None
    delay: float | None = None
    flat: Any = None
    mirror_sign: int | None = None
    optical_gain: float | None = None
    force: bool = False

    def __post_init__(self) -> None:
        choices = {"layout": LAYOUTS, "order": ORDERS, "frames_axis": FRAME_AXES}
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                one_of(name, getattr(self, name), allowed)
        if self.units is not None:
            name = spelt(self.units) if isinstance(self.units, str) else ""
            if not is_of_slopes(name):
                raise InputError(
                    f"units must be an angle or one of {', '.join(UNITS)}, not {self.units!r}"
                )
            object.__setattr__(self, "units", name)
        if self.turn is not None and not (isinstance(self.turn, Real) and abs(self.turn) <= 360):
            raise InputError(f"turn is in degrees, from -360 to 360, not {self.turn!r}")
        for name in (
            "plate_scale",
            "wavelength",
            "pitch",
            "pixel_size",
            "focal_length",
            "optical_gain",
        ):
            if getattr(self, name) is not None:
                magnitude(name, getattr(self, name))
        if self.subapertures is not None:
            whole_number("subapertures", self.subapertures)
        if self.scale is not None and not (
            isinstance(self.scale, Real | np.ndarray)
            and np.isfinite(self.scale)
            and self.scale != 0
        ):
            raise InputError(f"scale must be a finite number other than 0, not {self.scale}")
        if self.scale is not None:
            magnitude("the size of scale", abs(self.scale))
        if self.wavelength is not None and self.wavelength > 1e-2:
            raise InputError(
                f"wavelength is in metres, such as 6e-7; {self.wavelength:g} is too long"
            )
        if self.pixel_size is not None and self.pixel_size > 1e-2:
            raise InputError(f"pixel_size is in metres, such as 5e-6, not {self.pixel_size:g}")
        if self.delay is not None and not (isinstance(self.delay, Real) and 0 <= self.delay < 1e4):
            raise InputError(f"delay is a number of frames, such as 2.3, not {self.delay!r}")
        if self.mirror_sign not in (None, 1, -1):
            raise InputError(f"mirror_sign is 1 or -1, not {self.mirror_sign!r}")
        for name in LOOP_ARRAYS:
            if len(given := self.each(name)) <= 1:
                object.__setattr__(self, name, next(iter(given), None))
        for name in LOOP_OPTIONS:
            if getattr(self, name) is not None and not self.open_loop:
                raise InputError(f"--{name.replace('_', '-')} goes with --open-loop")
        if self.y_reference is not None and self.reference is None:
            raise InputError("--y-reference goes with --reference, which then holds x alone")

    def each(self, name: str) -> tuple[Any, ...]:
        """Return an option's values. Those that describe a loop may have one for each mirror."""
        given = getattr(self, name)
        axes = 1 if name == "flat" else 2
        is_list = name in LOOP_ARRAYS and isinstance(given, list | tuple)
        if is_list and all(isinstance(x, str | os.PathLike) or np.ndim(x) >= axes for x in given):
            return tuple(given)
        return () if given is None else (given,)

    def named_files(self, *names: str) -> list[Path]:
        """List the files that these options name, or that any do."""
        paths = (
            self._file(name, each) for name in names or FILE_OPTIONS for each in self.each(name)
        )
        return list(filter(None, paths))

    def with_absolute_paths(self) -> "SlopeOptions":
        changes: dict[str, Any] = {}
        for name in filter(self.named_files, FILE_OPTIONS):
            files = [(self._file(name, each), each) for each in self.each(name)]
            values = tuple(path.absolute() if path else each for path, each in files)
            changes[name] = values if len(values) > 1 else values[0]
        return replace(self, **changes)

    def _file(self, name: str, value: Any) -> Path | None:
        """Return the file that a value names. A loop's arrays may instead be in the input."""
        path = as_path(value)
        return path if path and (name not in LOOP_ARRAYS or path.exists()) else None

    def over(self, stated: dict[str, Any]) -> "SlopeOptions":
        """Return these options, with what a file `stated` filled in where they are None."""
        return replace(self, **{k: v for k, v in stated.items() if getattr(self, k) is None})


OPTION_NAMES = frozenset(field.name for field in fields(SlopeOptions))
FILE_OPTIONS = ("mask", "y_slopes", "reference", "y_reference", *LOOP_ARRAYS)


def as_path(value: Any) -> Path | None:
    """Return the path that one of the FILE_OPTIONS names, or None for an array or a keyword."""
    keyword = isinstance(value, str) and value in ("nan", "annulus", "own")
    return Path(value) if isinstance(value, str | os.PathLike) and not keyword else None


def require_own_commands(inputs: int, options: SlopeOptions) -> None:
    """Refuse one array of commands for several recordings."""
    are_names = all(map(as_path, options.each("commands"))) and not options.named_files("commands")
    if inputs > 1 and not are_names:
        raise InputError(
            "a file of --commands goes with one input; keep each input's commands in it, and give "
            "their name"
        )
