"""The operators of tomography on many lanes, as chains of sparse products."""

from typing import Any

import numpy as np
from scipy import sparse

from frimgpu.common.arrays import Array
from frimgpu.model.tomography.matrices import SparseLayers, SparseWeights
from frimgpu.solvers.matrix.lanes import LaneKernels

Step = tuple[Any, slice]  # a matrix of all rows of the work array, and the rows that it gives


class LaneOperators:
    """F = Bᵀ S P K takes the generators to whitened slopes, where B Bᵀ is the slopes' weight.

    So the normal matrix is A = Fᵀ F + I. Each method takes and gives (points, lanes), and its
    result lasts until the next call with the same `work`.
    """

    def __init__(self, layers: SparseLayers, weights: SparseWeights, kernels: LaneKernels) -> None:
        self._kernels = kernels
        self.points = layers.own.shape[0]
        self.slopes, edges = layers.sensors.shape
        sizes = self.points, self.points, edges, self.slopes, weights.modes.shape[0], self.slopes
        ends = np.cumsum(sizes).tolist()
        u, w, on_edges, slopes, amounts, white = map(slice, [0, *ends], ends)
        self._u, self._w, self._white, self._rows = u, w, white, ends[-1]

        def by_stage(matrix: sparse.csr_array, stages: list[slice]) -> list[Step]:
            return [
                (kernels.sparse(matrix[each]), slice(w.start + each.start, w.start + each.stop))
                for each in stages
            ]

        def k_transpose(source: tuple[Any, slice]) -> list[Step]:
            gathering = self._joined(source, (layers.neighbours.T, w))
            return [*by_stage(gathering, layers.stages[::-1]), self._step(u, (layers.own.T, w))]

        root, modes = weights.root, weights.modes
        self._sense = [
            *by_stage(self._joined((layers.own, u), (layers.neighbours, w)), layers.stages),
            self._step(on_edges, (layers.rays, w)),
            self._step(slopes, (layers.sensors, on_edges)),
        ]
        self._whiten = [
            self._step(amounts, (modes @ root.T, slopes)),
            self._step(white, (root.T, slopes), (-modes.T, amounts)),
        ]
        self._weigh = [
            self._step(amounts, (modes, white)),
            self._step(slopes, (root, white), (-root @ modes.T, amounts)),
        ]
        self._project_back = [
            self._step(on_edges, (layers.sensors.T, slopes)),
            *k_transpose((layers.rays.T, on_edges)),
        ]
        self._contract = k_transpose((sparse.eye_array(self.points), u))

    def work(self) -> Array:
        return self._kernels.zeros(self._rows, self._kernels.lanes)

    def forward(self, u: Array, work: Array) -> Array:
        """Return F u."""
        return self._run(self._sense + self._whiten, u, self._u, work)

    def sense(self, u: Array, work: Array) -> tuple[Array, Array]:
        """Return the slopes S P K u, and the layers K u."""
        return self._run(self._sense, u, self._u, work), work[self._w]

    def backward(self, white: Array, work: Array) -> Array:
        """Return Fᵀ white."""
        return self._run(self._weigh + self._project_back, white, self._white, work)

    def weigh(self, white: Array, work: Array) -> Array:
        """Return B white."""
        return self._run(self._weigh, white, self._white, work)

    def contract(self, w: Array, work: Array) -> Array:
        """Return Kᵀ w."""
        return self._run(self._contract, w, self._u, work)

    def _run(self, steps: list[Step], given: Array, place: slice, work: Array) -> Array:
        work[place] = given
        for matrix, rows in steps:
            self._kernels.multiply(matrix, work, work[rows])
        return work[rows]

    def _joined(self, *terms: tuple[Any, slice]) -> sparse.csr_array:
        """Add up sparse matrices, each of which reads its own rows of the work array."""
        shifted = []
        for matrix, source in terms:
            matrix = sparse.csr_array(matrix)
            entries = matrix.data, matrix.indices + source.start, matrix.indptr
            shifted.append(sparse.csr_array(entries, (matrix.shape[0], self._rows)))
        total = sum(shifted[1:], shifted[0])
        total.eliminate_zeros()
        return total

    def _step(self, rows: slice, *terms: tuple[Any, slice]) -> Step:
        return self._kernels.sparse(self._joined(*terms)), rows
