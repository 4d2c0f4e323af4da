"""Whether the lit subapertures fill the disc on which Zernike modes are fitted."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_ANGLES = np.arange(16) * np.pi / 8
_SHORT = 0.15  # of the radius; a hexagon falls short by 0.13
_LOPSIDED = 1.6  # subapertures; a disc on a grid stays below


class Disc(NamedTuple):
    """In subapertures, from the middle of the grid."""

    x: float
    y: float
    diameter: float


def fills(lit: NDArray, disc: Disc) -> bool:
    """Whether the mask `lit` reaches the rim all round, and lies evenly around the centre."""
    y, x = (np.argwhere(lit) - (np.array(lit.shape) - 1) / 2).T
    reach = np.array([np.max((x - disc.x) * np.cos(a) + (y - disc.y) * np.sin(a)) for a in _ANGLES])
    radius = disc.diameter / 2
    is_short = reach.min() + 0.5 < radius - max(1.0, _SHORT * radius)
    is_lopsided = abs(reach - np.roll(reach, len(reach) // 2)).max() > max(_LOPSIDED, radius / 20)
    return not (is_short or is_lopsided)
