"""A chunk's way in: its bytes as the files have them, and then each sensor's packed slopes."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.bus import Bus, Room
from frimgpu.backends.frame_kernels import Decode, FrameKernels
from frimgpu.common.devices import Array
from frimgpu.common.once import once_in
from frimgpu.reading.slopes.source import Source
from frimgpu.runs.frames import FrameSequence

_LEAST_PART = 1 << 21  # bytes


class Read(NamedTuple):
    """Of one array of one file, for all the sensors that lie in it."""

    file: Source
    frames: slice
    rows: NDArray

    def carry_out(self) -> None:
        self.file.read_raw(self.frames, self.rows)

    def parts(self, most: int) -> list["Read"]:
        """For that many threads. One alone neither fills a fast disk's queue nor copies as fast."""
        count = min(most, self.rows.nbytes // _LEAST_PART) * self.file.raw.stored.reads_in_parallel
        size = math.ceil(len(self.rows) / max(1, count))
        parts = []
        for first in range(0, len(self.rows), size):
            own = range(len(self.file))[self.frames][first : first + size]
            frames = slice(own.start, own[-1] + 1, own.step)
            parts.append(Read(self.file, frames, self.rows[first : first + size]))
        return parts


class CommandsRead(NamedTuple):
    """Of the commands that were on one sensor's mirrors."""

    file: Source
    frames: slice
    rows: NDArray
    is_known: NDArray

    def carry_out(self) -> None:
        self.rows[...], self.is_known[...] = self.file.applied(self.frames)

    def parts(self, most: int) -> list["CommandsRead"]:
        return [self]


Reads = dict[Hashable, Read | CommandsRead]


class _Tables(NamedTuple):
    """Of one file, where the frames are decoded."""

    decode: Decode
    response: Array | None


class Slopes(NamedTuple):
    packed: list[Array]  # for each sensor, as the next is
    valid: list[Array]  # (frames,): the subapertures that have both slopes
    commands_known: NDArray  # (frames,), on the host


class Intake:
    def __init__(self, sensors: list[FrameSequence], kernels: FrameKernels, bus: Bus) -> None:
        self._sensors = sensors
        self._kernels = kernels
        self._bus = bus
        self._tables: list[dict[Source, _Tables]] = [{} for _ in sensors]

    def reads(self, chunk: slice, room: Room) -> Reads:
        """They are not carried out yet, so that another thread may."""
        reads: Reads = {}
        for sensor in self._sensors:
            for file, frames in sensor.by_file(chunk):
                if (key := _key(file, frames)) not in reads:
                    shape = len(range(len(file))[frames]), math.prod(file.raw.stored.shape[1:])
                    rows = room(("rows", len(reads)), shape, file.row_format.dtype)
                    reads[key] = Read(file, frames, rows)
                if file.mirrors:
                    count = len(reads[key].rows)
                    shape = count, len(file.mirrors.response)
                    rows = room(("rows", len(reads)), shape, self._kernels.dtype)
                    reads[file] = CommandsRead(file, frames, rows, np.empty(count, bool))
        return reads

    def decode(self, chunk: slice, reads: Reads, room: Room) -> Slopes:
        """Call it in the bus's lane inward. `room` is on the device."""
        rows = {
            key: self._bus.upload(read.rows.view(np.uint8), room, ("rows", n))
            for n, (key, read) in enumerate(reads.items())
        }
        count = len(self._sensors[0].chosen[chunk])
        found = Slopes([], [], np.ones(count, bool))
        for n, sensor in enumerate(self._sensors):
            shape = count, 2 * sensor.files[0].sensor.valid
            packed = self._in_place(rows, shape)
            if packed is None:
                packed = room(("slopes", n), shape, self._kernels.dtype)
            valid = self._bus.xp.empty(count, np.int32)  # it outlives the room's turn
            first = 0
            for file, frames in sensor.by_file(chunk):
                own = rows[_key(file, frames)]
                part = slice(first, first + len(own))
                decode, response = self._tables_of(n, file)
                decode(own, packed[part], valid[part])
                if isinstance(commands := reads.get(file), CommandsRead):
                    self._add_back(rows[file], response, packed[part], room)
                    found.commands_known[part] &= commands.is_known
                first = part.stop
            packed, valid = sensor.reduced(packed, valid)
            found.packed.append(packed)
            found.valid.append(valid)
        return found

    def _in_place(self, rows: dict[Hashable, Array], shape: tuple[int, int]) -> Array | None:
        """The slopes may take the place of rows that are theirs alone, which spares the cache."""
        dtype = self._kernels.dtype
        first = next(iter(rows.values()))
        is_alone = len(rows) == len(self._sensors) == 1 and len(first) == shape[0]
        slope_bytes = shape[1] * dtype.itemsize
        if not (is_alone and self._kernels.decodes_in_place(first.shape[1], slope_bytes)):
            return None
        return first.ravel()[: len(first) * slope_bytes].view(dtype).reshape(shape)

    def _add_back(self, commands: Array, response: Array, slopes: Array, room: Room) -> None:
        of_mirrors = room("mirrors", slopes.shape, slopes.dtype)
        with np.errstate(over="ignore", invalid="ignore"):  # the reconstructor names the frame
            slopes -= self._bus.product(commands.view(slopes.dtype), response, of_mirrors)

    def _tables_of(self, sensor: int, file: Source) -> _Tables:
        """A night has thousands of files, so it keeps only the latest one's."""

        def build() -> _Tables:
            kept.clear()
            response = file.mirrors and file.mirrors.response.astype(self._kernels.dtype, "C")
            on_device = None if response is None else self._bus.table(response)
            return _Tables(self._kernels.decoding(file.row_format), on_device)

        kept = self._tables[sensor]
        return once_in(kept, file, build)


def _key(file: Source, frames: slice) -> Hashable:
    return file.raw.stored, frames.start, frames.stop
