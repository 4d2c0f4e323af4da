"""The equations of tomography, on host arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.model.tomography.weights import LEAST_PIVOT, MODES, StarWeights, scaled_weights
from frimgpu.operators.rays import Rays
from frimgpu.solvers.equations.base import FrameWeights, NormalEquations
from frimgpu.solvers.operators import Operators
from frimgpu.solvers.protocol import Job


class StarFrameWeights(NamedTuple):
    """One star's weights in each frame: local · W e + W Z G Zᵀ W e, for a misfit e.

    `model/tomography/weights.py` explains the terms.
    """

    cells: NDArray  # W: (frames, 3, ny, nx)
    modes: NDArray  # Z: (MODES, 2, ny, nx)
    mixing: NDArray  # G: (frames, MODES, MODES)
    local: float
    count: NDArray  # type: ignore[assignment]

    @classmethod
    def of(cls, star: StarWeights, factors: NDArray) -> "StarFrameWeights":
        """`factors` (frames, 2, ny, nx) multiply the weights, and are zero for a missing slope."""
        dtype = factors.dtype
        modes = star.modes().astype(dtype)
        if star.of_mean is not None:
            of_mean = factors.max(axis=(2, 3))
            mixing = np.zeros((len(factors), MODES, MODES), dtype)
            mixing[:, :2, :2] = scaled_weights(star.of_mean[None], of_mean)[:, [[0, 1], [1, 2]]]
            cells = star.cells[None].astype(dtype)
            return cls(cells, modes, mixing, local=0.0, count=(of_mean > 0).sum(axis=1))
        cells = scaled_weights(star.cells[None], factors)
        weighted_modes = np.stack([_weighted(cells, mode[None]) for mode in modes], axis=1)
        gram = np.einsum("acyx,fbcyx->fab", modes, weighted_modes)
        gram = gram * np.outer(star.ignored, star.ignored)
        mixing = -np.linalg.pinv(np.nan_to_num(gram), LEAST_PIVOT, hermitian=True)
        count = np.count_nonzero(cells[:, ::2], axis=(1, 2, 3))
        return cls(cells.astype(dtype), modes, mixing.astype(dtype), local=1.0, count=count)

    def apply(self, misfit: NDArray) -> NDArray:
        amounts = np.einsum("acyx,fcyx->fa", self.modes, _weighted(self.cells, misfit))
        mixed = np.einsum("fab,fb->fa", self.mixing, amounts)
        return _weighted(self.cells, self.local * misfit + np.tensordot(mixed, self.modes, 1))


def _weighted(cells: NDArray, slopes: NDArray) -> NDArray:
    """The 2 x 2 weight of each subaperture, given as xx, xy and yy, times its two slopes."""
    return cells[:, :2] * slopes[:, :1] + cells[:, 1:] * slopes[:, 1:]


class LayerEquations(NormalEquations):
    """G = S P K and R = I.

    The unknowns are (frames, all layers' points), and each star's data (frames, 2, ny, nx).
    """

    def __init__(self, problem: TomographyProblem, operators: Operators, dtype: np.dtype) -> None:
        geometry = problem.geometry
        super().__init__(geometry.support, operators, dtype)
        self._problem = problem
        self._sightlines = geometry.sightlines
        self._star_rays = [[rays.astype(dtype) for rays in beam] for beam in geometry.star_rays]
        self._target_rays = [[rays.astype(dtype) for rays in beam] for beam in geometry.target_rays]
        self._fractals = [layer.fractal for layer in geometry.layers]

    def load(self, job: Job, frames: slice) -> tuple[list[NDArray], list[FrameWeights]]:
        rows = job.rows(frames, self.dtype, "slopes")
        factors = job.rows(frames, self.dtype, "factors")
        columns_by_star, _ = self._problem.geometry.columns(job.frame_shapes)
        data = []
        weights: list[FrameWeights] = []
        for star, columns in zip(self._problem.weights, columns_by_star, strict=True):
            known = (columns >= 0) & ~np.isnan(rows[:, columns])
            data.append(np.where(known, rows[:, columns], 0))
            weights.append(StarFrameWeights.of(star, np.where(known, factors[:, columns], 0)))
        return data, weights

    def expand(self, x: NDArray) -> list[NDArray]:
        generators = self._problem.geometry.split(x)
        return [k.apply(u) for k, u in zip(self._fractals, generators, strict=True)]

    def sense(self, w: list[NDArray]) -> list[NDArray]:
        stars = zip(self._sightlines, self._star_rays, strict=True)
        return [line.slopes(_through_layers(beam, w)) for line, beam in stars]

    def back_project(self, data: list[NDArray]) -> NDArray:
        seen = [line.slopes_transpose(d) for line, d in zip(self._sightlines, data, strict=True)]
        parts = []
        for n, k in enumerate(self._fractals):
            stars = zip(self._star_rays, seen, strict=True)
            z = np.sum([beam[n].apply_transpose(values) for beam, values in stars], axis=0)
            parts.append(k.apply_transpose(z).reshape(len(z), -1))
        return np.concatenate(parts, axis=1)

    def phase(self, w: list[NDArray]) -> NDArray:
        """(frames, targets, ny + 1, nx + 1)."""
        by_target = [_through_layers(beam, w) for beam in self._target_rays]
        return self._without_piston(np.concatenate(by_target, axis=1))


def _through_layers(beam: list[Rays], layers: list[NDArray]) -> NDArray:
    return np.sum([rays.apply(w) for rays, w in zip(beam, layers, strict=True)], axis=0)
