"""Where each point lives in the CPU kernels' arrays, and which points they visit.

Each level of the fractal has a compact plane of its own, so every stencil reads whole vectors.
Rows are padded, and guard rows surround each plane. Kernels visit a list of blocks (`span`
points of a row), which leaves out what no slope can see.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.simd import aligned
from frimgpu.operators.fractal import Fractal, Level

# A block's coefficients, `span` values of each. H and V: mid-points of horizontal, vertical edges.
CENTRE_OWN, CENTRE_WEIGHT, H_OWN, H_ALONG, H_ACROSS, V_OWN, V_ALONG, V_ACROSS = range(8)
H_ACROSS_BELOW = 8
V_ACROSS_RIGHT = 9
V_ACROSS_LEFT = 10
KINDS = 11
_NEGLIGIBLE = 1e-12  # smaller weights change nothing, but would breed slow subnormal numbers


class Plane(NamedTuple):
    """A level's side² points lie in an array of all levels, [y, x] at origin + y * stride + x."""

    side: int
    origin: int
    stride: int

    @property
    def end(self) -> int:
        return self.origin + (self.side + 3) * self.stride

    def places(self) -> NDArray:
        steps = np.arange(self.side, dtype=np.int32)
        return self.origin + steps[:, None] * self.stride + steps


class FractalTables(NamedTuple):
    """These tables hold K. The generators are stored root first, then centre, H and V by block."""

    levels: NDArray  # per level: first block, end block, stride, stride of the finer plane
    blocks: NDArray  # per block: its place, the place it refines to, its coefficients
    coefficients: NDArray
    root_points: NDArray  # places relative to root_origin; the root generators sit there too
    root_forward: NDArray
    root_backward: NDArray
    root_origin: int
    root_size: int


class Layout:
    """This lays a fractal out for SIMD vectors of `span` points, without what is not `active`.

    `generators` gives each [y, x] its index in a vector of unknowns, and `finest.places()` its
    index in the finest plane. A layer has its own `coefficients`, given a level's number.
    """

    def __init__(
        self,
        fractal: Fractal,
        active: NDArray,
        span: int,
        dtype: np.dtype,
        coefficients: Callable[..., tuple[NDArray, NDArray]] | None = None,
    ) -> None:
        self.span = span
        self.dtype = dtype
        planes = _planes(fractal, span)
        self.finest = planes[-1]
        root = planes[0]
        self.plane_size = root.end

        root_points = root.places() - root.origin
        root_size = root.side * root.stride
        self.generators = np.full(active.shape, -1, np.int32)
        self.generators[:: fractal.root_step, :: fractal.root_step] = root_points

        steps = fractal.steps()
        found = [_active_blocks(active[::step, ::step], 2, span) for step, _ in steps]
        self.vector_size = root_size + 3 * span * sum(len(rows) for rows, _ in found)
        levels: list[tuple[int, ...]] = []
        blocks = [np.empty((0, 3), int)]
        tables = [np.empty(0)]
        first = 0
        for (step, level), (y, x), coarse, fine in zip(
            steps, found, planes, planes[1:], strict=False
        ):
            if coefficients is None:
                table, choice = _coefficients(level, coarse.side - 1, y, x, span)
            else:
                table, choice = coefficients(len(levels), coarse.side - 1, y, x)
            place = coarse.origin + y * coarse.stride + x
            refined = fine.origin + 2 * y * fine.stride + 2 * x
            blocks.append(np.column_stack([place, refined, choice + sum(map(len, tables))]))
            tables.append(table)
            levels.append((first, first + len(y), coarse.stride, fine.stride))

            slots = root_size + 3 * (first + np.arange(len(y))) * span
            view = self.generators[::step, ::step]
            _number(view[1::2, 1::2], y, x, slots, span)
            _number(view[::2, 1::2], y, x, slots + span, span)
            _number(view[1::2, ::2], y, x, slots + 2 * span, span)
            first += len(y)

        def padded(matrix: NDArray) -> NDArray:
            columns = np.zeros((len(matrix), root_size))
            columns[:, root_points.ravel()] = matrix.T
            return aligned(columns.ravel(), dtype)

        self.fractal_tables = FractalTables(
            levels=np.array(levels, np.int64).reshape(-1, 4),
            blocks=np.concatenate(blocks).astype(np.int32),
            coefficients=aligned(np.concatenate(tables), dtype),
            root_points=root_points.ravel().astype(np.int32),
            root_forward=padded(fractal.root),
            root_backward=padded(fractal.root.T),
            root_origin=root.origin,
            root_size=root_size,
        )

    def finest_blocks(self, wanted: NDArray) -> NDArray:
        """Return the places of the finest blocks that hold a point of `wanted` (side, side)."""
        y, x = _active_blocks(wanted, 1, self.span)
        return (self.finest.origin + y * self.finest.stride + x).astype(np.int32)

    def plane_table(self, grid: NDArray) -> NDArray:
        """Lay (side, side) values out as a table over the finest plane."""
        table = np.zeros(self.finest.end)
        table[self.finest.places()] = grid
        return aligned(table, self.dtype)


