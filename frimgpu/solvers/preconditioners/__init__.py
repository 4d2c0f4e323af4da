"""What a preconditioner is, and the diagonal ones, which all back ends share.

The diagonals are made from the diagonal of A and the squared norms of its rows. With the phase as
unknowns A is sparse, and is simply built. With the generators it is dense. Small grids then get
each column from a product with A. Large ones get estimates from products with random signs, in
O(N), and exact values only on the coarsest points.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.once import computed_once
from frimgpu.model.problem import Problem, SensorProblem
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers.equations import (
    DiagonalWeights,
    FrameWeights,
    LayerEquations,
    Operator,
    Operators,
    SensorEquations,
    StarFrameWeights,
)

ProblemType = TypeVar("ProblemType", bound=Problem)
_BALANCE = 1.35
EXACT_SIDE = 33  # larger grids are estimated, since exact diagonals cost O(N²)
_EXACT_COARSE_SIDE = 11  # the first iterations depend on these few entries
_PROBES = 64
SINGLE = np.dtype(np.float32)


class Preconditioner(ABC, Generic[ProblemType]):
    """Q, a cheap stand-in for the inverse of one problem's matrix A.

    Making one is free: its numbers are computed when first used, with the help of `operators`.
    """

    name: ClassVar[str]
    is_weak: ClassVar[bool] = False  # whether a solve with it takes thousands of iterations
    # One that comes close to the inverse of the phase's A states the step in the cost at which a
    # frame is done. The phase is then the unknowns.
    quiet_energy: ClassVar[float | None] = None
    is_exact: ClassVar[bool] = False

    def __init__(self, problem: ProblemType, operators: Operators) -> None:
        self._problem = problem
        self._operators = operators

    @abstractmethod
    def operator(self, operators: Operators, dtype: np.dtype) -> Operator:
        """Return the function from residuals r to Q r, on a back end's arrays."""

    def reweighted(self, problem: ProblemType) -> Self:
        """Rebuild this preconditioner for new noise weights W."""
        return type(self)(problem, self._operators)


class Diagonal(Preconditioner[ProblemType]):
    """A factor for each unknown. The fast paths fuse it into their sweeps."""

    @abstractmethod
    def compute(self) -> NDArray:
        """Return the diagonal of Q, shaped like one frame's unknowns."""

    @computed_once
    def values(self) -> NDArray:
        return self.compute()

    def operator(self, operators: Operators, dtype: np.dtype) -> Operator:
        values = operators.array(self.values, dtype)
        return lambda residual: values * residual

    def reweighted(self, problem: ProblemType) -> Self:
        """Rescale the diagonal for new weights.

        That is exact for Jacobi's, and close for the others.
        """
        other = super().reweighted(problem)
        other.values = self._rescaled(problem.total_weight / self._problem.total_weight)
        return other

    def _rescaled(self, gain: float) -> NDArray:
        """Return the diagonal for W times `gain`. A is I plus a part in proportion to W."""
        return 1 / (1 + gain * np.maximum(1 / self.values - 1, 0))


class SensorDiagonal(Diagonal[SensorProblem]):
    """A diagonal preconditioner for one sensor. Its values are (side, side)."""

    def _rescaled(self, gain: float) -> NDArray:
        return super()._rescaled(gain) if self._problem.space == "generator" else self.values


class Identity(SensorDiagonal):
    name = "none"
    is_weak = True

    def compute(self) -> NDArray:
        return np.ones(self._problem.unknowns_shape)


class Jacobi(SensorDiagonal):
    """The Jacobi preconditioner, Q_ii = 1 / A_ii."""

    name = "jacobi"

    def compute(self) -> NDArray:
        return 1 / moments(self._problem, self._operators, row_squares=False).diagonal


class Optimal(SensorDiagonal):
    """The paper's optimal diagonal, Q_ii = A_ii / Σ_j A_ij²."""

    name = "optimal"

    def compute(self) -> NDArray:
        diagonal, row_squares = moments(self._problem, self._operators)
        return diagonal / row_squares


class RowNorm(SensorDiagonal):
    """The inverse row norm, Q_ii = (Σ_j A_ij²)^(-1/2)."""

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


class Moments(NamedTuple):
    """The diagonal A_ii and the squared row norms Σ_j A_ij², each (side, side)."""

    diagonal: NDArray
    row_squares: NDArray


