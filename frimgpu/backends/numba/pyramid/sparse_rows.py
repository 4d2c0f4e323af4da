"""Sparse products in pieces of five entries, since a loop of fixed length is far quicker.

Nearly all rows of K⁻¹ have just that many.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner

_ENTRIES = 5


class SparseRows(NamedTuple):
    places: NDArray  # the row of each piece
    columns: NDArray
    values: NDArray


def in_pieces(matrix: Any, dtype: np.dtype) -> SparseRows:
    """Cut the rows of a SciPy sparse array into pieces of five entries."""
    matrix = matrix.tocsr()
    counts = np.diff(matrix.indptr)
    pieces = -(-counts // _ENTRIES)
    starts = _ENTRIES * (np.cumsum(pieces) - pieces)
    at = np.arange(matrix.nnz) + np.repeat(starts - matrix.indptr[:-1], counts)
    columns = np.zeros(_ENTRIES * pieces.sum(), np.uint32)
    values = np.zeros(len(columns), dtype)
    columns[at] = matrix.indices
    values[at] = matrix.data
    return SparseRows(np.arange(len(counts), dtype=np.uint32).repeat(pieces), columns, values)


@inner
def add_product(rows: SparseRows, source: NDArray, out: NDArray) -> None:
    places, columns, values = rows
    for row in range(len(places)):
        k = _ENTRIES * row
        first = values[k] * source[columns[k]] + values[k + 1] * source[columns[k + 1]]
        second = values[k + 2] * source[columns[k + 2]] + values[k + 3] * source[columns[k + 3]]
        out[places[row]] += first + second + values[k + 4] * source[columns[k + 4]]
