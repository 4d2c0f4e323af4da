"""Builds the solvers for one problem when they are first needed, and chooses between them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.diagonals import DIAGONALS, diagonal_for
from frimgpu.backends.numpy import operators
from frimgpu.backends.protocol import Backend, Job, Solution, Solver
from frimgpu.errors import BackendError, one_of
from frimgpu.model.problem import Problem
from frimgpu.model.stopping import Stop, noise_ratio, stop_for

if TYPE_CHECKING:
    from frimgpu.model.cholesky import Cholesky
    from frimgpu.model.extension import Extension

PRECONDITIONERS = ("auto", *DIAGONALS, "cholesky")
_BEST_DIAGONAL = {"generator": "balanced", "phase": "jacobi"}
_SLOW_SOLVER_CAUTION = 1e-3  # small steps say little where there are thousands to go

# Nanoseconds a point on one core, for an iteration and for a solve with the factor. Fixed numbers,
# not timings, so that the same call always takes the same path.
_COSTS = {"numba": (4.0, 35.0), "numpy": (45.0, 700.0)}
_FACTOR_COST, _FACTOR_OVERHEAD = 25e3, 3e8
_TYPICAL_CORES = 2  # share the frames, but not the factorisation
_MAX_POINTS_TO_FACTOR = 300_000  # about 1.5 GB


class Engine:
    def __init__(
        self, problem: Problem, backend: Backend, dtype: np.dtype, preconditioner: str
    ) -> None:
        self.problem, self.backend, self.dtype = problem, backend, dtype
        self._last_stop: tuple[float, Stop] | None = None
        self.requested = one_of("preconditioner", preconditioner, PRECONDITIONERS)
        if preconditioner == "cholesky" and backend.on_device:
            raise BackendError(
                'preconditioner "cholesky" runs on the CPU only: use the numba back end, or '
                'preconditioner "auto"'
            )
        self.iterative = (
            _BEST_DIAGONAL[problem.space] if self.requested == "auto" else preconditioner
        )

    def choose(self, frames: int, iterations: int | None = None) -> str:
        """The preconditioner that gets `frames` done soonest, set-up counted."""
        if self.requested != "auto" or iterations is not None or self.backend.on_device:
            return self.iterative
        if (points := int(self.problem.active.sum())) > _MAX_POINTS_TO_FACTOR:
            return self.iterative
        iteration, solve = _COSTS[self.backend.name]
        fill = (points / 1e4) ** 0.25
        expected = np.clip(8 / noise_ratio(self.problem), 12, 150)
        saving = frames * points * (expected * iteration - solve * fill) / _TYPICAL_CORES
        wins = saving > _FACTOR_OVERHEAD + _FACTOR_COST * points * fill
        return "cholesky" if wins else self.iterative

    def stop(self, tolerance: float, problem: Problem | None = None) -> Stop:
        slow = self.iterative == "none" or (
            self.problem.space == "phase" and self.iterative != "cholesky"
        )
        caution = _SLOW_SOLVER_CAUTION if slow else 1.0
        dtype = np.dtype(float) if self.iterative == "cholesky" else self.dtype
        if problem is not None:
            return stop_for(problem, tolerance * caution, dtype)
        last = self._last_stop
        if last is None or last[0] != tolerance:  # it costs a pass over W
            last = self._last_stop = tolerance, stop_for(self.problem, tolerance * caution, dtype)
        return last[1]

    def solve_directly(self, job: Job) -> Solution:
        """By the factor; frames with missing slopes, which it does not fit, are iterated."""
        solution = self._direct(job)
        rest = np.flatnonzero(~solution.converged[0])
        share = max(64, (1 << 22) // self.problem.sensor.order.size)
        for first in range(0, len(rest), share):
            frames = rest[first : first + share]
            again = replace(job, slopes=job.slopes[frames], progress=lambda frames: None)
            for whole, part in zip(solution, self.solver.solve(again), strict=True):
                whole[:, frames] = part
        return solution

    def unknowns(self, phase: NDArray) -> NDArray:
        """What `solver` iterates on, (frames, side, side), for a phase on the support."""
        u = self._extension.generators(phase)
        in_phase = self.problem.space == "phase" or self.iterative == "cholesky"
        return operators.apply(self.problem.fractal, u) if in_phase else u

    @cached_property
    def diagonal(self) -> NDArray:
        kind = "none" if self.iterative == "cholesky" else self.iterative
        return diagonal_for(self.problem, kind, compiled=self.backend.name != "numpy")

    @cached_property
    def solver(self) -> Solver:
        if self.iterative == "cholesky":
            return self.backend.factored_solver(replace(self.problem, space="phase"), self._factor)
        return self.backend.solver(self.problem, self.diagonal, self.dtype)

    @cached_property
    def _direct(self) -> Callable[[Job], Solution]:
        in_phase = replace(self.problem, space="phase")
        return self.backend.direct_solver(in_phase, self._factor, self.dtype)

    @cached_property
    def _factor(self) -> "Cholesky":
        from frimgpu.model.cholesky import Cholesky

        return Cholesky(self.problem)

    @cached_property
    def _extension(self) -> "Extension":
        from frimgpu.model.extension import Extension

        return Extension(self.problem)