def moments(
    problem: SensorProblem, operators: Operators, diagonal: bool = True, row_squares: bool = True
) -> Moments:
    """Compute the moments of A. One that is not asked for may be left unfinished."""
    if problem.space == "phase":
        return Moments(*_sparse_moments(problem))
    return Moments(*_generator_moments(problem, operators, diagonal, row_squares))


def _sparse_moments(problem: SensorProblem) -> tuple[NDArray, NDArray]:
    from frimgpu.model.matrices import normal_matrix

    matrix = normal_matrix(problem)
    shape = problem.active.shape
    return matrix.diagonal().reshape(shape), matrix.power(2).sum(axis=0).reshape(shape)


def _generator_moments(
    problem: SensorProblem, operators: Operators, with_diagonal: bool, with_squares: bool
) -> tuple[NDArray, NDArray]:
    side = problem.fractal.side
    equations = SensorEquations(problem, Operators(), SINGLE)

    def plain_normal(x: NDArray) -> NDArray:
        return equations.normal([DiagonalWeights(equations.weights)], x, equations.expand(x))

    normal = operators.probing_operator(problem) or plain_normal
    diagonal, row_squares = np.ones((2, side, side))
    exact = problem.active.copy()
    if side > EXACT_SIDE:
        if with_squares:
            row_squares = np.maximum(mean_square(normal, (side, side), seed=0), 1)
        if with_diagonal:
            amplitude = np.sqrt(problem.weights).astype(SINGLE)
            diagonal += mean_square(
                lambda signs: equations.back_project([amplitude * signs]), amplitude.shape, seed=1
            )
        step = problem.fractal.root_step
        while step > 1 and (side - 1) * 2 // step < _EXACT_COARSE_SIDE:
            step //= 2
        on_lattice = np.arange(side) % step == 0
        exact &= on_lattice[:, None] & on_lattice

    points = np.flatnonzero(exact)
    for batch in _batches(len(points), side**2):
        chosen = points[batch]
        each = np.arange(batch.stop - batch.start)
        units = np.zeros((len(chosen), side**2), SINGLE)
        units[each, chosen] = 1
        columns = normal(units.reshape(-1, side, side)).reshape(units.shape)
        diagonal.flat[chosen] = columns[each, chosen]
        row_squares.flat[chosen] = np.einsum("ij,ij->i", columns, columns, dtype=float)
    return np.maximum(diagonal, 1), row_squares


def mean_square(apply: Callable[[NDArray], NDArray], shape: tuple[int, ...], seed: int) -> NDArray:
    """Estimate the squared row norms of M, as the mean of (M z)² over random signs z."""
    random = np.random.default_rng(seed)
    size = int(np.prod(shape))
    total = np.zeros(())
    for batch in _batches(_PROBES, size):
        count = (batch.stop - batch.start) * size
        bits = np.unpackbits(np.frombuffer(random.bytes(count // 8 + 1), np.uint8), count=count)
        products = apply((2 * bits.view(np.int8) - 1).astype(SINGLE).reshape(-1, *shape))
        total = total + np.einsum("k...,k...->...", products, products, dtype=float)
    return total / _PROBES


def _batches(count: int, size: int) -> Iterator[slice]:
    step = max(1, (1 << 17) // size)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


class LayerRowNorm(Diagonal[TomographyProblem]):
    """The inverse row norm, Q_ii = (Σ_j A_ij²)^(-1/2), over the generators of all layers."""

    name = RowNorm.name

    def compute(self) -> NDArray:
        equations = LayerEquations(self._problem, Operators(), SINGLE)
        weights: list[FrameWeights] = [
            StarFrameWeights.of(star, factors=np.ones((1, 2, *star.cells.shape[1:]), SINGLE))
            for star in self._problem.weights
        ]

        def normal(x: NDArray) -> NDArray:
            return equations.normal(weights, x, equations.expand(x))

        return np.maximum(mean_square(normal, self._problem.unknowns_shape, seed=0), 1) ** -0.5


# Those that a user can name, for one sensor.
PRECONDITIONERS: dict[str, type[Preconditioner[SensorProblem]]] = {
    kind.name: kind
    for kind in (
        Identity,
        Jacobi,
        Optimal,
        RowNorm,
        Balanced,
    )
}
