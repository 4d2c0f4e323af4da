"""The exact solver of a sensor that is known by its matrix: a factor of A, as a preconditioner.

One iteration solves a frame that has all its data, and a few more solve one that lacks some.
"""

from typing import Any

import numpy as np

from frimgpu.common.devices import Array, placed_like, to_host
from frimgpu.common.memory import available_bytes, require_room
from frimgpu.common.once import computed_once
from frimgpu.model.problem import SensorProblem
from frimgpu.model.sensors.linear import LinearSensor
from frimgpu.solvers.operators import Operator, Operators
from frimgpu.solvers.preconditioners.base import Preconditioner

_SMALL = 1500  # unknowns; their dense inverse is quicker to apply than a sparse factor
_MOST_DENSE = 7000
_MOST_SPARSE = 300_000
_LONGEST_ROW = 400  # entries; beyond, a factor fills up
_DENSE_COPIES = 4


class Factor(Preconditioner[SensorProblem[LinearSensor]]):
    name = "cholesky"
    quiet_energy = 1e-3
    is_exact = True

    @staticmethod
    def pays(problem: SensorProblem[LinearSensor]) -> bool:
        points = int(problem.active.sum())
        if _is_local(problem.sensor):
            return points <= _MOST_SPARSE
        numbers = points * (_DENSE_COPIES * points + problem.sensor.count)
        return points <= _MOST_DENSE and 2 * 8 * numbers < available_bytes()

    def operator(self, operators: Operators, dtype: np.dtype) -> Operator:
        points = operators.array(np.flatnonzero(self._problem.active), np.intp)
        is_dense = len(points) <= (_MOST_DENSE if operators.on_device else _SMALL)
        inverse = None
        if is_dense or not _is_local(self._problem.sensor):
            inverse = operators.array(self._inverse, dtype)

        def apply(r: Array) -> Array:
            own = r.reshape(len(r), -1).take(points, axis=1)
            if inverse is None:
                solved = placed_like(own, self._sparse.solve(to_host(own).T).T)
            else:
                solved = own @ inverse
            z = operators.xp.zeros((len(r), r[0].size), dtype)
            z[:, points] = solved
            return z.reshape(r.shape)

        return apply

    @computed_once
    def _sparse(self) -> Any:
        from frimgpu.model.matrices import factorise, normal_matrix

        return factorise(normal_matrix(self._problem, np.flatnonzero(self._problem.active)))

    @computed_once
    def _inverse(self) -> Any:
        from scipy import linalg

        from frimgpu.model.matrices import inverse_fractal_matrix, normal_matrix

        problem = self._problem
        points = np.flatnonzero(problem.active)
        what = f"the exact solver for {len(points)} points"
        require_room(8 * _DENSE_COPIES * len(points) ** 2, what, lambda _: 'use "row-norm"')
        if _is_local(problem.sensor):
            matrix = normal_matrix(problem, points).toarray()
        else:
            whitening = inverse_fractal_matrix(problem.fractal)[points][:, points]
            matrix = (whitening.T @ whitening).toarray()
            seen = problem.sensor.dense()[:, problem.sensor.support.ravel()]
            seen *= problem.weights[:, None] ** 0.5
            own = np.flatnonzero(problem.on_grid(problem.sensor.support).flat[points])
            matrix[np.ix_(own, own)] += seen.T @ seen
        return linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(points)))


def _is_local(sensor: LinearSensor) -> bool:
    return sensor.is_sparse and np.diff(sensor.matrix().indptr).max() <= _LONGEST_ROW
