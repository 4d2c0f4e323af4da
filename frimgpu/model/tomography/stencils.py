"""Computes the weights of a layer's mid-points: the best linear estimate from their neighbours."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.priors import Prior
from frimgpu.operators.fractal import Fractal
from frimgpu.operators.layer_fractal import NEIGHBOURS, LayerFractal, Stencils

_REACH = 3  # of the farthest neighbours
_NEGLIGIBLE = 1e-12  # smaller weights change nothing, but would breed slow subnormal numbers


def layer_fractal(plain: Fractal, prior: Prior, pitch: float, neighbours: int) -> LayerFractal:
    """Build a layer's K. With 4 `neighbours` it equals the `plain` one for that prior and pitch."""
    variance = float(plain.root[0] @ plain.root[0])
    levels = []
    for step, _ in plain.steps():
        last = plain.cells // step
        distances = np.sqrt(np.arange(2 * (2 * _REACH) ** 2 + 1)) * step * pitch
        half_f = np.r_[0, prior.structure_function(distances[1:]) / 2]  # by the square in steps
        levels.append(
            {kind: _stencils(kind, last, half_f, variance, neighbours) for kind in NEIGHBOURS}
        )
    return LayerFractal(plain, tuple(levels))


def _stencils(
    kind: tuple[int, int], last: int, half_f: NDArray, variance: float, neighbours: int
) -> Stencils:
    """Compute the stencils of one kind of point, in a level whose points run from 0 to `last`."""
    offsets = NEIGHBOURS[kind]
    on_grid = []
    entries = []
    for first, along in zip(kind, offsets.T, strict=True):
        places = np.arange(first, last + 1, 2)
        room = places.clip(max=_REACH) * (_REACH + 1) + (last - places).clip(max=_REACH)
        _, sample, entry = np.unique(room, return_index=True, return_inverse=True)
        reached = places[sample, None] + along
        on_grid.append((reached >= 0) & (reached <= last))
        entries.append(entry)
    is_used = on_grid[0][:, None] & on_grid[1] & (np.arange(len(offsets)) < neighbours)
    table = _weights(offsets, is_used, half_f, variance)
    if not np.isfinite(table).all() and neighbours > 4:  # the law is too smooth for so many
        return _stencils(kind, last, half_f, variance, 4)
    return Stencils(entries[0], entries[1], table)


def _weights(offsets: NDArray, is_used: NDArray, half_f: NDArray, variance: float) -> NDArray:
    """Solve C α = c, with C = σ² - G.

    The extra unknown μ = σ² (Σ α - 1) keeps a huge σ² from being added to G.
    """
    count = len(offsets)
    among = half_f[np.sum((offsets[:, None] - offsets) ** 2, axis=-1)]
    toward = half_f[np.sum(offsets**2, axis=-1)] * is_used
    unit = toward.max()
    system = np.zeros((*is_used.shape[:-1], count + 1, count + 1))
    are_both_used = is_used[..., None] & is_used[..., None, :]
    system[..., :count, :count] = np.where(are_both_used, -among / unit, np.eye(count))
    system[..., count, :count] = system[..., :count, count] = is_used
    system[..., count, count] = -unit / variance
    right = np.concatenate([-toward / unit, np.ones_like(toward[..., :1])], axis=-1)
    try:
        solution = np.linalg.solve(system, right[..., None])[..., 0]
    except np.linalg.LinAlgError:
        solution = right * np.nan
    alpha = np.where(abs(solution[..., :count]) < _NEGLIGIBLE, 0, solution[..., :count])
    innovation = np.sum(alpha * toward, axis=-1) - unit * solution[..., count]
    own = np.sqrt(np.where(innovation > 0, innovation, np.nan))
    return np.concatenate([own[..., None], alpha], axis=-1)
