"""The PCG's two sweeps for phase unknowns: sparse K⁻¹, and a diagonal preconditioner.

Sparse rows cannot share a vector, so these kernels always have frames in lanes.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import entry, inner
from frimgpu.backends.numba.simd import load, per_frame, shared, store, store_total, zero
from frimgpu.backends.numba.work import ALPHA, BETA, NEXT_RHO, PRIOR_ENERGY, WorkArrays


class Rows(NamedTuple):
    """A sparse matrix is stored by rows.

    Unsigned indices spare Numba its tests for negative ones.
    """

    starts: NDArray
    columns: NDArray
    values: NDArray


def rows_of(matrix: Any, dtype: np.dtype) -> Rows:
    """Convert a SciPy sparse matrix to `Rows`."""
    csr = matrix.tocsr()
    values = np.where(abs(csr.data) < 1e-20, 0, csr.data)  # they would breed subnormal numbers
    return Rows(csr.indptr.astype(np.uint64), csr.indices.astype(np.uint32), values.astype(dtype))


class PhaseSystem(NamedTuple):
    """This holds K⁻¹, K⁻ᵀ and the diagonal Q. The unknowns are the grid's points, row by row."""

    places: NDArray  # of each unknown in the finest plane
    inverse: Rows
    inverse_transpose: Rows
    diagonal: NDArray


@inner
def _row_product(matrix: Rows, row: int, vector: NDArray) -> Any:
    starts, columns, values = matrix
    one = np.uint64(1)
    two = np.uint64(2)
    three = np.uint64(3)
    four = np.uint64(4)
    k = starts[row]
    end = starts[row + 1]
    a = b = c = d = zero(vector)  # four sums hide the latency of the additions
    while k + four <= end:
        a += shared(vector, values, k) * load(vector, columns[k])
        b += shared(vector, values, k + one) * load(vector, columns[k + one])
        c += shared(vector, values, k + two) * load(vector, columns[k + two])
        d += shared(vector, values, k + three) * load(vector, columns[k + three])
        k += four
    while k < end:
        a += shared(vector, values, k) * load(vector, columns[k])
        k += one
    return (a + b) + (c + d)


@entry
def multiply(matrix: Rows, vector: NDArray, product: NDArray) -> None:
    for i in range(len(product)):
        store(product, i, _row_product(matrix, i, vector))


def expand(system: PhaseSystem, work: WorkArrays, p: NDArray, keep: bool) -> None:
    """Compute p ← y + β p (unless `keep`), then w ← p, u ← K⁻¹ p and PRIOR_ENERGY ← |u|²."""
    beta = per_frame(p, work.scalars, BETA)
    energy = zero(p)
    for i in range(len(p)):
        if not keep:
            store(p, i, load(work.y, i) + beta * load(p, i))
        store(work.w, system.places[i], load(p, i))
    for i in range(len(p)):
        u = _row_product(system.inverse, i, p)
        store(work.u, i, u)
        energy += u * u
    store_total(p, work.scalars, PRIOR_ENERGY, energy)


def contract(system: PhaseSystem, work: WorkArrays, x: NDArray, p: NDArray) -> None:
    """Compute x ← x + α p, r ← r - α (z + K⁻ᵀ u), y ← Q r and NEXT_RHO ← rᵀ y."""
    r = work.r
    y = work.y
    alpha = per_frame(p, work.scalars, ALPHA)
    rho = zero(p)
    for i in range(len(p)):
        gradient = load(work.z, system.places[i]) + _row_product(
            system.inverse_transpose, i, work.u
        )
        store(x, i, load(x, i) + alpha * load(p, i))
        store(r, i, load(r, i) - alpha * gradient)
        store(y, i, shared(y, system.diagonal, i) * load(r, i))
        rho += load(r, i) * load(y, i)
    store_total(p, work.scalars, NEXT_RHO, rho)
