"""One sensor's frames in a run: several files end to end, and a choice among them."""

import bisect
import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.devices import Array
from frimgpu.common.errors import InputError
from frimgpu.reading.diagnosis import Finding
from frimgpu.reading.diagnosis.files import diagnose_file
from frimgpu.reading.slopes.source import Source

_MOST_UNKNOWN = 64
_MOST_DIAGNOSED = 32
_LONG_FILE = 5000  # frames, beside whose solving a diagnosis takes no time


class FrameSequence:
    """The frames of several `files` end to end. `chosen` numbers those that the run uses."""

    def __init__(self, files: Sequence[Source], selection: slice) -> None:
        self.files = files
        first = files[0]
        for file in files:
            file.check_kind()
        for other in files[1:]:
            if not np.array_equal(other.mask, first.mask):
                raise InputError(f"{other.path} and {first.path} have different masks; give --mask")
            for name in ("pitch", "wavelength"):
                if getattr(other, name) != getattr(first, name):
                    raise InputError(
                        f"{other.path} and {first.path} differ in {name}; give --{name}"
                    )
        self._starts = [0, *itertools.accumulate(map(len, files))]
        total = self._starts[-1]
        if not isinstance(selection, slice) or (selection.step is not None and selection.step < 1):
            raise InputError(f"frames must be a slice with a positive step, not {selection!r}")
        self.chosen = range(total)[selection]
        if not self.chosen:
            raise InputError(f"--frames selects none of the {total} frames")

    def __len__(self) -> int:
        return len(self.chosen)

    def part(self, frames: slice) -> Self:
        """Some of the chosen frames, under the same numbers."""
        some = copy.copy(self)
        some.chosen = self.chosen[frames]
        return some

    def times(self, part: slice) -> NDArray:
        """In seconds. A file that has none gives NaN."""
        found = [(file.recording.times, file, frames) for file, frames in self.by_file(part)]
        return np.concatenate(
            [(np.broadcast_to(np.nan, len(f)) if t is None else t)[at] for t, f, at in found]
        )

    def first_known(self) -> int:
        """The first of the chosen frames whose commands are known, if any are added back."""
        file, frames = next(self.by_file(slice(_MOST_UNKNOWN)))
        return int(file.applied(frames)[1].argmax()) if file.mirrors else 0

    def read(self, part: slice, dtype: DTypeLike) -> NDArray:
        """Packed slopes in radians, for `part` of the chosen frames."""
        out = np.empty((len(self.chosen[part]), 2 * self.files[0].sensor.valid), dtype)
        done = 0
        for file, frames in self.by_file(part):
            count = len(range(len(file))[frames])
            file.read(frames, dtype, out=out[done : done + count])
            done += count
        return out

    def reduced(self, packed: Array, valid: Array) -> tuple[Array, Array]:
        """From the files' slopes and counts of valid subapertures, to the sensor's."""
        return packed, valid

    def diagnose(self) -> list[Finding]:
        """Warn of what is wrong with each file's slopes. Of many short files, a sample will do."""
        files = list(self.by_file())
        step = math.ceil(len(files) / _MOST_DIAGNOSED)
        found = [
            diagnose_file(file, frames)
            for number, (file, frames) in enumerate(files)
            if number % step == 0 or len(range(len(file))[frames]) >= _LONG_FILE
        ]
        return list(filter(None, found))

    def by_file(self, part: slice = slice(None)) -> Iterator[tuple[Source, slice]]:
        wanted = self.chosen[part]
        while wanted:
            number = bisect.bisect_right(self._starts, wanted[0]) - 1
            start, end = self._starts[number : number + 2]
            own = wanted[: len(range(wanted.start, end, wanted.step))]
            yield self.files[number], slice(own.start - start, own[-1] - start + 1, own.step)
            wanted = wanted[len(own) :]
