"""Reads arrays whose format must unpack a whole stored chunk to reach any number in it."""

import itertools
import logging
import math
import threading

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.memory import available_bytes
from frimgpu.reading.storage.stored import Stored, along

logger = logging.getLogger("frimgpu")
_KEPT_BYTES = 1 << 26  # of slabs, unless one is larger; and as many of sampled frames
_MEMORY_SHARE = 0.4


class Chunked(Stored):
    """Reads `plain` in slabs, each a row of stored chunks, and keeps the latest.

    It also keeps frames that were taken at a stride, since several checks look at one sample.
    """

    def __init__(self, plain: Stored, spans: tuple[int, ...], name: str) -> None:
        self.shape = plain.shape
        self._plain = plain
        self._spans = spans
        self._name = name
        self._lock = threading.Lock()
        self._slabs: dict[tuple[int, int], NDArray] = {}  # by axis and number, the oldest first
        self._sampled: dict[tuple[int, int], NDArray] = {}  # by axis and frame
        self._fits: dict[int, bool] = {}

    @property
    def dtype(self) -> np.dtype:
        return self._plain.dtype

    @property
    def written(self) -> int:
        return self._plain.written

    @property
    def span(self) -> int:
        return self._spans[0]

    def take(self, axis: int, part: slice) -> NDArray:
        shape = list(self.shape)
        shape[axis] = len(range(shape[axis])[part])
        out = np.empty(shape, self.dtype)
        self._gather(axis, part, out)
        return out

    def fill(self, part: slice, out: NDArray) -> None:
        with np.errstate(over="ignore"):  # the reconstructor names such a frame
            self._gather(0, part, out.reshape(len(out), *self.shape[1:]))

    def _gather(self, axis: int, part: slice, out: NDArray) -> None:
        wanted = range(self.shape[axis])[part]
        span = self._spans[axis]
        if span == 1 or self.written == 0 or not self._has_room(axis):
            out[...] = self._plain.take(axis, part)
            return
        frames = np.moveaxis(out, axis, 0)
        with self._lock:
            for number, group in itertools.groupby(wanted, lambda frame: frame // span):
                own = list(group)
                target = frames[wanted.index(own[0]) :][: len(own)]
                if all((axis, frame) in self._sampled for frame in own):
                    target[...] = [self._sampled[axis, frame] for frame in own]
                    continue
                picked = self._slab(axis, number)[own[0] % span :: wanted.step][: len(own)]
                target[...] = picked
                room = _KEPT_BYTES // picked[:1].nbytes - len(self._sampled)
                if wanted.step > 1 and len(own) <= room:
                    self._sampled.update(zip(((axis, n) for n in own), picked.copy(), strict=True))

    def _slab(self, axis: int, number: int) -> NDArray:
        """Return one row of stored chunks, with its frames first."""
        if (axis, number) not in self._slabs:
            while self._slabs and (len(self._slabs) + 1) * self._slab_bytes(axis) > _KEPT_BYTES:
                del self._slabs[next(iter(self._slabs))]
            span = self._spans[axis]
            values = self._plain.take(axis, slice(number * span, (number + 1) * span))
            self._slabs[axis, number] = np.moveaxis(values, axis, 0)
        return self._slabs[axis, number]

    def _slab_bytes(self, axis: int) -> int:
        slab = np.broadcast_to(0, self.shape)[along(axis, slice(self._spans[axis]))]
        return math.prod(slab.shape) * self.dtype.itemsize

    def _has_room(self, axis: int) -> bool:
        if axis not in self._fits:
            self._fits[axis] = self._slab_bytes(axis) <= _MEMORY_SHARE * available_bytes()
            if not self._fits[axis]:
                logger.info(
                    "the stored chunks of %r span %d frames, too many to keep in memory, so each "
                    "is unpacked many times; store it in chunks of a few hundred whole frames",
                    self._name,
                    self._spans[axis],
                )
        return self._fits[axis]
