"""The arithmetic of the matrix method on a GPU. The dense products are cuBLAS's."""

from typing import Any, NamedTuple

import cupy
import numpy as np

from frimgpu.backends.cupy.launch import upload
from frimgpu.common.devices import Array, on_device
from frimgpu.solvers.matrix.lanes import LaneKernels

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
    block_numbers = 1 << 24

    def array(self, values: Array) -> Array:
        if on_device(values):
            return cupy.ascontiguousarray(values, self.dtype)
        return cupy.asarray(super().array(values))

    def sparse(self, matrix: Any) -> _DeviceCsr:
        indices = upload(matrix.indptr, np.int32), upload(matrix.indices, np.int32)
        return _DeviceCsr(*indices, upload(matrix.data, self.dtype), matrix.shape)

    def multiply(self, matrix: _DeviceCsr, x: Array, out: Array) -> None:
        _multiply(matrix.starts, matrix.columns, matrix.values, x, x.shape[1], out)

    def dots(self, a: Array, b: Array) -> Array:
        return _dots(a, b, axis=0)

    def combine(self, a: Array, of_a: Array, b: Array, of_b: Array) -> None:
        _combine(of_a, b, of_b, a)
