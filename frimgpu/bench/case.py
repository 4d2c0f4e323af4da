"""One benchmark problem, with its truth and its exact solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.metrics import phase_variance
from frimgpu.common.errors import InputError
from frimgpu.common.memory import available_bytes
from frimgpu.common.once import computed_once
from frimgpu.loop import FriedMirror
from frimgpu.model.fractal import build_fractal
from frimgpu.model.priors import Kolmogorov
from frimgpu.model.problem import SensorProblem
from frimgpu.model.sensors.shack_hartmann import ShackHartmann, annulus
from frimgpu.reconstructor import Reconstructor
from frimgpu.simulation import simulate
from frimgpu.solvers.methods import Cholesky

OBSTRUCTION = 1 / 3
MAX_SIZE_TO_FACTOR = 512
_DISTINCT_POINTS = 1 << 21
_JUDGED = 8


class JudgedFrames(NamedTuple):
    """The errors on a GPU are judged on these few frames, which may be of any kind of sensor."""

    size: int
    reconstructor: Callable[..., Any]  # from its options
    mirrors: Callable[[Any], list[Any]]  # for that reconstructor
    slopes: list[NDArray]  # of each sensor
    truth: NDArray
    exact: NDArray


class Case:
    """A case is the paper's: an ideal sensor, an annulus, and r0 of one pitch."""

    def __init__(self, size: int, noise: float) -> None:
        self.size = size
        self.noise = noise
        self.mask = annulus(size, OBSTRUCTION)
        self._simulate(self.mask, Kolmogorov(1.0))

    def _simulate(self, sensor: Any, prior: Kolmogorov) -> None:
        self._model = sensor, prior, self.noise
        frames = int(np.clip(_DISTINCT_POINTS // self.size**2, 2, 128))
        self._data = simulate(*self._model, frames=frames, aliasing=False)
        self.slopes = self._data.slopes

    @computed_once
    def problem(self) -> SensorProblem:
        """The equations that the peers solve."""
        sensor = ShackHartmann.from_mask(self.mask)
        fractal = build_fractal(self.size, Kolmogorov(1.0), 1.0, "auto")
        return SensorProblem(sensor, fractal, noise=self.noise)

    def exact(self, **options: Any) -> Reconstructor:
        return self.reconstructor(preconditioner=Cholesky.name, **options)

    def reconstructor(self, **options: Any) -> Reconstructor:
        return Reconstructor(*self._model, aliasing=False, **options)

    def batch(self, frames: int) -> NDArray:
        """Return that many frames of `slopes`, repeated as needed."""
        if frames > (fit := available_bytes() / (4 * self.slopes[0].nbytes)):
            raise InputError(f"at size {self.size} about {fit:.0f} frames fit; lower --batch")
        return self.slopes[np.arange(frames) % len(self.slopes)]

    def error_ratio(self, phase: NDArray) -> float:
        """Return the error variance of a solution for `slopes`, over the exact solution's."""
        return self._error(phase) / self.exact_error

    @computed_once
    def exact_error(self) -> float:
        return self._error(self._exact_phase(self.slopes))

    def judged_frames(self) -> JudgedFrames:
        slopes, truth = self.slopes[:_JUDGED], self._data.phase[:_JUDGED]
        exact = self._exact_phase(slopes)
        return JudgedFrames(
            self.size,
            self.reconstructor,
            lambda _: [FriedMirror(self.mask)],
            [slopes],
            truth,
            exact,
        )

    def _exact_phase(self, slopes: NDArray) -> NDArray:
        if self.size <= MAX_SIZE_TO_FACTOR:
            return self.exact(backend="numpy", dtype="float64").reconstruct(slopes).phase
        iterated = self.reconstructor(dtype="float64", preconditioner="balanced")
        return iterated.reconstruct(slopes, tolerance=1e-2).phase

    def _error(self, phase: NDArray) -> float:
        return float(phase_variance(phase - self._data.phase, self._data.support).mean())
