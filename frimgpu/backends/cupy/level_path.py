"""The level-by-level path, for grids of any size.

The coarse levels of K share one launch, in which a block takes a frame. Each finer level is a
launch of its own, over all points of all frames.
"""

from typing import NamedTuple

import cupy

from frimgpu.backends.cupy import fried
from frimgpu.backends.cupy.launch import Struct
from frimgpu.backends.cupy.sources import COARSE_SIDE, COARSE_THREADS, THREADS, TILE
from frimgpu.backends.cupy.stepwise import StepwiseWorkspace
from frimgpu.backends.cupy.tables import GridTables
from frimgpu.backends.cupy.workspace import GridWorkspace
from frimgpu.common.compiling import compiling
from frimgpu.operators.fractal import Fractal

FULL_GRID = -1
PARTIAL_ROWS = 4


class _LevelLaunch(NamedTuple):
    """The arguments of refine_level and gather_level."""

    number: int
    coarse_at: int
    fine_at: int
    tiles: int
    first_slot: int


def tiles_for(points: int, tile: int = TILE) -> int:
    return -(-points // tile)


def plan_levels(fractal: Fractal) -> tuple[int, list[_LevelLaunch], int]:
    """Return the count of levels in the coarse launch, the others, and the inner grids' size."""
    sides = [(fractal.root_cells << k) + 1 for k in range(len(fractal.levels) + 1)]
    coarse = sum(side <= COARSE_SIDE for side in sides[1:])
    levels = []
    offset = 0
    slot = 1
    for number in range(coarse, len(fractal.levels)):
        points = sides[number] ** 2
        fine_at = offset + points if number + 1 < len(fractal.levels) else FULL_GRID
        levels.append(_LevelLaunch(number, offset, fine_at, tiles_for(points, THREADS), slot))
        offset = offset + points
        slot = slot + levels[-1].tiles
    return coarse, levels, offset


class LevelPath(GridWorkspace, StepwiseWorkspace):
    """The buffers and launches of the level path, with generators as the unknowns.

    An iteration is `expand` (p ← z + β p, w ← K p), the sensor (`gradient` ← Sᵀ W S w), and
    `contract` (Kᵀ, and the step in x and z). Each leaves partial sums, from which a small launch
    finds α or β.
    """

    DIRECTION_COPIES = 2

    def __init__(self, tables: GridTables, frames: int) -> None:
        super().__init__(tables, frames)
        self.tiles = tiles_for(tables.points)
        self._square_tiles = tiles_for(((tables.problem.fractal.side + 1) // 2) ** 2, THREADS)
        inner_size, self.vector_slots = self._plan()
        slots = max(self.tiles, self._square_tiles, self.vector_slots)
        dtype = self.kernels.dtype
        self.w = self.grids()
        self.gradient = self.grids()
        self._data = self.grids(2)
        self._weights = self.grids(2)
        self.scratch = self.kernels.struct(
            "Scratch",
            w=self.w,
            gradient=self.gradient,
            inner=cupy.empty((frames, inner_size), dtype),
            data=self._data,
            weights=self._weights,
            partials=cupy.empty((frames, PARTIAL_ROWS, slots), dtype),
            inner_size=inner_size,
            slots=slots,
        )

    def expand(self, stepping: bool) -> None:
        """Compute w = K p after setting p to z + β p, or w = K x if this is not a step."""
        self._launch(
            "refine_coarse", 1, self._coarse, self._coarse_at, stepping, threads=COARSE_THREADS
        )
        for level in self._levels:
            self._launch("refine_level", level.tiles, *level, stepping)

    def contract(self, stepping: bool) -> None:
        """Apply Kᵀ to `gradient`, and update x and z with it."""
        for level in reversed(self._levels):
            self._launch("gather_level", level.tiles, *level, stepping)
        self._launch(
            "gather_coarse", 1, self._coarse, self._coarse_at, stepping, threads=COARSE_THREADS
        )

    def _plan(self) -> tuple[int, int]:
        """Return the size of a frame's Scratch::inner, and the count of slots for a sweep's sum."""
        self._coarse, self._levels, inner_size = plan_levels(self.tables.problem.fractal)
        self._coarse_at = 0 if self._levels else FULL_GRID
        return inner_size, 1 + sum(level.tiles for level in self._levels)

    def _start(self, source: Struct, warm: bool) -> None:
        side = self.tables.problem.fractal.side
        self._launch("load_slopes", self.tiles, source, self.tiles, warm)
        if warm or self.tables.problem.space == "phase":
            self.expand(stepping=False)
        # The directions are not in use yet, so they lend their room.
        with compiling:  # CuPy compiles these as it first enqueues them
            fried.weighted_misfit(self.w, self._data, self._weights, side, self.p)
            fried.transpose(self.p, side, self.gradient)
        self.contract(stepping=False)
        self._launch("begin_solve", 1, self.tiles, self.vector_slots)

    def _steps(self, count: int, may_stop: bool) -> None:
        for _ in range(count):
            self.expand(stepping=True)
            self._launch("apply_sensor", self._square_tiles, self._square_tiles)
            self._launch("step_length", 1, self._square_tiles, self.vector_slots)
            self.contract(stepping=True)
            self._launch("end_step", 1, self.vector_slots, may_stop)

    def _finish(self, output: Struct, fixed: int) -> None:
        self.expand(stepping=False)
        self._launch("measure_fit", self.tiles, self.tiles)
        self._launch("report_frames", 1, output, self.tiles, fixed)
        self._launch("store_phase", self.tiles, output, self.tiles)

    def _launch(
        self, name: str, blocks_a_frame: int, *arguments: object, threads: int = THREADS
    ) -> None:
        self.kernels.launch(
            name,
            self.frames * blocks_a_frame,
            self.batch,
            self.scratch,
            *arguments,
            threads=threads,
        )


class PhasePath(LevelPath):
    """The level path for the phase as the unknowns."""

    def expand(self, stepping: bool) -> None:
        self._launch("take_direction", self.tiles, self.tiles, stepping)
        self._launch("whiten", self.tiles, self._inverse, self.tiles, stepping)

    def contract(self, stepping: bool) -> None:
        self._launch("descend_phase", self.tiles, self._inverse_transpose, self.tiles, stepping)

    def _plan(self) -> tuple[int, int]:
        self._inverse, self._inverse_transpose = self.tables.inverse
        return self.tables.points, self.tiles
