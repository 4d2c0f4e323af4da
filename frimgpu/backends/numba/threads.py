"""Shares a job among threads, and lends each the arrays that it works in."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.solvers.protocol import Job

Buffers = TypeVar("Buffers")


class BufferPool(Generic[Buffers]):
    """Lends sets of work arrays, and takes them back. It never has more than threads at work."""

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


def share_frames(
    task: Callable[[slice], None], job: Job, unit: int, most: int, threads: int
) -> None:
    """Run `task` on slices of the frames: multiples of `unit`, of about `most` at the most."""
    total = job.frames
    threads = min(threads, job.threads or threads)
    for_balance = total if threads == 1 else total // (8 * threads)
    size = unit * max(1, min(most, for_balance + unit - 1) // unit)
    shares = [slice(first, min(first + size, total)) for first in range(0, total, size)]
    if threads == 1 or len(shares) == 1:
        for share in shares:
            task(share)
            job.progress(share.stop - share.start)
        return
    # A pool for each call costs little, and leaves no threads behind to trouble a fork.
    with ThreadPoolExecutor(threads) as pool:
        try:
            for share, _ in zip(shares, pool.map(task, shares), strict=True):
                job.progress(share.stop - share.start)
        finally:
            pool.shutdown(cancel_futures=True)


def readable(rows: NDArray, dtype: np.dtype) -> NDArray:
    """Always read-only, since Numba would compile again for each kind of array."""
    view = np.asarray(rows, dtype, order="C").reshape(len(rows), -1).view()
    view = view if view.flags.aligned else view.copy()
    view.flags.writeable = False
    return view
