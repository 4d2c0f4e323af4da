"""Works out from its shape how an array holds its slopes.

A template names the axes: F frames, C the two components, Y and X a map, S the x map stacked on
the y map, W the two maps side by side, V the valid subapertures, M both components of those,
and A both components of all.
"""

import math
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.decoding import Decoder
from frimgpu.model.outliers import MOST_SAMPLED, circulation, sample_step
from frimgpu.model.sensors.shack_hartmann import ShackHartmann, check_size
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.slopes import masks, spot_lists
from frimgpu.reading.slopes.selection import Selected
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.storage.stored import Loaded, RawRows, Reading, Stored

_FRAMES = {
    "CYX": ("maps",),
    "YXC": ("maps",),
    "SX": ("maps",),
    "YW": ("maps",),
    "CV": ("blocked",),
    "VC": ("interleaved",),
    "M": ("blocked", "interleaved"),
    "A": ("blocked", "interleaved"),
}
NO_SPOT_IMAGES = "images of spots are not supported, so measure their centroids first"
_LEAST_IMAGE_SIDE = 32
_LEAST_CURL_RATIO = 4.0
_LARGEST_SLOPE = 1e100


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
        if "W" in size:
            return size["Y"], size["W"] // 2
        return (size.get("Y") or size["S"] // 2, size["X"]) if "X" in size else None

    def positions(self, sensor: ShackHartmann, layout: str | None, order: str | None) -> NDArray:
        """Return each slope's index in a flat frame, as (2, ny, nx) in the mask's orientation."""
        ny, nx = sensor.shape
        first = np.arange(2)[:, None, None]
        cells = np.arange(ny * nx).reshape(ny, nx)
        count = ny * nx
        if self.frame in ("CV", "VC", "M"):
            cells = _packed_order(sensor, order)
            count = sensor.valid
        elif self.frame == "A" and order == "column":
            cells = np.arange(count).reshape(nx, ny).T
        elif self.frame == "YW":
            cells, count = np.arange(2 * count).reshape(ny, 2 * nx)[:, :nx], nx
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
    """List the templates that fit the shape, the options, and the mask if there is one."""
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
            return _usual(square) + [t for t in own if t not in square and min(t.shape[-2:]) > 2]
        return own
    found = _usual(found)
    # A lone frame reads the same from either end, and frimgpu's own layout wins its rare ties.
    lone = [t for t in found if t.frames_axis is None or shape[t.frames_axis] == 1]
    return own or (lone[:1] if len(lone) == len(found) == 2 and 1 in shape else found)


def _usual(found: list[Template]) -> list[Template]:
    """Drop maps that lie side by side, unless nothing else fits."""
    return [each for each in found if each.frame != "YW"] or found


def _fits(size: dict[str, int], sensor: ShackHartmann | None) -> bool:
    if sensor is None:
        is_even = size.get("S", 2) % 2 == size.get("W", 2) % 2 == 0
        return ("X" in size or "W" in size) and size.get("C", 2) == 2 and is_even
    ny, nx = sensor.shape
    valid = sensor.valid
    wanted = {
        "C": 2,
        "Y": ny,
        "X": nx,
        "S": 2 * ny,
        "W": 2 * nx,
        "V": valid,
        "M": 2 * valid,
        "A": 2 * ny * nx,
    }
    if "A" in size and valid == ny * nx:
        return False  # it is M already
    return all(wanted.get(axis, n) == n for axis, n in size.items())


def only(found: list[Template]) -> Template:
    """Return the only template that fits, or raise an error that names the option to give."""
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
    """Make the error for a shape that no template fits, with only the advice that could work."""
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
        advice.append(NO_SPOT_IMAGES)
    advice = advice or ["save the slopes as (frames, 2, ny, nx)"]
    return InputError("; ".join([problem, *advice]))


@dataclass(frozen=True, eq=False)
class StoredFrames:
    """An array in its file, and the names of its axes."""

    stored: Stored
    template: Template

    def __len__(self) -> int:
        axis = self.template.frames_axis
        return 1 if axis is None else self.stored.shape[axis]

    def sample(self, points: int, most: int = MOST_SAMPLED) -> slice:
        """Return an even sample of the frames that were written, each of that many points."""
        count = (self.stored.written or len(self)) if self.template.frames_axis == 0 else len(self)
        return slice(0, count, sample_step(count, points, most))

    def rows(self, frames: slice) -> NDArray:
        """Read frames as the file stores them, each flattened."""
        part, count = self._part(frames)
        axis = self.template.frames_axis
        if axis is None:
            values = self.stored.whole()[None][:count]
        else:
            values = np.moveaxis(self.stored.take(axis, part), axis, 0)
        return values.reshape(count, int(np.prod(values.shape[1:])))

    def fill(self, frames: slice, out: NDArray) -> None:
        """Read frames as `rows` does, into a contiguous array."""
        if self.template.frames_axis == 0:
            self.stored.fill(self._part(frames)[0], out)
        else:
            with np.errstate(over="ignore"):
                out[...] = self.rows(frames)

    def raw(self) -> RawRows:
        """Return where the stored numbers lie, with one row for each frame."""
        is_first = self.template.frames_axis == 0
        return self.stored.raw() if is_first else RawRows(_FramesFirst(self))

    def _part(self, frames: slice) -> tuple[slice, int]:
        """Return `frames` as a slice with plain bounds, and their number."""
        chosen = range(len(self))[frames]
        if chosen.step < 0:
            raise InputError("frames must run forwards")
        return slice(chosen.start, max(chosen.start, chosen.stop), chosen.step), len(chosen)


class _FramesFirst(Stored):
    def __init__(self, frames: StoredFrames) -> None:
        self.shape = len(frames), math.prod(frames.stored.shape) // len(frames)
        self._frames = frames

    @property
    def dtype(self) -> np.dtype:
        return self._frames.stored.dtype

    def take(self, axis: int, part: slice) -> NDArray:
        assert axis == 0
        return self._frames.rows(part)


class Arrangement(NamedTuple):
    """How an array holds its slopes.

    The `options` include any order that the format implies. `account` and `remark` are for the
    user.
    """

    frames: StoredFrames
    sensor: ShackHartmann
    options: SlopeOptions
    account: str
    remark: str
    has_inferred_mask: bool


def arrange(selected: Selected, contents: Contents, options: SlopeOptions) -> Arrangement:
    """Find the likeliest reading of the array that fits a meaning of the mask."""
    readings = list(selected.stored.readings())
    shape = readings[0].stored.shape
    if 0 in shape or not shape:
        raise InputError(f"its array of shape {shape} holds no slopes")
    unmasked = matching(shape, None, options)
    size = max(unmasked[0].map_shape or (0,)) if len(unmasked) == 1 else None
    given = masks.given_masks(options, contents, selected.key, size)
    if given is None and "mask" in contents.needs:
        raise InputError(contents.needs["mask"])
    sensors = [None] if given is None else list(map(ShackHartmann.from_mask, given.meanings))

    fit = _first_fit(readings, sensors, options)
    if fit is None and len(shape) == 2 and shape[1] in (4, 5) and shape[0] > shape[1]:
        # With a mask, that may be what is wrong, and the error below says so.
        with nullcontext() if given is None else suppress(InputError):
            maps, remark = spot_lists.by_order(readings[0].stored.whole(), contents)
            fit = _first_fit([Reading(Loaded.of(maps), remark)], sensors, options)
    if fit is None and "choice" in contents.needs and "/" not in selected.key:
        raise InputError(contents.needs["choice"])
    if fit is None:
        raise mismatch(shape, sensors[0], options)

    reading, sensor, template = fit
    frames = StoredFrames(reading.stored, template)
    remarks = [reading.remark]
    if template.frame == "CYX" and template.map_shape == (2, 2):
        frames, how = _two_by_two(frames, may_choose=options.layout is None)
        remarks.append(how)
    if sensor is None or given is None:
        if template.map_shape and min(template.map_shape) == 1 and max(template.map_shape) > 3:
            raise InputError(
                f"its x and y are single lines of {max(template.map_shape)} numbers; save them in "
                "the shape of the sensor, or give --mask"
            )
        sensor, origin = _sensor_shown_by(frames, options.keep_zeros)
    else:
        origin = given.origin
        if contents.order and not options.order and given.meanings[0].dtype.kind != "i":
            options = replace(options, order=contents.order)
    account = f"mask {origin}: {sensor.valid} of {' x '.join(map(str, sensor.shape))} subapertures"
    return Arrangement(
        frames, sensor, options, account, "; ".join(filter(None, remarks)), given is None
    )


def _two_by_two(frames: StoredFrames, may_choose: bool) -> tuple[StoredFrames, str]:
    """Decide whether frames of (2, 2, 2) have x and y first or last, by which gives less curl."""
    first = frames.rows(frames.sample(4)).reshape(-1, 2, 2, 2).astype(float)
    first = first[(abs(first) < _LARGEST_SLOPE).all(axis=(1, 2, 3))]
    if may_choose and len(first):
        from scipy.special import fdtri

        readings = first, np.moveaxis(first, -1, 1)
        curls = [np.sum(circulation(maps) ** 2) for maps in readings]
        scatters = [maps.var(axis=(2, 3)).sum() for maps in readings]
        beyond_chance = max(_LEAST_CURL_RATIO, fdtri(len(first), len(first), 0.99))
        if curls[0] > beyond_chance * curls[1] and scatters[0] > scatters[1]:
            template = replace(frames.template, axes=frames.template.axes.replace("CYX", "YXC"))
            return replace(frames, template=template), (
                "frames of (2, 2, 2) were read with x and y last, since only then do they look "
                "like a wavefront's slopes; give --layout maps to read them as x and y maps"
            )
    return frames, (
        "frames of (2, 2, 2) were read as x and y maps; if x and y come last, save "
        "np.moveaxis(slopes, -1, -3) instead"
    )


def _first_fit(
    readings: list[Reading], sensors: list, options: SlopeOptions
) -> tuple[Reading, ShackHartmann | None, Template] | None:
    for sensor in sensors:
        for reading in readings:
            if sensor is None and reading.needs_mask:
                continue
            found = matching(reading.stored.shape, sensor, options)
            found = [t for t in found if reading.rows_are_frames in (None, t.frames_axis == 0)]
            if found:
                return reading, sensor, only(found)
    return None


def _sensor_shown_by(frames: StoredFrames, keep_zeros: bool) -> tuple[ShackHartmann, str]:
    assert frames.template.map_shape
    everywhere = ShackHartmann.from_mask(np.ones(frames.template.map_shape, bool))
    rows = frames.rows(frames.sample(everywhere.valid))
    maps = rows[:, frames.template.positions(everywhere, None, None)].astype(float)
    mask, zeros = masks.lit_subapertures(maps, keep_zeros)
    left_out = f", without {zeros} that are exactly zero" if zeros else ""
    return ShackHartmann.from_mask(mask), f"from the slopes themselves{left_out}"


def decoder_of(
    template: Template,
    sensor: ShackHartmann,
    options: SlopeOptions,
    scale: float,
    reference: NDArray | None,
) -> Decoder:
    mask = sensor.mask
    positions = template.positions(sensor, options.layout, options.order)
    if template.map_shape and options.order == "column":  # maps indexed [x, y]
        mask = mask.T
        positions = positions.swapaxes(1, 2)
    positions = positions[::-1] if options.swap_xy else positions
    signs = [-1.0 if flipped else 1.0 for flipped in (options.flip_x, options.flip_y)]
    factors = np.repeat(signs, sensor.valid) * scale
    turn = math.radians(options.turn) if options.turn else None
    return Decoder(mask, positions[:, mask].ravel(), factors, reference, options.keep_zeros, turn)


def is_packed_already(decoder: Decoder, template: Template) -> bool:
    """Tell whether the file's frames are already packed slopes in radians."""
    is_in_order = np.array_equal(decoder.positions, np.arange(len(decoder.positions)))
    return decoder.keeps_values and is_in_order and template.frame in ("M", "CV", "VC")
