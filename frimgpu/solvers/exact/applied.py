"""Defines the two ways to apply the factor, which each CPU back end provides."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.solvers.methods import Cholesky
from frimgpu.solvers.protocol import Job, Solution


class SlopeIndex(NamedTuple):
    """Single slopes of several frames, sorted by frame. `slopes` index a flattened (2, ny, nx)."""

    frames: NDArray
    slopes: NDArray


class AppliedFactor(ABC):
    """Applies M⁻¹, where M = Sᵀ W S + K⁻ᵀ K⁻¹."""

    def __init__(self, method: Cholesky, dtype: np.dtype) -> None:
        self.problem = method.problem
        self.dtype = dtype
        self.weighted = np.flatnonzero(self.problem.weights)  # the slopes that have weight
        sensor = self.problem.sensor
        # For each shape of frame, where it holds those slopes.
        self.columns = {s: sensor.positions(s).flat[self.weighted] for s in sensor.frame_shapes}

    @abstractmethod
    def reconstruct(self, slopes: NDArray, out: Solution, offset: int, threads: int) -> bool:
        """Write M⁻¹ Sᵀ W d into the last checkpoint of `out`, from frame `offset` on.

        A NaN slope counts as zero. A frame has converged if none of its slopes is missing, and the
        result tells whether all have. `out` is contiguous, and its χ² is over all slopes that have
        weight.
        """

    @abstractmethod
    def respond(self, at: SlopeIndex, values: NDArray, threads: int) -> NDArray:
        """Return S M⁻¹ Sᵀ m at these slopes, where m is `values` there and zero elsewhere."""

    def empty_solution(self, job: Job) -> Solution:
        return Solution.empty(job, self.problem.phase_shape, self.dtype)

    def slopes_of(self, phase: NDArray, at: SlopeIndex) -> NDArray:
        """Return S w at single slopes, in float64."""
        is_y, y, x = np.unravel_index(at.slopes, self.problem.weights.shape)
        rising = phase[at.frames, y + 1, x + 1].astype(float) - phase[at.frames, y, x]
        falling = phase[at.frames, y, x + 1].astype(float) - phase[at.frames, y + 1, x]
        return (rising + np.where(is_y, -falling, falling)) / 2
