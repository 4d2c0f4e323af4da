"""The K of a layer, whose mid-points may be drawn from twelve neighbours.

A mid-point has the right covariance only with the points that it is drawn from. One sensor barely
notices, but tomography extrapolates from star to target. So beside the paper's four neighbours, a
layer takes the ring of eight known points around them. Near a border it takes those that exist.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.once import computed_once, once_in
from frimgpu.operators.fractal import Fractal

_QUADRANTS = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
_OF_CENTRE = np.r_[_QUADRANTS, _QUADRANTS * (1, 3), _QUADRANTS * (3, 1)]
_OF_EDGE = np.r_[[(-1, 0), (1, 0), (0, -1), (0, 1)], _QUADRANTS * (1, 2), _QUADRANTS * (2, 1)]
# Each kind of new point, by the parity of its [y, x] in its level, with its neighbours' offsets.
NEIGHBOURS = {(1, 1): _OF_CENTRE, (0, 1): _OF_EDGE, (1, 0): _OF_EDGE}


class Stencils(NamedTuple):
    """The stencils of one kind of point in one level.

    Points placed alike near a border share one.
    """

    of_row: NDArray
    of_column: NDArray
    table: (
        NDArray  # (rows' entries, columns' entries, 13): the generator's weight, then neighbours'
    )


class Recursion(NamedTuple):
    """The recursion w = `own` u + `neighbours` w, in sparse matrices.

    Neighbours have a higher stage.
    """

    own: Any
    neighbours: Any
    stages: NDArray  # of each point: 0 for the finest edges, 1 for the finest centres, and so on


@dataclass(frozen=True, eq=False)
class LayerFractal:
    """A layer's K, with the grid and the root of the `plain` one.

    `stencils` go from coarse to fine.
    """

    plain: Fractal
    stencils: tuple[dict[tuple[int, int], Stencils], ...]

    @property
    def side(self) -> int:
        return self.plain.side

    def weights(self, level: int, kind: tuple[int, int], row: NDArray, column: NDArray) -> NDArray:
        """Return the 13 weights of points of that kind, by their row and column among that kind."""
        of_row, of_column, table = self.stencils[level][kind]
        exists = (row >= 0) & (row < len(of_row)) & (column >= 0) & (column < len(of_column))
        entries = of_row.take(row, mode="clip"), of_column.take(column, mode="clip")
        return table[entries] * exists[..., None]

    @computed_once
    def recursion(self) -> Recursion:
        from scipy import sparse

        plain = self.plain
        index = np.arange(self.side**2, dtype=np.int32).reshape(self.side, -1)
        stages = np.full(index.shape, 2 * len(self.stencils), np.int8)
        weights = np.zeros((*index.shape, 13))
        others = index[..., None].repeat(12, axis=-1)
        for level, (step, _) in enumerate(plain.steps()):
            for (y, x), offsets in NEIGHBOURS.items():
                points = np.s_[y * step :: 2 * step, x * step :: 2 * step]
                stages[points] = 2 * (step.bit_length() - 1) + y * x
                rows, columns = map(np.arange, index[points].shape)
                weights[points] = self.weights(level, (y, x), rows[:, None], columns)
                others[points] += (step * offsets @ [self.side, 1]).astype(np.int32)

        size = index.size
        starts = np.arange(0, others.size + 1, 12)
        entries = weights[..., 1:].ravel(), others.clip(0, size - 1).ravel(), starts
        neighbours = sparse.csr_array(entries, (size, size))
        neighbours.eliminate_zeros()
        root = index[:: plain.root_step, :: plain.root_step].ravel()
        own = sparse.csr_array(
            (plain.root.ravel(), (root.repeat(len(root)), np.tile(root, len(root)))), (size, size)
        )
        return Recursion(
            own + sparse.diags_array(weights[..., 0].ravel()), neighbours, stages.ravel()
        )

    def apply(self, u: NDArray) -> NDArray:
        """Return K u, for u of shape (..., side, side)."""
        own, stages = self._by_stage(u.dtype, is_transposed=False)
        w = own @ u.reshape(-1, self.side**2).T
        for points, neighbours in stages[::-1]:
            w[points] += neighbours @ w
        return w.T.reshape(u.shape)

    def apply_transpose(self, v: NDArray) -> NDArray:
        own, stages = self._by_stage(v.dtype, is_transposed=True)
        z = v.reshape(-1, self.side**2).T.copy()
        for points, made_from_them in stages:
            z[points] += made_from_them @ z
        return (own @ z).T.reshape(v.shape)

    def with_ancestors(self, points: NDArray) -> NDArray:
        """Mark these points and all that their phase is made from, as boolean (side, side)."""
        _, neighbours, stages = self.recursion
        active = points.ravel() | (stages == stages.max())
        for stage in range(stages.max()):
            active[neighbours[np.flatnonzero(active & (stages == stage))].indices] = True
        return active.reshape(points.shape)

    def _by_stage(self, dtype: np.dtype, is_transposed: bool) -> tuple[Any, list[Any]]:
        """Return `own`, and from fine to coarse each stage's points and their `neighbours`."""

        def build() -> tuple[Any, list[Any]]:
            own, neighbours = (
                (each.T if is_transposed else each).tocsr().astype(dtype)
                for each in self.recursion[:2]
            )
            stages = self.recursion.stages
            by_stage = [np.flatnonzero(stages == n) for n in range(stages.max() + 1)]
            return own, [(points, neighbours[points]) for points in by_stage]

        return once_in(self._matrices, (dtype, is_transposed), build)

    @computed_once
    def _matrices(self) -> dict[Any, Any]:
        return {}
