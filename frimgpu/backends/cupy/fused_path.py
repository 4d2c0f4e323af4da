"""The fused path: one block a frame and one launch a solve, if the grid fits in shared memory."""

import cupy
import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy.fused_layout import FusedLayout
from frimgpu.backends.cupy.launch import Struct, upload
from frimgpu.backends.cupy.tables import GridTables
from frimgpu.backends.cupy.workspace import GridWorkspace, IterationRange
from frimgpu.model.problem import FriedProblem


class FusedTables(GridTables):
    """`GridTables`, with every grid and vector in the fused kernel's own layout."""

    def __init__(
        self, problem: FriedProblem, diagonal: NDArray, dtype: np.dtype, tunable: bool = False
    ) -> None:
        fractal = problem.fractal
        self.layout = FusedLayout.of(fractal.root_cells, len(fractal.levels), dtype)
        super().__init__(problem, diagonal, dtype, tunable)
        self.members["reference"] -= self.layout.margin
        support = self.problem.on_grid(self.problem.sensor.support)
        self.support_flags = upload(self.layout.support_flags(support), np.uint16)
        self.frame_bytes = (3 * len(self.order) + 2 * self.layout.slots) * dtype.itemsize

    def _order(self) -> NDArray:
        return self.layout.order(super()._order())

    def _laid_out(self, grid: NDArray, fill: float) -> NDArray:
        return self.layout.planes(grid, fill)


class FusedPath(GridWorkspace):
    """The fused kernel's buffers. A range of iterations is one launch, with a block a frame."""

    def __init__(self, tables: FusedTables, frames: int) -> None:
        super().__init__(tables, frames)
        self._layout = tables.layout
        self._frame_weights = cupy.zeros((frames, tables.layout.slots, 2), self.kernels.dtype)
        self._flags = cupy.empty((frames, tables.layout.width**2), np.uint16)
        cupy.cuda.get_current_stream().synchronize()  # it may run on other streams

    def run(self, run: IterationRange, source: Struct, output: Struct) -> None:
        # A graph spares the host the checking and packing of the arguments.
        if run.starting:
            self.replay(self._solve, source, output, run)
        else:
            self._solve(source, output, run)

    def _solve(self, source: Struct, output: Struct, run: IterationRange) -> None:
        self.kernels.launch(
            "solve_fused",
            self.frames,
            self.batch,
            source,
            output,
            self.tables.support_flags,
            self._flags,
            self._frame_weights,
            run.starting,
            run.warm,
            run.iterations,
            run.until_converged,
            run.fixed,
            run.last,
            threads=self._layout.threads,
            shared=self._layout.dynamic_bytes(self.kernels.dtype),
            geometry=self._layout,
        )
