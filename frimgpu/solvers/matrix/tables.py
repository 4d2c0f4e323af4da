"""Fills in the matrix for each kind of problem.

Its rows give the phase. One sensor's χ² follows from that, exactly. That of several stars would
need the layers, so their matrix has some more rows, the probes, which sample the misfit at random.
A pyramid's has one more row for the misfit of each slope, so its χ² is exact.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from frimgpu.common.arrays import Array, namespace, placed_like
from frimgpu.model.problem import FriedProblem, Problem, SensorProblem
from frimgpu.model.sensors.base import packed_places
from frimgpu.solvers.matrix.rows import RowBuilder
from frimgpu.solvers.methods import Method
from frimgpu.solvers.protocol import Job, Measurements, Solver

_NUMBERS_AT_A_TIME = 1 << 22
_COLUMN_TOLERANCE = 1e-6  # a frame sums the errors of all columns


def fill_for_stars(rows: Array, builder: RowBuilder) -> None:
    for stretch, values in builder.blocks():
        rows[stretch] = values
    rows[builder.count :] = builder.probes(len(rows) - builder.count)


def job_for_columns(method: Method, dtype: np.dtype, tolerance: float) -> Job:
    """Return a job, as yet with no frames, that iterates for columns to that tolerance."""
    stop = method.stop(tolerance * _COLUMN_TOLERANCE, dtype)
    return Job((), (method.max_iterations,), stop._replace(energy=np.inf, variance=np.inf), True)


def fill_by_columns(
    matrix: Array,
    problem: Problem,
    solver: Solver,
    job: Job,
    dtype: np.dtype,
    progress: Callable[[float], object],
) -> None:
    """Fill one sensor's matrix: each column is the solver's answer to one unit measurement.

    Rows beyond those of the phase get the misfits. The work stays where the matrix is.
    """
    assert isinstance(problem, SensorProblem)
    xp = namespace(matrix)
    sensor = problem.sensor
    rows, slopes = problem.matrix_shape
    places = placed_like(matrix, packed_places(sensor, sensor.data_shape))
    corners = placed_like(matrix, np.flatnonzero(sensor.support))
    weights = sensor.pack(problem.weights)
    amplitudes = placed_like(matrix, np.sqrt(weights / max(1, np.count_nonzero(weights))))
    size = max(1, _NUMBERS_AT_A_TIME // slopes)
    for first in range(0, slopes, size):
        own = slice(first, min(first + size, slopes))
        count = own.stop - first
        units = xp.zeros((count, *sensor.data_shape), dtype)
        units.reshape(count, -1)[xp.arange(count), places[own]] = 1
        phase = solver.solve(replace(job, measurements=(Measurements(units),))).phase[-1]
        matrix[:rows, own] = phase.reshape(count, -1).take(corners, axis=1).T
        if len(matrix) > rows:  # CUPY_TF32 does not reach products in float64
            misfits = (units - sensor.forward(phase.astype(float))).reshape(count, -1)
            matrix[rows:, own] = (misfits.take(places, axis=1) * amplitudes).T
        progress(count / slopes)


def misfit_matrix(problem: FriedProblem) -> sparse.csr_array:
    """Return M such that χ² = |M x|², where x is a frame's slopes followed by its phase."""
    sensor = problem.sensor
    weights = sensor.pack(problem.weights)
    of_phase = sensor.matrix()[:, np.flatnonzero(sensor.support)]
    scale = sparse.diags_array(np.sqrt(weights / max(1, np.count_nonzero(weights))))
    return sparse.csr_array(scale @ sparse.hstack([sparse.eye_array(len(weights)), -of_phase]))
