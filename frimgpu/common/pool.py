"""Work arrays that are used again, since fresh memory is slow to touch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

Buffers = TypeVar("Buffers")


class BufferPool(Generic[Buffers]):
    """Lends out sets of work arrays. It never allocates more sets than are in use at once."""

    def __init__(self, allocate: Callable[[], Buffers]) -> None:
        self._allocate = allocate
        self._idle: list[Buffers] = []

    def borrow(self) -> Buffers:
        try:
            return self._idle.pop()
        except IndexError:
            return self._allocate()

    def give_back(self, arrays: Buffers) -> None:
        self._idle.append(arrays)

    @contextmanager
    def __call__(self) -> Iterator[Buffers]:
        yield (arrays := self.borrow())
        self.give_back(arrays)
