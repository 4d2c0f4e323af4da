"""The arithmetic of the matrix method on a GPU. The dense products are cuBLAS's."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import cupy
import cupyx
import numpy as np

from frimgpu.backends.cupy import blas
from frimgpu.backends.cupy.device import free_bytes
from frimgpu.backends.cupy.launch import upload
from frimgpu.common.arrays import Array, on_device
from frimgpu.common.blas import blas_threads
from frimgpu.solvers.matrix.lanes import Item, LaneKernels, Value

_MOST_LANES = 1024
_ROWS_A_POINT = 12  # in all the work arrays
_WORK_SHARE = 0.2  # of the free memory

# Neighbouring threads take neighbouring lanes, so they share each entry and read x in a row.
_multiply = cupy.ElementwiseKernel(
    "raw int32 starts, raw int32 columns, raw T values, raw T x, int64 lanes",
    "T out",
    """
    T sum = 0;
    for (int k = starts[i / lanes]; k < starts[i / lanes + 1]; k++) {
      sum += values[k] * x[columns[k] * lanes + i % lanes];
    }
    out = sum;
    """,
    "multiply_lanes",
)
_dots = cupy.ReductionKernel("T x, T y", "T z", "x * y", "a + b", "z = a", "0", "dot_lanes")
_combine = cupy.ElementwiseKernel(
    "T of_a, T b, T of_b", "T a", "a = of_a * a + of_b * b", "combine"
)


class _DeviceCsr(NamedTuple):
    starts: Array
    columns: Array
    values: Array
    shape: tuple[int, int]


class CupyLaneKernels(LaneKernels):
    xp = cupy
    groups = 2

    def suited_to(self, slopes: int, points: int) -> LaneKernels:
        """Return kernels whose launches and tiles are as wide as the GPU's free memory allows."""
        suited = CupyLaneKernels(self.dtype)
        fitting = _WORK_SHARE * free_bytes() / (_ROWS_A_POINT * points * self.dtype.itemsize)
        while 2 * suited.lanes <= min(_MOST_LANES, slopes / 8, fitting):
            suited.lanes *= 2
        suited.panel = max(suited.panel, 2 * suited.lanes)
        return suited

    def map_on_host(self, task: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
        with blas_threads(1), ThreadPoolExecutor(os.cpu_count()) as pool:
            yield from pool.map(task, items)

    def product(self, a: Array, b: Array) -> Array:
        return blas.product(a, b)

    def inverse_root(self, tile: Array) -> Array:
        """Invert the tile's Cholesky factor in float64, by cuSOLVER's potrf and cuBLAS's trsm."""
        with cupyx.errstate(linalg="raise"):
            root = cupy.linalg.cholesky(tile.astype(float))
        # In column-major order the root is Lᵀ, so solving Lᵀ X = I leaves L⁻¹ in row-major order.
        return blas.solve_upper(root, cupy.eye(len(root))).astype(self.dtype)

    def array(self, values: Array) -> Array:
        if on_device(values):
            return cupy.ascontiguousarray(values, self.dtype)
        return upload(super().array(values), self.dtype)

    def sparse(self, matrix: Any) -> _DeviceCsr:
        indices = upload(matrix.indptr, np.int32), upload(matrix.indices, np.int32)
        return _DeviceCsr(*indices, upload(matrix.data, self.dtype), matrix.shape)

    def multiply(self, matrix: _DeviceCsr, x: Array, out: Array) -> None:
        _multiply(matrix.starts, matrix.columns, matrix.values, x, x.shape[1], out)

    def dots(self, a: Array, b: Array) -> Array:
        return _dots(a, b, axis=0)

    def combine(self, a: Array, of_a: Array, b: Array, of_b: Array) -> None:
        _combine(of_a, b, of_b, a)
