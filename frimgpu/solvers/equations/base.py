"""The normal equations A x = b of a problem, as operators on a batch of frames."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from frimgpu.common.arrays import Array
from frimgpu.solvers.operators import Operators
from frimgpu.solvers.protocol import Job


class FrameWeights(Protocol):
    """One sensor's W in each frame of a batch, with its missing measurements left out."""

    @property
    def count(self) -> Array:
        """(frames,): how many measurements have weight."""

    def apply(self, misfit: Array) -> Array:
        """W e."""


class NormalEquations(ABC):
    """A = Gᵀ W G + R and b = Gᵀ W d, where G takes the unknowns x to the sensors' data.

    G has two stages, since results and the stopping rule need what lies between them: `expand`
    gives the turbulence that x stands for, and `sense` what the sensors make of it. Data are a list
    with an array for each sensor. Every array has the frames first.
    """

    def __init__(self, support: Array, operators: Operators, dtype: np.dtype) -> None:
        self.operators = operators
        self.dtype = dtype
        self._support = operators.array(support, bool)
        self._support_points = operators.array(np.flatnonzero(support), np.intp)

    @abstractmethod
    def load(self, job: Job, frames: slice) -> tuple[list[Array], list[FrameWeights]]:
        """d and W for these frames of a job. A missing measurement is zero, and has no weight."""

    @abstractmethod
    def expand(self, x: Array) -> Any:
        """The phase on the sensor's corners, or a list of the layers."""

    @abstractmethod
    def sense(self, w: Any) -> list[Array]:
        """The data that `expand`'s result would give."""

    @abstractmethod
    def back_project(self, data: list[Array]) -> Array:
        """Gᵀ d."""

    def prior_gradient(self, x: Array) -> Array:
        """R x. For generators R is the identity."""
        return x

    @abstractmethod
    def phase(self, w: Any) -> Array:
        """The result for `expand`'s: no piston, and zero outside the support."""

    def step_variance(self, w: Any) -> Array | float:
        """Of the phase, for a stopping rule that watches it."""
        return 0.0

    def normal(self, weights: list[FrameWeights], x: Array, w: Any) -> Array:
        """A x, where `w` is expand(x)."""
        weighted = [each.apply(data) for each, data in zip(weights, self.sense(w), strict=True)]
        return self.back_project(weighted) + self.prior_gradient(x)

    def _on_support(self, phase: Array) -> Array:
        """(..., ny + 1, nx + 1) to (..., points of the support)."""
        return phase.reshape(*phase.shape[:-2], -1).take(self._support_points, axis=-1)

    def _without_piston(self, phase: Array) -> Array:
        piston = self._on_support(phase).mean(axis=-1, dtype=float).astype(phase.dtype)
        return self.operators.xp.where(self._support, phase - piston[..., None, None], 0)
