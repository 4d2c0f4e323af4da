"""What real lenslets measure beyond the paper's ideal sensor.

A lenslet's x slope is the mean phase along its right edge, less that along its left edge. The Fried
model takes each edge's mean from the two corners alone. The difference comes from turbulence that
is finer than the pitch. It is called aliasing, and it acts like noise.
"""

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.priors import Prior

_EDGE_POINTS = 64
# The corners around an edge, as offsets along it and across it. Its own ends come first.
_NEAR = np.array([(along, across) for across in (0, -1, 1) for along in (0, 1, -1, 2)])


def aliasing_of(prior: Prior, pitch: float, steps: int = 1) -> float:
    """Return the standard deviation in radians that aliasing adds to a slope.

    The model takes `steps` + 1 samples along each edge. For one step and Kolmogorov turbulence,
    it is 0.56 (pitch / r0)^(5/6). The edges' errors are taken as independent, which overstates it
    by a tenth.
    """
    variance, _ = _edge_error(prior, pitch / steps)
    return float(np.sqrt(2 * max(variance, 0) / steps))


class AliasedSlopes:
    """Draws the aliasing that goes with a phase on the corners.

    A part of each edge's error follows from the curvature of the phase at the corners nearby, and
    is found by kriging. The rest is drawn independently for each edge.
    """

    def __init__(self, prior: Prior, pitch: float) -> None:
        variance, with_corners = _edge_error(prior, pitch)
        offsets = _NEAR[:, None] - _NEAR
        covariance = -prior.structure_function(np.hypot(*offsets.T) * pitch) / 2
        plane = np.c_[np.ones(len(_NEAR)), _NEAR]
        blind = np.linalg.svd(plane)[0][:, 3:]  # combinations that no piston or tilt changes
        inverse = np.linalg.pinv(blind.T @ covariance @ blind, hermitian=True)
        self._weights = blind @ inverse @ blind.T @ with_corners
        self._rest = np.sqrt(max(variance - self._weights @ with_corners, 0))

    def draw(self, phase: NDArray, random: np.random.Generator) -> NDArray:
        """Return what to add to the Fried slopes (frames, 2, ny, nx) of this phase."""
        of_x = self._across_columns(phase, random)
        of_y = self._across_columns(phase.swapaxes(1, 2), random).swapaxes(1, 2)
        return np.stack([of_x, of_y], axis=1)

    def _across_columns(self, phase: NDArray, random: np.random.Generator) -> NDArray:
        frames, rows, columns = phase.shape
        padded = np.pad(phase, ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd")
        edges = self._rest * random.normal(size=(frames, rows - 1, columns))
        for weight, (along, across) in zip(self._weights, _NEAR + 1, strict=True):
            edges += weight * padded[:, along : along + rows - 1, across : across + columns]
        return np.diff(edges, axis=2)


def _edge_error(prior: Prior, length: float) -> tuple[float, NDArray]:
    """Describe an edge's mean phase less the mean of its two ends.

    Return its variance in rad², and its covariance with the phase at each of the corners `_NEAR`.
    """
    along = np.r_[(np.arange(_EDGE_POINTS) + 0.5) / _EDGE_POINTS, 0, 1]
    weights = np.r_[np.full(_EDGE_POINTS, 1 / _EDGE_POINTS), -0.5, -0.5]
    within = prior.structure_function(abs(along[:, None] - along) * length)
    to_corners = prior.structure_function(np.hypot(along - _NEAR[:, :1], _NEAR[:, 1:]) * length)
    return float(-weights @ within @ weights / 2), -to_corners @ weights / 2
