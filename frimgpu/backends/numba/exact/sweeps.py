"""Up and down the tree of the factor, for a batch and for one frame.

`solvers/exact/blocks.py` has the two equations. A batch has its frames in the SIMD lanes, and goes
through `panels.py`. One frame has neighbouring unknowns there.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.exact.panels import HALVES, ROWS, backward_panel, forward_panel
from frimgpu.backends.numba.simd import (
    item,
    load,
    load_point,
    prefetch,
    read,
    span,
    store,
    total_of,
    write,
    zero,
)

_AHEAD = 2048  # values between those in use and those on their way from memory


class FactorTree(NamedTuple):
    """These tables hold the factor.

    In y, the unknowns are followed by one entry that stays zero, one that is thrown away, and
    scratch room.
    """

    nodes: NDArray  # per node: first unknown, own, border, place in `indices`, place in `values`
    indices: NDArray  # per node: as many places in the scratch room as it owns, then its border
    values: NDArray
    scratch: int


@inner
def _node(tree: FactorTree, k: int) -> tuple[int, int, int, int, int]:
    nodes = tree.nodes
    first = item(nodes, 5 * k)
    own = item(nodes, 5 * k + 1)
    border = item(nodes, 5 * k + 2)
    return first, own, border, item(nodes, 5 * k + 3), item(nodes, 5 * k + 4)


@inner
def _panel_rows(left: int) -> int:
    """Choose the height of the next panel.

    Two middling ones are quicker than a full and a thin one.
    """
    return left if left <= ROWS else ROWS if left >= 2 * ROWS else (left + 1) // 2


@inner
def forward_batch(tree: FactorTree, y: NDArray, start: int, stop: int) -> None:
    for k in range(start, stop):
        first, own, border, listed, at = _node(tree, k)
        size = own + border
        row = own
        ahead = at + own * own + max(_AHEAD, own * size)
        while row < size:
            rows = _panel_rows(size - row)
            forward_panel(
                y, tree.values, tree.indices, at + row, size, first, listed + row, own, rows, ahead
            )
            row = row + rows
            ahead = ahead + rows * own


@inner
def backward_batch(tree: FactorTree, y: NDArray, start: int, stop: int) -> None:
    for k in range(stop - 1, start - 1, -1):
        first, own, border, listed, at = _node(tree, k)
        for i in range(HALVES * own):
            store(y, HALVES * tree.scratch + i, load(y, HALVES * first + i))
        size = own + border
        row = own
        while row > 0:  # last rows first, so that memory is read in one direction
            rows = _panel_rows(row)
            row -= rows
            place = at + row * size
            ahead = place - max(_AHEAD, rows * size)
            backward_panel(
                y, tree.values, tree.indices, place, size, first + row, listed, size, rows, ahead
            )


@inner
def forward_frame(tree: FactorTree, y: NDArray, start: int, stop: int) -> None:
    """Sweep one frame forward.

    Lanes past the border's end read the next row, and are never used.
    """
    values = tree.values
    n = span(y)
    none = tree.scratch - 2
    for k in range(start, stop):
        first, own, border, listed, at = _node(tree, k)
        size = own + border
        sums = tree.scratch
        for j in range(sums, sums + border, n):
            store(y, j, zero(y))
        for i in range(0, own, 4):
            # Past the last row, the inputs are zero and the first row stands in.
            row = at + i * size + own
            left = own - i
            a = load_point(y, first + i)
            b = load_point(y, first + i + 1 if left > 1 else none)
            c = load_point(y, first + i + 2 if left > 2 else none)
            d = load_point(y, first + i + 3 if left > 3 else none)
            second = size * (left > 1)
            third = 2 * size * (left > 2)
            fourth = 3 * size * (left > 3)
            ahead = row + max(1, _AHEAD // (4 * size)) * 4 * size
            for j in range(0, border, n):
                upper = a * load(values, row + j) + b * load(values, row + second + j)
                lower = c * load(values, row + third + j) + d * load(values, row + fourth + j)
                store(y, sums + j, load(y, sums + j) + (upper + lower))
                for later in range(4):
                    prefetch(values, ahead + later * size + j)
        for j in range(border):
            target = item(tree.indices, listed + own + j)
            write(y, target, 0, read(y, target, 0) + read(y, tree.scratch + j, 0))


@inner
def backward_frame(tree: FactorTree, y: NDArray, start: int, stop: int) -> None:
    """Sweep one frame backward by dot products. Zeros after the inputs cancel reads past a row."""
    values = tree.values
    n = span(y)
    inputs = tree.scratch
    for k in range(stop - 1, start - 1, -1):
        first, own, border, listed, at = _node(tree, k)
        size = own + border
        for i in range(0, own, n):
            store(y, inputs + i, load(y, first + i))
        for j in range(own, size):
            write(y, inputs + j, 0, read(y, item(tree.indices, listed + j), 0))
        store(y, inputs + size, zero(y))
        for last in range(own - 1, -1, -4):
            # Before the first row, the first is done again.
            i1 = max(last - 1, 0)
            i2 = max(last - 2, 0)
            i3 = max(last - 3, 0)
            a = b = c = d = zero(y)
            for j in range(0, size, n):
                x = load(y, inputs + j)
                column = at + j
                a += x * load(values, column + last * size)
                b += x * load(values, column + i1 * size)
                c += x * load(values, column + i2 * size)
                d += x * load(values, column + i3 * size)
                _prefetch_vectors(values, at + last * size - 4 * j - _AHEAD, 4 * n)
            write(y, first + last, 0, total_of(a))
            write(y, first + i1, 0, total_of(b))
            write(y, first + i2, 0, total_of(c))
            write(y, first + i3, 0, total_of(d))


@inner
def _prefetch_vectors(values: NDArray, first: int, count: int) -> None:
    for offset in range(0, count, 64 // values.itemsize):
        prefetch(values, first + offset)
