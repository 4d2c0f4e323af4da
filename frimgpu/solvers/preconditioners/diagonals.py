"""The diagonal preconditioners of one sensor: the paper's two, and two that do better."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.problem import SensorProblem
from frimgpu.solvers.preconditioners.base import Diagonal
from frimgpu.solvers.preconditioners.moments import moments

_BALANCE = 1.35


class SensorDiagonal(Diagonal[SensorProblem]):
    """Its values are (side, side)."""

    def _rescaled(self, gain: float) -> NDArray:
        return super()._rescaled(gain) if self._problem.space == "generator" else self.values


class Identity(SensorDiagonal):
    name = "none"
    is_weak = True

    def compute(self) -> NDArray:
        return np.ones(self._problem.unknowns_shape)


class Jacobi(SensorDiagonal):
    """Q_ii = 1 / A_ii."""

    name = "jacobi"

    def compute(self) -> NDArray:
        return 1 / moments(self._problem, self._operators, row_squares=False).diagonal


class Optimal(SensorDiagonal):
    """The paper's Q_ii = A_ii / Σ_j A_ij²."""

    name = "optimal"

    def compute(self) -> NDArray:
        diagonal, row_squares = moments(self._problem, self._operators)
        return diagonal / row_squares


class RowNorm(SensorDiagonal):
    """Q_ii = (Σ_j A_ij²)^(-1/2)."""

    name = "row-norm"

    def compute(self) -> NDArray:
        return moments(self._problem, self._operators, diagonal=False).row_squares ** -0.5


class Balanced(RowNorm):
    """The row norm, with a longer step on the finest edge mid-points.

    They are one of the two chequerboards that a Fried sensor sees apart, and get no help from
    coarser levels.
    """

    name = "balanced"

    def compute(self) -> NDArray:
        values = super().compute()
        if self._problem.fractal.levels:
            values[::2, 1::2] *= _BALANCE
            values[1::2, ::2] *= _BALANCE
        return values
