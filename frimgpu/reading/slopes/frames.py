"""One sensor's frames over several files, and the sample of them that checks and estimates use."""

import bisect
import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Generic, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.arrays import Array, namespace
from frimgpu.common.errors import InputError
from frimgpu.common.once import computed_once
from frimgpu.model.outliers import ENORMOUS, MOST_SAMPLED, Screened, sample_step, screened
from frimgpu.model.sensors.base import Sensor
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.slopes.source import SlopeSource, Source

File = TypeVar("File", bound=Source, covariant=True)
_MOST_UNKNOWN = 64  # frames at the start whose commands may be unknown
_MOST_CHECKED_FILES = 32
_LONG_FILE = 5000  # frames; checking such a file takes no time beside solving it


class Frames(Generic[File]):
    """The frames of several `files` end to end. `chosen` has the numbers of those that are used."""

    def __init__(self, files: Sequence[File], selection: slice | None = None) -> None:
        selection = slice(None) if selection is None else selection
        self.files = files
        first = files[0]
        for file in files:
            if isinstance(file, SlopeSource):
                file.check_kind()
        for other in files[1:]:
            if not np.array_equal(other.decoder.mask, first.decoder.mask):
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

    @property
    def count(self) -> int:
        """How many measurements the files hold for each frame."""
        return len(self.files[0].decoder.positions)

    def part(self, frames: slice) -> Self:
        """Select some of the chosen frames. They keep their numbers."""
        some = copy.copy(self)
        some.chosen = self.chosen[frames]
        return some

    def by_file(self, part: slice = slice(None)) -> Iterator[tuple[File, slice]]:
        """Yield each file that holds any of that part of the chosen frames, and where it does."""
        wanted = self.chosen[part]
        while wanted:
            number = bisect.bisect_right(self._starts, wanted[0]) - 1
            start, end = self._starts[number : number + 2]
            own = wanted[: len(range(wanted.start, end, wanted.step))]
            yield self.files[number], slice(own.start - start, own[-1] - start + 1, own.step)
            wanted = wanted[len(own) :]

    def places(self) -> list[slice]:
        """Return where each file's frames lie among the chosen ones."""
        ends = itertools.accumulate(len(range(len(file))[own]) for file, own in self.by_file())
        return list(itertools.starmap(slice, itertools.pairwise([0, *ends])))

    def read(self, part: slice, dtype: DTypeLike, out: NDArray | None = None) -> NDArray:
        """Read a part of the chosen frames, packed and in the sensor's unit."""
        if out is None:
            out = np.empty((len(self.chosen[part]), self.count), dtype)
        done = 0
        for file, frames in self.by_file(part):
            count = len(range(len(file))[frames])
            file.read(frames, dtype, out=out[done : done + count])
            done += count
        return out

    def reduced(self, packed: Array, valid: Array) -> tuple[Array, Array]:
        """Turn the files' slopes, and their counts of valid subapertures, into the sensor's."""
        return packed, valid

    def times(self, part: slice) -> NDArray:
        """Return the frames' times in seconds, with NaN for a file that has none."""
        found = [(file.recording.times, file, frames) for file, frames in self.by_file(part)]
        return np.concatenate(
            [(np.broadcast_to(np.nan, len(f)) if t is None else t)[at] for t, f, at in found]
        )

    def first_known(self) -> int:
        """Find the first chosen frame whose commands are known, if mirrors are added back."""
        file, frames = next(self.by_file(slice(_MOST_UNKNOWN)))
        if isinstance(file, SlopeSource) and file.mirrors:
            return int(file.applied(frames)[1].argmax())
        return 0


class MeanFrames(Frames[SlopeSource]):
    """A tilt star's frames: the mean x and y of whatever slopes its files have.

    No other slope can vouch for those two, so a mean beyond the `largest` counts as lost.
    """

    largest = math.inf  # radians

    def read(self, part: slice, dtype: DTypeLike, out: NDArray | None = None) -> NDArray:
        return _mean_slopes(super().read(part, dtype), self.largest)

    def reduced(self, packed: Array, valid: Array) -> tuple[Array, Array]:
        means = _mean_slopes(packed, self.largest)
        xp = namespace(means)
        return means, (~xp.isnan(means[:, 0]) & ~xp.isnan(means[:, 1])).astype(np.int32)


class Sample:
    """An even sample of at most `most` frames, read once for all checks and estimates.

    Attributes
    ----------
    sensor
        The model of the sensor. By default it is a Shack-Hartmann sensor on the files' mask.
    step
        The sample takes every step-th of the `frames`, from the first on.
    rows
        For each file that it draws on: the file, and the sampled frames as they are stored.
    packed
        The sampled frames in float64, (frames, measurements).
    """

    def __init__(
        self, frames: Frames, most: int = MOST_SAMPLED, sensor: Sensor | None = None
    ) -> None:
        self.frames = frames
        self.file, _ = next(frames.by_file())
        self.sensor = sensor or ShackHartmann.from_mask(self.file.decoder.mask)
        self.step = sample_step(len(frames), self.file.points, most)
        self._most = most
        parts = [(f, own, f.rows(own)) for f, own in frames.by_file(slice(None, None, self.step))]
        self.rows = [(file, rows) for file, _, rows in parts]
        self.packed = np.vstack([file.decoded(own, rows, float) for file, own, rows in parts])

    def of_each_file(self) -> Iterator["Sample"]:
        """Yield a sample of each file. Of many short files, an even selection will do."""
        places = self.frames.places()
        if len(places) == 1:
            yield self
            return
        step = math.ceil(len(places) / _MOST_CHECKED_FILES)
        for number, place in enumerate(places):
            if number % step == 0 or place.stop - place.start >= _LONG_FILE:
                yield Sample(self.frames.part(place), self._most, self.sensor)

    @computed_once
    def maps(self) -> NDArray:
        """A Shack-Hartmann sensor's (frames, 2, ny, nx), with NaN where there is no slope."""
        assert isinstance(self.sensor, ShackHartmann)
        return self.sensor.unpack(self.packed, np.nan)

    @computed_once
    def screened(self) -> Screened:
        """The `maps` without their outliers."""
        return screened(self.maps)

    @computed_once
    def data(self) -> NDArray:
        """The frames (frames, *data_shape) that are neither blank nor saturated; garbage is NaN."""
        packed = np.where(abs(self.packed) < ENORMOUS**0.5, self.packed, np.nan)
        packed = packed[np.nan_to_num(packed).any(axis=1)]
        places = self.sensor.positions(packed.shape[1:])
        data = np.where(self.sensor.measured, packed[:, places], 0).astype(float)
        is_linear = ~self.sensor.saturated(data)
        return data[is_linear] if is_linear.any() else data


def _mean_slopes(packed: Array, largest: float) -> Array:
    xp = namespace(packed)
    slopes = packed.reshape(len(packed), 2, -1)
    is_known = ~xp.isnan(slopes)
    with np.errstate(invalid="ignore", over="ignore"):  # a lost frame
        means = xp.where(is_known, slopes, 0).sum(axis=-1) / is_known.sum(-1, dtype=packed.dtype)
    return xp.where((abs(means) > largest).any(axis=1, keepdims=True), np.nan, means)
