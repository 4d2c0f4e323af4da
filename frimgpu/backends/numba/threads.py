"""Shares a job among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from frimgpu.solvers.protocol import Job, ignore_progress


def share_frames(
    task: Callable[[slice], None], job: Job, unit: int, most: int, threads: int
) -> None:
    """Run `task` on slices of the frames: multiples of `unit`, of about `most` at the most."""
    total = job.frames
    threads = min(threads, job.threads or threads)
    for_balance = total if threads == 1 else total // (8 * threads)
    size = unit * max(1, min(most, for_balance + unit - 1) // unit)
    shares = [slice(first, min(first + size, total)) for first in range(0, total, size)]
    run_shares(task, shares, threads, job.progress)


def run_shares(
    task: Callable[[slice], None],
    shares: list[slice],
    threads: int,
    progress: Callable[[int], object] = ignore_progress,
) -> None:
    """Run `task` on each share.

    `progress` gets their frame counts in order, on the caller's thread.
    """
    if threads == 1 or len(shares) == 1:
        for share in shares:
            task(share)
            progress(share.stop - share.start)
        return
    # A pool for each call costs little, and leaves no threads behind to trouble a fork.
    with ThreadPoolExecutor(threads) as pool:
        try:
            for share, _ in zip(shares, pool.map(task, shares), strict=True):
                progress(share.stop - share.start)
        finally:
            pool.shutdown(cancel_futures=True)


def readable(rows: NDArray, dtype: np.dtype) -> NDArray:
    """Return the rows as a read-only array, since Numba would compile again for a writable one."""
    view = np.asarray(rows, dtype, order="C").reshape(len(rows), -1).view()
    view = view if view.flags.aligned else view.copy()
    view.flags.writeable = False
    return view
