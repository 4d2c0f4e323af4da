"""The files of sensors other than a square Shack-Hartmann."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.decoding import Decoder
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.sensors import array_from
from frimgpu.reading.slopes.layouts import StoredFrames, Template
from frimgpu.reading.slopes.selection import Scaling, Selected, slopes_in, with_stated
from frimgpu.reading.slopes.source import SlopeSource, Source
from frimgpu.reading.storage.contents import Contents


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
    """A pyramid's slopes. They keep their own unit, and a zero among them is a measurement."""

    def check_kind(self) -> None:
        """Accept a file that states a modulation."""

    def _select(self, contents: Contents) -> tuple[Selected, SlopeOptions]:
        return _without_unit(self, contents)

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
        factors, reference = np.full(count, self.scale), self._reference_in(contents)
        self.decoder = Decoder(np.ones(count, bool), np.arange(count), factors, reference, True)
        return [unit, f"{count} numbers a frame", remark]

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


def _without_unit(source: Source, contents: Contents) -> tuple[Selected, SlopeOptions]:
    slopes = slopes_in(source.path, contents, source.given)._replace(unit=None)
    contents.units.pop(slopes.key, None)
    return slopes, replace(with_stated(source.given, contents, slopes), keep_zeros=True)


def _plain_scaling(given: SlopeOptions) -> Scaling:
    scale = given.scale
    return Scaling(scale or 1.0, f"scaled by {scale:g}" if scale else "in the sensor's own unit")
