"""Dense products by cuBLAS, in a precision that is chosen call by call.

CuPy's `matmul` copies strided operands, and obeys the process-wide `CUPY_TF32`, which belongs to
the user. So the products here call the library's binding directly.
"""

from typing import NamedTuple

import cupy
import numpy as np

from frimgpu.common.arrays import Array

# By the precision of the operands: their cudaDataType, the type of the sums, and the compute type.
_PRECISIONS = {
    "float16": (2, np.float32, "CUBLAS_COMPUTE_32F"),
    "tf32": (0, np.float32, "CUBLAS_COMPUTE_32F_FAST_TF32"),
    "float32": (0, np.float32, "CUBLAS_COMPUTE_32F"),
    "float64": (1, np.float64, "CUBLAS_COMPUTE_64F"),
}


class Strided(NamedTuple):
    """Row-major matrices on the device. `row` and `batch` are their strides, in numbers."""

    address: int
    row: int
    batch: int = 0
    is_transposed: bool = False


def multiply(
    a: Strided,
    b: Strided,
    out: Strided,
    shape: tuple[int, int, int],
    precision: str,
    count: int = 1,
    factor: float = 1.0,
) -> None:
    """Enqueue out ← factor · a b for `count` pairs. `shape` is the rows, terms and columns."""
    from cupy_backends.cuda.libs import cublas

    kind, summed, compute = _PRECISIONS[precision]
    rows, terms, columns = shape
    scalars = np.array([factor, 0], summed)
    alpha, beta = scalars.ctypes.data, scalars.ctypes.data + scalars.itemsize
    # cuBLAS is column-major, so it is given the transposed product bᵀ aᵀ.
    cublas.gemmStridedBatchedEx(
        cupy.cuda.device.get_cublas_handle(),
        *(int(b.is_transposed), int(a.is_transposed), columns, rows, terms, alpha),
        *(b.address, kind, b.row, b.batch),
        *(a.address, kind, a.row, a.batch),
        *(beta, out.address, int(summed is np.float64), out.row, out.batch),
        *(count, getattr(cublas, compute), cublas.CUBLAS_GEMM_DEFAULT),
    )


def product(a: Array, b: Array, out: Array = None) -> Array:
    """Return a b in their own precision. They may be slices or transposes, but `out` may not."""
    dtype = np.result_type(a.dtype, b.dtype)
    out = cupy.empty((len(a), b.shape[1]), dtype) if out is None else out
    if a.size == 0 or b.size == 0:
        out.fill(0)
        return out
    a, b = (_with_a_unit_stride(each.astype(dtype, copy=False)) for each in (a, b))
    multiply(_strided(a), _strided(b), _strided(out), (*a.shape, b.shape[1]), dtype.name)
    return out


def solve_upper(triangle: Array, b: Array) -> Array:
    """Solve U X = B in place. Both are contiguous, float64, square and read as column-major."""
    from cupy_backends.cuda.libs import cublas

    one = np.ones(1)
    size = len(triangle)
    cublas.dtrsm(
        cupy.cuda.device.get_cublas_handle(),
        *(cublas.CUBLAS_SIDE_LEFT, cublas.CUBLAS_FILL_MODE_UPPER),
        *(cublas.CUBLAS_OP_N, cublas.CUBLAS_DIAG_NON_UNIT),
        *(size, size, one.ctypes.data, triangle.data.ptr, size, b.data.ptr, size),
    )
    return b


def _is_row_major(array: Array) -> bool:
    between, along = array.strides
    return along == array.itemsize and between >= along * array.shape[1]


def _with_a_unit_stride(array: Array) -> Array:
    return array if _is_row_major(array) or _is_row_major(array.T) else array.copy("C")


def _strided(array: Array) -> Strided:
    is_transposed = not _is_row_major(array)
    return Strided(array.data.ptr, array.strides[is_transposed] // array.itemsize, 0, is_transposed)
