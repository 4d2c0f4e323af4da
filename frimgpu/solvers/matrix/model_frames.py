"""What the model says of a tomographic matrix's slopes: where they lie, and how they vary."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from frimgpu.model.tomography.matrices import SparseLayers, SparseWeights
from frimgpu.model.tomography.parts import TiltStar
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers.matrix.lanes import LaneKernels
from frimgpu.solvers.matrix.operators import LaneOperators


class ModelFrames:
    """Independent frames of the prior and the noise, and the same ones in every process."""

    def __init__(self, problem: TomographyProblem, dead: NDArray, kernels: LaneKernels) -> None:
        self._kernels = kernels
        self._weights = SparseWeights.of(problem, dead)
        layers = SparseLayers.of(problem.geometry)
        self._targets = layers.targets.astype(kernels.dtype)
        self._operators = LaneOperators(layers, self._weights, kernels)
        self._random = np.random.default_rng(0)
        corners = np.argwhere(problem.geometry.support)
        self._planes = linalg.orth(np.c_[np.ones(len(corners)), corners])

    def draw(self, frames: int) -> tuple[NDArray, NDArray]:
        """Slopes (frames, slopes), and the targets' phase (frames, rows). Dead slopes are zero."""
        operators = self._operators
        work = operators.work()
        slopes, phases = [], []
        for _ in range(frames // self._kernels.lanes):
            sensed, layers = operators.sense(self._normal(operators.points), work)
            slopes.append(self._weights.measured(sensed, self._normal(operators.slopes)).T)
            phases.append((self._targets @ layers).T)
        return self._kernels.array(np.vstack(slopes)), np.vstack(phases)

    def error_deviations(self, errors: NDArray) -> NDArray:
        """(rows,), from (frames, rows). Tilt is left out: with lasers it could hide the rest."""
        maps = errors.reshape(-1, len(self._planes))
        rest = (maps - maps @ self._planes @ self._planes.T).reshape(errors.shape)
        return self._kernels.array(np.sqrt((rest**2).mean(axis=0)))

    def _normal(self, points: int) -> NDArray:
        return self._random.standard_normal((points, self._kernels.lanes), np.float32)


def slope_places(problem: TomographyProblem) -> NDArray:
    """(slopes, 2): x and y in the pupil, in metres. A tilt star's are NaN."""
    places = []
    for star in problem.geometry.stars:
        middle = (np.array(star.sensor.shape) - 1) / 2
        own = (np.argwhere(star.sensor.mask) - middle)[:, ::-1] * star.pitch
        own = own @ star.axes + star.offset
        places += 2 * [own * np.nan if isinstance(star, TiltStar) else own]
    return np.vstack(places)


def exact_modes(problem: TomographyProblem, dead: NDArray) -> NDArray:
    """Orthonormal columns (slopes, count) that span each star's tip, tilt and focus."""
    by_star = [
        np.eye(2) if isinstance(star, TiltStar) else star.sensor.pack(weights.modes()).T
        for star, weights in zip(problem.geometry.stars, problem.weights, strict=True)
    ]
    modes = linalg.block_diag(*by_star)
    modes[dead] = 0
    return linalg.orth(modes)
