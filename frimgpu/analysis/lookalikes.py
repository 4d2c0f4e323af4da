"""Tells slopes from what is often given in their place.

Maps are (frames, 2, ny, nx), with NaN where there is no value.
"""

import numpy as np
from numpy.typing import NDArray

_LEAST_IMAGE_SIDE = 32
_SIGMAS = 6.0


def are_positions(maps: NDArray) -> bool:
    """Spot positions step evenly along their own axis. Unlike defocus they keep one sign."""
    for values in (maps[:, 0], maps[:, 1].swapaxes(1, 2)):
        steps = np.diff(values)
        known = values[~np.isnan(values)]
        steps = steps[~np.isnan(steps)]
        if steps.size < 4 or not steps.std() < 0.2 * abs(steps.mean()):
            return False
        if min(known.max(), -known.min()) > abs(steps.mean()):
            return False
    return True


def are_images(maps: NDArray) -> bool:
    """Camera images of spots are a flat background with narrow peaks, all on one side of it."""
    known = maps[~np.isnan(maps)]
    if min(maps.shape[2:]) < _LEAST_IMAGE_SIDE or known.size == 0:
        return False
    low, background, high = np.quantile(known, [0.005, 0.5, 0.995])
    frame = np.nan_to_num(maps[0, 0], nan=background)
    bright = frame > (background + high) / 2
    runs = np.count_nonzero(bright[:, 1:] & ~bright[:, :-1])
    return bool(high - background > 10 * (background - low) and runs >= 16)


def is_staggered(maps: NDArray) -> bool:
    """Whether every other row, or column, was sampled half a pitch to one side."""
    return _rows_alternate(maps) or _rows_alternate(maps.swapaxes(2, 3))


def _rows_alternate(maps: NDArray) -> bool:
    neighbours = (maps[:, :, :-2] + maps[:, :, 2:]) / 2
    signs = (-1.0) ** np.arange(neighbours.shape[2])[:, None]
    offset = ((maps[:, :, 1:-1] - neighbours) * signs)[..., 1:-1]
    gradient = (neighbours[..., 2:] - neighbours[..., :-2]) / 2
    known = ~np.isnan(offset + gradient)
    offset = offset[known]
    gradient = gradient[known]
    count = known.sum() / len(maps)
    if count < 12 or not gradient.any():
        return False
    shift = offset @ gradient / (gradient @ gradient)
    uncertainty = np.sqrt(np.sum((offset - shift * gradient) ** 2) / (gradient @ gradient) / count)
    return bool(max(0.3, _SIGMAS * uncertainty) < abs(shift) < 0.8)
