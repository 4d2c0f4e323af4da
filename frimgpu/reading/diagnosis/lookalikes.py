"""Tells slopes from what is often given in their place.

Maps are (frames, 2, ny, nx), with NaN where there is no value.
"""

import math

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.messages import Finding

_LEAST_IMAGE_SIDE = 32


def not_slopes(maps: NDArray, has_reference: bool) -> Finding | None:
    if _are_images(maps):
        return Finding(
            "these look like images of spots, which are not supported",
            "measure their centroids",
            gain=math.inf,
        )
    if _are_positions(maps) and not has_reference:
        return Finding(
            "these look like spot positions and not slopes",
            "give the reference positions with --reference (and --y-reference)",
            gain=math.inf,
        )
    return None


def _are_positions(maps: NDArray) -> bool:
    """Spot positions step evenly along their own axis. Unlike defocus they keep one sign."""
    for values in (maps[:, 0], maps[:, 1].swapaxes(1, 2)):
        steps = np.diff(values)
        known = values[~np.isnan(values)]
        steps = steps[~np.isnan(steps)]
        if steps.size < 4 or not steps.std() < 0.2 * abs(steps.mean()):
            return False
        if min(known.max(), -known.min()) > abs(steps.mean()) / 2:
            return False
    return True


def _are_images(maps: NDArray) -> bool:
    """Camera images of spots are a flat background with narrow peaks, all on one side of it."""
    known = maps[~np.isnan(maps)]
    if min(maps.shape[2:]) < _LEAST_IMAGE_SIDE or known.size == 0:
        return False
    low, background, high = np.quantile(known, [0.005, 0.5, 0.995])
    frame = np.nan_to_num(maps[0, 0], nan=background)
    bright = frame > (background + high) / 2
    runs = np.count_nonzero(bright[:, 1:] & ~bright[:, :-1])
    return bool(high - background > 10 * (background - low) and runs >= 16)
