"""Settles how a stored array holds its frames, and which subapertures are valid."""

import math
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.screening import sample_step
from frimgpu.common.errors import InputError
from frimgpu.model.outliers import circulation
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.slopes import layouts, masks, spot_lists
from frimgpu.reading.slopes.selection import Selected
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.storage.stored import Loaded, RawRows, Reading, Stored

_LEAST_CURL_RATIO = 4.0
_LARGEST_SLOPE = 1e100


@dataclass(frozen=True, eq=False)
class StoredFrames:
    """An array in its file, and the names of its axes."""

    stored: Stored
    template: layouts.Template

    def __len__(self) -> int:
        axis = self.template.frames_axis
        return 1 if axis is None else self.stored.shape[axis]

    def sample(self, points: int) -> slice:
        """An even sample of those that were written, for frames of that many points."""
        count = (self.stored.written or len(self)) if self.template.frames_axis == 0 else len(self)
        return slice(0, count, sample_step(count, points))

    def rows(self, frames: slice) -> NDArray:
        """The numbers as the file has them, with each frame flattened."""
        part, count = self._part(frames)
        axis = self.template.frames_axis
        if axis is None:
            values = self.stored.whole()[None][:count]
        else:
            values = np.moveaxis(self.stored.take(axis, part), axis, 0)
        return values.reshape(count, int(np.prod(values.shape[1:])))

    def fill(self, frames: slice, out: NDArray) -> None:
        """As `rows`, into a contiguous array."""
        if self.template.frames_axis == 0:
            self.stored.fill(self._part(frames)[0], out)
        else:
            with np.errstate(over="ignore"):
                out[...] = self.rows(frames)

    def raw(self) -> RawRows:
        """With a row for each frame."""
        is_first = self.template.frames_axis == 0
        return self.stored.raw() if is_first else RawRows(_FramesFirst(self))

    def _part(self, frames: slice) -> tuple[slice, int]:
        """`frames` with plain bounds, and how many they are."""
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
    """`options` has the order that the format implies; `account` and `remark` are for the user."""

    frames: StoredFrames
    sensor: ShackHartmann
    options: SlopeOptions
    account: str
    remark: str
    has_inferred_mask: bool


def arrange(selected: Selected, contents: Contents, options: SlopeOptions) -> Arrangement:
    """By the first reading of the array that fits the first meaning of the mask that any does."""
    readings = list(selected.stored.readings())
    shape = readings[0].stored.shape
    if 0 in shape or not shape:
        raise InputError(f"its array of shape {shape} holds no slopes")
    unmasked = layouts.matching(shape, None, options)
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
        raise layouts.mismatch(shape, sensors[0], options)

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
    """Such frames fit with x and y first or last. Read rightly, they have little curl."""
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
) -> tuple[Reading, ShackHartmann | None, layouts.Template] | None:
    for sensor in sensors:
        for reading in readings:
            if sensor is None and reading.needs_mask:
                continue
            found = layouts.matching(reading.stored.shape, sensor, options)
            found = [t for t in found if reading.rows_are_frames in (None, t.frames_axis == 0)]
            if found:
                return reading, sensor, layouts.only(found)
    return None


def _sensor_shown_by(frames: StoredFrames, keep_zeros: bool) -> tuple[ShackHartmann, str]:
    assert frames.template.map_shape
    everywhere = ShackHartmann.from_mask(np.ones(frames.template.map_shape, bool))
    rows = frames.rows(frames.sample(everywhere.valid))
    maps = rows[:, frames.template.positions(everywhere, None, None)].astype(float)
    mask, zeros = masks.lit_subapertures(maps, keep_zeros)
    left_out = f", without {zeros} that are exactly zero" if zeros else ""
    return ShackHartmann.from_mask(mask), f"from the slopes themselves{left_out}"
