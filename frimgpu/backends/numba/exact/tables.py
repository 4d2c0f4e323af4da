"""The factor and the sensor, laid out for the kernels."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.exact.kernels import ExactArrays, UnknownsOfPlane
from frimgpu.backends.numba.exact.panels import HALVES
from frimgpu.backends.numba.exact.sensing import CornerPlane
from frimgpu.backends.numba.exact.sweeps import FactorTree
from frimgpu.backends.numba.simd import aligned, lane_count
from frimgpu.backends.numba.transfer import runs_of
from frimgpu.backends.numba.work import zeros_on_huge_pages
from frimgpu.model.problem import FriedProblem
from frimgpu.solvers.exact.blocks import Blocks
from frimgpu.solvers.exact.factor import ExactFactor


def tree_of(blocks: Blocks, dtype: np.dtype) -> FactorTree:
    scratch = len(blocks.order) + 2
    sizes = blocks.own + blocks.border
    listed = np.r_[0, np.cumsum(sizes)]
    indices = scratch + np.arange(listed[-1]) - np.repeat(listed[:-1], sizes)
    indices[indices >= scratch + np.repeat(blocks.own, sizes)] = blocks.borders
    nodes = np.c_[blocks.starts[:-1], blocks.own, blocks.border, listed[:-1], blocks.offsets[:-1]]
    values = zeros_on_huge_pages(blocks.values.shape, dtype)
    values[...] = blocks.rounded(dtype)
    return FactorTree(
        np.ascontiguousarray(nodes, np.int64), indices.astype(np.int32), values, scratch
    )


def room_for(blocks: Blocks, lanes: int) -> int:
    """Return the length of one frame's unknowns and scratch room, rounded to whole vectors."""
    size = len(blocks.order) + 2 + int((blocks.own + blocks.border).max()) + 4 * lanes
    return size - size % lanes


class NumbaExactTables:
    """This builds all that `kernels.reconstruct` reads: the `tree`, the `plane` and its `unknowns`.

    `runs` says where a frame holds each stretch of the plane's slopes, by whether it is packed.
    """

    def __init__(self, problem: FriedProblem, factor: ExactFactor, dtype: np.dtype) -> None:
        self._dtype = dtype
        self.lanes = lane_count(dtype)
        self._factor = factor
        self.tree = tree_of(factor.blocks, dtype)
        sensor = problem.sensor
        lanes = self.lanes
        rows, columns = sensor.support.shape
        stride = -(-(columns + 1) // lanes) * lanes
        origin = stride + lanes
        # An odd number of cache lines, or the planes of a batch would evict each other.
        size = (
            2 * lanes * ((origin + (rows + 1) * stride) // (2 * lanes) + 1) + 64 // dtype.itemsize
        )
        places = origin + np.arange(rows)[:, None] * stride + np.arange(columns)

        def on_plane(values: NDArray, fill: int = 0) -> NDArray:
            table = np.full(size, fill, values.dtype)
            table[places[: len(values), : values.shape[1]]] = values
            return table

        maps = *problem.weights, sensor.support
        weight_x, weight_y, support = (aligned(on_plane(each), dtype) for each in maps)
        self.plane = CornerPlane(
            blocks=np.unique(places[sensor.support] // lanes * lanes).astype(np.int32),
            weight_x=weight_x,
            weight_y=weight_y,
            support=support,
            origin=origin,
            stride=stride,
            rows=rows,
            columns=columns,
            support_size=int(sensor.support.sum()),
            weighted=int(np.count_nonzero(problem.weights)),
        )
        none = factor.size
        has_own = factor.own < factor.size
        apart = has_own & (factor.piston < none)
        self.unknowns = UnknownsOfPlane(
            loaded=on_plane(np.where(has_own, factor.own, np.int32(none + 1)), none + 1),
            own=on_plane(np.where(has_own, factor.own, factor.piston), none),
            unloaded=np.setdiff1d(np.arange(none), factor.own).astype(np.int32),
            pieces=np.ascontiguousarray(np.c_[factor.own[apart], factor.piston[apart]]),
        )
        cells = places[:-1, :-1][sensor.mask]
        self.runs = {
            packed: _in_vectors(runs_of(cells, sensor.columns(packed)[sensor.mask]), lanes)
            for packed in (False, True)
        }

    def allocate(self, batch: bool) -> ExactArrays:
        lanes = self.lanes
        size = len(self.plane.support)
        unknowns = room_for(self._factor.blocks, lanes)
        return ExactArrays(
            y=zeros_on_huge_pages(
                (HALVES * unknowns, lanes) if batch else (unknowns,), self._dtype
            ),
            planes=zeros_on_huge_pages((size * lanes if batch else size,), self._dtype),
            diagonals=zeros_on_huge_pages((2 * size,), self._dtype),
        )

    def corners(self, slopes: NDArray) -> NDArray:
        """Return the four unknowns of each slope, for `respond`.

        A piece's piston cancels in a slope.
        """
        own = self._factor.own
        is_y, y, x = np.unravel_index(slopes, (2, len(own) - 1, own.shape[1] - 1))
        return np.stack(
            [
                own[y + 1, x + 1],
                own[y + is_y, x + 1 - is_y],
                own[y, x],
                own[y + 1 - is_y, x + is_y],
            ],
            1,
        )


def _in_vectors(runs: NDArray, lanes: int) -> NDArray:
    """Cut runs (place, column, length) so that none is longer than a vector."""
    pieces = -(-runs[:, 2] // lanes)
    offsets = lanes * (np.arange(pieces.sum()) - np.repeat(pieces.cumsum() - pieces, pieces))
    place, column, length = np.repeat(runs, pieces, axis=0).T
    cut = place + offsets, column + offsets, np.minimum(length - offsets, lanes)
    return np.column_stack(cut).astype(np.int32)
