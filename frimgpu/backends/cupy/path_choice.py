"""Chooses between the level-by-level and the fused path, by the device's limits alone."""

import numpy as np

from frimgpu.backends.cupy import device
from frimgpu.backends.cupy.fused_layout import FusedLayout
from frimgpu.backends.cupy.fused_path import FusedPath, FusedTables
from frimgpu.backends.cupy.level_path import LevelPath, PhasePath
from frimgpu.backends.cupy.tables import GridTables
from frimgpu.backends.cupy.workspace import Workspace
from frimgpu.common.errors import BackendError
from frimgpu.model.problem import FriedProblem


def iterative_path(
    problem: FriedProblem, dtype: np.dtype, gpu: int, path: str
) -> tuple[type[GridTables], type[Workspace]]:
    """Choose the fused path wherever it can run, unless `path` is "levels"."""
    if problem.space == "phase":
        if path == "fused":
            raise BackendError('the fused path solves for generators only; use path="levels"')
        return GridTables, PhasePath
    fractal = problem.fractal
    limit = device.shared_limit(gpu)
    if not grid_fits(fractal.side, dtype, gpu):
        if path == "fused":
            raise BackendError(
                f"the fused path needs over {fractal.side**2 * dtype.itemsize} bytes of shared "
                f"memory for {fractal.side} x {fractal.side} points in {dtype}, and GPU {gpu} "
                f'allows {limit}; use path="levels" or "auto"'
            )
    elif path != "levels" and fractal.levels:
        layout = FusedLayout.of(fractal.root_cells, len(fractal.levels), dtype)
        if layout.shared_bytes(dtype) <= limit:
            return FusedTables, FusedPath
    return GridTables, LevelPath


def grid_fits(side: int, dtype: np.dtype, gpu: int) -> bool:
    """Tell whether a grid fits in a block's shared memory, as path="fused" requires."""
    return side**2 * dtype.itemsize <= device.shared_limit(gpu)
