"""Matrices that apply to a vector wherever it is, on the host or on a GPU.

Each is uploaded once, on first use. The GPU's products are small kernels of their own, so they need
neither cuBLAS nor cuSPARSE, and can be captured in a graph.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from frimgpu.common.arrays import Array, namespace, on_device, placed_like
from frimgpu.common.once import once_in

_DENSE_SHARE = 0.15  # of non-zero entries, from which BLAS beats a sparse product


class LinearMap:
    """A `matrix` M, sparse or dense, that applies to vectors on the host or on a GPU."""

    def __init__(self, matrix: Any) -> None:
        self.matrix: Any = (
            sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
        )
        self._copies: dict[tuple[int | None, np.dtype], Any] = {}

    def __call__(self, vector: Array, out: Array = None) -> Array:
        """Return M @ vector. With `out`, a GPU allocates nothing once the matrix is uploaded."""
        matrix = self._copy_for(vector)
        if not on_device(vector):
            product = matrix @ vector
            return product if out is None else np.positive(product, out=out)
        if not sparse.issparse(self.matrix):
            return _device_kernels()["dense"](matrix, vector, axis=1, out=out)
        if out is None:
            out = namespace(vector).empty(self.matrix.shape[0], vector.dtype)
        zero = vector.dtype.type(0)
        return self.blend(vector, offset=zero, other=zero, weight=1.0, out=out)

    def of_each(self, rows: Array) -> Array:
        """Multiply each of (frames, points) by M.

        On a GPU, cuBLAS takes a dense M and many frames.
        """
        rows = namespace(rows).ascontiguousarray(rows)
        matrix = self._copy_for(rows)
        if not on_device(rows):
            return (matrix @ rows.T).T
        if len(rows) == 1:
            return self(rows[0])[None]
        if not sparse.issparse(self.matrix):
            return rows @ matrix.T
        out = namespace(rows).empty((len(rows), self.matrix.shape[0]), rows.dtype)
        return _device_kernels()["sparse batch"](*matrix, rows, *self.matrix.shape, out)

    def blend(
        self, vector: Array, offset: Array, other: Array, weight: float, out: Array = None
    ) -> Array:
        """Return weight (M vector + offset) + (1 - weight) other, for a sparse M, in one launch."""
        if on_device(vector):
            kernel = _device_kernels()["sparse"]
            scalar = vector.dtype.type(weight)
            outputs = [] if out is None else [out]
            return kernel(*self._copy_for(vector), vector, offset, other, scalar, *outputs)
        return np.add(weight * (self(vector) + offset - other), other, out=out)

    def _copy_for(self, vector: Array) -> Any:
        key = vector.device.id if on_device(vector) else None, vector.dtype
        return once_in(self._copies, key, lambda: self._make_copy(vector))

    def _make_copy(self, vector: Array) -> Any:
        copy = self.matrix.astype(vector.dtype)
        if on_device(vector) and sparse.issparse(copy):
            parts = copy.indptr.astype(np.int32), copy.indices.astype(np.int32), copy.data
            return tuple(placed_like(vector, part) for part in parts)
        if on_device(vector):
            return placed_like(vector, np.ascontiguousarray(copy))
        is_full = sparse.issparse(copy) and copy.nnz > _DENSE_SHARE * np.prod(copy.shape)
        return copy.toarray() if is_full else copy


@cache
def _device_kernels() -> dict[str, Any]:
    import cupy

    row_product = """
    T sum = offset;
    for (int k = starts[i]; k < starts[i + 1]; k++) sum += values[k] * x[columns[k]];
    y = weight * (sum - other) + other;
    """
    inputs = (
        "raw int32 starts, raw int32 columns, raw T values, raw T x, T offset, T other, T weight"
    )
    return {
        "sparse": cupy.ElementwiseKernel(inputs, "T y", row_product, "sparse_blend"),
        "sparse batch": cupy.ElementwiseKernel(
            "raw int32 starts, raw int32 columns, raw T values, raw T x, int64 rows, int64 width",
            "T y",
            """
            T sum = 0;
            for (int k = starts[i % rows]; k < starts[i % rows + 1]; k++) {
              sum += values[k] * x[i / rows * width + columns[k]];
            }
            y = sum;
            """,
            "sparse_batch",
        ),
        "dense": cupy.ReductionKernel(
            "T m, T x", "T y", "m * x", "a + b", "y = a", "0", "dense_product"
        ),
    }
