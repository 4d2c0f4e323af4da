"""Builds S, K⁻¹ and the normal equations as sparse matrices over the row-major grid."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.model.problem import SensorProblem
from frimgpu.operators.fractal import Fractal


def sensor_matrix_on_grid(problem: SensorProblem) -> sparse.csr_array:
    """Return S, of shape (measurements, side²)."""
    own = problem.sensor.matrix()
    side = problem.fractal.side
    places = np.arange(side**2).reshape(side, side)[problem.window].ravel()
    return sparse.csr_array((own.data, places[own.indices], own.indptr), (own.shape[0], side**2))


def inverse_fractal_matrix(fractal: Fractal) -> sparse.csr_array:
    """Return K⁻¹, (side², side²). Each generator is a point's phase less its interpolation."""
    index = np.arange(fractal.side**2, dtype=np.int32).reshape(fractal.side, -1)
    root = index[:: fractal.root_step, :: fractal.root_step].ravel()
    entries = [(np.repeat(root, root.size), np.tile(root, root.size), fractal.root_inverse.ravel())]

    def add(points: NDArray, own: float, *neighbours: tuple[NDArray, float]) -> None:
        for others, weight in ((points, -1.0), *neighbours):
            entries.append((points.ravel(), others.ravel(), np.full(points.size, -weight / own)))

    for step, (square, triangle, diamond) in fractal.steps():
        level = index[::step, ::step]
        corners = level[:-1:2, :-1:2], level[:-1:2, 2::2], level[2::2, :-1:2], level[2::2, 2::2]
        add(level[1::2, 1::2], square.own, *((corner, square.along) for corner in corners))
        for view in (level, level.T):
            edges = view[::2, 1::2]
            ends = view[::2, ::2]
            centres = view[1::2, 1::2]
            for rows, stencil, beside in (
                (slice(1, -1), diamond, [centres[:-1], centres[1:]]),
                (slice(0, 1), triangle, [centres[:1]]),
                (slice(-1, None), triangle, [centres[-1:]]),
            ):
                along = [(ends[rows, :-1], stencil.along), (ends[rows, 1:], stencil.along)]
                add(edges[rows], stencil.own, *along, *((c, stencil.across) for c in beside))

    row, column, value = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sparse.csr_array((value, (row, column)), (index.size, index.size))


def normal_matrix(problem: SensorProblem, points: NDArray | None = None) -> sparse.csc_array:
    """Return Sᵀ W S + K⁻ᵀ K⁻¹, over the whole grid or over the flat indices `points`.

    Leaving out points is exact when they are the inactive ones: nothing else depends on them.
    """
    sensor = sensor_matrix_on_grid(problem)
    inverse = inverse_fractal_matrix(problem.fractal)
    if points is not None:
        sensor = sensor[:, points]
        inverse = inverse[points][:, points]
    weights = sparse.diags_array(problem.sensor.pack(problem.weights))
    return sparse.csc_array(sensor.T @ weights @ sensor + inverse.T @ inverse)


def factorise(matrix: sparse.csc_array) -> Any:
    """Factor a positive definite matrix by SuperLU, in minimum-degree order with no pivoting."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
