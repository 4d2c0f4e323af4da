"""The exact factor of Sᵀ W S + K⁻ᵀ K⁻¹, for any mask, weights and prior.

Slopes say nothing of the piston, nor of the pistons between pieces of a pupil that share no corner.
Only the prior holds those, and so weakly that float32 rounding in Sᵀ W d would overwhelm it. So
each becomes an unknown of its own, whose right-hand side is exactly zero. It takes the place of one
point of its piece, the pin, and the piece's other points count from there.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from frimgpu.model.matrices import inverse_fractal_matrix, sensor_matrix_on_grid
from frimgpu.model.problem import FriedProblem
from frimgpu.solvers.exact.blocks import Blocks

_MOST_PIECES = 32  # the largest; the prior holds a small piece well enough


class ExactFactor:
    """The factor's `blocks`, and two maps of the sensor's corners that say how to use them.

    Sᵀ W d at a corner goes to the unknown `own`. The corner's phase is the sum of the unknowns
    `own` and `piston`. In each map, `size`, one past the last unknown, stands for none.
    """

    def __init__(self, problem: FriedProblem) -> None:
        points = np.flatnonzero(problem.active)
        size = len(points)
        self.size = size
        weights = problem.sensor.pack(problem.weights)
        fried = sensor_matrix_on_grid(problem)[:, points][weights > 0]
        pieces = _pieces(fried)
        pins = np.array([_middle_of(points, pieces == n, problem) for n in range(pieces.max() + 1)])

        # w = T v. The first pin carries the piston of all points, and the others their piece's.
        is_free = np.ones(size, bool)
        is_free[pins] = False
        free = np.flatnonzero(is_free)
        apart = np.flatnonzero(pieces > 0)
        rows = np.r_[free, np.arange(size), apart]
        columns = np.r_[free, np.full(size, pins[0]), pins[pieces[apart]]]
        change = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
        seen = fried @ sparse.diags_array(is_free.astype(float))  # S T, with its zeros exact
        whitened = inverse_fractal_matrix(problem.fractal)[points][:, points] @ change
        matrix = seen.T @ sparse.diags_array(weights[weights > 0]) @ seen + whitened.T @ whitened
        self.blocks = Blocks(matrix, *np.divmod(points, problem.fractal.side), pins)

        rank = np.argsort(self.blocks.order)

        def on_corners(unknowns: NDArray) -> NDArray:
            grid = np.full(problem.active.shape, size, np.int32)
            grid.flat[points] = unknowns
            return np.where(problem.sensor.support, grid[problem.window], np.int32(size))

        self.own = on_corners(np.where(is_free, rank, size))
        self.piston = on_corners(np.where(pieces > 0, rank[pins[pieces]], size))
        self._support = problem.sensor.support

    def phase_of(self, unknowns: NDArray) -> NDArray:
        """Turn unknowns (size + 1, frames), whose last row is zero, into the phase."""
        return np.moveaxis(unknowns[self.own] + unknowns[self.piston], -1, 0)

    def unknowns_of(self, phase: NDArray) -> NDArray:
        """Invert `phase_of`, apart from the piston. Points off the support get zero."""
        unknowns = np.zeros((self.size + 1, len(phase)))
        phase = np.moveaxis(phase, 0, -1)
        pins = self._support & (self.own == self.size)
        phase = phase - phase[pins & (self.piston == self.size)]
        unknowns[self.piston[pins]] = phase[pins]
        unknowns[self.own] = phase - unknowns[self.piston]
        unknowns[self.size] = 0
        return unknowns


def _pieces(fried: sparse.csr_array) -> NDArray:
    """Number each point's connected piece of the pupil, from the largest on, or give -1."""
    corners = fried.indices.reshape(-1, 4)
    links = np.ones(corners.size, bool), (np.repeat(corners[:, 0], 4), corners.ravel())
    _, labels = connected_components(sparse.csr_array(links, (fried.shape[1],) * 2), directed=False)
    sizes = np.bincount(labels)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_PIECES]
    numbers = np.full(len(sizes), -1)
    numbers[largest[sizes[largest] > 1]] = np.arange(np.count_nonzero(sizes[largest] > 1))
    return numbers[labels]


def _middle_of(points: NDArray, piece: NDArray, problem: FriedProblem) -> int:
    """Find a piece's central point. Phases relative to it are smallest, which suits float32."""
    members = np.flatnonzero(piece)
    y, x = np.divmod(points[members], problem.fractal.side)
    return int(members[np.hypot(y - y.mean(), x - x.mean()).argmin()])
