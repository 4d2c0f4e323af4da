"""The exact solver of a sensor that is known by its matrix: a factor of A, as a preconditioner.

One iteration solves a frame that has all its data, and a few more solve one that lacks some.
"""

from typing import Any

import numpy as np

from frimgpu.common.arrays import Array
from frimgpu.common.memory import require_room
from frimgpu.common.once import computed_once
from frimgpu.model.problem import SensorProblem
from frimgpu.model.sensors.base import CHOLESKY
from frimgpu.model.sensors.linear import DENSE_COPIES, LinearSensor
from frimgpu.solvers.equations import Operator, Operators
from frimgpu.solvers.preconditioners import Preconditioner

_SMALL = 1500  # unknowns; their dense inverse is quicker to apply than a sparse factor
_VERY_BRIGHT = 1e-3  # a noise ratio


class Factor(Preconditioner[SensorProblem[LinearSensor]]):
    name = CHOLESKY
    quiet_energy = 1e-3
    is_exact = True

    def operator(self, operators: Operators, dtype: np.dtype) -> Operator:
        problem = self._problem
        active = np.flatnonzero(problem.active)
        points = operators.array(active, np.intp)
        solve: Operator
        if len(active) > _SMALL and problem.sensor.is_local:
            solve = operators.sparse_inverse(
                self._normal(), *np.divmod(active, problem.fractal.side)
            )
        else:
            inverse = operators.array(self._inverse, dtype)
            solve = lambda rows: rows @ inverse  # noqa: E731

        def apply(r: Array) -> Array:
            solved = solve(r.reshape(len(r), -1).take(points, axis=1))
            z = operators.xp.zeros((len(r), r[0].size), dtype)
            z[:, points] = solved
            return z.reshape(r.shape)

        return apply

    @property
    def _stiffening(self) -> float:
        """The factor on A's diagonal that keeps rounding from leaving the piston unbounded."""
        return 1 + 4e-15 * (self._problem.noise_ratio < _VERY_BRIGHT)

    def _normal(self) -> Any:
        from frimgpu.model.matrices import normal_matrix

        matrix = normal_matrix(self._problem, np.flatnonzero(self._problem.active))
        matrix.setdiag(matrix.diagonal() * self._stiffening)
        return matrix

    @computed_once
    def _inverse(self) -> Any:
        from scipy import linalg

        from frimgpu.model.matrices import inverse_fractal_matrix

        problem = self._problem
        points = np.flatnonzero(problem.active)
        what = f"the exact solver for {len(points)} points"
        require_room(8 * DENSE_COPIES * len(points) ** 2, what, lambda _: 'use "row-norm"')
        if problem.sensor.is_local:
            matrix = self._normal().toarray()
        else:
            whitening = inverse_fractal_matrix(problem.fractal)[points][:, points]
            matrix = (whitening.T @ whitening).toarray()
            seen = problem.sensor.dense()[:, problem.sensor.support.ravel()]
            seen *= problem.weights[:, None] ** 0.5
            own = np.flatnonzero(problem.on_grid(problem.sensor.support).flat[points])
            matrix[np.ix_(own, own)] += seen.T @ seen
            matrix.flat[:: len(points) + 1] *= self._stiffening
        return linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(points)))
