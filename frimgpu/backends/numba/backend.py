"""The Numba back end. Numba is imported only once it is opened."""

import sys
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from frimgpu.backends.base import Backend
from frimgpu.common.errors import BackendError
from frimgpu.model.problem import SensorProblem, is_fried
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.operators.fractal import Fractal
from frimgpu.solvers.methods import MATRIX, Cholesky, Iterative, Method, is_fused_pyramid
from frimgpu.solvers.operators import Operator
from frimgpu.solvers.protocol import Solver

# In nanoseconds, on the machine of `costs`: to import Numba, and to compile each kind of solver.
LOADING_TIME = 4e8
COMPILE_TIMES = {
    "exact": 6e9,
    "one sensor": 7e9,
    "tomography": 14e9,
    "pyramid": 5e9,
    "generic": 4e9,
    "matrix": 2e9,
}
_COMPILED_PROBING_SIDE = 150  # on smaller grids NumPy is done before compiled kernels have loaded


class NumbaBackend(Backend):
    name = "numba"
    costs = MappingProxyType(
        {
            "point": 1.5,
            "layer point": 10.0,
            "multiply-add": 0.045,
            "lane point": 2.5,
            "dense": 0.02,
            "number": 1.0,
        }
    )

    def __init__(self, threads: int | None = None, **for_gpus: Any) -> None:
        try:
            import numba
        except ImportError as error:
            raise BackendError(
                f"the numba back end cannot run ({error}); pip install -U numba, or use the numpy "
                "back end"
            ) from error
        if numba.config.DISABLE_JIT:
            raise BackendError("the numba back end needs its compiler: unset NUMBA_DISABLE_JIT")
        self.threads: int = threads or numba.config.NUMBA_NUM_THREADS

    def describe(self) -> str:
        import numba

        from frimgpu.backends.numba.simd import VECTOR_BYTES

        return f"Numba {numba.__version__}, {self.threads} threads, {VECTOR_BYTES * 8}-bit SIMD"

    def fractal_operator(self, fractal: Fractal, name: str, dtype: np.dtype) -> Operator:
        from frimgpu.backends.numba import operators

        build = operators.inverse_operator if "inverse" in name else operators.fractal_operator
        return build(fractal, "transpose" in name, dtype)

    def fried_operators(self) -> tuple[Operator, Operator]:
        from frimgpu.backends.numba import operators

        return operators.fried, operators.fried_transpose

    def sparse_inverse(self, matrix: Any, y: Any, x: Any) -> Operator:
        from frimgpu.backends.numba.exact.inverse import inverse_of
        from frimgpu.solvers.exact.blocks import Blocks

        return inverse_of(Blocks(matrix, y, x, np.zeros(0, int)))

    def probing_operator(self, problem: SensorProblem) -> Operator | None:
        if not is_fried(problem) or problem.fractal.side <= _COMPILED_PROBING_SIDE:
            return None
        from frimgpu.backends.numba import operators

        return operators.normal_operator(problem, np.dtype(np.float32))

    def fast_path(self, method: Method, dtype: np.dtype) -> Solver | None:
        if isinstance(method, Cholesky):
            from frimgpu.backends.numba.exact.solver import NumbaFactorSolver
            from frimgpu.solvers.exact.dispatch import ExactSolver

            return ExactSolver(method, dtype, partial(NumbaFactorSolver, threads=self.threads))
        if not isinstance(method, Iterative):
            return None
        if _kind_of(method) == "one sensor":
            from frimgpu.backends.numba.solver import NumbaSolver

            return NumbaSolver(method, dtype, self.threads)
        if _kind_of(method) == "tomography":
            from frimgpu.backends.numba.tomography.solver import NumbaTomography

            return NumbaTomography(method, dtype, self.threads)
        if _kind_of(method) == "pyramid":
            from frimgpu.backends.numba.pyramid.solver import NumbaPyramid

            return NumbaPyramid(method, dtype, self.threads)
        return None

    def lane_kernels(self, dtype: np.dtype) -> Any:
        from frimgpu.backends.numba.lanes import NumbaLaneKernels

        return NumbaLaneKernels(dtype, self.threads)

    def loop_kernels(self, dtype: np.dtype) -> Any:
        from frimgpu.backends.numba.loop_kernels import NumbaLoopKernels

        return NumbaLoopKernels(dtype)

    def frame_kernels(self, dtype: np.dtype) -> Any:
        from frimgpu.backends.numba.frame_kernels import NumbaFrameKernels

        return NumbaFrameKernels(dtype, self.threads)

    @classmethod
    def loading_time(cls) -> float:
        return 0.0 if "numba" in sys.modules else LOADING_TIME

    def compile_time(self, method: Method, dtype: np.dtype, frames: int) -> float:
        from frimgpu.backends.numba import lanes, operators, solver
        from frimgpu.backends.numba.compile import is_compiled
        from frimgpu.backends.numba.exact import solver as exact
        from frimgpu.backends.numba.pyramid import solver as pyramid
        from frimgpu.backends.numba.tomography import solver as tomography

        kind = _kind_of(method)
        if kind == "exact":
            kernel = exact.kernel_for(dtype, frames)
        elif kind == "one sensor":
            kernel = solver.kernel_for(method.problem, dtype, frames)
        elif kind == "tomography":
            kernel = tomography.kernel_for(dtype)
        elif kind == "pyramid":
            kernel = pyramid.kernel_for(dtype)
        elif kind == MATRIX:
            kernel = lanes.kernel_for(dtype)
        else:
            kernel = operators.kernel_for(dtype)
        return 0.0 if is_compiled(kernel) else COMPILE_TIMES[kind]


def _kind_of(method: Method) -> str:
    """Which of its solvers runs `method`."""
    if method.name == MATRIX:
        return MATRIX
    if isinstance(method, Cholesky):
        return "exact"
    if isinstance(method, Iterative) and method.has_diagonal:
        if is_fried(method.problem):
            return "one sensor"
        if isinstance(method.problem, TomographyProblem):
            return "tomography"
    return "pyramid" if is_fused_pyramid(method) else "generic"
