"""The reference back end: vectorised NumPy, written to be read beside the paper."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numpy import operators
from frimgpu.backends.numpy.solver import NumpySolver
from frimgpu.backends.protocol import Backend, Job, Solution, Solver
from frimgpu.model.fractal import Fractal
from frimgpu.model.problem import Problem

if TYPE_CHECKING:
    from frimgpu.model.cholesky import Cholesky


class NumpyBackend(Backend):
    name = "numpy"

    def describe(self) -> str:
        return f"NumPy {np.__version__}"

    def operator(
        self, fractal: Fractal, name: str, dtype: np.dtype
    ) -> Callable[[NDArray], NDArray]:
        return lambda grids: getattr(operators, name)(fractal, np.asarray(grids, dtype))

    def solver(self, problem: Problem, diagonal: NDArray, dtype: np.dtype) -> Solver:
        return NumpySolver(problem, diagonal, dtype)

    def factored_solver(self, problem: Problem, factor: "Cholesky") -> Solver:
        def precondition(r: NDArray) -> NDArray:
            # The factor leaves out the inactive points; they take the phase that K gives them.
            u = operators.apply_inverse(problem.fractal, factor.solve(r)) * problem.active
            return operators.apply(problem.fractal, u)

        return NumpySolver(problem, precondition, np.dtype(float))

    def direct_solver(
        self, problem: Problem, factor: "Cholesky", dtype: np.dtype
    ) -> Callable[[Job], Solution]:
        return NumpySolver(problem, factor.solve, dtype).solve_directly
