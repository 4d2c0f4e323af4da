"""The GPU back end. CuPy is imported only once the back end is opened."""

import ctypes
import importlib.util
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from frimgpu.backends.exact.dispatch import FactorSolvers
from frimgpu.backends.protocol import PATHS, Backend, Solver
from frimgpu.common.devices import Array
from frimgpu.common.errors import BackendError
from frimgpu.model.fractal import Fractal

_INSTALL = "in the frimgpu checkout run pip install '.[cuda13]' ('.[cuda12]' for a CUDA 12 driver)"
_TABLES_SHARE = 0.25  # of the free memory
_NO_GPU = "it needs an NVIDIA GPU and its driver (check nvidia-smi); or use the numba back end"


def device_count() -> int:
    """How many GPUs CuPy can use. Raises BackendError, with the reason, if there are none."""
    if "cupy" not in sys.modules:
        if importlib.util.find_spec("cupy") is None:
            raise BackendError(f"the cupy back end needs CuPy and an NVIDIA GPU: {_INSTALL}")
        try:  # much quicker than importing CuPy to find out
            ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        except OSError as error:
            raise BackendError(f"the cupy back end found no CUDA driver: {_NO_GPU}") from error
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


class CupyBackend(Backend):
    name = "cupy"
    on_device = compiles = True

    def __init__(self, threads: int | None = None, device: int | None = None, path: str = PATHS[0]):
        count = device_count()
        import cupy

        from frimgpu.backends.cupy.device import check

        self.device: int = cupy.cuda.runtime.getDevice() if device is None else device
        if self.device >= count:
            raise BackendError(f"there is no GPU {device}; the devices are 0 to {count - 1}")
        check(self.device)
        self.path = path
        # From the simulated rates in docs/gpu.md; the first lies between the two paths'.
        # To name a path is to ask for the iterative kernels.
        self.costs = {"diagonal": 0.08} | ({"factor": 0.002} if path == PATHS[0] else {})

    def describe(self) -> str:
        import cupy

        from frimgpu.backends.cupy import device

        with device.using(self.device):
            return (
                f"CuPy {cupy.__version__}, GPU {self.device}: {device.name(self.device)}, "
                f"{device.free_bytes() / 2**30:.1f} GiB free, "
                f"{device.shared_limit(self.device) // 1024} KiB shared memory a block"
            )

    def operator(self, fractal: Fractal, name: str, dtype: np.dtype) -> Callable[[Array], Array]:
        from frimgpu.backends.cupy.operators import operator

        return operator(fractal, name, dtype, self.device)

    def has_room(self, device_bytes: float) -> bool:
        from frimgpu.backends.cupy import device

        with device.using(self.device):
            return device_bytes <= _TABLES_SHARE * device.free_bytes()

    def _iterative(self, preconditioner: Any, dtype: np.dtype) -> Solver:
        from frimgpu.backends.cupy.choice import iterative_path
        from frimgpu.backends.cupy.solver import CupySolver

        tables, path = iterative_path(preconditioner.problem, dtype, self.device, self.path)
        return CupySolver(partial(tables, preconditioner, dtype), path, self.device)

    def _factored(self, preconditioner: Any, dtype: np.dtype) -> Solver:
        from frimgpu.backends.cupy.exact_path import ExactPath
        from frimgpu.backends.cupy.exact_tables import ExactTables
        from frimgpu.backends.cupy.solver import CupySolver

        def build(each: Any, precision: np.dtype) -> Solver:
            return CupySolver(lambda tunable: ExactTables(each, precision), ExactPath, self.device)

        return FactorSolvers(preconditioner, dtype, build)

    def _layered(self, preconditioner: Any, dtype: np.dtype) -> Solver:
        from frimgpu.backends.cupy.layer_path import LayerPath
        from frimgpu.backends.cupy.layer_tables import LayerTables
        from frimgpu.backends.cupy.solver import CupySolver

        return CupySolver(
            lambda tunable: LayerTables(preconditioner, dtype), LayerPath, self.device
        )

    solvers: ClassVar = {"diagonal": _iterative, "factor": _factored, "layers": _layered}
