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


class Slopes(NamedTuple):
    """Each has an array for each sensor."""

    packed: list[Array]
    valid: list[Array]  # (frames,): the subapertures that have both slopes


class Intake:
    def __init__(self, sensors: list[FrameSequence], kernels: FrameKernels, bus: Bus) -> None:
        self._sensors = sensors
        self._kernels = kernels
        self._bus = bus
        self._decoders: list[dict[Source, Decode]] = [{} for _ in sensors]

    def reads(self, chunk: slice, room: Room) -> dict[Hashable, Read]:
        """They are not carried out yet, so that another thread may."""
        reads: dict[Hashable, Read] = {}
        for sensor in self._sensors:
            for file, frames in sensor.by_file(chunk):
                if (key := _key(file, frames)) not in reads:
                    shape = len(range(len(file))[frames]), math.prod(file.raw.stored.shape[1:])
                    rows = room(("rows", len(reads)), shape, file.row_format.dtype)
                    reads[key] = Read(file, frames, rows)
        return reads

    def decode(self, chunk: slice, reads: dict[Hashable, Read], room: Room) -> Slopes:
        """Call it in the bus's lane inward. `room` is on the device."""
        rows = {
            key: self._bus.upload(read.rows.view(np.uint8), room, ("rows", n))
            for n, (key, read) in enumerate(reads.items())
        }
        found = Slopes([], [])
        for n, sensor in enumerate(self._sensors):
            count = len(sensor.chosen[chunk])
            shape = count, 2 * sensor.files[0].sensor.valid
            packed = self._in_place(rows, shape)
            if packed is None:
                packed = room(("slopes", n), shape, self._kernels.dtype)
            valid = self._bus.xp.empty(count, np.int32)  # it outlives the room's turn
            first = 0
            for file, frames in sensor.by_file(chunk):
                own = rows[_key(file, frames)]
                part = slice(first, first + len(own))
                self._decoder(n, file)(own, packed[part], valid[part])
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
        if not (self._kernels.decodes_in_place and is_alone):
            return None
        size = math.prod(shape) * dtype.itemsize
        return first.ravel()[:size].view(dtype).reshape(shape) if size <= first.size else None

    def _decoder(self, sensor: int, file: Source) -> Decode:
        """Each file has tables of its own, and a night has thousands. So it keeps the latest."""
        kept = self._decoders[sensor]
        if file not in kept:
            kept.clear()
        return once_in(kept, file, lambda: self._kernels.decoding(file.row_format))


def _key(file: Source, frames: slice) -> Hashable:
    return file.raw.stored, frames.start, frames.stop
