"""Runs the compiled tomography: a batch shares its frames among threads, one frame its layers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import variant
from frimgpu.backends.numba.threads import share_frames
from frimgpu.backends.numba.tomography import pcg
from frimgpu.backends.numba.tomography.layers import LayerArrays, SystemTables
from frimgpu.backends.numba.tomography.tables import NumbaLayerTables
from frimgpu.backends.numba.tomography.team import TeamMember, in_team
from frimgpu.common.pool import BufferPool
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers.methods import Iterative
from frimgpu.solvers.protocol import Job, Session, Solution, Solver
from frimgpu.solvers.stopping import Stop

_POINTS_PER_TASK = 1 << 17
_POINTS_A_MEMBER = 20_000  # with fewer, starting a thread costs more than it saves


def kernel_for(dtype: np.dtype) -> Any:
    """Return the variant of `pcg.solve` for that precision."""
    return variant(pcg.solve, dtype)


class NumbaTomography(Solver):
    """The solver lends each thread its arrays.

    Cores that the frames leave spare help with each frame.
    """

    def __init__(self, method: Iterative[TomographyProblem], dtype: np.dtype, threads: int) -> None:
        tables = NumbaLayerTables(method.problem.geometry, dtype)
        self.tables = tables
        self.system = tables.system(method)
        self._threads = threads
        self._arrays = BufferPool(tables.allocate)
        self._strips = BufferPool(tables.strips)

    def solve(self, job: Job) -> Solution:
        out = Solution.empty(job, self.tables.geometry.phase_shape, self.tables.dtype)

        def task(frames: slice) -> None:
            with self._arrays() as arrays:
                self.run(self.system, arrays, job, frames, out, warm=False)

        most = _POINTS_PER_TASK // len(self.tables.points)
        share_frames(task, job, unit=1, most=most, threads=self._threads)
        return out

    def session(self, stop: Stop) -> Session:
        return _TomographySession(self)

    def run(
        self,
        system: SystemTables,
        arrays: LayerArrays,
        job: Job,
        frames: slice,
        out: Solution,
        warm: bool,
    ) -> None:
        tables = self.tables
        slopes = job.rows(frames, tables.dtype)
        nothing = np.empty((len(slopes), 0), tables.dtype)
        factors = job.rows(frames, tables.dtype, "factors") if job.has_weights else nothing
        task = pcg.FrameRange(
            slopes=np.ascontiguousarray(slopes),
            factors=np.ascontiguousarray(factors),
            columns=tables.columns(job.frame_shapes),
            layers=nothing if job.layers is None else job.layers[frames],
            offset=frames.start,
            checkpoints=np.array(job.checkpoints, np.int64),
            stop=job.stop,
            until_converged=job.until_converged,
            warm=warm,
        )

        def work(member: TeamMember) -> None:
            with self._strips() as strips:
                kernel_for(tables.dtype)(system, arrays, strips, member, task, out)

        spare = min(self._threads, job.threads or self._threads) // job.frames
        worthwhile = min(len(arrays.x), len(tables.points) // _POINTS_A_MEMBER)
        in_team(max(1, min(spare, worthwhile)), work)


class _TomographySession(Session[Iterative[TomographyProblem]]):
    def __init__(self, solver: NumbaTomography) -> None:
        self._solver = solver
        self._tables = solver.tables
        self._system = solver.system
        self._arrays = solver.tables.allocate()

    def step(self, job: Job) -> Solution:
        out = Solution.empty(job, self._tables.geometry.phase_shape, self._tables.dtype)
        self._solver.run(self._system, self._arrays, job, slice(0, 1), out, warm=True)
        return out

    def unknowns(self) -> NDArray:
        unknowns = np.zeros(self._tables.geometry.starts[-1])
        unknowns[self._tables.points] = self._arrays.x.flat[self._tables.slots]
        return unknowns

    def start_from(self, unknowns: NDArray | None) -> None:
        self._arrays.x[...] = 0
        if unknowns is not None:
            self._arrays.x.flat[self._tables.slots] = unknowns[self._tables.points]

    def retune(self, method: Iterative[TomographyProblem], stop: Stop) -> None:
        self._system = self._tables.system(method)
