"""Cuts the exact factor at up to two levels, which turns a solve into a few dense products.

The factor is a deep tree of small blocks. A cut through the tree leaves patches of the pupil below
it, and their interface above. With s a patch's slopes and b the phase on its border,

    z = Q s              is all that the rest of the pupil needs to know of the patch,
    b = G [z₁ z₂ ...]    solves the interface, and
    w = [A B] [s b]      is the patch's own phase.

Q has orthonormal rows, so rounding z is no worse than rounding the slopes. The right-hand side of
the interface is never formed: the prior holds pistons and waffle so weakly that they would amplify
its rounding a hundredfold. A second cut treats the interface in the same way, with the z of several
patches as its data. With no cut at all, G is the dense reconstructor.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from frimgpu.common.blas import blas_threads
from frimgpu.solvers.chain import Chain, DenseBlock
from frimgpu.solvers.methods import Cholesky

_SMALLEST_PATCH = 64  # unknowns; smaller products would leave the tensor cores half empty
# In multiply-adds a frame that take as long: the launches of a cut, and to pass on one value.
_COST_OF_A_CUT = 1e6
_COST_OF_A_VALUE = 3000


class _RightSide(NamedTuple):
    """The right-hand side at `unknowns` gains `matrix` times the values numbered `inputs`."""

    unknowns: NDArray
    matrix: NDArray
    inputs: NDArray


class _Patch(NamedTuple):
    """`solution` takes the values `inputs` and the unknowns `border` to `own` and `border`."""

    top: int  # its highest node
    own: NDArray
    border: NDArray
    inputs: NDArray
    solution: NDArray


def cut_factor(method: Cholesky) -> Chain:
    """Return the chain from packed slopes to the phase on the support, which keeps some piston."""
    with blas_threads(1):  # one thread gives the same bits everywhere
        return _Cut(method).chain


class _Cut:
    """Eliminates the patches level by level, and then solves them in the reverse order."""

    def __init__(self, method: Cholesky) -> None:
        factor = self._factor = method.factor
        blocks = self._blocks = factor.blocks
        sensor = method.problem.sensor
        self._nodes = list(blocks.nodes())
        self._node_of = np.repeat(np.arange(len(blocks.own)), blocks.own)
        self._place = np.zeros(factor.size + 1, np.intp)
        self._sizes = blocks.own.copy()  # the unknowns in each node's subtree
        for node, parent in enumerate(blocks.parents[:-1]):
            self._sizes[parent] += self._sizes[node]

        weights = sparse.diags_array(sensor.pack(method.problem.weights))
        corners = np.flatnonzero(factor.own < factor.size)
        weighted = sparse.csr_array(weights @ sensor.matrix()[:, corners])
        weighted.eliminate_zeros()
        entries = weighted.data, factor.own.flat[corners][weighted.indices], weighted.indptr
        self._weighted = sparse.csr_array(entries, (sensor.count, factor.size))  # W S
        self._slopes = np.flatnonzero(np.diff(weighted.indptr))
        starts = weighted.indptr[self._slopes]
        self._first_node = self._node_of[np.minimum.reduceat(self._weighted.indices, starts)]

        limits = next(filter(self._parts_no_slope, sorted(self._candidates(), key=self._cost)))
        self._level, self._top = self._patches_of(limits)
        self.chain = Chain(sensor.count)
        self._handed_up: dict[int, list[_RightSide]] = {}
        levels = [self._eliminate_level(n, n == len(limits)) for n in range(len(limits) + 1)]
        self._solve(levels, factor.own[sensor.support], factor.piston[sensor.support])

    def _candidates(self) -> list[tuple[int, ...]]:
        """List the cuts to weigh, each as the most unknowns below a patch's top at each level."""
        steps = range(max(0, math.ceil(2 * math.log2(self._sizes[-1] / 2 / _SMALLEST_PATCH))))
        sizes = [int(_SMALLEST_PATCH * 2 ** (step / 2)) for step in steps]
        return [(), *((a,) for a in sizes), *((a, b) for a in sizes for b in sizes if b > 3 * a)]

    def _patches_of(self, limits: tuple[int, ...]) -> tuple[NDArray, NDArray]:
        """Return each node's level, and the top node of its patch."""
        parents = self._blocks.parents
        level = np.searchsorted(limits, self._sizes)
        top = np.where((parents >= 0) & (level == level[parents]), parents, np.arange(len(level)))
        while (top != top[top]).any():
            top = top[top]
        return level, top

    def _parts_no_slope(self, limits: tuple[int, ...]) -> bool:
        """Tell whether each slope lies in one patch and on its border.

        The prior links all corners of a subaperture, unless its outer scale is far below a pitch.
        """
        _, top = self._patches_of(limits)
        tops = top[self._node_of[self._weighted.indices]]
        first_below = self._blocks.starts[tops + 1] - self._sizes[tops]
        corners = np.diff(self._weighted.indptr)[self._slopes]
        return bool((self._blocks.starts[self._first_node].repeat(corners) >= first_below).all())

    def _cost(self, limits: tuple[int, ...]) -> float:
        """Estimate the time of a frame, in multiply-adds."""
        _, top = self._patches_of(limits)
        count = len(top)
        border = self._blocks.border * (top == np.arange(count))
        inputs = np.bincount(top[self._first_node], minlength=count)
        inputs = inputs + np.bincount(top[self._blocks.parents], border, count)
        own = np.bincount(top, self._blocks.own, count)
        products = np.sum(border * inputs + own * (inputs + border))
        return float(products + _COST_OF_A_VALUE * border.sum() + _COST_OF_A_CUT * len(limits))

    def _eliminate_level(self, level: int, is_last: bool) -> list[_Patch]:
        """Add the stage that finds z, and hand each patch's share of the right side upward."""
        tops = np.unique(self._top[self._level == level]).tolist()
        patches, shares = zip(*map(self._eliminate, tops), strict=True)
        if is_last:
            return list(patches)
        factors = [linalg.qr(share.T, mode="economic") for share in shares]
        pairs = zip(patches, factors, strict=True)
        results = self.chain.add([DenseBlock(q.T, patch.inputs) for patch, (q, _) in pairs])
        for patch, (_, r), z in zip(patches, factors, results, strict=True):
            above = self._top[self._blocks.parents[patch.top]]
            self._handed_up.setdefault(above, []).append(_RightSide(patch.border, r.T, z))
        return list(patches)

    def _eliminate(self, top: int) -> tuple[_Patch, NDArray]:
        """Sweep the factor over one patch, for all its inputs at once.

        The second result takes the inputs to the right-hand side on the patch's border.
        """
        nodes = [self._nodes[n] for n in np.flatnonzero(self._top == top)]
        slopes = self._slopes[self._top[self._first_node] == top]
        weighted = self._weighted[slopes]
        touched = np.unique(weighted.indices)
        sides = [_RightSide(touched, weighted[:, touched].T.toarray(), slopes)]
        sides += self._handed_up.pop(top, [])
        inputs = np.concatenate([side.inputs for side in sides])

        own = np.concatenate([np.arange(each.start, each.stop) for each, _, _ in nodes])
        pistons = self._factor.piston[np.isin(self._factor.own, own)]
        read = np.concatenate([self._nodes[top][1], pistons, *(side.unknowns for side in sides)])
        border = np.setdiff1d(read[read < self._factor.size], own)
        place = self._place
        place[np.r_[own, border]] = np.arange(len(own) + len(border))

        y = np.zeros((len(own) + len(border), len(inputs) + len(border)))
        first = 0
        for unknowns, matrix, numbers in sides:
            y[place[unknowns], first : first + len(numbers)] = matrix
            first += len(numbers)
        for node_own, node_border, block in nodes:
            y[place[node_border]] += block[:, len(block) :].T @ y[place[node_own]]
        share = y[len(own) :, : len(inputs)].copy()

        y[len(own) :] = np.eye(len(border), y.shape[1], len(inputs))
        for node_own, node_border, block in reversed(nodes):
            y[place[node_own]] = block @ y[np.r_[place[node_own], place[node_border]]]
        return _Patch(top, own, border, inputs, y), share

    def _solve(self, levels: list[list[_Patch]], own: NDArray, piston: NDArray) -> None:
        """Add the stages that give the phase, which is the sum of the unknowns `own` and `piston`.

        An unknown on a border is wanted alone too, so it is listed as a sum with no piston.
        """
        none = self._factor.size
        borders = np.unique(np.concatenate([p.border for level in levels for p in level]))
        pairs = np.c_[np.r_[own, borders], np.r_[piston, np.full(len(borders), none)]]
        pairs, wanted = np.unique(pairs, axis=0, return_inverse=True)
        tops = np.r_[self._top[self._node_of], len(self._top) - 1][pairs[:, 0]]
        of_unknown = np.zeros(none, np.intp)
        of_unknown[borders] = wanted[len(own) :]
        values = np.zeros(len(pairs), np.intp)
        for number, level in reversed(list(enumerate(levels))):
            blocks = []
            for patch in level:
                self._place[np.r_[patch.own, patch.border]] = np.arange(len(patch.solution))
                terms = pairs[tops == patch.top]
                places = np.where(terms == none, 0, self._place[terms])
                matrix = (patch.solution[places] * (terms != none)[..., None]).sum(axis=1)
                blocks.append(
                    DenseBlock(matrix, np.r_[patch.inputs, values[of_unknown[patch.border]]])
                )
            results = self.chain.add(blocks, number if number < len(levels) - 1 else None)
            for patch, numbers in zip(level, results, strict=True):
                values[tops == patch.top] = numbers
        self.chain.outputs = values[wanted[: len(own)]]
