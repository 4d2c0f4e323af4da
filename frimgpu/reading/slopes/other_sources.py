"""The files of sensors other than a square Shack-Hartmann."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.messages import Finding, note
from frimgpu.model.decoding import Decoder
from frimgpu.reading.options import SlopeOptions, as_path
from frimgpu.reading.sensors import array_from
from frimgpu.reading.slopes.layouts import NO_SPOT_IMAGES, StoredFrames, Template
from frimgpu.reading.slopes.pupil_images import PupilSlopes, may_be_a_camera, pupils_in
from frimgpu.reading.slopes.selection import Scaling, Selected, slopes_in, with_stated
from frimgpu.reading.slopes.source import SlopeSource, Source
from frimgpu.reading.storage.contents import MASK_NAMES, Contents
from frimgpu.reading.storage.stored import Stacked, Transposed

_SAMPLED_IMAGES = 256


class ListedSource(SlopeSource):
    """A list of spots with their positions, which need not lie on a grid."""

    def _select(self, contents: Contents) -> tuple[Selected, SlopeOptions]:
        self._found = contents.places = []
        return super()._select(contents)

    @property
    def places(self) -> NDArray:
        """The x and y of the valid spots, (2, valid)."""
        if not self._found:
            raise InputError(f"{self.path} is no list with an x and a y column; check --lenslets")
        return self._found[-1][:, self.mask]


class PyramidSource(SlopeSource):
    """A pyramid's slopes, or its camera frames. The slopes keep their own unit."""

    def check_kind(self) -> None:
        """Accept a file that states a modulation."""

    def _select(self, contents: Contents) -> tuple[Selected, SlopeOptions]:
        slopes, options = _without_unit(self, contents)
        return _from_camera(slopes, options, contents) or (slopes, options)

    def _arrange(self, slopes: Selected, contents: Contents) -> list[str]:
        try:
            return super()._arrange(slopes, contents)
        except InputError as error:
            if NO_SPOT_IMAGES not in str(error) and not may_be_a_camera(slopes.stored.shape[-2:]):
                raise
            advice = "if these are camera frames, give a --mask of their shape with the four pupils"
            raise InputError(
                f"{str(error).removesuffix(f'; {NO_SPOT_IMAGES}')}; {advice}"
            ) from None

    def _scaling(self, contents: Contents) -> Scaling:
        return _plain_scaling(self.given)


class VectorSource(Source):
    """Frames of `count` measurements of any kind, for a sensor that is known by its matrix."""

    def __init__(self, path: Path, given: SlopeOptions, count: int) -> None:
        self._count = count
        super().__init__(path, given)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.recipe(), self._count)

    def _select(self, contents: Contents) -> tuple[Selected, SlopeOptions]:
        return _without_unit(self, contents)

    def _arrange(self, slopes: Selected, contents: Contents) -> list[str]:
        count = self._count
        self.frames, remark = self._frames_in(slopes)
        self.scale, unit = _plain_scaling(self.given)
        self.scale /= self.options.optical_gain or 1
        factors, reference = np.full(count, self.scale), self._reference_in(contents)
        self.decoder = Decoder(np.ones(count, bool), np.arange(count), factors, reference, True)
        return [unit, f"{count} numbers a frame", remark]

    def decoded(self, frames: slice, rows: NDArray, dtype: DTypeLike) -> NDArray:
        """Take a frame of nothing but zeros as lost."""
        data = super().decoded(frames, rows, dtype)
        return (
            data
            if self.given.keep_zeros
            else np.where(rows.any(axis=1, keepdims=True), data, np.nan)
        )

    def _frames_in(self, slopes: Selected) -> tuple[StoredFrames, str]:
        frames_axis = self.options.frames_axis
        for reading in slopes.stored.readings():
            shape = reading.stored.shape
            rest = "V" * (len(shape) - 1)
            sizes = {f"F{rest}": shape[1:], f"{rest}F": shape[:-1], f"V{rest}": shape}
            fitting = [axes for axes, size in sizes.items() if math.prod(size) == self._count]
            if frames_axis:
                fitting = [a for a in fitting if a[0 if frames_axis == "first" else -1] == "F"]
            if fitting and 0 not in shape:
                return StoredFrames(reading.stored, Template(fitting[0], shape)), reading.remark
        raise InputError(
            f"shape {slopes.stored.shape} does not fit the sensor's matrix, which has "
            f"{self._count} rows; give (frames, {self._count})"
        )

    def _reference_in(self, contents: Contents) -> NDArray | None:
        given = self.options.reference
        if given is None:
            return None
        values = array_from(self.path if str(given) == "own" else given, "reference")
        is_own_data = str(given) == "own" and not contents.called("reference")
        if is_own_data or self._count not in (values.size, values[:1].size):
            raise InputError(f"the reference must be frames of {self._count} numbers")
        return values.reshape(-1, self._count).mean(axis=0, dtype=float)


