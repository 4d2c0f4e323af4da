"""Runs the compiled exact solver: batches share their frames among threads, one frame its tree."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import OneSignature, variant
from frimgpu.backends.numba.exact import kernels
from frimgpu.backends.numba.exact.kernels import FINISH, START, SWEEP
from frimgpu.backends.numba.exact.panels import HALVES
from frimgpu.backends.numba.exact.tables import NumbaExactTables
from frimgpu.backends.numba.threads import readable, share_frames
from frimgpu.common.once import once_in
from frimgpu.common.pool import BufferPool
from frimgpu.model.sensors.shack_hartmann import is_packed
from frimgpu.solvers.exact.applied import SlopeIndex
from frimgpu.solvers.exact.host import HostFactorSolver
from frimgpu.solvers.methods import Cholesky
from frimgpu.solvers.protocol import Job, Solution

FEWEST_IN_BATCH = 4  # fewer are quicker one by one
_POINTS_PER_TASK = 1 << 21
_VALUES_A_THREAD = 1 << 21  # with fewer, starting a thread costs more than it saves


def kernel_for(dtype: np.dtype, frames: int) -> Any:
    """Return the variant of `kernels.reconstruct` that a job of that many frames runs."""
    return variant(kernels.reconstruct, dtype, "batch" if frames >= FEWEST_IN_BATCH else "frame")


class NumbaFactorSolver(HostFactorSolver):
    """The exact solver has one kernel and set of arrays for a batch, and another for one frame."""

    def __init__(self, method: Cholesky, dtype: np.dtype, threads: int) -> None:
        super().__init__(method, dtype)
        self._threads = threads
        self._blocks = method.factor.blocks
        self._tables = NumbaExactTables(self.problem, method.factor, dtype)
        self._arrays = {
            batch: BufferPool(partial(self._tables.allocate, batch)) for batch in (False, True)
        }
        self._kernels = {
            False: OneSignature(kernel_for(dtype, 1)),
            True: OneSignature(kernel_for(dtype, FEWEST_IN_BATCH)),
        }
        self._branches: dict[int, tuple[list[range], list[int]]] = {}

    def solve(self, job: Job) -> Solution:
        out = self.empty_solution(job)
        threads = min(self._threads, job.threads or self._threads)
        if job.frames < FEWEST_IN_BATCH:
            self.solve_part(job, slice(0, job.frames), out, threads)
            job.progress(job.frames)
        else:
            unit = HALVES * self._tables.lanes
            most = _POINTS_PER_TASK // len(self._blocks.order)
            share_frames(
                lambda frames: self.solve_part(job, frames, out),
                job,
                unit=unit,
                most=most,
                threads=threads,
            )
        return out

    def reconstruct(self, slopes: NDArray, out: Solution, offset: int, threads: int) -> bool:
        tables = self._tables
        rows = readable(slopes, self.dtype)
        batch = len(slopes) >= FEWEST_IN_BATCH
        threads = 1 if batch else min(threads, len(self._blocks.values) // _VALUES_A_THREAD)
        arrays = self._arrays[batch].borrow()
        kernel = self._kernels[batch]
        fixed = tables.tree, tables.plane, tables.unknowns, arrays, tables.runs[is_packed(slopes)]
        if threads < 2:
            is_complete = kernel(*fixed, rows, out, offset, START | SWEEP | FINISH)
        else:
            is_complete = True
            for frame in range(len(rows)):
                one = rows[frame : frame + 1], out, offset + frame
                is_complete &= kernel(*fixed, *one, START)
                self._sweep_in_threads(arrays.y, threads)
                kernel(*fixed, *one, FINISH)
        self._arrays[batch].give_back(arrays)
        return is_complete

    def respond(self, at: SlopeIndex, values: NDArray, threads: int) -> NDArray:
        results = np.empty(len(values))
        corners = self._tables.corners(at.slopes)
        with self._arrays[at.frames[-1] + 1 >= FEWEST_IN_BATCH]() as arrays:
            kernels.respond(self._tables.tree, arrays.y, at.frames, corners, values, results)
        return results

    def retuned(self, method: Cholesky) -> "NumbaFactorSolver":
        return NumbaFactorSolver(method, self.dtype, self._threads)

    def _sweep_in_threads(self, y: NDArray, threads: int) -> None:
        """Sweep each branch of the tree in its own thread and copy of y.

        Only the trunk is shared.
        """
        branches, trunk = once_in(self._branches, threads, lambda: self._blocks.branches(threads))
        sweep = partial(kernels.sweep, self._tables.tree)
        starts = self._blocks.starts
        shared = np.concatenate([np.arange(starts[k], starts[k + 1]) for k in trunk])

        def forward(branch: range) -> NDArray:
            own = slice(starts[branch.start], starts[branch.stop])
            copy = np.zeros_like(y)
            copy[own] = y[own]
            sweep(copy, branch.start, branch.stop, forward=True, backward=False)
            return copy

        def backward(branch: range, copy: NDArray) -> None:
            own = slice(starts[branch.start], starts[branch.stop])
            copy[shared] = y[shared]
            sweep(copy, branch.start, branch.stop, forward=False, backward=True)
            y[own] = copy[own]

        with ThreadPoolExecutor(threads) as pool:
            copies = list(pool.map(forward, branches))
            for copy in copies:
                y[shared] += copy[shared]
            for k in trunk:
                sweep(y, k, k + 1, forward=True, backward=False)
            for k in reversed(trunk):
                sweep(y, k, k + 1, forward=False, backward=True)
            list(pool.map(backward, branches, copies))
