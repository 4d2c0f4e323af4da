"""Carries a run's chunks to where they are solved, and back. On a CPU they are there already."""

import math
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.arrays import Array

Lane = Literal["in", "solve", "out"]


class Room:
    """Arrays by name, in memory that is used again. An array lasts until its name is asked for."""

    def __init__(self, allocate: Callable[[int], Array]) -> None:
        self._allocate = allocate
        self._bytes: dict[Hashable, Array] = {}

    def __call__(self, name: Hashable, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._bytes or len(self._bytes[name]) < size:
            self._bytes[name] = self._allocate(size)
        return self._bytes[name][:size].view(dtype).reshape(shape)


class Bus:
    """A GPU's does the work of each lane in order, and that of different lanes side by side."""

    xp: Any = np
    lag = 0  # chunks that travel each way while one is solved

    def host_room(self) -> Room:
        return Room(lambda size: np.empty(size, np.uint8))

    def device_room(self) -> Room:
        return self.host_room()

    def lane(self, name: Lane, after: Any = None) -> AbstractContextManager:
        """What is begun inside goes into that lane, once the mark `after` has been reached."""
        return nullcontext()

    def mark(self) -> Any:
        """Of all that the present lane has been given."""

    def wait_for(self, mark: Any) -> None:
        """Blocks the host."""

    def table(self, array: NDArray) -> Array:
        """Put a constant array, which may be large, where the frames are solved."""
        return array

    def product(self, a: Array, b: Array, out: Array = None) -> Array:
        """Multiply two matrices there, in their own precision."""
        return np.matmul(a, b, out=out)

    def upload(self, array: NDArray, room: Room, name: Hashable) -> Array:
        """`array` is in a host room, and must stay as it is until the next mark is reached."""
        return array

    def download(self, array: Array, room: Room, name: Hashable) -> NDArray:
        """The result has its values once the next mark is reached."""
        return array

    def drain(self) -> None:
        """Afterwards, nothing uses the rooms."""
