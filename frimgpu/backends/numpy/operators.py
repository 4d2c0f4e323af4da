"""The paper's operators, on arrays whose last two axes are [y, x]. Inputs are left unchanged.

Within a level, `view` holds the coarse points at even [y, x] and the new ones elsewhere.
Mid-points of vertical edges are those of horizontal edges in the transposed view.
"""

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.fractal import Fractal
from frimgpu.model.problem import Problem
from frimgpu.model.stencils import Level


def fried(w: NDArray) -> NDArray:
    """S w: phase (..., ny + 1, nx + 1) to slopes (..., 2, ny, nx)."""
    rising = w[..., 1:, 1:] - w[..., :-1, :-1]
    falling = w[..., :-1, 1:] - w[..., 1:, :-1]
    return np.stack([rising + falling, rising - falling], axis=-3) / 2


def fried_transpose(d: NDArray) -> NDArray:
    """Sᵀ d: slopes (..., 2, ny, nx) to phase (..., ny + 1, nx + 1)."""
    x, y = d[..., 0, :, :], d[..., 1, :, :]
    rising, falling = (x + y) / 2, (x - y) / 2
    w = np.zeros((*x.shape[:-2], x.shape[-2] + 1, x.shape[-1] + 1), d.dtype)
    w[..., 1:, 1:] += rising
    w[..., :-1, :-1] -= rising
    w[..., :-1, 1:] += falling
    w[..., 1:, :-1] -= falling
    return w


def apply(fractal: Fractal, u: NDArray) -> NDArray:
    """K u: from the root down, w₀ = α₀ u₀ + Σ αⱼ wⱼ."""
    w = u.copy()
    _mix_root(fractal, fractal.root, w)
    for step, level in fractal.steps():
        for stage in _stages(w, step, level):
            stage.points *= stage.own
            stage.points += stage.interpolate()
    return w


def apply_inverse(fractal: Fractal, w: NDArray) -> NDArray:
    """K⁻¹ w: from the finest level up, u₀ = (w₀ - Σ αⱼ wⱼ) / α₀."""
    u = w.copy()
    for step, level in reversed(fractal.steps()):
        for stage in reversed(_stages(u, step, level)):
            stage.points -= stage.interpolate()
            stage.points /= stage.own
    _mix_root(fractal, fractal.root_inverse, u)
    return u


def apply_transpose(fractal: Fractal, v: NDArray) -> NDArray:
    """Kᵀ v: from the finest level up, zⱼ += αⱼ z₀, then z₀ *= α₀."""
    z = v.copy()
    for step, level in reversed(fractal.steps()):
        for stage in reversed(_stages(z, step, level)):
            stage.spread(stage.points)
            stage.points *= stage.own
    _mix_root(fractal, fractal.root.T, z)
    return z


def apply_inverse_transpose(fractal: Fractal, v: NDArray) -> NDArray:
    """K⁻ᵀ v: from the root down, z₀ /= α₀, then zⱼ -= αⱼ z₀."""
    z = v.copy()
    _mix_root(fractal, fractal.root_inverse.T, z)
    for step, level in fractal.steps():
        for stage in _stages(z, step, level):
            stage.points /= stage.own
            stage.spread(-stage.points)
    return z


def back_project(problem: Problem, d: NDArray) -> NDArray:
    """Sᵀ d for phase unknowns, Kᵀ Sᵀ d for generators: (..., 2, ny, nx) to (..., side, side)."""
    z = problem.on_grid(fried_transpose(d))
    return apply_transpose(problem.fractal, z) if problem.space == "generator" else z


def phase_of(problem: Problem, x: NDArray) -> NDArray:
    """The phase (..., ny + 1, nx + 1) that the unknowns `x` stand for, piston included."""
    w = apply(problem.fractal, x) if problem.space == "generator" else x
    return w[(..., *problem.window)]


def prior_gradient(problem: Problem, x: NDArray) -> NDArray:
    """x for generators, K⁻ᵀ K⁻¹ x for phase."""
    if problem.space == "generator":
        return x
    return apply_inverse_transpose(problem.fractal, apply_inverse(problem.fractal, x))


def normal(problem: Problem, weights: NDArray, x: NDArray, w: NDArray | None = None) -> NDArray:
    """A x, with A = Kᵀ Sᵀ W S K + I for generators and Sᵀ W S + K⁻ᵀ K⁻¹ for phase.

    `w` is phase_of(problem, x), if the caller has it already.
    """
    w = phase_of(problem, x) if w is None else w
    return back_project(problem, weights * fried(w)) + prior_gradient(problem, x)


def residual(problem: Problem, weights: NDArray, d: NDArray, x: NDArray) -> NDArray:
    """b - A x, as in the paper's Appendix B: the slopes are subtracted before Sᵀ is applied."""
    misfit = d - fried(phase_of(problem, x))
    return back_project(problem, weights * misfit) - prior_gradient(problem, x)


class _Centres:
    """The square configuration: cell centres from their four corners."""

    def __init__(self, view: NDArray, level: Level) -> None:
        self.points, self.coarse = view[..., 1::2, 1::2], view[..., ::2, ::2]
        self.own, self.weight = float(level.square.own), float(level.square.along)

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
        self.ends, self.centres = view[..., ::2, ::2], view[..., 1::2, 1::2]
        inner = [level.diamond] * (self.points.shape[-2] - 2)
        by_row = np.array([level.triangle, *inner, level.triangle], view.dtype)
        self.own, self.along, self.across = by_row.T[..., None]

    def interpolate(self) -> NDArray:
        total = self.along * (self.ends[..., :-1] + self.ends[..., 1:])
        total[..., :-1, :] += self.across[:-1] * self.centres
        total[..., 1:, :] += self.across[1:] * self.centres
        return total

    def spread(self, z: NDArray) -> None:
        along, across = self.along * z, self.across * z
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
