"""Chebyshev iteration, which fits mirrors. It needs no dot products, so a GPU never waits."""

import math
from typing import Any, NamedTuple

from scipy import sparse

from frimgpu.common.arrays import Array, namespace
from frimgpu.operators.linear_map import LinearMap

_COLD_SWEEPS = 4


class Chebyshev(NamedTuple):
    """Solves H x = b for a sparse, positive definite H, by a fixed number of products.

    With M = I - scale H as `iteration`, a sweep takes one step for each of the `weights` ω:

        x ← ω (M x + scale b) + (1 - ω) (the x before the last)

    Their count is even, so that two vectors can take turns and the result ends up in the first.
    """

    iteration: LinearMap
    scale: float
    weights: list[float]

    @classmethod
    def of(cls, matrix: Any, lowest: float, highest: float, reduction: float) -> "Chebyshev":
        """Set up a sweep that cuts the error by `reduction`.

        That holds for H's eigenvalues from `lowest` to `highest`. Those below converge too, but
        more slowly.
        """
        lowest = float(lowest)  # NumPy scalars would promote float32
        highest = float(highest)
        scale = 2 / (lowest + highest)
        spread = (highest - lowest) / (highest + lowest)
        steps = math.ceil(math.acosh(1 / reduction) / math.acosh(1 / max(spread, 1e-9)))
        weights = [1.0]
        weight = 2.0
        for _ in range(steps + steps % 2 - 1):
            weight = 1 / (1 - spread**2 * weight / 4)
            weights.append(weight)
        return cls(LinearMap(sparse.eye_array(matrix.shape[0]) - scale * matrix), scale, weights)

    def solve(self, b: Array) -> Array:
        """Solve H x = b from a cold start."""
        x = namespace(b).zeros_like(b)
        for _ in range(_COLD_SWEEPS):
            x = self.sweep(b, x)
        return x

    def transposed(self) -> "Chebyshev":
        return self._replace(iteration=LinearMap(self.iteration.matrix.T))

    def sweep(self, b: Array, x: Array) -> Array:
        """Improve the solution `x` by one sweep."""
        offset = self.scale * b
        previous = x
        for weight in self.weights:
            x, previous = self.iteration.blend(x, offset, previous, weight), x
        return x
