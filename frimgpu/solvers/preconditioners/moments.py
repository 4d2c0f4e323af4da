"""The diagonal of A and the squared norms of its rows, from which the preconditioners are made.

For the phase as unknowns A is sparse, and is simply built. For generators it is dense. Small grids
then get each column from a product with A. Large ones get estimates from products with random
signs, in O(N), and exact values only on the coarsest points.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.problem import SensorProblem
from frimgpu.solvers.equations.one_sensor import DiagonalWeights, SensorEquations
from frimgpu.solvers.operators import Operators

EXACT_SIDE = 33  # larger grids are estimated, since exact diagonals cost O(N²)
_EXACT_COARSE_SIDE = 11  # the first iterations depend on these few entries
_PROBES = 64
SINGLE = np.dtype(np.float32)


class Moments(NamedTuple):
    """A_ii and Σ_j A_ij², each (side, side)."""

    diagonal: NDArray
    row_squares: NDArray


def moments(
    problem: SensorProblem, operators: Operators, diagonal: bool = True, row_squares: bool = True
) -> Moments:
    """One that is not asked for may be left unfinished."""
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
    """Mean of (M z)² over random signs z, which estimates the squared row norms of M."""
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
