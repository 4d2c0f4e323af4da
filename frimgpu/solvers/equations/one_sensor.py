"""The paper's equations, for any one sensor and on any back end's operators."""

from typing import NamedTuple

import numpy as np

from frimgpu.common.arrays import Array
from frimgpu.common.once import once_in
from frimgpu.model.problem import SensorProblem, is_fried
from frimgpu.model.sensors.base import Shape
from frimgpu.solvers.equations.base import FrameWeights, NormalEquations
from frimgpu.solvers.operators import Operator, Operators
from frimgpu.solvers.protocol import Job


class DiagonalWeights(NamedTuple):
    """A weight for each measurement, (frames, *data_shape)."""

    values: Array

    @property
    def count(self) -> Array:  # type: ignore[override]
        return (self.values != 0).reshape(len(self.values), -1).sum(axis=1)

    def apply(self, misfit: Array) -> Array:
        return self.values * misfit


class SensorEquations(NormalEquations):
    """The unknowns are (frames, side, side).

    For generators, G = S K and R = I. For the phase, G = S and R = K⁻ᵀ K⁻¹.
    """

    def __init__(self, problem: SensorProblem, operators: Operators, dtype: np.dtype) -> None:
        sensor = problem.sensor
        super().__init__(sensor.support, operators, dtype)
        self._problem = problem
        self._for_generators = problem.space == "generator"
        self._fractal_operators: dict[str, Operator] = {}
        self._positions: dict[Shape, Array] = {}
        self._measured = operators.array(sensor.measured, bool)
        self.weights = operators.array(problem.weights, dtype)
        self._active = None
        if is_fried(problem):
            self._forward, self._adjoint = operators.fried_operators()
        else:
            # Their preconditioners leave the other points alone, which must then cost nothing.
            self._active = operators.array(problem.active, dtype)
            self._forward = sensor.forward
            self._adjoint = sensor.adjoint

    def load(self, job: Job, frames: slice) -> tuple[list[Array], list[FrameWeights]]:
        xp = self.operators.xp
        slopes, factors = job.only
        data = self._as_data(slopes[frames])
        missing = xp.isnan(data)
        weights = xp.where(missing, 0, self.weights)
        if factors is not None:
            factors = self._as_data(factors[frames])
            weights *= xp.where(factors >= 0, factors, np.nan)  # a GPU's were not checked
        return [xp.where(missing, 0, data)], [DiagonalWeights(weights)]

    def expand(self, x: Array) -> Array:
        w = self._fractal("apply", x) if self._for_generators else x
        return w[(..., *self._problem.window)]

    def sense(self, w: Array) -> list[Array]:
        return [self._forward(w)]

    def back_project(self, data: list[Array]) -> Array:
        (d,) = data
        z = self.operators.xp.zeros((len(d), *self._problem.unknowns_shape), self.dtype)
        z[(..., *self._problem.window)] = self._adjoint(d)
        return self._fractal("apply_transpose", z) if self._for_generators else z

    def prior_gradient(self, x: Array) -> Array:
        if self._for_generators:
            return x
        u = self._fractal("apply_inverse", x)
        if self._active is not None:
            u = u * self._active
        return self._fractal("apply_inverse_transpose", u)

    def phase(self, w: Array) -> Array:
        return self._without_piston(w)

    def step_variance(self, w: Array) -> Array:
        return self._on_support(w).var(axis=1)

    def _fractal(self, name: str, grids: Array) -> Array:
        def build() -> Operator:
            return self.operators.fractal_operator(self._problem.fractal, name, self.dtype)

        return once_in(self._fractal_operators, name, build)(grids)

    def _as_data(self, frames: Array) -> Array:
        """From any of the sensor's shapes to (frames, *data_shape), with zeros for no data."""
        sensor = self._problem.sensor
        shape = frames.shape[1:]
        frames = self.operators.array(frames, self.dtype)

        def upload() -> Array:
            return self.operators.array(sensor.positions(shape).clip(0), np.intp)

        if shape != sensor.data_shape:
            positions = once_in(self._positions, shape, upload)
            frames = frames.reshape(len(frames), -1).take(positions, axis=1)
        return self.operators.xp.where(self._measured, frames, 0)