def _from_camera(
    slopes: Selected, options: SlopeOptions, contents: Contents
) -> tuple[Selected, SlopeOptions] | None:
    """If the array holds camera frames with four pupils, return their slopes and how to read those.

    The pupils are found in the mask, the reference or the frames, whichever first has their shape.
    """
    stored = slopes.stored
    mask, flat = (_image_of(options, name) for name in ("mask", "reference"))
    shape = stored.shape[-2:] if mask is None else mask.shape
    if not may_be_a_camera(shape):
        return None
    if stored.shape == shape:
        stored = Stacked([stored])
    elif len(stored.shape) == 2 and math.prod(shape) in stored.shape:
        stored = stored if stored.shape[1] == math.prod(shape) else Transposed(stored)
    elif stored.shape[1:] != shape:
        return None
    count = stored.written
    sample = stored.take(0, slice(0, count, -(-count // _SAMPLED_IMAGES) or 1)).astype(float)
    sample = np.nan_to_num(sample.reshape(-1, *shape), posinf=0, neginf=0)
    # A response matrix holds differences between frames, whose light sums to nothing.
    are_differences = abs(sample.sum()) < 0.5 * abs(sample).sum()
    flat = flat.reshape(-1, *shape) if flat is not None and flat.shape[-2:] == shape else None
    light = np.sqrt((sample**2).mean(axis=0)) if flat is None else flat.mean(axis=0)
    if (pupils := pupils_in(light if mask is None else mask)) is None:
        return None

    size = len(pupils.mask)
    contents.findings.append(note(f"formed the slopes from four pupils of {size} pixels across"))
    if are_differences and options.scale is None:
        raise InputError(
            "its four pupils hold differences between frames, which do not show the light to "
            f"divide by; give --scale, which is {pupils.mask.sum()} if the pupils' light summed "
            "to 1, times the pokes' amplitude if they were divided by it"
        )
    if flat is None and not are_differences:
        cause = "the slopes of its four pupils include the signal of a flat wavefront"
        contents.findings.append(Finding(cause, "give a frame of that as --reference"))
    reference = None if flat is None or are_differences else pupils.slopes(flat)
    maps = PupilSlopes(stored, shape, pupils, are_differences)
    return slopes._replace(stored=maps), replace(
        options, mask=pupils.mask, reference=reference, layout=None, frames_axis=None
    )


def _image_of(options: SlopeOptions, name: str) -> NDArray | None:
    """Read the mask or the reference, if it is given as an array or a file of one."""
    given = getattr(options, name)
    if given is None or (isinstance(given, str) and as_path(given) is None):
        return None
    try:
        return array_from(given, name, *MASK_NAMES * (name == "mask"))
    except InputError:  # the usual reading says what is wrong with it
        return None


def _without_unit(source: Source, contents: Contents) -> tuple[Selected, SlopeOptions]:
    slopes = slopes_in(source.path, contents, source.given)._replace(unit=None)
    contents.units.pop(slopes.key, None)
    return slopes, with_stated(source.given, contents, slopes)


def _plain_scaling(given: SlopeOptions) -> Scaling:
    scale = given.scale
    return Scaling(scale or 1.0, f"scaled by {scale:g}" if scale else "in the sensor's own unit")
