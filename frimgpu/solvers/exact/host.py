"""The exact solver on a CPU: one solve for most frames, and iterations for the others."""

from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray

from frimgpu.operators.fried import fried
from frimgpu.solvers.exact.applied import AppliedFactor
from frimgpu.solvers.exact.iteration import SlopeSpaceIteration
from frimgpu.solvers.methods import Cholesky
from frimgpu.solvers.protocol import Job, Measurements, Session, Solution, Solver
from frimgpu.solvers.stopping import Stop


class HostFactorSolver(AppliedFactor, Solver):
    """The common part of the CPU solvers.

    A back end adds the ways to apply the factor, and cuts a job into calls of `solve_part`.
    """

    @abstractmethod
    def retuned(self, method: Cholesky) -> "HostFactorSolver":
        """Return the same kind of solver for another factor."""

    def session(self, stop: Stop) -> Session:
        return _FactorSession(self)

    def solve_part(self, job: Job, frames: slice, out: Solution, threads: int = 1) -> None:
        """Fill these `frames` of `out`."""
        slopes, factors = job.only
        is_solved = factors is None and job.checkpoints[-1] > 0
        if is_solved:
            is_complete = self.reconstruct(slopes[frames], out, frames.start, threads)
            if is_complete and job.until_converged and len(job.checkpoints) == 1:
                return

        slopes = np.asarray(slopes[frames], self.dtype, order="C")
        out = Solution(*(field[:, frames] for field in out))
        start = None if job.initial is None else job.initial[frames]
        zeros = job.checkpoints.count(0)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            if zeros:
                self._report_start(slopes, start, Solution(*(field[:zeros] for field in out)))
            checkpoints = job.checkpoints[zeros:]
            if not checkpoints:
                return
            out = Solution(*(field[zeros:] for field in out))
            unfinished = np.arange(len(slopes))
            if is_solved:
                for field in out:
                    field[:-1] = field[-1]
                if not job.until_converged:
                    out.iterations[:] = np.array(checkpoints)[:, None]
                unfinished = unfinished[~out.converged[-1] & np.isfinite(out.chi2[-1])]
            if len(unfinished):
                part = Measurements(slopes, None if factors is None else factors[frames])
                iteration = SlopeSpaceIteration(self, part, unfinished, start, threads)
                iteration.run(job, checkpoints, out)

    def _report_start(self, slopes: NDArray, start: NDArray | None, out: Solution) -> None:
        """Write the solution after no iterations."""
        support = self.problem.sensor.support
        weights = self.problem.weights.flat[self.weighted]
        phase = np.zeros((len(slopes), *support.shape)) if start is None else start
        d = slopes.reshape(len(slopes), -1)[:, self.columns[slopes.shape[1:]]]
        misfit = fried(phase).reshape(len(slopes), -1)[:, self.weighted] - d
        counts = np.maximum(np.count_nonzero(~np.isnan(d), axis=1), 1)
        out.phase[:] = (phase - phase[:, support].mean(axis=1)[:, None, None]) * support
        out.chi2[:] = np.where(np.isnan(d), 0, weights * misfit**2).sum(axis=1) / counts
        out.iterations[:] = 0
        out.converged[:] = False


class _FactorSession(Session[Cholesky]):
    """A stream in which the last frame's phase stands in for the slopes that the next lacks."""

    def __init__(self, solver: HostFactorSolver) -> None:
        self._solver = solver
        self._phase = np.zeros((1, *solver.problem.phase_shape))

    def step(self, job: Job) -> Solution:
        job.initial = self._phase
        solution = self._solver.solve(job)
        self._phase = solution.phase[0].copy()
        return solution

    def unknowns(self) -> NDArray:
        return self._phase[0]

    def start_from(self, unknowns: NDArray | None) -> None:
        self._phase = np.zeros(self._phase.shape) if unknowns is None else unknowns[None]

    def retune(self, method: Cholesky, stop: Stop) -> None:
        self._solver = self._solver.retuned(method)
