"""The pyramid's preconditioner, for the phase as the unknowns. It is a sum of three parts."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array
from frimgpu.common.once import computed_once
from frimgpu.model.problem import SensorProblem
from frimgpu.model.sensors.base import FOURIER
from frimgpu.model.sensors.pyramid import Pyramid
from frimgpu.solvers.equations import Operator, Operators
from frimgpu.solvers.preconditioners import Preconditioner

MOST_PETALS = 16
_UNIT_SPECTRUM = 0.0211  # times α₀² f^(-11/3), in cycles a pixel


class PyramidInverse(NamedTuple):
    """The operator Q r = Cᵀ [F ⊙ (C r Cᵀ)] C + `diagonal` r + `petals`ᵀ (`coarse` r)."""

    cosines: Array  # C
    filter: Array  # F: on an endless pupil A is a filter, and this is its inverse
    diagonal: Array  # (side, side): for dim and outside points, which see less than F thinks
    petals: Array  # (count, side²): each one's piston, for which it is exact
    coarse: Array


class Fourier(Preconditioner[SensorProblem[Pyramid]]):
    name = FOURIER
    quiet_energy = 0.01

    def operator(self, operators: Operators, dtype: np.dtype) -> Operator:
        cosines, response, diagonal, petals, coarse = (
            operators.array(p, dtype) for p in self.parts
        )
        support = operators.array(self._problem.sensor.support, dtype)
        window = (..., *self._problem.window)

        def apply(r: Array) -> Array:
            z = diagonal * r + (r.reshape(len(r), -1) @ coarse.T @ petals).reshape(r.shape)
            spectrum = response * (cosines @ (support * r[window]) @ cosines.T)
            z[window] += support * (cosines.T @ spectrum @ cosines)
            return z

        return apply

    @computed_once
    def parts(self) -> PyramidInverse:
        from scipy import fft

        from frimgpu.model.matrices import inverse_fractal_matrix
        from frimgpu.operators.pyramid import mean_of_four

        problem = self._problem
        sensor = problem.sensor
        size = len(sensor.mask)
        seen = (problem.weights * sensor.terms.weight**2).mean(axis=0)  # by each pixel
        active = problem.active.ravel()
        inverse = inverse_fractal_matrix(problem.fractal)[active]
        precision = (inverse.T @ inverse).tocsr()

        f = np.arange(size + 1) / (2 * size + 2)
        waves = np.exp(2j * np.pi * f[:, None] * np.arange(-size, size))
        power = abs(waves @ sensor.response @ waves.T) ** 2 * np.quantile(seen[seen > 0], 0.75)
        stiffness = np.hypot(f[:, None], f) ** (11 / 3) / problem.finest_deviation**2
        total = power + power.T + stiffness / _UNIT_SPECTRUM
        total[0, 0] = np.inf  # piston is the petals'

        pupil = sensor.terms.pupil
        own = 2 * np.sum(sensor.response**2) * pupil**2 * mean_of_four(np.pad(seen, 1))
        of_prior = np.where(active, precision.diagonal(), np.inf).reshape(problem.unknowns_shape)
        diagonal = (1 - problem.on_grid(np.minimum(pupil, 1))) / (of_prior + problem.on_grid(own))

        petals = self._petals(precision)
        sensed = sensor.forward(petals.reshape(-1, *problem.unknowns_shape)[:, *problem.window])
        sensed = (sensed * problem.weights**0.5).reshape(len(petals), -1)
        coarse = np.linalg.solve(sensed @ sensed.T + petals @ (precision @ petals.T), petals)
        cosines = fft.dct(np.eye(size + 1), norm="ortho", axis=0)
        return PyramidInverse(cosines, 1 / total, diagonal, petals, coarse)

    def _petals(self, precision: Any) -> NDArray:
        """Return each petal's piston mode, extended beyond the support as the prior expects."""
        from scipy import ndimage

        from frimgpu.model.matrices import factorise
        from frimgpu.operators.pyramid import mean_of_four

        problem = self._problem
        labels = problem.sensor.petal_labels()
        largest = 1 + np.argsort(-np.bincount(labels.ravel())[1:], kind="stable")[:MOST_PETALS]
        is_other = ~np.isin(labels, largest)
        nearest = tuple(ndimage.distance_transform_edt(is_other, return_indices=True)[1])
        everywhere = np.pad(labels[nearest], 1, "edge")
        shapes = mean_of_four(1.0 * (everywhere == largest[:, None, None])) * problem.sensor.support
        petals = problem.on_grid(shapes).reshape(len(shapes), -1)
        outside = (problem.active & ~problem.on_grid(problem.sensor.support)).ravel()
        if outside.any():
            rows = precision[outside]
            petals[:, outside] = -factorise(rows[:, outside].tocsc()).solve(rows @ petals.T).T
        return petals
