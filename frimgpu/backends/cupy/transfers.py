"""Moves a run's chunks to a GPU and back, through pinned memory and a stream each way."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cupy
import cupyx
import numpy as np
from numpy.typing import NDArray

from frimgpu.backends import BufferSet, StreamName, Transfers
from frimgpu.backends.cupy import blas, device
from frimgpu.common.arrays import Array, to_device


@cache
def _stream(gpu: int, name: str) -> Any:
    """Return a stream that all runs share, since CuPy's pool keeps freed memory for each stream."""
    return cupy.cuda.Stream(non_blocking=True)


class CupyTransfers(Transfers):
    xp = cupy
    lag = 1

    def __init__(self, gpu: int) -> None:
        self._gpu = gpu
        with device.using(gpu):
            self._streams = {name: _stream(gpu, name) for name in ("in", "out")}
            self._streams["solve"] = cupy.cuda.get_current_stream()

    def host_buffers(self) -> BufferSet:
        def pinned(size: int) -> NDArray:
            with device.using(self._gpu):
                return cupyx.empty_pinned(size, np.uint8)

        return BufferSet(pinned)

    def device_buffers(self) -> BufferSet:
        return BufferSet(lambda size: cupy.empty(size, np.uint8))

    @contextmanager
    def stream(self, name: StreamName, after: Any = None) -> Iterator[None]:
        with device.using(self._gpu), self._streams[name] as stream:
            if after is not None:
                stream.wait_event(after)
            yield

    def record_event(self) -> Any:
        event = cupy.cuda.Event(disable_timing=True)
        event.record()
        return event

    def wait_for(self, event: Any) -> None:
        event.synchronize()

    def table(self, array: NDArray) -> Array:
        return to_device(array)

    def product(self, a: Array, b: Array, out: Array = None) -> Array:
        return blas.product(a, b, out)

    def upload(self, array: NDArray, buffers: BufferSet, name: Hashable) -> Array:
        target = buffers(name, array.shape, array.dtype)
        target.set(array, cupy.cuda.get_current_stream())
        return target

    def download(self, array: Array, buffers: BufferSet, name: Hashable) -> NDArray:
        target = buffers(name, array.shape, array.dtype)
        return array.get(cupy.cuda.get_current_stream(), out=target, blocking=False)

    def drain(self) -> None:
        with device.using(self._gpu):
            for stream in self._streams.values():
                stream.synchronize()