def _planes(fractal: Fractal, span: int) -> list[Plane]:
    """Return the planes from the root to the finest, which comes first in memory."""
    sides = [(fractal.root_cells << k) + 1 for k in range(len(fractal.levels) + 1)]
    strides = [_round_up(sides[0] + 1, span)] + [2 * _round_up(side, span) for side in sides[:-1]]
    planes: list[Plane] = []
    for side, stride in zip(reversed(sides), reversed(strides), strict=True):
        planes.insert(0, Plane(side, (planes[0].end if planes else 0) + stride + span, stride))
    return planes


def _round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def _active_blocks(active: NDArray, scale: int, span: int) -> tuple[NDArray, NDArray]:
    """Return the first [y, x] of each block that covers an active point. A point covers scale²."""
    side = len(active)
    padded = np.zeros((_round_up(side, scale), _round_up(side, scale * span)), bool)
    padded[:side, :side] = active
    y, x = np.nonzero(padded.reshape(len(padded) // scale, scale, -1, scale * span).any((1, 3)))
    return y, x * span


def _number(points: NDArray, y: NDArray, x: NDArray, first: NDArray, span: int) -> None:
    rows, columns = np.broadcast_arrays(y[:, None], x[:, None] + np.arange(span))
    real = (rows < points.shape[0]) & (columns < points.shape[1])
    points[rows[real], columns[real]] = (first[:, None] + np.arange(span))[real]


def _coefficients(
    level: Level, cells: int, y: NDArray, x: NDArray, span: int
) -> tuple[NDArray, NDArray]:
    """Return a table of the distinct coefficient sets, and each block's offset in it.

    The border is in the numbers, so the kernels have no special cases: triangles replace
    diamonds there, and points past the border get no generator.
    """
    row_kind = (y == 0) + 2 * np.minimum(cells - y, 2)
    column_kind = (x == 0) + 2 * np.minimum(cells - x, span + 1)
    _, sample, choice = np.unique(
        row_kind + 6 * column_kind, return_index=True, return_inverse=True
    )
    y, x = np.broadcast_arrays(y[sample, None], x[sample, None] + np.arange(span))

    def edge(position: NDArray) -> NDArray:
        on_border = (position == 0) | (position == cells)
        return np.where(on_border[..., None], level.triangle, level.diamond).transpose(2, 0, 1)

    table = np.empty((KINDS, *y.shape))
    table[[CENTRE_OWN, CENTRE_WEIGHT]] = np.multiply.outer(
        level.square[:2], (y < cells) & (x < cells)
    )
    table[[H_OWN, H_ALONG, H_ACROSS]] = edge(y)
    table[[V_OWN, V_ALONG, V_ACROSS]] = edge(x)
    table[H_OWN] *= x < cells
    table[V_OWN] *= (y < cells) & (x <= cells)
    table[H_ACROSS_BELOW] = edge(y + 1)[2]
    table[V_ACROSS_RIGHT] = edge(x + 1)[2]
    table[V_ACROSS_LEFT] = table[V_ACROSS] * (x > 0)
    weights = np.isin(np.arange(KINDS), (CENTRE_OWN, H_OWN, V_OWN), invert=True)
    table[weights[:, None, None] & (abs(table) < _NEGLIGIBLE)] = 0
    return table.transpose(1, 0, 2).ravel(), choice * KINDS * span
