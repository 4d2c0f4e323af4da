"""The Numba back end. Numba is imported only once it is opened."""

import sys
from functools import partial
from pkgutil import resolve_name
from types import MappingProxyType
from typing import Any

import numpy as np

from frimgpu.backends import Backend, SolverFactory
from frimgpu.common.errors import BackendError
from frimgpu.model.problem import SensorProblem, is_fried
from frimgpu.model.sensors.base import MATRIX
from frimgpu.operators.fractal import Fractal
from frimgpu.solvers.equations import Operator
from frimgpu.solvers.methods import Cholesky, Method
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

    def solvers(self) -> dict[str, SolverFactory]:
        def compiled(name: str) -> SolverFactory:
            return lambda method, dtype: resolve_name(name)(method, dtype, self.threads)

        return super().solvers() | {
            "one sensor": compiled("frimgpu.backends.numba.solver:NumbaSolver"),
            "tomography": compiled("frimgpu.backends.numba.tomography.solver:NumbaTomography"),
            "pyramid": compiled("frimgpu.backends.numba.pyramid.solver:NumbaPyramid"),
        }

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

        kernel_for = {
            "exact": lambda: exact.kernel_for(dtype, frames),
            "one sensor": lambda: solver.kernel_for(method.problem, dtype, frames),
            "tomography": lambda: tomography.kernel_for(dtype),
            "pyramid": lambda: pyramid.kernel_for(dtype),
            "generic": lambda: operators.kernel_for(dtype),
            MATRIX: lambda: lanes.kernel_for(dtype),
        }
        return 0.0 if is_compiled(kernel_for[method.kind]()) else COMPILE_TIMES[method.kind]

    def _exact(self, method: Cholesky, dtype: np.dtype) -> Solver:
        from frimgpu.backends.numba.exact.solver import NumbaFactorSolver
        from frimgpu.solvers.exact.dispatch import ExactSolver

        return ExactSolver(method, dtype, partial(NumbaFactorSolver, threads=self.threads))
