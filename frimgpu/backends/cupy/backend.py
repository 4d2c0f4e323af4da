"""The CuPy back end. CuPy is imported only once it is opened."""

import ctypes
import importlib.util
import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.backends import PATHS, Backend, SolverFactory
from frimgpu.backends.cupy.card import WAIT_TIME
from frimgpu.backends.cupy.products import estimates
from frimgpu.backends.numba.backend import NumbaBackend
from frimgpu.common.arrays import Array, made_current, on_device
from frimgpu.common.errors import BackendError
from frimgpu.common.memory import available_bytes
from frimgpu.model.problem import SensorProblem, is_fried
from frimgpu.model.sensors.base import MATRIX
from frimgpu.operators.fractal import Fractal
from frimgpu.solvers.equations import Guard, Operator
from frimgpu.solvers.matrix.method import Matrix
from frimgpu.solvers.methods import Cholesky, Iterative, Method
from frimgpu.solvers.protocol import DirectStep, ProductForm, Solver

if TYPE_CHECKING:  # it imports CuPy
    from frimgpu.backends.cupy.products.solver import ProductSolver

_INSTALL = "in the frimgpu checkout run pip install '.[cuda13]' ('.[cuda12]' for a CUDA 12 driver)"
_NO_GPU = "it needs an NVIDIA GPU and its driver (check nvidia-smi); or use the numba back end"
_TABLES_SHARE = 0.25  # of the free memory
_CUT_SHARE = 0.1  # of the host's, which holds a cut factor in float64 while it is made
_LOOKS_A_STEP = 3  # that the host takes at a step that runs until it has converged
# In nanoseconds: to import CuPy and start a GPU, and for NVRTC to compile one solver. CuPy's cache
# cannot be asked beforehand, so the second counts until this process has made such a solver.
_LOADING_TIME = 1e9
_COMPILE_TIME = 2e9
_started: set[tuple[str, np.dtype]] = set()


def device_count() -> int:
    """Count the GPUs that CuPy can use. If there are none, raise a `BackendError` that says why."""
    _require_cupy_and_driver()
    try:
        import cupy
    except ImportError as error:
        reason = " ".join(str(error).split())[:200]
        raise BackendError(
            f"the cupy back end cannot import CuPy ({reason}): {_INSTALL}"
        ) from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise BackendError(f"the cupy back end cannot start ({error}): {_NO_GPU}") from error
    if count == 0:
        raise BackendError(f"the cupy back end found no GPU: {_NO_GPU}")
    return count


def _require_cupy_and_driver() -> None:
    """Raise unless CuPy and a CUDA driver are there. That is far quicker than importing CuPy."""
    if "cupy" in sys.modules:
        return
    if importlib.util.find_spec("cupy") is None:
        raise BackendError(f"the cupy back end needs CuPy and an NVIDIA GPU: {_INSTALL}")
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError as error:
        raise BackendError(f"the cupy back end found no CUDA driver: {_NO_GPU}") from error


