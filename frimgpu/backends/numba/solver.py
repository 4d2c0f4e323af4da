"""The fast path for one Shack-Hartmann sensor: it lays the problem out, and runs `pcg.solve`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba import pcg
from frimgpu.backends.numba.compile import variant
from frimgpu.backends.numba.fried import SensorPlanes
from frimgpu.backends.numba.simd import lane_count
from frimgpu.backends.numba.steps import fixed_step
from frimgpu.backends.numba.tables import NumbaTables
from frimgpu.backends.numba.threads import readable, share_frames
from frimgpu.common.once import once_in
from frimgpu.model.problem import FriedProblem
from frimgpu.model.sensors.shack_hartmann import is_packed
from frimgpu.solvers.methods import Iterative
from frimgpu.solvers.protocol import Job, Session, Solution, Solver
from frimgpu.solvers.stopping import Stop

# Past this many active points a vector's worth of frames outgrows a core's cache, and one frame
# at a time is faster.
_MAX_POINTS_FOR_FRAME_LANES = 2500
_POINTS_PER_TASK = 1 << 18  # some milliseconds of work: Python's share is small, Ctrl-C is quick


def kernel_for(problem: FriedProblem, dtype: np.dtype, frames: int) -> Any:
    """Return the variant of `pcg.solve` that a job of that many frames runs."""
    lanes = "frames" if _has_frames_in_lanes(problem, dtype, frames) else "points"
    return variant(pcg.solve, problem.space, dtype, lanes)


def _has_frames_in_lanes(problem: FriedProblem, dtype: np.dtype, frames: int) -> bool:
    if problem.space == "phase":
        return True
    fills_lanes = 2 * frames >= lane_count(dtype)
    return fills_lanes and int(np.count_nonzero(problem.active)) <= _MAX_POINTS_FOR_FRAME_LANES


class NumbaSolver(Solver):
    def __init__(self, method: Iterative[FriedProblem], dtype: np.dtype, threads: int) -> None:
        self._problem = method.problem
        self._diagonal = method.diagonal
        self._dtype = dtype
        self._threads = threads
        self._tables: dict[bool, NumbaTables] = {}

    def solve(self, job: Job) -> Solution:
        tables = self._tables_for(job.frames)
        kernel = kernel_for(self._problem, self._dtype, job.frames)
        out = Solution.empty(job, self._problem.phase_shape, self._dtype)
        checkpoints = np.array(job.checkpoints, np.int64)
        runs = tables.runs[is_packed(job.only.slopes)]
        is_warm = job.initial is not None

        def solve_part(frames: slice) -> None:
            with tables.workspace() as work:
                if job.initial is not None:
                    tables.set_unknowns(work.x, job.initial[frames])
                slopes = readable(job.only.slopes[frames], self._dtype)
                kernel(
                    tables.system,
                    tables.sensor,
                    work,
                    slopes,
                    runs,
                    out,
                    frames.start,
                    checkpoints,
                    job.stop,
                    job.until_converged,
                    is_warm,
                )

        most = tables.frames if is_warm else _POINTS_PER_TASK // len(tables.points)
        share_frames(solve_part, job, unit=tables.frames, most=most, threads=self._threads)
        return out

    def session(self, stop: Stop) -> Session:
        return _NumbaSession(self._tables_for(1), kernel_for(self._problem, self._dtype, 1))

    def _tables_for(self, frames: int) -> NumbaTables:
        in_lanes = _has_frames_in_lanes(self._problem, self._dtype, frames)

        def build() -> NumbaTables:
            return NumbaTables(self._problem, self._diagonal, self._dtype, frames_in_lanes=in_lanes)

        return once_in(self._tables, in_lanes, build)


class _NumbaSession(Session[Iterative[FriedProblem]]):
    """A session keeps its unknowns in its own work arrays from one step to the next."""

    def __init__(self, tables: NumbaTables, kernel: Any) -> None:
        self._tables = tables
        self._kernel = kernel
        self._system = tables.system
        self._sensor = tables.sensor
        self._work = tables.allocate()
        # For frames that bring weights of their own.
        self._weighted = tables.sensor_tables(tables.problem.weights)._replace(isotropic=False)

    def step(self, job: Job) -> Solution:
        tables = self._tables
        slopes, factors = job.only
        sensor = self._sensor
        if factors is not None:
            columns = tables.columns[is_packed(slopes)]
            along_x, along_y = factors.reshape(2, -1)
            cells = sensor.cells
            self._weighted.weight_x[cells] = sensor.weight_x[cells] * along_x[columns]
            self._weighted.weight_y[cells] = sensor.weight_y[cells] * along_y[columns]
            sensor = self._weighted
        out = Solution.empty(job, tables.problem.phase_shape, tables.dtype)
        self._kernel(*self._arguments(job, sensor, out))
        return out

    def repeated(
        self, job: Job, before: Callable[[], None], after: Callable[[Solution], None]
    ) -> Callable[[], Solution]:
        if job.has_weights:
            return super().repeated(job, before, after)
        out = Solution.empty(job, self._tables.problem.phase_shape, self._tables.dtype)
        arguments = self._arguments(job, self._sensor, out)
        return fixed_step(self._kernel, arguments, out, before, after)

    def unknowns(self) -> NDArray:
        return self._tables.unknowns_of(self._work.x)

    def start_from(self, unknowns: NDArray | None) -> None:
        self._work.x[...] = 0
        if unknowns is not None:
            self._tables.set_unknowns(self._work.x, unknowns[None])

    def retune(self, method: Iterative[FriedProblem], stop: Stop) -> None:
        self._sensor = self._tables.sensor_tables(method.problem.weights)
        self._system = self._system._replace(diagonal=self._tables.vector_table(method.diagonal))

    def _arguments(self, job: Job, sensor: SensorPlanes, out: Solution) -> tuple[Any, ...]:
        """Return the arguments of `pcg.solve` for a warm start."""
        slopes = readable(job.only.slopes, self._tables.dtype)
        runs = self._tables.runs[is_packed(job.only.slopes)]
        checkpoints = np.array(job.checkpoints, np.int64)
        offset = 0
        is_warm = True
        return (
            self._system,
            sensor,
            self._work,
            slopes,
            runs,
            out,
            offset,
            checkpoints,
            job.stop,
            job.until_converged,
            is_warm,
        )
