"""Builds the fractal operator K for a prior: its root, and each level's interpolation coefficients.

The coefficients are those of the paper's Appendix A. The paper writes them with the covariances
c = σ² - g, where g is half the structure function. With a large outer scale σ² dwarfs g, so here
the σ⁴ terms are cancelled by hand.
"""

import math

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.checks import magnitude, one_of
from frimgpu.common.errors import InputError
from frimgpu.model.priors import Prior
from frimgpu.operators.fractal import Fractal, Level, Stencil

_FLOAT32_PISTON_RATIO = 16  # more piston than this would use up float32's digits
ROOTS = ("auto", "corners")
_MAX_ROOT_CELLS = 8
_LEVEL_DISTANCES = np.array([0.5, math.sqrt(0.5), 1.0, math.sqrt(2.0)])


def piston_ratio(dtype: np.dtype) -> float:
    """Return the `max_piston_ratio` that suits a precision."""
    return _FLOAT32_PISTON_RATIO if dtype == np.float32 else math.inf


def grid_for(size: int, root: str) -> tuple[int, int]:
    """Return the root cells and the levels of the smallest grid of at least `size` cells a side."""
    if one_of("root", root, ROOTS) == "corners":
        return 1, (size - 1).bit_length()
    levels = 0
    while size > _MAX_ROOT_CELLS << levels:
        levels += 1
    cells = -(-size >> levels)
    # The dense root costs cells⁴, so halve it where that leaves the grid as it is.
    return (cells // 2, levels + 1) if cells == _MAX_ROOT_CELLS else (cells, levels)


def build_fractal(
    size: int, prior: Prior, pitch: float, root: str, max_piston_ratio: float = math.inf
) -> Fractal:
    """Build K on a grid of at least `size` cells a side.

    The variance is held to `max_piston_ratio` times the largest value of the structure function
    on the grid. Any more is piston, which no slope sees.
    """
    if not isinstance(prior, Prior):
        raise InputError(
            f"prior must be a Kolmogorov, VonKarman or StructureFunction, not {prior!r}"
        )
    root_cells, depth = grid_for(size, root)
    root_step = magnitude("pitch", pitch) * 2**depth
    steps = root_step / 2.0 ** np.arange(depth)
    for step in (root_step * root_cells, *steps):
        _check_patch(prior, step / 4)

    half_f = _half_structure(prior, _distances(root_cells + 1) * root_step)
    variance = prior.variance
    if variance is None:
        # The paper's choice zeroes the smallest covariance; a finer root needs twice that.
        variance = half_f.max() * (1 if root_cells == 1 else 2)
        while _root_factor(half_f, variance) is None and variance < 1e3 * half_f.max():
            variance *= 2
    variance = min(variance, max_piston_ratio * 2 * half_f.max())

    factor = _root_factor(half_f, variance)
    if factor is None:
        raise _invalid(prior, f"it is not positive definite on points {root_step:g} apart")
    levels = []
    for step in steps:
        levels.append(level(variance, *_half_structure(prior, step * _LEVEL_DISTANCES)))
        if not np.isfinite(levels[-1]).all():
            raise _invalid(prior, f"it leaves no variance to mid-points {step / 2:g} apart")
    return Fractal(root_cells, factor, tuple(levels))


def _invalid(prior: Prior, reason: str) -> InputError:
    return InputError(
        f"{prior!r} is not a valid covariance: {reason}. A structure function is positive, "
        "grows more slowly than r², and suits its variance"
    )


def _half_structure(prior: Prior, distances: NDArray) -> NDArray:
    with np.errstate(all="ignore"):
        values = prior.structure_function(distances) / 2
    if not (np.isfinite(values).all() and (values[distances > 0] > 0).all()):
        raise _invalid(prior, "it is not positive and finite at every distance on the grid")
    return values


def _distances(side: int) -> NDArray:
    y, x = np.divmod(np.arange(side**2), side)
    return np.hypot(y[:, None] - y, x[:, None] - x)


def _check_patch(prior: Prior, step: float) -> None:
    """Refuse a prior that gives a negative variance to a piston-free mode of 5 x 5 points."""
    half_f = _half_structure(prior, _distances(5) * step)
    centred = half_f - half_f.mean(0) - half_f.mean(1)[:, None] + half_f.mean()
    if np.linalg.eigvalsh(-centred)[0] < -1e-9 * half_f.max():
        raise _invalid(prior, f"it implies a negative variance on points {step:g} apart")


def _root_factor(half_f: NDArray, variance: float) -> NDArray | None:
    """Return R with R Rᵀ = variance - half_f, or None if that is not positive definite."""
    try:
        return (_corner_factor if len(half_f) == 4 else _modal_factor)(half_f, variance)
    except (ValueError, np.linalg.LinAlgError):
        return None


def _corner_factor(half_f: NDArray, variance: float) -> NDArray:
    """Return the paper's K_out, whose generators are piston, waffle, tip and tilt."""
    side = half_f[0, 1]
    diagonal = half_f[0, 3]
    eigenvalues = np.array([4 * variance - 2 * side - diagonal, 2 * side - diagonal, diagonal])
    if not eigenvalues.min() > 1e-12 * diagonal:
        raise ValueError("not positive definite")
    a, b, c = np.sqrt(eigenvalues * [1, 1, 2])
    return np.array([[a, -b, -c, 0], [a, b, 0, -c], [a, b, 0, c], [a, -b, c, 0]]) / 2


def _modal_factor(half_f: NDArray, variance: float) -> NDArray:
    """Factor the root into piston and Karhunen-Loève modes.

    Piston is split off first, so that a huge `variance` is never added to the structure function.
    """
    count = len(half_f)
    basis = np.linalg.qr(np.column_stack([np.ones(count), np.eye(count)[:, 1:]]))[0]
    basis *= np.sign(basis[0, 0])
    rotated = -basis.T @ half_f @ basis
    piston = math.sqrt(count * variance + rotated[0, 0])
    coupling = rotated[1:, 0] / piston
    rest = rotated[1:, 1:] - np.outer(coupling, coupling)
    smallest = np.linalg.eigvalsh(rest)[0]
    if not smallest > 1e-12 * half_f.max():
        raise ValueError("not positive definite")

    # Symmetry makes eigenvalues equal in pairs. A nudge and a sign rule pick the same modes on
    # every LAPACK, so that a seed gives the same screen everywhere.
    nudge = np.sqrt(np.arange(1.0, count))
    modes = np.linalg.eigh(rest + np.diag(nudge) * smallest * 1e-2)[1][:, ::-1]
    modes = modes * np.sign(nudge @ modes)
    factor = np.zeros((count, count))
    factor[0, 0] = piston
    factor[1:, 0] = coupling
    factor[1:, 1:] = modes @ np.linalg.cholesky(modes.T @ rest @ modes)
    return basis @ factor


def level(variance: float, g1: float, g2: float, g3: float, g4: float) -> Level:
    """Compute the stencils that halve a step r, from g in rad² at r/2, r/√2, r and r√2.

    `own` is NaN where the law allows no such stencil.
    """
    return Level(
        square=_four_neighbours(variance, g2, g3, g4),
        triangle=_three_neighbours(variance, g1, g2, g3),
        diamond=_four_neighbours(variance, g1, g2, g3),
    )


def _four_neighbours(variance: float, radius: float, side: float, diagonal: float) -> Stencil:
    spread = 2 * side + diagonal
    total = 4 * variance - spread
    if not total > 0:
        return _IMPOSSIBLE
    weight = (variance - radius) / total
    return _stencil((variance * (8 * radius - spread) - 4 * radius**2) / total, weight, weight)


def _three_neighbours(variance: float, g1: float, g2: float, g3: float) -> Stencil:
    spread = 4 * g2 - g3
    total = variance * spread - 2 * g2**2
    if not total > 0:
        return _IMPOSSIBLE
    innovation = (2 * variance * (g1 * spread - g2**2) - g1**2 * spread) / total
    gain = (variance - g1) / total
    return _stencil(innovation, gain * g2, gain * (2 * g2 - g3))


def _stencil(innovation: float, along: float, across: float) -> Stencil:
    return Stencil(math.sqrt(innovation), along, across) if innovation > 0 else _IMPOSSIBLE


_IMPOSSIBLE = Stencil(math.nan, math.nan, math.nan)
