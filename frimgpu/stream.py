"""Frame-by-frame reconstruction with warm starts, for closed loops."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frimgpu import arrays
from frimgpu.backends.diagonals import rescaled
from frimgpu.backends.protocol import Array
from frimgpu.engine import Engine
from frimgpu.errors import InputError, positive
from frimgpu.model.priors import Kolmogorov, Prior, VonKarman
from frimgpu.model.stopping import least_noise
from frimgpu.result import Result


class Stream:
    """Made by `Reconstructor.stream`. On a GPU all its state stays on the device."""

    def __init__(self, engine: Engine, prior: Prior, noise: ArrayLike, iterations: int) -> None:
        self._engine, self._prior = engine, prior
        self._sensor, self._noise = engine.problem.sensor, noise
        self._strength = 1.0  # of the turbulence, relative to the prior
        self._session = engine.solver.session(iterations, engine.stop(1.0))

    def step(self, slopes: Any, weights: Any = None) -> Result:
        """Reconstruct one frame, (2, ny, nx) or packed, in radians, from where the last one ended.

        `weights`, shaped like `slopes`, multiply 1/noise² for this frame alone. Device arrays are
        not checked, as that would wait for the GPU: an infinite slope, or a weight that is negative
        or not finite, gives a frame of NaN that is not `converged`, and later frames are unharmed.
        """
        slopes = arrays.real_array("slopes", slopes)
        packed = arrays.single_frame_is_packed(self._sensor, slopes.shape)
        frame = self._placed(slopes)
        if not arrays.on_device(frame):
            arrays.refuse_infinite(self._sensor, frame)
        if weights is not None:
            weights = self._checked_weights(weights, slopes.shape)[None]

        solution = self._session.step(frame[None], packed, weights)
        phase, iterations, converged, chi2 = (part[0, 0] for part in solution)
        if not arrays.on_device(chi2) and not np.isfinite(chi2):
            self.reset()
            raise InputError("the frame overflows, and the stream was reset; check its units")
        if self._strength != 1:
            with arrays.device_of(chi2):
                chi2 = chi2 / self._strength
        phase, chi2 = (part.astype(self._engine.dtype, copy=False) for part in (phase, chi2))
        if arrays.on_device(slopes) and not arrays.on_device(phase):
            parts = phase, iterations, converged, chi2
            phase, iterations, converged, chi2 = (arrays.beside(slopes, part) for part in parts)
        return Result(phase, iterations, converged, chi2, self._engine.iterative)

    def update(self, *, r0: float | None = None, noise: ArrayLike | None = None) -> None:
        """Change the Fried parameter or the noise for the frames to come. The state is kept."""
        engine, strength = self._engine, self._strength
        if r0 is not None:
            if not isinstance(self._prior, Kolmogorov | VonKarman):
                raise InputError(f"{self._prior!r} has no r0 to change")
            strength = (self._prior.r0 / positive("r0", r0)) ** (5 / 3)
        noise = self._noise if noise is None else arrays.host_array("noise", noise).copy()
        least = least_noise(engine.problem.fractal, engine.dtype, engine.iterative == "cholesky")
        weights = arrays.weights_from_noise(self._sensor, noise, least * strength**0.5)
        self._strength, self._noise = strength, noise

        # A stronger prior covariance has the same solution as stronger weights, and leaves K be.
        problem, diagonal = replace(engine.problem, weights=weights * strength), engine.diagonal
        if problem.space == "generator":
            diagonal = rescaled(diagonal, problem.weights.sum() / engine.problem.weights.sum())
        self._session.retune(problem.weights, diagonal, engine.stop(1.0, problem))

    def reset(self) -> None:
        """Forget the last frame, so that the next starts from a flat wavefront."""
        self._session.reset()

    def _placed(self, array: Array) -> Array:
        return array if self._engine.backend.on_device else arrays.host(array)

    def _checked_weights(self, weights: Any, shape: tuple[int, ...]) -> Array:
        weights = self._placed(arrays.real_array("weights", weights))
        if weights.shape != shape:
            raise InputError(f"weights must have the slopes' shape {shape}, not {weights.shape}")
        if not arrays.on_device(weights):
            used = weights if weights.ndim == 1 else weights[:, self._sensor.mask]
            if not (np.isfinite(used) & (used >= 0)).all():
                raise InputError("weights must be finite and not negative; 0 leaves a slope out")
        return weights