class CupyBackend(Backend):
    name = "cupy"
    on_device = True
    # A GPU takes about this long to start and to compile. So a direct method, whose frames are many
    # times quicker, is taken unless its set-up would keep the user waiting much longer.
    free_set_up = 4e9

    def __init__(self, threads: int | None = None, device: int | None = None, path: str = PATHS[0]):
        count = device_count()
        import cupy

        from frimgpu.backends.cupy.device import card_of, check

        self.device: int = cupy.cuda.runtime.getDevice() if device is None else device
        if self.device >= count:
            raise BackendError(f"there is no GPU {device}; the devices are 0 to {count - 1}")
        check(self.device)
        self.xp = cupy
        self.path = path
        self.card = card_of(self.device)
        with made_current(self.device):
            self.memory_bytes: int = cupy.cuda.runtime.memGetInfo()[1]

    def unit_times(self, dtype: np.dtype) -> Mapping[str, float]:
        times = self.card.unit_times(dtype.name)
        if self.path == PATHS[0]:
            return times
        # To name a path is to ask for the iterative kernels.
        return {unit: times[unit] for unit in ("point", "layer point")}

    def product_form(
        self, method: Method, dtype: np.dtype, frames: int, calls: float, tolerance: float
    ) -> ProductForm | None:
        if self.path != PATHS[0] or not isinstance(method, Cholesky | Matrix):
            return None
        room = math.inf  # a matrix has no other form, and `has_room` weighs it
        if isinstance(method, Cholesky):
            room = min(_TABLES_SHARE * self.memory_bytes, _CUT_SHARE * available_bytes())
        form = estimates.product_form(self.card, method, dtype, frames, calls, tolerance, room)
        if form is None or isinstance(method, Matrix):
            return form
        # The factor's tree needs no more set-up, and fewer multiply-adds.
        by_tree = estimates.iterating_step_time(self.card, method, 1, is_fused=False)
        by_tree += frames * method.cost().work.time(self.card.unit_times(dtype.name))
        set_up = max(0.0, form.set_up - self.free_set_up)
        return form if set_up + calls * form.time < calls * by_tree else None

    def direct_step(
        self, method: Method, dead: NDArray, dtype: np.dtype, form: ProductForm
    ) -> DirectStep:
        from frimgpu.backends.cupy.products.step import ProductStep

        return ProductStep(self._product_solver(method, dead, dtype).tables(form), self.device)

    def direct_step_time(self, form: ProductForm) -> float:
        return estimates.direct_step_time(form)

    def iterating_step_time(self, method: Method, dtype: np.dtype, iterations: int | None) -> float:
        from frimgpu.backends.cupy.fused_path import FusedPath
        from frimgpu.backends.cupy.path_choice import iterative_path

        problem = method.problem
        is_fused = isinstance(method, Iterative) and is_fried(problem)
        if is_fused and is_fried(problem):
            is_fused = iterative_path(problem, dtype, self.device, self.path)[1] is FusedPath
        count = iterations or method.cost().iterations
        time = estimates.iterating_step_time(self.card, method, count, is_fused)
        return time if iterations else time + _LOOKS_A_STEP * WAIT_TIME

    def describe(self) -> str:
        from frimgpu.backends.cupy import device

        with device.using(self.device):
            return (
                f"CuPy {self.xp.__version__}, GPU {self.device}: {device.name(self.device)}, "
                f"{device.free_bytes() / 2**30:.1f} GiB free, "
                f"{device.shared_limit(self.device) // 1024} KiB shared memory a block"
            )

    def array(self, values: Array, dtype: DTypeLike) -> Array:
        from frimgpu.backends.cupy import device, launch

        if not on_device(values):
            return launch.upload(values, dtype)
        device.require_on(self.device, values)
        return values.astype(dtype, copy=False)

    def guard(self) -> Guard:
        from frimgpu.backends.cupy.device import StreamOrder

        return StreamOrder(self.device)

    def fractal_operator(self, fractal: Fractal, name: str, dtype: np.dtype) -> Operator:
        from frimgpu.backends.cupy.operators import fractal_operator

        return fractal_operator(fractal, name, dtype, self.device)

    def fried_operators(self) -> tuple[Operator, Operator]:
        from frimgpu.backends.cupy import fried

        return fried.forward, fried.adjoint

    def sparse_inverse(self, matrix: Any, y: Any, x: Any) -> Operator:
        from frimgpu.backends.cupy.exact.inverse import inverse_of
        from frimgpu.backends.cupy.launch import Kernels
        from frimgpu.solvers.exact.blocks import Blocks

        return inverse_of(Blocks(matrix, y, x, np.zeros(0, int)), Kernels(np.dtype(float)))

    def probing_operator(self, problem: SensorProblem) -> Operator | None:
        with suppress(BackendError):  # NumPy gives the same numbers, more slowly
            if is_fried(problem):
                return NumbaBackend().probing_operator(problem)
        return None

    def solvers(self) -> dict[str, SolverFactory]:
        return super().solvers() | {
            "one sensor": self._one_sensor,
            "tomography": self._tomography,
            "pyramid": self._pyramid,
        }

    def solver(self, method: Method, dtype: np.dtype) -> Solver:
        _started.add((method.name, dtype))
        return super().solver(method, dtype)

    def lane_kernels(self, dtype: np.dtype) -> Any:
        from frimgpu.backends.cupy.lanes import CupyLaneKernels

        _started.add((MATRIX, dtype))
        return CupyLaneKernels(dtype)

    def loop_kernels(self, dtype: np.dtype) -> Any:
        from frimgpu.backends.cupy.loop_kernels import CupyLoopKernels

        return CupyLoopKernels(dtype)

    def frame_kernels(self, dtype: np.dtype) -> Any:
        from frimgpu.backends.cupy.frame_kernels import CupyFrameKernels

        return CupyFrameKernels(dtype)

    def transfers(self) -> Any:
        from frimgpu.backends.cupy.transfers import CupyTransfers

        return CupyTransfers(self.device)

    def free_bytes(self) -> float:
        from frimgpu.backends.cupy import device

        with device.using(self.device):
            return device.free_bytes()

    def has_room(self, device_bytes: float) -> bool:
        return device_bytes <= _TABLES_SHARE * self.free_bytes()

    @classmethod
    def loading_time(cls) -> float:
        try:
            _require_cupy_and_driver()
        except BackendError:
            return 0.0  # opening it fails at once
        return 0.0 if "cupy" in sys.modules else _LOADING_TIME

    def compile_time(self, method: Method, dtype: np.dtype, frames: int) -> float:
        return 0.0 if (method.name, dtype) in _started else _COMPILE_TIME

    def _one_sensor(self, method: Iterative, dtype: np.dtype) -> Solver:
        from frimgpu.backends.cupy.path_choice import iterative_path
        from frimgpu.backends.cupy.solver import CupySolver

        tables, path = iterative_path(method.problem, dtype, self.device, self.path)
        make_tables = partial(tables, method.problem, method.diagonal, dtype)
        return CupySolver(make_tables, path, self.device)

    def _pyramid(self, method: Iterative, dtype: np.dtype) -> Solver:
        from frimgpu.backends.cupy.pyramid import PyramidPath, PyramidTables
        from frimgpu.backends.cupy.solver import CupySolver

        return CupySolver(lambda tunable: PyramidTables(method, dtype), PyramidPath, self.device)

    def _matrix(self, method: Matrix, dtype: np.dtype) -> Solver:
        return self._product_solver(method, method.dead, dtype)

    def _exact(self, method: Cholesky, dtype: np.dtype) -> Solver:
        from frimgpu.solvers.exact.dispatch import ExactSolver

        return ExactSolver(method, dtype, self._factor_solver)

    def _factor_solver(self, method: Cholesky, dtype: np.dtype) -> Solver:
        from frimgpu.backends.cupy.exact.path import ExactPath
        from frimgpu.backends.cupy.exact.tables import ExactTables
        from frimgpu.backends.cupy.products.solver import FactorSolver
        from frimgpu.backends.cupy.solver import CupySolver

        return FactorSolver(
            self._product_solver(method, np.zeros(0, int), dtype),
            lambda: CupySolver(lambda tunable: ExactTables(method, dtype), ExactPath, self.device),
        )

    def _product_solver(self, method: Method, dead: NDArray, dtype: np.dtype) -> "ProductSolver":
        from frimgpu.backends.cupy.products.solver import ProductSolver

        return ProductSolver(method, dead, dtype, self, self.device)

    def _tomography(self, method: Iterative, dtype: np.dtype) -> Solver:
        from frimgpu.backends.cupy.solver import CupySolver
        from frimgpu.backends.cupy.tomography.path import LayerPath
        from frimgpu.backends.cupy.tomography.tables import LayerTables

        return CupySolver(lambda tunable: LayerTables(method, dtype), LayerPath, self.device)
