"""A sparse, positive definite matrix factored into dense blocks on a nested dissection.

For a node with own unknowns o and a border b of later ones, let F be the matrix once all earlier
nodes are eliminated. Its block is G = F_oo⁻¹ [I, -F_ob], of shape (own, own + border). Then

    forward, children first:    y_b += G_bᵀ y_o
    backward, parents first:    x_o  = G [y_o, x_b]

turn y into the solution x, by dense products and nothing else.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from frimgpu.common.blas import blas_threads
from frimgpu.common.errors import InputError
from frimgpu.solvers.exact.dissection import dissect

PADDING = 64  # zeros after the last block, which kernels may read into


class Blocks:
    """The factor of `matrix`, whose unknowns lie at [y, x]. Those in `last` are eliminated last.

    All indices count in `order`, the order of elimination. Node k owns starts[k]:starts[k + 1], its
    border is borders[border_starts[k]:border_starts[k + 1]], and its block G is in `values` from
    offsets[k] on.
    """

    def __init__(self, matrix: Any, y: NDArray, x: NDArray, last: NDArray) -> None:
        self.order, self.starts, self.parents = dissect(matrix, y, x, last)
        upper = _upper_triangle(matrix, self.order)
        borders = self._find_borders(upper)
        self.own = np.diff(self.starts)
        self.border = np.array(list(map(len, borders)))
        self.borders = np.concatenate(borders)
        self.border_starts = np.r_[0, self.border.cumsum()]
        self.offsets = np.r_[0, np.cumsum(self.own * (self.own + self.border))]
        self.values = np.zeros(self.offsets[-1] + PADDING)
        # The blocks are too small to share, and one thread gives the same bits everywhere.
        with blas_threads(1):
            self._eliminate(upper)

    def nodes(self, values: NDArray | None = None) -> Iterator[tuple[slice, NDArray, NDArray]]:
        """Yield each node's own unknowns, its border, and its block as a view of `values`."""
        values = self.values if values is None else values
        bounds = (each.tolist() for each in (self.starts, self.border_starts, self.offsets))
        for own, border, block in zip(*map(_slices, bounds), strict=True):
            size = own.stop - own.start
            shape = size, size + border.stop - border.start
            yield own, self.borders[border], values[block].reshape(shape)

    def branches(self, count: int) -> tuple[list[range], list[int]]:
        """Split the tree into up to `count` subtrees of similar size, and the nodes above them."""
        branches = [range(len(self.parents))]
        trunk = []
        while len(branches) < count:
            branches.sort(key=lambda nodes: self.offsets[nodes.stop] - self.offsets[nodes.start])
            largest = branches[-1]
            if len(largest) == 1:
                break
            trunk.append(largest[-1])
            ends = (np.flatnonzero(self.parents == largest[-1]) + 1).tolist()
            branches[-1:] = map(range, [largest.start, *ends], ends)
        return branches, sorted(trunk)

    def rounded(self, dtype: np.dtype) -> NDArray:
        """Return `values` in that precision, with zero for any that would be subnormal."""
        values = self.values.astype(dtype)
        values[abs(values) < np.finfo(dtype).tiny / np.finfo(dtype).eps ** 2 * self._scale] = 0
        return values

    @property
    def _scale(self) -> float:
        """A scale for the inverse: at most one, and small if the inverse is small throughout."""
        return min(1.0, float(self.values[0]))

    def _find_borders(self, upper: Any) -> list[NDArray]:
        reached: list[list[NDArray]] = [[] for _ in self.parents]
        borders = []
        for k, own in enumerate(_slices(self.starts.tolist())):
            linked = upper.indices[upper.indptr[own.start] : upper.indptr[own.stop]]
            touched = np.unique(np.concatenate([linked, *reached[k]]))
            borders.append(touched[touched.searchsorted(own.stop) :])
            reached[self.parents[k]].append(borders[-1])
        return borders

    def _eliminate(self, upper: Any) -> None:
        """Factor by the multifrontal method: each node hands its Schur complement upward."""
        rows = np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))
        place = np.zeros(upper.shape[0], np.intp)
        handed: dict[int, list[tuple[NDArray, NDArray]]] = {}
        for k, (own, border, block) in enumerate(self.nodes()):
            m, size = block.shape
            place[own] = np.arange(m)
            place[border] = np.arange(m, size)
            front = np.zeros((size, size))
            entries = slice(*upper.indptr[[own.start, own.stop]])
            front[rows[entries] - own.start, place[upper.indices[entries]]] = upper.data[entries]
            for points, update in handed.pop(k, ()):
                at = place[points]
                front.ravel()[(at * size)[:, None] + at] += update
            update = front[m:, m:]
            if m:
                # F_oo = Uᵀ U. The update goes through U: the inverse would lose its small part.
                root, failed = lapack.dpotrf(front[:m, :m])
                if failed:
                    raise InputError(
                        "rounding leaves the equations with no exact solution; the weights are too "
                        "uneven or too large, so raise the smallest noise"
                    )
                inverse = lapack.dtrtri(root)[0]
                half = lapack.dtrtrs(root, front[:m, m:], trans=1)[0] if size > m else front[:m, m:]
                block[:, :m] = inverse @ inverse.T
                block[:, m:] = -inverse @ half
                update = update - half.T @ half
            handed.setdefault(self.parents[k], []).append((border, update))


def _upper_triangle(matrix: Any, order: NDArray) -> Any:
    from scipy import sparse

    links = matrix.tocoo()
    rank = np.argsort(order).astype(np.int32)
    rows = rank[links.row]
    columns = rank[links.col]
    kept = rows <= columns
    return sparse.csr_array((links.data[kept], (rows[kept], columns[kept])), matrix.shape)


def _slices(bounds: list[int]) -> Iterator[slice]:
    return map(slice, bounds, bounds[1:])
