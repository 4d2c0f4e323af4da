"""The CPU back end: explicit SIMD kernels compiled by Numba, on all cores."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.protocol import Backend, Job, Solution, Solver
from frimgpu.errors import BackendError
from frimgpu.model.fractal import Fractal
from frimgpu.model.problem import Problem

try:
    import numba
except ImportError as error:
    raise BackendError(
        f"the numba back end cannot run ({error}); pip install -U numba, or use the numpy back end"
    ) from error

from frimgpu.backends.numba import operators, simd
from frimgpu.backends.numba.solver import DirectSolver, NumbaSolver

if TYPE_CHECKING:
    from frimgpu.model.cholesky import Cholesky


class NumbaBackend(Backend):
    name = "numba"

    def __init__(self, threads: int | None = None, device: int | None = None, path: str = "auto"):
        if numba.config.DISABLE_JIT:
            raise BackendError("the numba back end needs its compiler: unset NUMBA_DISABLE_JIT")
        self.threads: int = threads or numba.config.NUMBA_NUM_THREADS

    def describe(self) -> str:
        return (
            f"Numba {numba.__version__}, {self.threads} threads, {simd.VECTOR_BYTES * 8}-bit SIMD"
        )

    def operator(
        self, fractal: Fractal, name: str, dtype: np.dtype
    ) -> Callable[[NDArray], NDArray]:
        build = operators.inverse_operator if "inverse" in name else operators.fractal_operator
        return build(fractal, "transpose" in name, dtype)

    def solver(self, problem: Problem, diagonal: NDArray, dtype: np.dtype) -> Solver:
        return NumbaSolver(problem, diagonal, dtype, self.threads)

    def factored_solver(self, problem: Problem, factor: "Cholesky") -> Solver:
        return NumbaSolver(problem, factor, np.dtype(float), self.threads)

    def direct_solver(
        self, problem: Problem, factor: "Cholesky", dtype: np.dtype
    ) -> Callable[[Job], Solution]:
        return DirectSolver(problem, factor, dtype, self.threads)
