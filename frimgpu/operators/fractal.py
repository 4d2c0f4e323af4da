"""The fractal operator K, its transpose and their inverses: the paper's Section 3.

K turns generators u of unit variance into a phase w with the prior's covariance. A dense matrix
makes the coarsest points. Each level then halves the step, and makes a new point from its own
generator and three or four neighbours:

    w₀ = α₀ u₀ + Σ αⱼ wⱼ

Arrays are (..., side, side), and inputs are left unchanged. Within a level, `view` holds the coarse
points at even [y, x] and the new ones elsewhere. Mid-points of vertical edges are those of
horizontal edges in the transposed view.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.once import computed_once


class Stencil(NamedTuple):
    """The weights in w₀ = own u₀ + along (the ends of its edge) + across (the centres beside it).

    A centre has no edge: its four corners each weigh `along`, which equals `across`.
    """

    own: float
    along: float
    across: float


class Level(NamedTuple):
    """One refinement of the grid: cell centres, then border and inner edge mid-points."""

    square: Stencil
    triangle: Stencil
    diamond: Stencil


@dataclass(frozen=True, eq=False)
class Fractal:
    """The operator K on a grid of (cells + 1)² points.

    `root` maps generators to phase on the coarsest (root_cells + 1)² points, both row-major.
    `levels` runs from coarse to fine, and each halves the step.
    """

    root_cells: int
    root: NDArray
    levels: tuple[Level, ...]

    @property
    def root_step(self) -> int:
        return 1 << len(self.levels)

    @property
    def cells(self) -> int:
        return self.root_cells * self.root_step

    @property
    def side(self) -> int:
        return self.cells + 1

    @property
    def finest_deviation(self) -> float:
        """The deviation α₀ of the last points to be made, in radians."""
        last = self.levels[-1].diamond.own if self.levels else np.linalg.norm(self.root[:, -1])
        return float(last)

    @computed_once
    def root_inverse(self) -> NDArray:
        scale = np.linalg.norm(self.root, axis=0)  # piston may be 1e5 times the rest
        return np.linalg.inv(self.root / scale) / scale[:, None]

    def steps(self) -> list[tuple[int, Level]]:
        """Return each level with the spacing of the points it creates, from coarse to fine."""
        return [(self.root_step >> (k + 1), level) for k, level in enumerate(self.levels)]

    def with_ancestors(self, points: NDArray) -> NDArray:
        """Mark these points and all that their phase is made from, as boolean (side, side)."""
        active = points.copy()
        for step, _ in reversed(self.steps()):
            view = active[::step, ::step]
            corners = view[::2, ::2]
            centres = view[1::2, 1::2]
            for edges, ends, beside in (
                (view[::2, 1::2], corners, centres),
                (view[1::2, ::2].T, corners.T, centres.T),
            ):
                beside |= edges[:-1] | edges[1:]
                ends[:, :-1] |= edges
                ends[:, 1:] |= edges
            for rows in (corners[:-1], corners[1:]):
                rows[:, :-1] |= centres
                rows[:, 1:] |= centres
        active[:: self.root_step, :: self.root_step] = True
        return active


def apply(fractal: Fractal, u: NDArray) -> NDArray:
    """Return K u. From the root down, w₀ = α₀ u₀ + Σ αⱼ wⱼ."""
    w = u.copy()
    _mix_root(fractal, fractal.root, w)
    for step, level in fractal.steps():
        for stage in _stages(w, step, level):
            stage.points *= stage.own
            stage.points += stage.interpolate()
    return w


def apply_inverse(fractal: Fractal, w: NDArray) -> NDArray:
    """Return K⁻¹ w. From the finest level up, u₀ = (w₀ - Σ αⱼ wⱼ) / α₀."""
    u = w.copy()
    for step, level in reversed(fractal.steps()):
        for stage in reversed(_stages(u, step, level)):
            stage.points -= stage.interpolate()
            stage.points /= stage.own
    _mix_root(fractal, fractal.root_inverse, u)
    return u


def apply_transpose(fractal: Fractal, v: NDArray) -> NDArray:
    """Return Kᵀ v. From the finest level up, zⱼ += αⱼ z₀, and then z₀ *= α₀."""
    z = v.copy()
    for step, level in reversed(fractal.steps()):
        for stage in reversed(_stages(z, step, level)):
            stage.spread(stage.points)
            stage.points *= stage.own
    _mix_root(fractal, fractal.root.T, z)
    return z


def apply_inverse_transpose(fractal: Fractal, v: NDArray) -> NDArray:
    """Return K⁻ᵀ v. From the root down, z₀ /= α₀, and then zⱼ -= αⱼ z₀."""
    z = v.copy()
    _mix_root(fractal, fractal.root_inverse.T, z)
    for step, level in fractal.steps():
        for stage in _stages(z, step, level):
            stage.points /= stage.own
            stage.spread(-stage.points)
    return z


class _Centres:
    """The square configuration: cell centres from their four corners."""

    def __init__(self, view: NDArray, level: Level) -> None:
        self.points = view[..., 1::2, 1::2]
        self.coarse = view[..., ::2, ::2]
        self.own = float(level.square.own)
        self.weight = float(level.square.along)

    def interpolate(self) -> NDArray:
        pairs = self.coarse[..., :-1, :] + self.coarse[..., 1:, :]
        return self.weight * (pairs[..., :-1] + pairs[..., 1:])

    def spread(self, z: NDArray) -> None:
        share = self.weight * z
        for rows in (self.coarse[..., :-1, :], self.coarse[..., 1:, :]):
            rows[..., :-1] += share
            rows[..., 1:] += share


class _Edges:
    """Mid-points of horizontal edges: triangles on the first and last row, diamonds between."""

    def __init__(self, view: NDArray, level: Level) -> None:
        self.points = view[..., ::2, 1::2]
        self.ends = view[..., ::2, ::2]
        self.centres = view[..., 1::2, 1::2]
        inner = [level.diamond] * (self.points.shape[-2] - 2)
        by_row = np.array([level.triangle, *inner, level.triangle], view.dtype)
        self.own, self.along, self.across = by_row.T[..., None]

    def interpolate(self) -> NDArray:
        total = self.along * (self.ends[..., :-1] + self.ends[..., 1:])
        total[..., :-1, :] += self.across[:-1] * self.centres
        total[..., 1:, :] += self.across[1:] * self.centres
        return total

    def spread(self, z: NDArray) -> None:
        along = self.along * z
        across = self.across * z
        self.ends[..., :-1] += along
        self.ends[..., 1:] += along
        self.centres += across[..., :-1, :] + across[..., 1:, :]


def _stages(grid: NDArray, step: int, level: Level) -> list[_Centres | _Edges]:
    view = grid[..., ::step, ::step]
    return [_Centres(view, level), _Edges(view, level), _Edges(view.swapaxes(-1, -2), level)]


def _mix_root(fractal: Fractal, matrix: NDArray, grid: NDArray) -> None:
    root = grid[..., :: fractal.root_step, :: fractal.root_step]
    flat = root.reshape(*root.shape[:-2], len(matrix))
    # einsum, unlike BLAS, gives a frame the same bits whatever batch it is in.
    root[...] = np.einsum("ij,...j->...i", matrix, flat).reshape(root.shape)
