"""Mirrors at several heights: the shape at each height that suits the targets.

With P the rays from each plane's corners to the targets and V the targets' weights, the shapes m
that best cancel the targets' phases w solve (Pᵀ V P + penalty) m = Pᵀ V w.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.common.arrays import host_array
from frimgpu.common.errors import DataWarning, InputError
from frimgpu.loop.mirror import without_tails
from frimgpu.loop.planes import ConjugatePlane
from frimgpu.loop.sampling import continuation
from frimgpu.model.tomography.beams import Beam, target_beams
from frimgpu.model.tomography.parts import finest_star
from frimgpu.operators.chebyshev import Chebyshev
from frimgpu.operators.sampling import bicubic, bilinear
from frimgpu.tomography import Tomograph

_COARSER = 1.5
_CONDITION = 100  # of a sweep; weaker modes follow with a lag
_REDUCTION = 0.05
# A high mirror is kept smooth where no target looks through it, and leaves to a mirror in the pupil
# what either could do. Without these, such modes would drift.
_SMOOTHING = 2e-3
_RESTRAINT = 1e-4
_LEAST_RESTRAINT = 1e-6
# Any plane resists bending at corners that the targets barely see. They would otherwise swing wide
# to mend a small misfit, and spoil the phase between the targets' corners.
_STIFFNESS = 0.003
_WELL_SEEN = 2 / 3


class FieldOfView(NamedTuple):
    """The grid of the reconstructed phase, each target's beam, and its share in the fit."""

    pupil: ConjugatePlane
    beams: list[Beam]
    shares: NDArray

    @classmethod
    def of(cls, support: NDArray, pitch: float, targets: NDArray, weights: Any) -> "FieldOfView":
        beams = target_beams((support.shape[0] - 1, support.shape[1] - 1), pitch, targets)
        return cls(ConjugatePlane(support, pitch, 0.0), beams, _shares(weights, len(targets)))


def check_first_star(tomograph: Tomograph) -> None:
    """Warn if a later star is finer than the first, on whose corners the mirrors are fitted."""
    first = tomograph.stars[0]
    finest = finest_star(tomograph.stars)
    if first.pitch > _COARSER * finest.pitch:
        warnings.warn(
            f"the mirrors are fitted on the first star's corners, {first.pitch:g} m apart, though "
            f"another star's are {finest.pitch:g} m apart; list that one first",
            DataWarning,
            stacklevel=5,
        )


def field_fit(
    field: FieldOfView, planes: list[ConjugatePlane], are_cubic: list[bool]
) -> tuple[Chebyshev, Any]:
    """Set up the least-squares fit of a phase on each plane's corners.

    Between its corners a plane is cubic or linear, as its mirrors will take it to be. Returns the
    solver, and its right side from the targets' phases. A phase has lost its piston, so those are
    unknowns too.
    """
    support = field.pupil.support
    shares = field.shares
    blocks, penalties = [], []
    for plane, is_cubic in zip(planes, are_cubic, strict=True):
        rays, seen = _rays_through(plane, field, is_cubic)
        blocks.append(rays)
        penalties.append(_penalty(plane, seen))
    rays = sparse.hstack(blocks, "csr")
    corners = rays.shape[1]
    if any(plane.height for plane in planes) and len(shares) > 1:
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
    solver = Chebyshev.of(scaled, lowest, reach.max(), _REDUCTION)
    return solver, inverse @ weighted_transpose @ picked


def _rays_through(plane: ConjugatePlane, field: FieldOfView, is_cubic: bool) -> tuple[Any, NDArray]:
    """Return the matrix from the phase on a plane's corners to the phase toward all targets.

    Also return how well the targets see each corner: 1 inside all their footprints, and 0 outside.
    """
    known = plane.support
    by_target = [beam.carried(field.pupil.corners(), plane.height) for beam in field.beams]
    y, x = plane.in_cells(list(np.concatenate(by_target, axis=1)))
    rays = without_tails(bilinear(known.shape, y, x)) @ sparse.diags_array(1.0 * known.ravel())
    shares = field.shares.repeat(len(y) // len(by_target))
    is_lost = (shares > 0) & (abs(rays.sum(axis=1) - 1) > 1e-3)
    if is_lost.any():
        raise plane.too_small_for(f"target {is_lost.argmax() * len(by_target) // len(y)}")
    seen = shares @ rays * (field.pupil.pitch / plane.pitch) ** 2
    if is_cubic:
        padded = known.shape[0] + 4, known.shape[1] + 4
        rays = without_tails(bicubic(padded, y + 2, x + 2) @ continuation(known, 2))
    return rays, seen


def _penalty(plane: ConjugatePlane, seen: NDArray) -> Any:
    support = plane.support
    identity = sparse.eye_array(support.size, format="csr")
    total = (_RESTRAINT if plane.height else _LEAST_RESTRAINT) * identity
    index = np.arange(support.size).reshape(support.shape)
    for points, known in ((index, support), (index.T, support.T)):
        pairs = known[1:] & known[:-1]
        if plane.height:
            difference = identity[points[1:][pairs]] - identity[points[:-1][pairs]]
            total += _SMOOTHING * difference.T @ difference
        triples = np.array([points[:-2], points[1:-1], points[2:]])[:, pairs[1:] & pairs[:-1]]
        bend = identity[triples[0]] - 2 * identity[triples[1]] + identity[triples[2]]
        unseen = (1 - seen[triples].min(axis=0) / _WELL_SEEN).clip(0)
        total += _STIFFNESS * bend.T @ sparse.diags_array(unseen) @ bend
    return total


def _shares(weights: Any, count: int) -> NDArray:
    shares = np.ones(count) if weights is None else host_array("target_weights", weights)
    if shares.shape != (count,) or not (shares.min() >= 0 and 0 < shares.sum() < np.inf):
        raise InputError(f"target_weights must be {count} numbers, not negative and not all zero")
    return shares / shares.sum()
