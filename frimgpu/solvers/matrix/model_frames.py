"""Describes a matrix's slopes by the model: where they lie, and how they vary."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from frimgpu.common.arrays import to_host
from frimgpu.model.problem import Problem, SensorProblem
from frimgpu.model.tomography.matrices import SparseLayers, SparseWeights
from frimgpu.model.tomography.parts import TiltStar
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.operators import fractal
from frimgpu.solvers.matrix.lanes import LaneKernels
from frimgpu.solvers.matrix.operators import LaneOperators


class ModelFrames:
    """Draws independent frames of the prior and the noise. Every process gets the same ones."""

    def __init__(self, problem: TomographyProblem, dead: NDArray, kernels: LaneKernels) -> None:
        self._kernels = kernels
        self._weights = SparseWeights.of(problem, dead)
        layers = SparseLayers.of(problem.geometry)
        self._targets = kernels.sparse(layers.targets)
        self._rows = layers.targets.shape[0]
        self._operators = LaneOperators(layers, self._weights, kernels)
        self._random = np.random.default_rng(0)
        self._support = problem.geometry.support

    def draw(self, frames: int) -> tuple[NDArray, NDArray]:
        """Draw slopes (frames, slopes) and the targets' phase (frames, rows).

        Dead slopes are zero.
        """
        operators = self._operators
        work = operators.work()
        slopes, phases = [], []
        kernels = self._kernels
        for _ in range(-(-frames // kernels.lanes)):
            sensed, layers = operators.sense(kernels.array(self._normal(operators.points)), work)
            slopes.append(self._weights.measured(to_host(sensed), self._normal(operators.slopes)).T)
            phase = kernels.zeros(self._rows, kernels.lanes)
            kernels.multiply(self._targets, layers, phase)
            phases.append(to_host(phase).T)
        return np.vstack(slopes)[:frames].astype(kernels.dtype, "C"), np.vstack(phases)[:frames]

    def error_deviations(self, errors: NDArray) -> NDArray:
        """Return each row's RMS error without tilt, which with lasers could hide the rest."""
        maps = errors.reshape(len(errors), -1, self._support.sum())
        rest = without_planes(maps, self._support).reshape(errors.shape)
        return np.sqrt((rest**2).mean(axis=0)).astype(self._kernels.dtype)

    def _normal(self, points: int) -> NDArray:
        return self._random.standard_normal((points, self._kernels.lanes), np.float32)


def model_frames(
    problem: Problem, dead: NDArray, kernels: LaneKernels, frames: int
) -> tuple[NDArray, NDArray]:
    """Draw any problem's packed slopes (frames, slopes) and phase (frames, targets, corners)."""
    support = problem.sensors[0].support
    if isinstance(problem, TomographyProblem):
        slopes, phase = ModelFrames(problem, dead, kernels).draw(frames)
    else:
        assert isinstance(problem, SensorProblem)
        random = np.random.default_rng(0)
        generators = random.normal(size=(frames, *problem.unknowns_shape))
        screens = fractal.apply(problem.fractal, generators)[(..., *problem.window)]
        weights = problem.sensor.pack(problem.weights)
        noise = random.normal(size=(frames, len(weights))) / np.sqrt(weights + (weights == 0))
        slopes = (problem.sensor.pack(problem.sensor.forward(screens)) + noise) * (weights > 0)
        phase = screens[:, support]
    size = problem.strength**0.5  # it is in the weights, and the prior is as it was
    return size * slopes, size * phase.reshape(frames, -1, support.sum())


def without_planes(phase: NDArray, support: NDArray) -> NDArray:
    """Take the piston and the tilt out of phases (..., corners) on the support."""
    corners = np.argwhere(support)
    planes = linalg.orth(np.c_[np.ones(len(corners)), corners])
    return phase - phase @ planes @ planes.T


def slope_places(problem: TomographyProblem) -> NDArray:
    """Return each slope's x and y in the pupil in metres, (slopes, 2). A tilt star's are NaN."""
    places = []
    for star in problem.geometry.stars:
        middle = (np.array(star.sensor.shape) - 1) / 2
        own = (np.argwhere(star.sensor.mask) - middle)[:, ::-1] * star.pitch
        own = own @ star.axes + star.offset
        places += 2 * [own * np.nan if isinstance(star, TiltStar) else own]
    return np.vstack(places)


def exact_modes(problem: TomographyProblem, dead: NDArray) -> NDArray:
    """Return orthonormal columns (slopes, count) that span each star's tip, tilt and focus."""
    by_star = [
        np.eye(2) if isinstance(star, TiltStar) else star.sensor.pack(weights.modes()).T
        for star, weights in zip(problem.geometry.stars, problem.weights, strict=True)
    ]
    modes = linalg.block_diag(*by_star)
    modes[dead] = 0
    return linalg.orth(modes)
