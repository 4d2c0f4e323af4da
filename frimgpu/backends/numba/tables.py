"""A problem laid out for the kernels, in one arrangement of the lanes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba import work
from frimgpu.backends.numba.fried import SensorPlanes
from frimgpu.backends.numba.generator_space import GeneratorSystem
from frimgpu.backends.numba.layout import Layout
from frimgpu.backends.numba.phase_space import PhaseSystem, rows_of
from frimgpu.backends.numba.simd import aligned, lane_count
from frimgpu.backends.numba.transfer import runs_of
from frimgpu.common.pool import BufferPool
from frimgpu.model.problem import FriedProblem


class NumbaTables:
    """This builds all that `pcg.solve` reads: the `system`, the `sensor` and the `runs` of slopes.

    With `frames_in_lanes` a SIMD vector holds one point of several `frames`, and otherwise several
    points of one. `points` (flat grid indices) and `slots` (indices in a vector) pair up the
    unknowns.
    """

    def __init__(
        self, problem: FriedProblem, diagonal: NDArray, dtype: np.dtype, frames_in_lanes: bool
    ) -> None:
        self.problem = problem
        self.dtype = dtype
        self.frames = lane_count(dtype) if frames_in_lanes else 1
        span = lane_count(dtype) // self.frames
        self.layout = Layout(problem.fractal, problem.active, span, dtype)
        self.system: Any
        self.slots: NDArray
        if problem.space == "generator":
            self.points = np.flatnonzero(problem.active)
            self.slots = self.layout.generators.ravel()[self.points]
            self.unknowns = self.layout.vector_size
            self.system = GeneratorSystem(self.layout.fractal_tables, self.vector_table(diagonal))
        else:
            self.system = self._phase_system(diagonal)
        self.sensor = self.sensor_tables(problem.weights)
        mask = problem.sensor.mask
        self.columns = {packed: problem.sensor.columns(packed)[mask] for packed in (False, True)}
        self.runs = {packed: runs_of(self.sensor.cells, at) for packed, at in self.columns.items()}
        self.workspace = BufferPool(self.allocate)

    def allocate(self) -> work.WorkArrays:
        return work.allocate(self.layout, self.unknowns, self.problem.space == "phase")

    def vector_table(self, grid: NDArray) -> NDArray:
        """Lay (side, side) values out in the order of the unknowns."""
        table = np.zeros(self.unknowns)
        table[self.slots] = grid.ravel()[self.points]
        return aligned(table, self.dtype)

    def set_unknowns(self, vector: NDArray, grids: NDArray) -> None:
        """Fill `vector` from grids of shape (frames, side, side)."""
        vector[...] = 0
        values = grids.reshape(len(grids), -1)[:, self.points]
        vector.reshape(len(vector), -1)[self.slots, : len(grids)] = values.T

    def unknowns_of(self, vector: NDArray) -> NDArray:
        """Return the first frame's unknowns, as (side, side)."""
        grid = np.zeros(self.problem.active.shape)
        grid.flat[self.points] = vector.reshape(len(vector), -1)[self.slots, 0]
        return grid

    def sensor_tables(self, weights: NDArray) -> SensorPlanes:
        problem = self.problem
        layout = self.layout
        support = problem.on_grid(problem.sensor.support)
        places = layout.finest.places()
        return SensorPlanes(
            blocks=layout.finest_blocks(support),
            weight_x=layout.plane_table(problem.on_grid(weights[0])),
            weight_y=layout.plane_table(problem.on_grid(weights[1])),
            support=layout.plane_table(support),
            cells=places[problem.on_grid(problem.sensor.mask)],
            stride=layout.finest.stride,
            corner=int(places[problem.origin]),
            support_size=int(support.sum()),
            weighted=int(np.count_nonzero(weights)),
            isotropic=np.array_equal(weights[0], weights[1]),
        )

    def _phase_system(self, diagonal: NDArray) -> PhaseSystem:
        from frimgpu.model.matrices import inverse_fractal_matrix

        self.unknowns = diagonal.size
        self.points = self.slots = np.arange(self.unknowns)
        inverse = inverse_fractal_matrix(self.problem.fractal)
        return PhaseSystem(
            self.layout.finest.places().ravel(),
            rows_of(inverse, self.dtype),
            rows_of(inverse.T, self.dtype),
            aligned(diagonal.ravel(), self.dtype),
        )
