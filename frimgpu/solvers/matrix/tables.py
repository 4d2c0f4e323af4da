"""The matrix of each kind of problem.

Its rows give the phase. One sensor's χ² follows from that, exactly. That of several stars would
need the layers, so their matrix has some more rows, the probes, which sample the misfit at random.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.model.problem import FriedProblem
from frimgpu.solvers.matrix.rows import RowBuilder
from frimgpu.solvers.protocol import Job, Measurements, Solver
from frimgpu.solvers.stopping import Stop

_NUMBERS_AT_A_TIME = 1 << 22


def fill_for_stars(rows: NDArray, builder: RowBuilder) -> None:
    for stretch, values in builder.blocks():
        rows[stretch] = values
    rows[builder.count :] = builder.probes(len(rows) - builder.count)


def fill_for_one_sensor(
    rows: NDArray,
    problem: FriedProblem,
    exact: Solver,
    stop: Stop,
    progress: Callable[[float], object],
) -> None:
    """The `exact` solver is so quick that each column is simply its answer to one unit slope."""
    slopes = rows.shape[1]
    size = max(1, _NUMBERS_AT_A_TIME // slopes)
    for first in range(0, slopes, size):
        units = np.eye(min(size, slopes - first), slopes, first)
        solution = exact.solve(Job((Measurements(units),), (1,), stop, until_converged=True))
        rows[:, first : first + size] = solution.phase[0][:, problem.sensor.support].T
        progress(len(units) / slopes)


def misfit_matrix(problem: FriedProblem) -> sparse.csr_array:
    """M, such that χ² is |M x|² for x with a frame's slopes and then its phase on the support."""
    sensor = problem.sensor
    weights = sensor.pack(problem.weights)
    of_phase = sensor.matrix()[:, np.flatnonzero(sensor.support)]
    scale = sparse.diags_array(np.sqrt(weights / max(1, np.count_nonzero(weights))))
    return sparse.csr_array(scale @ sparse.hstack([sparse.eye_array(len(weights)), -of_phase]))
