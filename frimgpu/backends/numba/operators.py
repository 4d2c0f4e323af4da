"""K, its relatives, the Fried sensor and A on their own, for arrays with the frames first."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba import pcg, phase_space, work
from frimgpu.backends.numba.compile import entry, variant
from frimgpu.backends.numba.generator_space import GeneratorSystem
from frimgpu.backends.numba.layout import Layout
from frimgpu.backends.numba.simd import aligned_zeros, lane_count
from frimgpu.backends.numba.tables import NumbaTables
from frimgpu.common.pool import BufferPool
from frimgpu.model.problem import FriedProblem
from frimgpu.operators.fractal import Fractal
from frimgpu.solvers.equations import Operator


def kernel_for(dtype: np.dtype) -> Any:
    """Return the variant of `pcg.apply_fractal` for that precision."""
    return variant(pcg.apply_fractal, dtype)


def fractal_operator(fractal: Fractal, transposed: bool, dtype: np.dtype) -> Operator:
    """Return a function that applies K or Kᵀ, by the solver's own sweeps."""
    everywhere = np.ones((fractal.side, fractal.side), bool)
    layout = Layout(fractal, everywhere, lane_count(dtype), dtype)
    system = GeneratorSystem(layout.fractal_tables, aligned_zeros((layout.vector_size,), dtype))
    places = layout.finest.places()
    generators = layout.generators
    pool = BufferPool(lambda: work.allocate(layout, layout.vector_size))
    kernel = kernel_for(dtype)

    def apply(grids: NDArray) -> NDArray:
        results = np.empty(grids.shape, dtype)
        arrays = pool.borrow()
        for grid, result in zip(grids, results, strict=True):
            if transposed:
                arrays.z[places] = grid
                arrays.r[:] = 0
            else:
                arrays.x[generators] = grid
            kernel(system, arrays, transposed)
            result[...] = arrays.r[generators] if transposed else arrays.w[places]
            if not np.isfinite(result).all():  # what is left in the padding would spread
                arrays = work.allocate(layout, layout.vector_size)
        pool.give_back(arrays)
        return results

    return apply


def inverse_operator(fractal: Fractal, transposed: bool, dtype: np.dtype) -> Operator:
    """Return a function that applies K⁻¹ or K⁻ᵀ as a sparse matrix."""
    from frimgpu.model.matrices import inverse_fractal_matrix

    matrix = inverse_fractal_matrix(fractal)
    lanes = lane_count(dtype)
    rows = phase_space.rows_of(matrix.T if transposed else matrix, dtype)

    def apply(grids: NDArray) -> NDArray:
        vector, product = aligned_zeros((2, fractal.side**2, lanes), dtype)
        flat = grids.reshape(len(grids), fractal.side**2)
        results = np.empty(flat.shape, dtype)
        for first in range(0, len(flat), lanes):
            group = flat[first : first + lanes]
            vector[:, : len(group)] = group.T
            phase_space.multiply(rows, vector, product)
            results[first : first + lanes] = product[:, : len(group)].T
        return results.reshape(grids.shape)

    return apply


def normal_operator(problem: FriedProblem, dtype: np.dtype) -> Operator:
    """Return a function that applies A to generators. A is the identity at inactive points."""
    tables = NumbaTables(problem, np.zeros(problem.active.shape), dtype, frames_in_lanes=False)
    arrays = tables.allocate()
    slots = tables.slots.astype(np.intp)

    def apply(grids: NDArray) -> NDArray:
        results = grids.astype(dtype)
        for flat in results.reshape(len(grids), -1):
            arrays.p[slots] = flat[tables.points]
            pcg.apply_normal(tables.system, tables.sensor, arrays)
            flat[tables.points] = arrays.r[slots]
        return results

    return apply


def fried(w: NDArray) -> NDArray:
    """Apply S to a phase (frames, ny + 1, nx + 1), and return slopes (frames, 2, ny, nx)."""
    slopes = np.empty((len(w), 2, w.shape[1] - 1, w.shape[2] - 1), w.dtype)
    _fried(np.ascontiguousarray(w), slopes)
    return slopes


def fried_transpose(slopes: NDArray) -> NDArray:
    """Apply Sᵀ to slopes (frames, 2, ny, nx), and return a phase (frames, ny + 1, nx + 1)."""
    w = np.zeros((len(slopes), slopes.shape[2] + 1, slopes.shape[3] + 1), slopes.dtype)
    _add_fried_transpose(np.ascontiguousarray(slopes), w)
    return w


@entry
def _fried(w: NDArray, slopes: NDArray) -> None:
    for f in range(len(slopes)):
        for y in range(slopes.shape[2]):
            for x in range(slopes.shape[3]):
                rising = w[f, y + 1, x + 1] - w[f, y, x]
                falling = w[f, y, x + 1] - w[f, y + 1, x]
                slopes[f, 0, y, x] = (rising + falling) / 2
                slopes[f, 1, y, x] = (rising - falling) / 2


@entry
def _add_fried_transpose(slopes: NDArray, w: NDArray) -> None:
    for f in range(len(slopes)):
        for y in range(slopes.shape[2]):
            for x in range(slopes.shape[3]):
                rising = (slopes[f, 0, y, x] + slopes[f, 1, y, x]) / 2
                falling = (slopes[f, 0, y, x] - slopes[f, 1, y, x]) / 2
                w[f, y + 1, x + 1] += rising
                w[f, y, x] -= rising
                w[f, y, x + 1] += falling
                w[f, y + 1, x] -= falling
