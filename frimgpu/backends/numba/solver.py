"""Runs the compiled solvers: picks the arrangement of the lanes and shares frames among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba import pcg
from frimgpu.backends.numba.plan import Plan
from frimgpu.backends.numba.simd import lane_count
from frimgpu.backends.protocol import Job, Session, Solution, Solver
from frimgpu.model.problem import Problem
from frimgpu.model.stopping import Stop

if TYPE_CHECKING:
    from frimgpu.model.cholesky import Cholesky

# Past this many active points a vector's worth of frames outgrows a core's cache, and one frame
# at a time is faster.
_MAX_POINTS_FOR_FRAME_LANES = 2500
_POINTS_PER_TASK = 1 << 18  # some milliseconds of work: Python's share is small, Ctrl-C is quick


class NumbaSolver(Solver):
    def __init__(
        self, problem: Problem, preconditioner: "NDArray | Cholesky", dtype: np.dtype, threads: int
    ) -> None:
        self._problem, self._preconditioner = problem, preconditioner
        self._dtype, self._threads = dtype, threads
        self._small = problem.active.sum() <= _MAX_POINTS_FOR_FRAME_LANES
        self._plans: dict[bool, Plan] = {}

    def solve(self, job: Job) -> Solution:
        plan = self.plan(len(job.slopes))
        out, marks = Solution.empty(job, self._problem, self._dtype), np.array(job.marks, np.int64)

        def task(frames: slice) -> None:
            with plan.workspace() as work:
                if job.initial is not None:
                    plan.set_unknowns(work.x, job.initial[frames])
                slopes = _readable(job.slopes[frames], self._dtype)
                pcg.solve(
                    *(plan.system, plan.sensor, work, slopes, plan.runs[job.packed]),
                    *(out, frames.start, marks, job.stop, job.until_converged),
                    job.initial is not None,
                )

        _share(task, job, plan, self._threads)
        return out

    def session(self, iterations: int, stop: Stop) -> Session:
        return _NumbaSession(self.plan(1), iterations, stop)

    def plan(self, frames: int) -> Plan:
        fills_lanes = 2 * frames >= lane_count(self._dtype)
        in_lanes = self._problem.space == "phase" or bool(self._small and fills_lanes)
        if in_lanes not in self._plans:
            self._plans[in_lanes] = Plan(self._problem, self._preconditioner, self._dtype, in_lanes)
        return self._plans[in_lanes]


class DirectSolver:
    def __init__(self, problem: Problem, factor: "Cholesky", dtype: np.dtype, threads: int) -> None:
        self._plan = Plan(problem, factor, dtype, frames_in_lanes=True, direct=True)
        self._threads = threads

    def __call__(self, job: Job) -> Solution:
        plan, runs = self._plan, self._plan.runs[job.packed]
        out = Solution.empty(job, plan.problem, plan.dtype)

        def task(frames: slice) -> None:
            with plan.workspace() as work:
                slopes = _readable(job.slopes[frames], plan.dtype)
                pcg.solve_directly(plan.system, plan.sensor, work, slopes, runs, out, frames.start)

        _share(task, job, plan, self._threads)
        return out


def _share(task: Callable[[slice], None], job: Job, plan: Plan, threads: int) -> None:
    total = len(job.slopes)
    by_size = _POINTS_PER_TASK // (plan.frames * len(plan.points))
    for_balance = total // (plan.frames * 8 * threads)
    size = plan.frames * (max(1, min(by_size, for_balance)) if job.initial is None else 1)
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


class _NumbaSession(Session):
    def __init__(self, plan: Plan, iterations: int, stop: Stop) -> None:
        self._plan, self._system, self._sensor = plan, plan.system, plan.sensor
        self._work, self._stop = plan.allocate(), stop
        self._marks = np.array([iterations], np.int64)
        # Tables for frames that bring weights of their own.
        self._weighted = plan.sensor_tables(plan.problem.weights)._replace(isotropic=False)

    def step(self, slopes: NDArray, packed: bool, weights: NDArray | None) -> Solution:
        plan, sensor, columns = self._plan, self._sensor, self._plan.columns[packed]
        if weights is not None:
            cells, (along_x, along_y) = sensor.cells, weights.reshape(2, -1)
            self._weighted.weight_x[cells] = sensor.weight_x[cells] * along_x[columns]
            self._weighted.weight_y[cells] = sensor.weight_y[cells] * along_y[columns]
            sensor = self._weighted
        job = Job(slopes, packed, (1,), self._stop, until_converged=False)
        out = Solution.empty(job, plan.problem, plan.dtype)
        pcg.solve(
            *(self._system, sensor, self._work, _readable(slopes, plan.dtype), plan.runs[packed]),
            *(out, 0, self._marks, self._stop, False, True),
        )
        return out

    def reset(self) -> None:
        self._work.x[...] = 0

    def retune(self, weights: NDArray, diagonal: NDArray, stop: Stop) -> None:
        self._sensor, self._stop = self._plan.sensor_tables(weights), stop
        if not self._plan.factored:
            self._system = self._system._replace(diagonal=self._plan.vector_table(diagonal))


def _readable(rows: NDArray, dtype: np.dtype) -> NDArray:
    """Always read-only, since Numba would compile again for each kind of array."""
    view = np.require(rows, dtype, ["C", "A", "E"]).reshape(len(rows), -1).view()
    view.flags.writeable = False
    return view
