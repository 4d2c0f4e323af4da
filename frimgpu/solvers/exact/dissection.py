"""Nested dissection: orders unknowns on a grid as a tree, in which siblings never touch.

Each node is cut in two along a line of the grid. The line, and what else it takes to part the
halves, is the node's own; the halves become its children. All nodes of a depth are cut at once.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

LEAF_POINTS = 16
_OFF_CENTRE = 0.12  # of a node's width: how far its cut may stray to reach a coarser line


class Tree(NamedTuple):
    """Nodes come after their children. Node k owns order[starts[k]:starts[k + 1]]."""

    order: NDArray
    starts: NDArray
    parents: NDArray  # -1 for the root


def dissect(matrix: Any, y: NDArray, x: NDArray, last: NDArray) -> Tree:
    """Dissect a symmetric sparse matrix of unknowns at [y, x]. Those in `last` go to the root."""
    links = matrix.tocoo()
    free = np.ones(len(y), bool)
    free[last] = False
    kept = (links.row < links.col) & free[links.row] & free[links.col]
    a = links.row[kept]
    b = links.col[kept]
    # A path holds the turns from the root in its bits, after a leading one.
    paths = np.ones(len(y), np.int64)
    points = np.flatnonzero(free)
    while len(points):
        _, node, sizes = np.unique(paths[points], return_inverse=True, return_counts=True)
        side = np.zeros(len(y), np.int8)
        side[points] = _sides(y[points], x[points], node) * (sizes[node] > LEAF_POINTS)
        _cover_jumps(side, a, b)
        _thin_cuts(side, a, b, points[sizes[node] > LEAF_POINTS])
        # A node that would hand all its points to one child is a leaf.
        is_stuck = abs(np.bincount(node, side[points])) == sizes
        side[points[is_stuck[node]]] = 0
        points = points[side[points] != 0]
        paths[points] = 2 * paths[points] + (side[points] > 0)
        kept = (side[a] != 0) & (side[b] != 0)
        a = a[kept]
        b = b[kept]
    return _in_order(paths, last)


def _sides(y: NDArray, x: NDArray, node: NDArray) -> NDArray:
    """Cut each node across its longer side. Return each point's side: -1, 0 on the cut, or 1."""
    sizes = np.bincount(node)
    means = [np.bincount(node, each) / sizes for each in (y, x)]
    spreads = [
        np.bincount(node, (each - m[node]) ** 2) for each, m in zip((y, x), means, strict=True)
    ]
    is_wide = spreads[1] >= spreads[0]
    along = np.where(is_wide[node], x, y)
    middle = np.where(is_wide, means[1], means[0])
    leeway = _OFF_CENTRE * np.sqrt(12 * np.maximum(*spreads) / sizes)
    # Fewer of K's stencils reach across a coarser line.
    cuts = np.zeros(len(sizes))
    for step in 2.0 ** np.arange(int(along.max()).bit_length() + 1):
        nearest = np.rint(middle / step) * step
        cuts = np.where((abs(nearest - middle) <= leeway) | (step == 1), nearest, cuts)
    return np.sign(along - cuts[node]).astype(np.int8)


def _cover_jumps(side: NDArray, a: NDArray, b: NDArray) -> None:
    """Add to the cuts one end of every link that jumps one: the end that has more of them."""
    jumps = side[a] * side[b] < 0
    before, after = np.where(side[a[jumps]] < 0, (a[jumps], b[jumps]), (b[jumps], a[jumps]))
    while len(before):
        degree = np.bincount(np.r_[before, after])
        taken = np.where(degree[before] >= degree[after], before, after)
        side[taken[2 * degree[taken] > degree.max()]] = 0
        left = (side[before] != 0) & (side[after] != 0)
        before = before[left]
        after = after[left]


def _thin_cuts(side: NDArray, a: NDArray, b: NDArray, points: NDArray) -> None:
    """Move each point of a cut that touches only one half into that half."""
    for half in (-1, 1):
        touches = np.zeros((2, len(side)), bool)
        for row, other in zip(touches, (half, -half), strict=True):
            row[a[side[b] == other]] = row[b[side[a] == other]] = True
        cut = points[side[points] == 0]
        side[cut[touches[0, cut] & ~touches[1, cut]]] = half


def _in_order(paths: NDArray, last: NDArray) -> Tree:
    # A cut through a gap owns nothing, but stays a node: none has more than two children.
    names = np.unique(np.r_[paths, 1])
    names = np.unique(names[:, None] >> np.arange(int(names[-1]).bit_length()))
    names = names[names > 0]
    depths = np.frexp(names)[1]
    # Filled up with ones, a path sorts after all that lie below it.
    filled = ((names + 1) << (depths.max() - depths)) - 1
    by_number = np.lexsort((-depths, filled))
    numbers = np.argsort(by_number)
    parents = np.where(names > 1, numbers[np.searchsorted(names, names // 2)], -1)[by_number]
    nodes = numbers[np.searchsorted(names, paths)]
    order = np.lexsort((np.isin(np.arange(len(paths)), last), nodes))
    return Tree(order, np.r_[0, np.cumsum(np.bincount(nodes, minlength=len(names)))], parents)
