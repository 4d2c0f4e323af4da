"""A chain of products on the device, with the tables that take frames into it and out of it."""

import math
from typing import Any, NamedTuple

import cupy
import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy import blas
from frimgpu.backends.cupy.launch import Struct, upload
from frimgpu.backends.cupy.products.layout import ChainLayout, Group
from frimgpu.backends.cupy.sources import THREADS, TILE
from frimgpu.backends.cupy.tables import BatchTables
from frimgpu.common.arrays import Array, on_device
from frimgpu.common.once import once_in
from frimgpu.model.problem import Problem, SensorProblem, is_fried
from frimgpu.model.sensors.base import FrameShapes, packed_places, views_by_sensor
from frimgpu.model.tomography.parts import TiltStar
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.model.tomography.weights import MODES
from frimgpu.solvers.chain import Chain

_WARP = 32
_LARGEST_ENTRY = 2.0**14  # float16 ends at 65504, and the smallest entries should keep their bits
_NO_COLUMN, _MUST_BE_MISSING = -1, -2


class StoredReconstructor(NamedTuple):
    """A `chain` from the packed slopes to each target's phase on the support, and then any misfits.

    It serves the frames that lack just the slopes at the indices `dead`. `whole` is the chain that
    it approximates, or the same one.
    """

    problem: Problem
    dead: NDArray
    chain: Chain
    whole: Chain


class StageTables(NamedTuple):
    """A batch runs a stage's `groups` by cuBLAS, and one frame runs its `tasks` by one kernel."""

    groups: list[Group]
    unscale: float  # undoes the factor on its matrices
    columns: Array  # of the operands that it takes from earlier results
    sources: Array  # their places among the results
    tasks: Array


class _SensorModes(NamedTuple):
    """One sensor's `weights` (slopes,), and the `modes` (MODES, slopes) that are taken out."""

    weights: NDArray
    modes: NDArray
    is_ignored: NDArray  # boolean (MODES,): the reconstructor has no response to that mode

    def fit(self) -> tuple[NDArray, NDArray]:
        """Return a sample of the slopes, and the matrix (MODES, sample) that fits modes to it."""
        sample = _sample_of(self.weights)
        return sample, np.linalg.pinv(self.modes[:, sample].T, 1e-3)


