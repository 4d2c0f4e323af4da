"""The preconditioner of tomography."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers.equations.base import FrameWeights
from frimgpu.solvers.equations.layers import LayerEquations, StarFrameWeights
from frimgpu.solvers.operators import Operators
from frimgpu.solvers.preconditioners.base import Diagonal
from frimgpu.solvers.preconditioners.diagonals import RowNorm
from frimgpu.solvers.preconditioners.moments import SINGLE, mean_square


class LayerRowNorm(Diagonal[TomographyProblem]):
    """Q_ii = (Σ_j A_ij²)^(-1/2), over the generators of all layers end to end."""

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
