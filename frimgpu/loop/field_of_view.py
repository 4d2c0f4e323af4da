"""Mirrors at several heights: what the stars see of them, and the shapes that suit the targets.

With P the rays from the mirrors' corners to the targets and V the targets' weights, the shapes m
that best cancel the targets' phases w solve (Pᵀ V P + penalty) m = Pᵀ V w.
"""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.common.arrays import host_array
from frimgpu.common.errors import DataWarning, InputError
from frimgpu.loop import sampling
from frimgpu.loop.mirror import Mirror, without_tails
from frimgpu.model.tomography.beams import Beam, beams_of
from frimgpu.model.tomography.parts import TiltStar, finest_star
from frimgpu.operators.chebyshev import Chebyshev
from frimgpu.tomography import Tomograph

_COARSER = 1.5
_CONDITION = 100  # of a sweep; weaker modes follow with a lag
_REDUCTION = 0.05
# A high mirror is kept smooth where no target looks through it, and leaves to a mirror in the pupil
# what either could do. Without these, such modes would drift.
_SMOOTHING = 2e-3
_RESTRAINT = 1e-4
_LEAST_RESTRAINT = 1e-6


def check_first_star(tomograph: Tomograph) -> None:
    """The mirrors are fitted on its corners, so they can follow nothing finer."""
    first = tomograph.stars[0]
    finest = finest_star(tomograph.stars)
    if first.pitch > _COARSER * finest.pitch:
        warnings.warn(
            f"the mirrors are fitted on the first star's corners, {first.pitch:g} m apart, though "
            f"another star's are {finest.pitch:g} m apart; list that one first",
            DataWarning,
            stacklevel=4,
        )


def interaction_matrix(tomograph: Tomograph, mirrors: list[Mirror]) -> sparse.csr_array:
    """From all commands to all stars' slopes, packed row-major."""
    rows = []
    pitch = tomograph.stars[0].pitch
    for n, (star, beam) in enumerate(zip(tomograph.stars, _beams(tomograph)[0], strict=True)):
        mask = star.grid.mask
        row = []
        for mirror in mirrors:
            y, x = _in_cells(mirror, pitch, beam, f"star {n}")
            is_own = np.array_equal(mask, mirror.sensor.mask) and all(
                np.allclose(at, np.arange(len(at))) for at in (y, x)
            )
            slopes = mirror.interaction_matrix if is_own else mirror.slopes_over(y, x, mask)
            if slopes is None:
                raise _too_small(mirror, f"star {n}")
            if isinstance(star, TiltStar):
                means = sparse.kron(sparse.eye_array(2), np.full((1, mask.sum()), 1 / mask.sum()))
                slopes = without_tails(means @ slopes)
            row.append(sparse.csr_array(slopes))
        rows.append(sparse.hstack(row, format="csr"))
    return sparse.csr_array(sparse.vstack(rows))


def field_fit(tomograph: Tomograph, mirrors: list[Mirror], weights: Any) -> tuple[Chebyshev, Any]:
    """Least squares for the phase on each mirror's corners: the solver, and its right side from
    the targets' phases. A phase has lost its piston, so those are unknowns too.
    """
    support = tomograph.support
    pitch = tomograph.stars[0].pitch
    rows = []
    shares = _shares(weights, len(tomograph.targets))
    for n, beam in enumerate(_beams(tomograph)[1]):
        row = []
        for mirror in mirrors:
            y, x = np.meshgrid(*_in_cells(mirror, pitch, beam, f"target {n}"), indexing="ij")
            known = mirror.sensor.support
            rays = sampling.bilinear(known.shape, y[support], x[support])
            rays = without_tails(rays) @ sparse.diags_array(known.ravel().astype(float))
            if shares[n] > 0 and (abs(rays.sum(axis=1) - 1) > 1e-3).any():
                raise _too_small(mirror, f"target {n}")
            row.append(rays)
        rows.append(sparse.hstack(row))
    rays = sparse.csr_array(sparse.vstack(rows))
    corners = rows[0].shape[1]
    penalties = list(map(_penalty, mirrors))
    if any(mirror.height for mirror in mirrors) and len(shares) > 1:
        pistons = np.delete(np.eye(len(shares)), shares.argmax(), axis=1)
        rays = sparse.hstack([rays, sparse.kron(pistons, np.ones((support.sum(), 1)))], "csr")
        penalties.append(_LEAST_RESTRAINT * sparse.eye_array(len(shares) - 1))

    weighted_transpose = rays.T @ sparse.diags_array(shares.repeat(support.sum()))
    normal = weighted_transpose @ rays + sparse.block_diag(penalties)
    energy = normal.diagonal()
    inverse = sparse.diags_array(1 / np.maximum(energy, 0.1 * energy[:corners].max()))
    scaled = sparse.csr_array(inverse @ normal)
    reach = abs(scaled).sum(axis=1)
    own = scaled.diagonal()
    lowest = max((2 * own - reach)[energy > 2 * _LEAST_RESTRAINT].min(), reach.max() / _CONDITION)
    points = np.flatnonzero(np.tile(support.ravel(), len(shares)))
    picked = sparse.eye_array(len(shares) * support.size, format="csr")[points]
    return Chebyshev.of(
        scaled, lowest, reach.max(), _REDUCTION
    ), inverse @ weighted_transpose @ picked


def _beams(tomograph: Tomograph) -> tuple[list[Beam], list[Beam]]:
    return beams_of(tomograph.stars, tomograph.targets, np.inf, tomograph.atmosphere.airmass)


def _in_cells(mirror: Mirror, pitch: float, beam: Beam, name: str) -> list[NDArray]:
    """y and x at which the corners of the beam's cells meet the mirror, from its first corner."""
    if mirror.height >= beam.distance:
        raise InputError(f"a mirror at {mirror.height:g} m is above {name}; heights are metres")
    pairs = zip(beam.crossings(mirror.height), mirror.sensor.shape, strict=True)
    return [at / (mirror.pitch or pitch) + cells / 2 for at, cells in pairs]


def _too_small(mirror: Mirror, name: str) -> InputError:
    return InputError(
        f"{name} looks past the edge of the mirror at {mirror.height:g} m; make it larger, as with "
        "the mask from tomograph.metapupil(height, pitch)"
    )


def _penalty(mirror: Mirror) -> Any:
    support = mirror.sensor.support
    identity = sparse.eye_array(support.size, format="csr")
    if mirror.height == 0:
        return _LEAST_RESTRAINT * identity
    index = np.arange(support.size).reshape(support.shape)
    total = _RESTRAINT * identity
    for points, known in ((index, support), (index.T, support.T)):
        pairs = known[1:] & known[:-1]
        difference = identity[points[1:][pairs]] - identity[points[:-1][pairs]]
        total += _SMOOTHING * difference.T @ difference
    return total


def _shares(weights: Any, count: int) -> NDArray:
    shares = np.ones(count) if weights is None else host_array("target_weights", weights)
    if shares.shape != (count,) or not (shares.min() >= 0 and 0 < shares.sum() < np.inf):
        raise InputError(f"target_weights must be {count} numbers, not negative and not all zero")
    return shares / shares.sum()
