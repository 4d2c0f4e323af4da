"""Picks the factor and the precision for each job of the exact solver.

Slopes that are missing from every frame are called dead. They go into a factor of their own, and
need no iterating. `precision.py` says when iterating takes float64.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import device_of, to_host
from frimgpu.common.once import once_in
from frimgpu.solvers.exact.precision import ExactSession, iterating_dtype, rounded
from frimgpu.solvers.gaps import dead_in
from frimgpu.solvers.methods import Cholesky
from frimgpu.solvers.protocol import Job, Session, Solution, Solver
from frimgpu.solvers.stopping import Stop

LEAST_FRAMES = 16  # in fewer, a slope may be missing by chance, and factoring would not pay
_KEPT = 2  # factors, besides the whole sensor's
_Factor = tuple[Cholesky, dict[np.dtype, Solver]]  # with its solver in each precision
_NONE = np.zeros(0, int)


class ExactSolver(Solver):
    """The exact solver of any back end.

    `build` makes that back end's solver for one factor and one precision. This class keeps a few.
    """

    def __init__(
        self, method: Cholesky, dtype: np.dtype, build: Callable[[Cholesky, np.dtype], Solver]
    ) -> None:
        self._method = method
        self._dtype = dtype
        self._build = build
        self._whole: _Factor = method, {}
        self._without = lru_cache(_KEPT)(partial(_factor_without, method))
        self._iterating_dtype = iterating_dtype(method, dtype)

    def solve(self, job: Job) -> Solution:
        with device_of(job.only.slopes):
            is_long = job.frames >= LEAST_FRAMES
            dead = dead_in(self._method.problem, job.only.slopes) if is_long else _NONE
            if self._iterating_dtype == self._dtype:
                return self._solver(dead, self._dtype).solve(job)
            if job.initial is None and len(job.checkpoints) == 1 and job.until_converged:
                return self._solve_in_two_precisions(job, dead)
            precise = self._solver(dead, self._iterating_dtype).solve(replace(job, out=None))
            return rounded(precise, self._dtype)

    def session(self, stop: Stop) -> Session:
        return ExactSession(self._open_session, self._method, self._dtype, stop)

    def _open_session(self, method: Cholesky, dtype: np.dtype, stop: Stop) -> Session:
        is_own = method is self._method
        return (self._solver(_NONE, dtype) if is_own else self._build(method, dtype)).session(stop)

    def _solve_in_two_precisions(self, job: Job, dead: NDArray) -> Solution:
        """Solve all frames once, and then iterate in float64 for those that need it."""
        solution = self._solver(dead, self._dtype).solve(replace(job, checkpoints=(1,)))
        unfinished = np.flatnonzero(~to_host(solution.converged[0]))
        if len(unfinished):
            self._solver(dead, self._iterating_dtype).solve_again(job, unfinished, solution)
        return solution

    def _solver(self, dead: NDArray, dtype: np.dtype) -> Solver:
        method, solvers = self._without(tuple(dead.tolist())) if len(dead) else self._whole
        return once_in(solvers, dtype, lambda: self._build(method, dtype))


def _factor_without(method: Cholesky, dead: tuple[int, ...]) -> _Factor:
    return method.reweighted(method.problem.without(np.array(dead))), {}