class ProductTables(BatchTables):
    """The tables of `kernels/products/`. The matrices are float16 if `is_half`, or else `dtype`."""

    def __init__(self, stored: StoredReconstructor, dtype: np.dtype, is_half: bool) -> None:
        super().__init__(dtype)
        problem = self.problem = stored.problem
        self.sensors = problem.sensors
        self.phase_shape = problem.phase_shape
        self.precision = "float16" if is_half else dtype.name
        self.number_bytes = np.dtype(self.precision).itemsize
        layout = self.layout = ChainLayout(stored.chain)
        self.points = max(layout.operand_width, layout.result_width)
        self.frame_bytes = (
            layout.operand_width * self.number_bytes + layout.result_width * dtype.itemsize
        )
        self.limits = upload(np.array([1, 0, np.inf, np.inf]), dtype)
        self.matrices = cupy.zeros(layout.numbers * self.number_bytes, np.uint8)
        self.result_of_operand = upload(layout.result_of_operand, np.int32)
        self.stages = [self._stage(n, groups) for n, groups in enumerate(layout.groups)]

        self._starts = np.cumsum([0] + [sensor.count for sensor in self.sensors])
        self._dead = stored.dead
        self._modes = _modes_of(problem, stored.dead)
        self._prepare_loading()
        self._prepare_storing(stored)
        self._by_shapes: dict[FrameShapes, tuple[Struct, Array]] = {}

    def source(self, slopes: Array, factors: Array, frame_shapes: FrameShapes, frames: int) -> Any:
        return views_by_sensor(slopes, frame_shapes, frames)

    def for_shapes(self, shapes: FrameShapes) -> tuple[Struct, Array]:
        """Return the kernels' Loading for frames of these shapes, and FriedMisfit's places."""
        return once_in(self._by_shapes, shapes, lambda: self._places_for(shapes))

    def _stage(self, number: int, groups: list[Group]) -> StageTables:
        matrices = [block.matrix for group in groups for block in group.blocks if block.matrix.size]
        largest = max((max(float(m.max()), -float(m.min())) for m in matrices), default=0.0)
        scale = 1.0
        if self.precision == "float16" and largest > 0:
            scale = 2.0 ** math.floor(math.log2(_LARGEST_ENTRY / largest))
        tasks = []
        for group in groups:
            for n, (block, split) in enumerate(zip(group.blocks, group.splits, strict=True)):
                first = group.first_number + n * group.rows * group.width
                self._place(block.matrix, first, group, split, scale)
                rows = np.arange(0, len(block.matrix), THREADS // _WARP)
                task = (  # as RowTask
                    (first + rows * group.width) * self.number_bytes // 16,
                    group.width,
                    np.minimum(THREADS // _WARP, len(block.matrix) - rows),
                    group.first_operand + n * group.stride,
                    group.first_result + n * group.rows + rows,
                )
                tasks.append(np.column_stack(np.broadcast_arrays(*task)))
        sources = self.layout.result_of_operand
        columns = np.flatnonzero((self.layout.stage_of_operand == number) & (sources >= 0))
        tables = (upload(each, np.int32) for each in (columns, sources[columns], np.vstack(tasks)))
        return StageTables(groups, 1 / scale, *tables)

    def _place(self, matrix: Array, first: int, group: Group, split: int, scale: float) -> None:
        dtype = self.kernels.dtype
        there = (
            cupy.ascontiguousarray(matrix, dtype) if on_device(matrix) else upload(matrix, dtype)
        )
        self.kernels.launch(
            "place_matrix",
            len(matrix),
            *(there, matrix.shape[1], split, group.second_part - split, scale),
            *(self.matrices[first * self.number_bytes :], group.width, self.precision == "float16"),
        )

    def _prepare_loading(self) -> None:
        """List each sensor's slopes in the order of the operands, and pad them to whole tiles."""
        values = self.layout.value_of_operand
        column_of_slope = np.full(self._starts[-1], _NO_COLUMN)
        columns = np.flatnonzero((values >= 0) & (values < self._starts[-1]))
        column_of_slope[values[columns]] = columns
        column_of_slope[self._dead] = _MUST_BE_MISSING

        self._items, self._samples = [], []
        parts: dict[str, list[NDArray]] = {"columns": [], "modes": [], "sample_weights": []}
        for start, of_sensor in zip(self._starts, self._modes, strict=False):
            weights, modes, _ = of_sensor
            own = column_of_slope[start : start + len(weights)]
            items = np.flatnonzero((weights > 0) | (own == _MUST_BE_MISSING))
            items = items[np.argsort(own[items], kind="stable")]
            items = np.r_[items, np.full(-len(items) % TILE if len(items) else TILE, -1)]
            sample, fit = of_sensor.fit()
            self._items.append(items)
            self._samples.append(sample)
            parts["columns"].append(np.where(items >= 0, own[items], _NO_COLUMN))
            by_tile = (modes[:, items] * (items >= 0)).reshape(MODES, -1, TILE)
            parts["modes"].append(by_tile.swapaxes(0, 1))
            parts["sample_weights"].append(fit)

        tiles = [len(items) // TILE for items in self._items]
        self.first_tiles: list[int] = np.cumsum([0, *tiles]).tolist()
        self._loading = {
            name: upload(
                np.concatenate(each), np.int32 if name == "columns" else self.kernels.dtype
            )
            for name, each in parts.items()
        }
        self._loading["sensor_of_tile"] = upload(np.arange(len(tiles)).repeat(tiles), np.int32)

    def _prepare_storing(self, stored: StoredReconstructor) -> None:
        dtype = self.kernels.dtype
        support = self.sensors[0].support
        targets = math.prod(self.phase_shape[:-2])
        self.tiles_a_target = -(-support.size // TILE)
        self.phase_tiles = targets * self.tiles_a_target
        corners = np.add.outer(
            TILE * self.tiles_a_target * np.arange(targets), np.flatnonzero(support)
        )
        misfits = np.arange(len(stored.chain.outputs) - corners.size)
        rows = np.r_[corners.ravel(), TILE * self.phase_tiles + misfits]
        self.row_tiles = self.phase_tiles + -(-len(misfits) // TILE)
        sources = np.full(TILE * self.row_tiles, -1)
        sources[rows] = self.layout.result_of_value[stored.chain.outputs]

        modes = np.zeros((len(self.sensors) * MODES, self._starts[-1]))
        for n, each in enumerate(self._modes):
            own = slice(*self._starts[n : n + 2])
            modes[n * MODES : (n + 1) * MODES, own] = each.modes * ~each.is_ignored[:, None]
        used = np.flatnonzero(modes.any(axis=1))
        responses = np.zeros((len(used), len(sources)))
        responses[:, rows] = stored.whole.apply(modes[used], blas.product)
        self.storing = self.kernels.struct(
            "Storing",
            sources=upload(sources, np.int32),
            responses=upload(responses, dtype),
            amount_of_mode=upload(used, np.int32),
            modes=len(used),
            targets=targets,
            points=support.size,
            tiles_a_target=self.tiles_a_target,
            support_size=int(support.sum()),
        )

        self.fried_weights = None
        if is_fried(self.problem):
            weights = self.problem.weights / max(1, np.count_nonzero(self.problem.weights))
            self.fried_weights = upload(self._on_corners(np.moveaxis(weights, 0, -1), 0), dtype)

    def _places_for(self, shapes: FrameShapes) -> tuple[Struct, Array]:
        by_sensor = list(map(packed_places, self.sensors, shapes))

        def places(slopes: list[NDArray]) -> Array:
            pairs = zip(by_sensor, slopes, strict=True)
            return upload(np.concatenate([np.where(n >= 0, own[n], -1) for own, n in pairs]), "i4")

        loading = self.kernels.struct(
            "Loading",
            places=places(self._items),
            sample_places=places(self._samples),
            **self._loading,
        )
        of_cells = None
        if self.fried_weights is not None:
            of_cells = upload(self._on_corners(self.sensors[0].positions(shapes[0])[0], -1), "i4")
        cupy.cuda.get_current_stream().synchronize()  # later calls may be on other streams
        return loading, of_cells

    def _on_corners(self, cells: NDArray, fill: float) -> NDArray:
        """Put maps (ny, nx, ...) at each subaperture's first corner, in whole tiles of corners."""
        rows = np.full((TILE * self.row_tiles, *cells.shape[2:]), fill, cells.dtype)
        y, x = np.indices(cells.shape[:2])
        rows[y * (cells.shape[1] + 1) + x] = cells
        return rows


def without_fitted_modes(problem: Problem, dead: NDArray, slopes: NDArray) -> NDArray:
    """Take each sensor's modes out of packed slopes (frames, slopes), as the loading kernel does.

    It fits them to a small sample of the slopes, so it leaves a little of each mode.
    """
    ends = np.cumsum([sensor.count for sensor in problem.sensors])[:-1]
    left = []
    for own, of_sensor in zip(np.hsplit(slopes, ends), _modes_of(problem, dead), strict=True):
        sample, fit = of_sensor.fit()
        left.append(own - own[:, sample] @ fit.T @ of_sensor.modes)
    return np.hstack(left).astype(slopes.dtype)


def _modes_of(problem: Problem, dead: NDArray) -> list[_SensorModes]:
    """List each sensor's tilt and focus modes. A pyramid has none, and dead slopes are left out."""
    found = []
    if isinstance(problem, TomographyProblem):
        for star, weights in zip(problem.geometry.stars, problem.weights, strict=True):
            if isinstance(star, TiltStar):
                found.append(_SensorModes(np.ones(2), np.eye(MODES, 2), np.zeros(MODES, bool)))
            else:
                pack = star.sensor.pack
                own = pack(weights.cells[::2]), pack(weights.modes()), weights.ignored
                found.append(_SensorModes(*own))
    else:
        assert isinstance(problem, SensorProblem)
        sensor = problem.sensor
        tilts = np.eye(MODES, 2).repeat(sensor.count // 2, axis=1) * is_fried(problem)
        packed_weights = sensor.pack(problem.weights)
        found.append(_SensorModes(packed_weights, tilts, np.zeros(MODES, bool)))
    start = 0
    for each in found:
        each.weights[np.isin(start + np.arange(len(each.weights)), dead)] = 0
        each.modes[:, each.weights == 0] = 0
        start += len(each.weights)
    return found


def _sample_of(weights: NDArray) -> NDArray:
    """Spread a warp's worth of slopes over those of fair weight, or give -1 if none has weight."""
    if not weights.any():
        return np.full(_WARP, -1)
    good = np.flatnonzero(weights >= np.median(weights[weights > 0]) / 4)
    return good[(np.arange(_WARP) * 2 + 1) * len(good) // (2 * _WARP)]
