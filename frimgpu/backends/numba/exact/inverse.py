"""A factor on its own, for a sensor that is known only by its matrix."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.exact import kernels
from frimgpu.backends.numba.exact.panels import HALVES
from frimgpu.backends.numba.exact.solver import FEWEST_IN_BATCH
from frimgpu.backends.numba.exact.tables import room_for, tree_of
from frimgpu.backends.numba.simd import aligned_zeros, lane_count
from frimgpu.solvers.equations import Operator
from frimgpu.solvers.exact.blocks import Blocks


def inverse_of(blocks: Blocks) -> Operator:
    """Return the function that `Operators.sparse_inverse` describes."""
    dtype = np.dtype(float)
    tree = tree_of(blocks, dtype)
    lanes = lane_count(dtype)
    room = room_for(blocks, lanes)
    order = blocks.order
    rank = np.argsort(order)

    def solve(b: NDArray) -> NDArray:
        at_once = HALVES * lanes if len(b) >= FEWEST_IN_BATCH else 1
        x = np.empty(b.shape)
        for first in range(0, len(b), at_once):
            own = b[first : first + at_once]
            y = aligned_zeros((room, at_once), dtype)
            y[: len(order), : len(own)] = own.take(order, axis=1).T
            arranged = y.reshape(-1, lanes) if at_once > 1 else y.ravel()
            kernels.sweep(tree, arranged, 0, len(tree.nodes), forward=True, backward=True)
            x[first : first + at_once] = y.take(rank, axis=0)[:, : len(own)].T
        return x

    return solve
