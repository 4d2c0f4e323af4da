"""Works out from its shape how an array holds its slopes.

A template names the axes: F frames, C the two components, Y and X a map, S the x map stacked on
the y map, V the valid subapertures, M both components of those, and A both components of all.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.sensors.shack_hartmann import ShackHartmann, check_size
from frimgpu.reading.options import SlopeOptions

_FRAMES = {
    "CYX": ("maps",),
    "YXC": ("maps",),
    "SX": ("maps",),
    "CV": ("blocked",),
    "VC": ("interleaved",),
    "M": ("blocked", "interleaved"),
    "A": ("blocked", "interleaved"),
}
_LEAST_IMAGE_SIDE = 32


@dataclass(frozen=True)
class Template:
    """One way to read an array of this `shape`: a letter in `axes` for each of its axes."""

    axes: str
    shape: tuple[int, ...]

    @property
    def frame(self) -> str:
        return self.axes.replace("F", "")

    @property
    def frames_axis(self) -> int | None:
        return self.axes.index("F") if "F" in self.axes else None

    @property
    def layouts(self) -> tuple[str, ...]:
        return _FRAMES[self.frame]

    @property
    def map_shape(self) -> tuple[int, int] | None:
        size = dict(zip(self.axes, self.shape, strict=True))
        return (size.get("Y") or size["S"] // 2, size["X"]) if "X" in size else None

    def positions(self, sensor: ShackHartmann, layout: str | None, order: str | None) -> NDArray:
        """(2, ny, nx): where a flattened frame holds each slope, in the mask's orientation."""
        ny, nx = sensor.shape
        first = np.arange(2)[:, None, None]
        cells = np.arange(ny * nx).reshape(ny, nx)
        count = ny * nx
        if self.frame in ("CV", "VC", "M"):
            cells = _packed_order(sensor, order)
            count = sensor.valid
        elif self.frame == "A" and order == "column":
            cells = np.arange(count).reshape(nx, ny).T
        interleaved = self.frame in ("YXC", "VC") or layout == "interleaved"
        return 2 * cells + first if interleaved else cells + first * count


def _packed_order(sensor: ShackHartmann, order: str | None) -> NDArray:
    if order is None:
        return sensor.order
    mask = sensor.mask if order == "row" else sensor.mask.T
    counted = np.cumsum(mask).reshape(mask.shape) - 1
    return counted if order == "row" else counted.T


def matching(
    shape: tuple[int, ...], sensor: ShackHartmann | None, options: SlopeOptions
) -> list[Template]:
    """The templates that fit the shape, the mask if there is one, and the options."""
    ends = {None: ("F{}", "{}F"), "first": ("F{}",), "last": ("{}F",)}[options.frames_axis]
    found = [
        Template(axes, shape)
        for frame, layouts in _FRAMES.items()
        if options.layout in (None, *layouts)
        for axes in (frame, *(end.format(frame) for end in ends))
        if len(axes) == len(shape) and _fits(dict(zip(axes, shape, strict=True)), sensor)
    ]
    if options.frames_axis:
        found = [t for t in found if t.frames_axis is not None] or found
    own = [t for t in found if t.axes in ("FCYX", "CYX")]
    if sensor is None and options.layout is None:
        # Without a mask, only frimgpu's own layout is trusted to be other than square.
        square = [t for t in found if t.map_shape and t.map_shape[0] == t.map_shape[1] > 2]
        if square:
            return square + [t for t in own if t not in square and min(t.shape[-2:]) > 2]
        return own
    # A lone frame reads the same from either end, and frimgpu's own layout wins its rare ties.
    lone = [t for t in found if t.frames_axis is None or shape[t.frames_axis] == 1]
    return own or (lone[:1] if len(lone) == len(found) == 2 and 1 in shape else found)


def _fits(size: dict[str, int], sensor: ShackHartmann | None) -> bool:
    if sensor is None:
        return "X" in size and size.get("C", 2) == 2 and size.get("S", 2) % 2 == 0
    ny, nx = sensor.shape
    valid = sensor.valid
    wanted = {"C": 2, "Y": ny, "X": nx, "S": 2 * ny, "V": valid, "M": 2 * valid, "A": 2 * ny * nx}
    if "A" in size and valid == ny * nx:
        return False  # it is M already
    return all(wanted.get(axis, n) == n for axis, n in size.items())


def only(found: list[Template]) -> Template:
    """The one template that fits, or an error that names the option to settle it."""
    if len(found) == 1:
        check_size(*found[0].map_shape or (1, 1))
        return found[0]
    shape = found[0].shape
    if len({template.frames_axis for template in found}) > 1:
        by_mask = " or --mask" if any(template.map_shape for template in found) else ""
        raise InputError(
            f"shape {shape} does not show where the frames are; give --frames-axis{by_mask}"
        )
    if len({template.layouts for template in found}) > 1:
        raise InputError(f"shape {shape} can be read in several ways; give --layout")
    raise InputError(f"shape {shape} can be read in several ways; save it as (frames, 2, ny, nx)")


def mismatch(
    shape: tuple[int, ...],
    sensor: ShackHartmann | None,
    options: SlopeOptions,
    y_flag: str = "--y-slopes",
) -> InputError:
    """For a shape that no template fits. It gives only advice that could work."""
    if sensor is not None:
        ny, nx = sensor.shape
        valid = sensor.valid
        problem = (
            f"shape {shape} does not fit a mask of {ny} x {nx} with {valid} valid subapertures, "
            f"which needs {2 * valid} numbers a frame, or maps of {(2, ny, nx)}"
        )
    else:
        problem = f"shape {shape} is no pair of x and y maps"
    for name in ("layout", "frames_axis"):
        unset: dict[str, Any] = {name: None}
        if getattr(options, name) and matching(shape, sensor, replace(options, **unset)):
            flag = "--" + name.replace("_", "-")
            return InputError(f"{problem}, with {flag} {getattr(options, name)}; change {flag}")

    advice = []
    doubled = [(*shape[:n], 2, *shape[n:]) for n in range(len(shape))]
    is_paired = options.y_slopes is not None and y_flag == "--y-slopes"
    if not is_paired and any(matching(each, sensor, options) for each in doubled):
        advice.append(f"if it holds x alone, give {y_flag}")
    if sensor is None and (2 in shape or any(n % 2 == 0 for n in (shape[0], shape[-1]))):
        advice.append("for packed slopes or oblong maps, give --mask")
    elif sensor is not None and not advice:
        advice.append("check --mask")
    if len(shape) in (2, 3) and min(shape[-2:]) >= _LEAST_IMAGE_SIDE:
        advice.append("images of spots are not supported, so measure their centroids first")
    advice = advice or ["save the slopes as (frames, 2, ny, nx)"]
    return InputError("; ".join([problem, *advice]))
