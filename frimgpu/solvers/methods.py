"""The ways to solve a problem: by iterating, by an exact factor, or by a dense matrix.

A method holds what all back ends share: its numbers, its stopping rule, and an estimate of its
cost. Making one is free, since the numbers are computed when first used.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.memory import available_bytes
from frimgpu.common.once import computed_once
from frimgpu.model.problem import FriedProblem, Problem, SensorProblem, is_fried
from frimgpu.model.sensors.base import MATRIX
from frimgpu.model.sensors.linear import LinearSensor
from frimgpu.model.sensors.pyramid import Pyramid
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.operators import fractal
from frimgpu.solvers import costs, stopping
from frimgpu.solvers.costs import Cost
from frimgpu.solvers.equations import Operators
from frimgpu.solvers.gaps import Gaps, with_holes
from frimgpu.solvers.preconditioners import PRECONDITIONERS, Diagonal, LayerRowNorm, Preconditioner
from frimgpu.solvers.preconditioners.factor import Factor
from frimgpu.solvers.preconditioners.pyramid import Fourier
from frimgpu.solvers.protocol import Measurements
from frimgpu.solvers.stopping import Stop

if TYPE_CHECKING:  # these import SciPy, which `import frimgpu` does without
    from frimgpu.solvers.exact.factor import ExactFactor
    from frimgpu.solvers.extension import Extension

ProblemType = TypeVar("ProblemType", bound=Problem)
_OF_ONE_KIND: dict[str, tuple[Any, type]] = {
    Fourier.name: (Fourier, Pyramid),
    Factor.name: (Factor, LinearSensor),
}
_FLOAT64_NOISE_FLOOR = 1e-5
_TIGHTENING = 1e-3  # tightens the stopping rule where small steps say little of the error


class Method(ABC, Generic[ProblemType]):
    """A way to solve `problem`. Users choose it by its `name`, as the `preconditioner` option."""

    name: str
    kind: str  # its key in each back end's table of solvers
    # For `Problem.noise_floor`: with less noise, rounding and not the prior decides the waffle.
    float32_noise_floor: ClassVar[float]
    max_iterations = 2_000  # where a frame gives up, unless told otherwise
    is_slow = False  # whether it takes thousands of iterations, and more than `cost` says

    def __init__(self, problem: ProblemType) -> None:
        self.problem = problem

    @classmethod
    def floored(cls, problem: ProblemType, dtype: np.dtype) -> ProblemType:
        """Return `problem` with its noise raised to the least that this method takes in `dtype`."""
        floor = _FLOAT64_NOISE_FLOOR if dtype == np.float64 else cls.float32_noise_floor
        return replace(problem, noise_floor=floor)

    @abstractmethod
    def stop(self, tolerance: float, dtype: np.dtype) -> Stop:
        """Return the stopping rule, with its thresholds multiplied by `tolerance`."""

    @abstractmethod
    def cost(self) -> Cost:
        """Estimate the cost by which "auto" chooses. It must not depend on timings."""

    def slowdown(self, gaps: Gaps) -> float:
        """Return the factor by which these gaps make a job slower than `cost` says."""
        return 1.0

    def frames_with_holes(self, measurements: tuple[Measurements, ...]) -> NDArray:
        """List the frames that need a tighter stopping rule, because of a hole in their slopes."""
        return np.zeros(0, int)

    @abstractmethod
    def unknowns(self, phase: NDArray) -> NDArray:
        """Turn phases (frames, ny + 1, nx + 1), known on the support, into `Job.initial`."""

    @abstractmethod
    def reweighted(self, problem: ProblemType) -> Self:
        """Rebuild this method for a problem that differs only in its weights W."""


class Iterative(Method[ProblemType]):
    """The paper's method: conjugate gradients with a `preconditioner`."""

    float32_noise_floor = 2e-2

    def __init__(self, problem: ProblemType, preconditioner: Preconditioner[ProblemType]) -> None:
        super().__init__(problem)
        self.preconditioner = preconditioner
        self.name = preconditioner.name
        is_for_phase = isinstance(problem, SensorProblem) and problem.space == "phase"
        is_for_phase &= preconditioner.quiet_energy is None
        self.is_slow = is_for_phase or preconditioner.is_weak
        if is_for_phase:
            self.max_iterations = 50_000
        if isinstance(preconditioner, Fourier):
            self.kind = "pyramid"
        elif isinstance(problem, TomographyProblem):
            self.kind = "tomography"
        elif isinstance(preconditioner, Diagonal) and is_fried(problem):
            self.kind = "one sensor"
        else:
            self.kind = "generic"

    @property
    def diagonal(self) -> NDArray:
        """The diagonal of the preconditioner Q, for the fast paths."""
        assert isinstance(self.preconditioner, Diagonal)
        return self.preconditioner.values

    def working_precision(self, dtype: np.dtype) -> np.dtype:
        """Return the precision to iterate in.

        Beside an exact preconditioner the rest is cheap, and float64 needs no noise floor.
        """
        return np.dtype(float) if self.preconditioner.is_exact else dtype

    def stop(self, tolerance: float, dtype: np.dtype) -> Stop:
        problem = self.problem
        dtype = self.working_precision(dtype)
        if isinstance(problem, TomographyProblem):
            return stopping.stop_for_layers(problem, tolerance, dtype)
        assert isinstance(problem, SensorProblem)
        if (energy := self.preconditioner.quiet_energy) is not None:
            if self.preconditioner.is_exact:  # as in `stop_for_factor`
                energy *= min(1.0, problem.noise_ratio**2)
            return stopping.stop_for_close(energy, tolerance, dtype)
        if self.is_slow or not problem.sensor.is_tuned_for:
            tolerance *= _TIGHTENING
        return stopping.stop_for(problem, tolerance, dtype)

    def cost(self) -> Cost:
        problem = self.problem
        if isinstance(problem, SensorProblem):
            return costs.of_iterating(int(problem.active.sum()), problem.noise_ratio)
        return costs.of_tomography(math.prod(problem.unknowns_shape))

    def frames_with_holes(self, measurements: tuple[Measurements, ...]) -> NDArray:
        if self.is_slow or not is_fried(self.problem):  # their rule is tight already
            return np.zeros(0, int)
        return np.flatnonzero(with_holes(self.problem.sensor, measurements[0]))

    def unknowns(self, phase: NDArray) -> NDArray:
        problem = self.problem
        assert isinstance(problem, SensorProblem)
        u = self._extension.generators(phase)
        return fractal.apply(problem.fractal, u) if problem.space == "phase" else u

    def reweighted(self, problem: ProblemType) -> Self:
        return type(self)(problem, self.preconditioner.reweighted(problem))

    @computed_once
    def _extension(self) -> "Extension":
        from frimgpu.solvers.extension import Extension

        assert isinstance(self.problem, SensorProblem)
        return Extension(self.problem)


