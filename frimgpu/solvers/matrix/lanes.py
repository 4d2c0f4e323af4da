"""The arithmetic of the matrix method, in plain NumPy. A back end replaces it by its own.

The matrix is built from many solves at once. Their vectors are (points, lanes), so a sparse product
does the same to every lane, and reads each of its entries once for all of them.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array

Item = TypeVar("Item")
Value = TypeVar("Value")


class LaneKernels:
    """The kernels in one precision. They run `lanes` solves side by side, on `threads` threads."""

    xp: Any = np
    lanes = 64
    groups = 8  # of lanes, that the dense factor solves at a time
    panel = 256  # rows of the dense factor
    threads = 1
    block_numbers = 1 << 23  # slopes in one product

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype

    def map(
        self, task: Callable[[Item], Value], items: Sequence[Item], threads: int
    ) -> Iterator[Value]:
        """Map a task over the items, on at most that many threads."""
        return map(task, items)

    def map_on_host(self, task: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
        """Map a task that needs no device. On a CPU, `map` has the threads already."""
        return map(task, items)

    def suited_to(self, slopes: int, points: int) -> "LaneKernels":
        """Return kernels whose `lanes` and `panel` suit a problem of that size."""
        return self

    def product(self, a: Array, b: Array) -> Array:
        """Multiply two dense matrices, which may be slices or transposes."""
        return a @ b

    def inverse_root(self, tile: Array) -> Array:
        """Return L⁻¹, where tile = L Lᵀ. It raises LinAlgError if there is no such L."""
        from scipy import linalg

        inverse, _ = linalg.lapack.dtrtri(np.linalg.cholesky(tile.astype(float)), lower=True)
        return self.array(inverse)

    def sharing_products(self, threads: int) -> AbstractContextManager:
        """Return a context in which a dense product takes that many threads, if that can be set."""
        return nullcontext()

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, self.dtype)

    def array(self, values: Array) -> Array:
        """Make `values` contiguous, in this precision and on this device.

        It may not need a copy.
        """
        with np.errstate(over="ignore"):
            return np.require(values, self.dtype, ["C", "A"])

    def sparse(self, matrix: Any) -> Any:
        """Convert a SciPy CSR array to the form that `multiply` and `energy` take."""
        return matrix.astype(self.dtype)

    def multiply(self, matrix: Any, x: Array, out: Array) -> None:
        """Write matrix @ x into `out`, which may be rows of `x` that the matrix does not read."""
        out[...] = matrix @ x

    def dots(self, a: Array, b: Array) -> Array:
        """Return the inner product in each lane, (lanes,)."""
        return (a * b).sum(axis=0)

    def combine(self, a: Array, of_a: Array, b: Array, of_b: Array) -> None:
        """Set a to of_a a + of_b b, with factors for each lane."""
        a *= of_a
        a += of_b * b

    # Frames, which lie along the first axis. A GPU applies its matrix by other kernels.

    def columns(self, source: NDArray, target: NDArray) -> Any:
        """Prepare pairs of column indices for `copy_columns`."""
        return source, target

    def copy_columns(self, columns: Any, source: Array, target: Array) -> None:
        target[:, columns[1]] = source.take(columns[0], axis=1)

    def energy(self, matrix: Any, slopes: Array, product: Array) -> Array:
        """Return |M x|² for each frame, where x is its slopes followed by its product."""
        stacked = np.ascontiguousarray(np.concatenate([slopes.T, product.T]))
        misfits = np.empty((matrix.shape[0], len(slopes)), self.dtype)
        self.multiply(matrix, stacked, misfits)
        return self.dots(misfits, misfits)
