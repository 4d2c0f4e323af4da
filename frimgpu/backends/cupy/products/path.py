"""The launches of a chain of products, from the caller's slopes to the caller's phase."""

import math
from collections.abc import Callable
from functools import partial

import cupy
import numpy as np

from frimgpu.backends.cupy import blas
from frimgpu.backends.cupy.blas import Strided
from frimgpu.backends.cupy.launch import Struct
from frimgpu.backends.cupy.products.layout import Group
from frimgpu.backends.cupy.products.tables import ProductTables, StageTables
from frimgpu.backends.cupy.sources import FRAMES_A_BLOCK, SOURCES, TILE
from frimgpu.backends.cupy.workspace import BatchWorkspace, IterationRange
from frimgpu.common.arrays import Array
from frimgpu.model.tomography.weights import MODES

_SUMS = 3  # for each tile, as kernels/products/products.cuh lists them


class ProductPath(BatchWorkspace):
    """The buffers for up to `frames` frames.

    A batch is `load_frames`, cuBLAS's products with `regroup_results` between the stages, and then
    `measure_frames` and `store_frames`. One frame has one `multiply_frame` for each stage instead.
    """

    READS_IN_PLACE = True
    tables: ProductTables

    def __init__(self, tables: ProductTables, frames: int) -> None:
        super().__init__(tables, frames)
        dtype = self.kernels.dtype
        layout = tables.layout
        sensors = len(tables.sensors)
        # The padding among the operands is never written, and stays zero.
        self._operands = cupy.zeros((frames, layout.operand_width * tables.number_bytes), np.uint8)
        self._results = cupy.empty((frames, layout.result_width), dtype)
        self.slope_squares = cupy.empty((frames, tables.first_tiles[-1]), dtype)
        self.sums = cupy.empty((frames, _SUMS, tables.row_tiles), dtype)
        self._buffers = self.kernels.struct(
            "Buffers",
            limits=tables.limits,
            operands=self._operands,
            results=self._results,
            amounts=cupy.empty((frames, sensors, MODES), dtype),
            slope_squares=self.slope_squares,
            sums=self.sums,
            operand_width=layout.operand_width,
            result_width=layout.result_width,
            sensors=sensors,
            slope_tiles=tables.first_tiles[-1],
            row_tiles=tables.row_tiles,
            is_half=tables.precision == "float16",
        )
        self._stages_of_one_frame = [
            self.kernels.prepared(
                "multiply_frame",
                len(stage.tasks),
                *(self._buffers, stage.tasks.view(np.uint8), tables.matrices),
                *(tables.result_of_operand if number else None, stage.unscale),
            )
            for number, stage in enumerate(tables.stages)
        ]
        cupy.cuda.get_current_stream().synchronize()  # it may run on other streams

    def run(self, run: IterationRange, source: list[Array], output: Struct) -> None:
        self.enqueue(source, output)

    def enqueue(self, slopes: list[Array], output: Struct, verdict: Array = None) -> None:
        """Solve each sensor's device frames. `verdict` is pinned memory for one frame's χ².

        Only slopes of another type, or with gaps between their numbers, are copied first.
        """
        tables = self.tables
        frames = len(slopes[0])
        slopes = [cupy.ascontiguousarray(each, self.kernels.dtype) for each in slopes]
        sizes = [math.prod(each.shape[1:]) for each in slopes]
        loading, of_cells = tables.for_shapes(tuple(each.shape[1:] for each in slopes))
        launch: Callable[..., None] = partial(self._launch, frames)

        for first in range(0, len(slopes), SOURCES):
            end = min(first + SOURCES, len(slopes))
            tiles = tables.first_tiles[end] - tables.first_tiles[first]
            sources = self.kernels.struct(
                "Sources",
                slopes=slopes[first:end],
                frame_size=sizes[first:end],
                first_sensor=first,
                first_tile=tables.first_tiles[first],
                tiles=tiles,
                frames=frames,
            )
            launch("load_frames", tiles, sources, loading, self._buffers)

        for stage, of_one_frame in zip(tables.stages, self._stages_of_one_frame, strict=True):
            if frames == 1:
                of_one_frame()
                continue
            count = len(stage.columns)
            tiles = -(-count // TILE)
            regrouping = self._buffers, stage.columns, stage.sources, count, tiles, frames
            launch("regroup_results", tiles, *regrouping)
            for group in stage.groups:
                self._multiply(stage, group, frames)

        fried = self.kernels.struct(
            "FriedMisfit",
            slopes=None if of_cells is None else slopes[0],
            places=of_cells,
            weights=tables.fried_weights,
            frame_size=sizes[0],
            corners_a_row=tables.phase_shape[-1],
        )
        launch("measure_frames", tables.row_tiles, self._buffers, tables.storing, fried, frames)
        storing = self._buffers, tables.storing, output, verdict, frames
        launch("store_frames", tables.phase_tiles, *storing)

    def _launch(self, frames: int, name: str, tiles: int, *arguments: object) -> None:
        self.kernels.launch(name, tiles * -(-frames // FRAMES_A_BLOCK), *arguments)

    def _multiply(self, stage: StageTables, group: Group, frames: int) -> None:
        tables = self.tables
        size = tables.number_bytes
        operands = self._operands.data.ptr + group.first_operand * size
        matrices = tables.matrices.data.ptr + group.first_number * size
        results = self._results.data.ptr + group.first_result * self._results.itemsize
        blas.multiply(
            Strided(operands, tables.layout.operand_width, group.stride),
            Strided(matrices, group.width, group.rows * group.width, is_transposed=True),
            Strided(results, tables.layout.result_width, group.rows),
            (frames, group.width, group.rows),
            tables.precision,
            count=len(group.blocks),
            factor=stage.unscale,
        )
