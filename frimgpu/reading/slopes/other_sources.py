"""The files of sensors other than a square Shack-Hartmann."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.sensors import array_from
from frimgpu.reading.slopes.arrangement import Arrangement, StoredFrames
from frimgpu.reading.slopes.layouts import Template
from frimgpu.reading.slopes.scaling import Scaling, with_stated
from frimgpu.reading.slopes.selection import Selected, slopes_in
from frimgpu.reading.slopes.source import Source
from frimgpu.reading.slopes.spot_lists import packing_mask
from frimgpu.reading.storage.contents import Contents


class ListedSource(Source):
    """Of spots that come with their places, which may lie anywhere."""

    def _select(self, contents: Contents) -> tuple[Selected, SlopeOptions]:
        self._found = contents.places = []
        return super()._select(contents)

    @property
    def places(self) -> NDArray:
        """(2, valid): x and y."""
        if not self._found:
            raise InputError(f"{self.path} is no list with an x and a y column; check --lenslets")
        return self._found[-1][:, self.mask]


class UnitlessSource(Source):
    """Its numbers keep their own unit, and a zero among them is a measurement."""

    def check_kind(self) -> None:
        """Any will do."""

    def _select(self, contents: Contents) -> tuple[Selected, SlopeOptions]:
        slopes = slopes_in(self.path, contents, self.given)._replace(unit=None)
        contents.units.pop(slopes.key, None)
        return slopes, replace(with_stated(self.given, contents, slopes), keep_zeros=True)

    def _scaling(self, options: SlopeOptions, contents: Contents) -> Scaling:
        scale = self.given.scale
        return Scaling(
            scale or 1.0, f"scaled by {scale:g}" if scale else "in the sensor's own unit"
        )


@dataclass(frozen=True)
class _Twice(Template):
    """All that reads and converts frames takes pairs of slopes. So each number is read as both."""

    def positions(self, sensor: ShackHartmann, layout: str | None, order: str | None) -> NDArray:
        return np.array(2 * [sensor.order])


class VectorSource(UnitlessSource):
    """Of frames that are `count` numbers of any kind. Its packed frames have them twice over."""

    def __init__(self, path: Path, given: SlopeOptions, count: int) -> None:
        self._count = count
        super().__init__(path, given)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.recipe(), self._count)

    def _arrange(self, slopes: Selected, contents: Contents, options: SlopeOptions) -> Arrangement:
        for reading in slopes.stored.readings():
            shape = reading.stored.shape
            rest = "V" * (len(shape) - 1)
            sizes = {f"F{rest}": shape[1:], f"{rest}F": shape[:-1], f"V{rest}": shape}
            fitting = [axes for axes, size in sizes.items() if math.prod(size) == self._count]
            if options.frames_axis:
                fitting = [
                    a for a in fitting if a[0 if options.frames_axis == "first" else -1] == "F"
                ]
            if fitting and 0 not in shape:
                frames = StoredFrames(reading.stored, _Twice(fitting[0], shape))
                sensor = ShackHartmann.from_mask(packing_mask(self._count))
                account = f"{self._count} numbers a frame"
                return Arrangement(frames, sensor, options, account, reading.remark, False)
        raise InputError(
            f"shape {slopes.stored.shape} does not fit the sensor's matrix, which has "
            f"{self._count} rows; give (frames, {self._count})"
        )

    def _reference_frame(
        self, contents: Contents, slopes: Selected, options: SlopeOptions
    ) -> NDArray | None:
        given = options.reference
        if given is None:
            return None
        values = array_from(self.path if str(given) == "own" else given, "reference")
        is_own_data = str(given) == "own" and not contents.called("reference")
        if is_own_data or self._count not in (values.size, values[:1].size):
            raise InputError(f"the reference must be frames of {self._count} numbers")
        return values.reshape(-1, self._count).mean(axis=0, dtype=float)