class Cholesky(Method[FriedProblem]):
    """The exact solver: a sparse factor of Sᵀ W S + K⁻ᵀ K⁻¹.

    One solve with it gives a frame that has all its slopes. Any other frame iterates, with the
    factor as its preconditioner. Its unknowns are the phase on the sensor's corners.
    """

    name = Factor.name
    kind = "exact"
    float32_noise_floor = 2e-3

    def __init__(self, problem: FriedProblem) -> None:
        super().__init__(replace(problem, space="phase"))

    @computed_once
    def factor(self) -> "ExactFactor":
        from frimgpu.solvers.exact.factor import ExactFactor

        needed = costs.factor_peak_bytes(self._points)
        free = available_bytes()
        if needed > free:
            raise InputError(
                f"the exact factor needs about {needed / 2**30:.1f} GiB, and {free / 2**30:.1f} "
                'GiB are free; preconditioner "auto" iterates instead'
            )
        return ExactFactor(self.problem)

    def stop(self, tolerance: float, dtype: np.dtype) -> Stop:
        return stopping.stop_for_factor(self.problem, tolerance, dtype)

    def cost(self) -> Cost:
        cost = costs.of_factoring(self._points)
        is_large = max(self.problem.sensor.shape) > costs.LARGEST_AUTOMATIC_FACTOR
        if is_large or 2 * costs.factor_peak_bytes(self._points) > available_bytes():
            return cost._replace(set_up=math.inf)
        return cost

    def slowdown(self, gaps: Gaps) -> float:
        return 1 + gaps.frames * costs.solves_for_gaps(gaps.slopes, self.problem.noise_ratio)

    def unknowns(self, phase: NDArray) -> NDArray:
        return np.where(self.problem.sensor.support, phase, 0.0)

    def reweighted(self, problem: FriedProblem) -> Self:
        return type(self)(problem)

    @property
    def _points(self) -> int:
        return int(self.problem.active.sum())


def method_names() -> tuple[str, ...]:
    """Return the values of the `preconditioner` option, besides "auto"."""
    return *PRECONDITIONERS, Fourier.name, Cholesky.name, MATRIX


def method_named(name: str, problem: Problem, operators: Operators, dtype: np.dtype) -> Method:
    """Make the named method for `problem`, with the noise raised to that method's floor."""
    if isinstance(problem, TomographyProblem):
        layers = Iterative.floored(problem, dtype)
        return Iterative(layers, LayerRowNorm(layers, operators))
    assert isinstance(problem, SensorProblem)
    if name == Cholesky.name and is_fried(problem):
        return Cholesky(Cholesky.floored(problem, dtype))
    one_sensor = Iterative.floored(problem, np.dtype(float) if name == Factor.name else dtype)
    if name not in _OF_ONE_KIND:
        return Iterative(one_sensor, PRECONDITIONERS[name](one_sensor, operators))
    preconditioner, kind = _OF_ONE_KIND[name]
    if not isinstance(problem.sensor, kind):
        needed = "a pyramid" if kind is Pyramid else "a Shack-Hartmann sensor or a LinearSensor"
        raise InputError(f'"{name}" needs {needed}; use preconditioner "auto"')
    for_phase = replace(one_sensor, space="phase")
    return Iterative(for_phase, preconditioner(for_phase, operators))
