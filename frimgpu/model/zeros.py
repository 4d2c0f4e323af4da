"""Decides whether slopes of exactly zero are measurements, or lost spots.

Many instruments store a lost spot as two zeros. A noisy slope is never exactly zero, so zeros are
measurements only if the other slopes allow them. Rounded slopes do, and `are_lost` tests each frame
for that. So does a noise-free wavefront with a flat part, which `fit_their_neighbours` tests for
once in each file.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.outliers import circulation

BEYOND_CHANCE = 3  # times the pairs of zeros that rounding would give
_FLAT_EDGE = 0.02  # of the slopes' deviation: what sampling a smooth wavefront leaves in a loop
_NO_NOISE = 1e-5  # likewise, for rounding


def lost_spots(x: NDArray, y: NDArray) -> NDArray:
    """Mark the subapertures (frames, count) whose two slopes are zero, and not by chance."""
    x_zero = x == 0
    y_zero = y == 0
    both = x_zero & y_zero
    counts = (each.sum(axis=1) for each in (both, x_zero, y_zero, ~np.isnan(x)))
    return both & are_lost(*counts)[:, None]


def are_lost(pairs: Any, x_zeros: Any, y_zeros: Any, known: Any) -> Any:
    """Tell whether a frame's `pairs` of zeros are lost spots, from its counts of subapertures.

    If x and y are zero independently, then pairs = (x alone) (y alone) / (neither).
    """
    x_alone, y_alone = x_zeros - pairs, y_zeros - pairs
    neither = known - pairs - x_alone - y_alone
    return 1.0 * pairs * np.maximum(neither, 1) > 1.0 * BEYOND_CHANCE * x_alone * y_alone


def fit_their_neighbours(maps: NDArray) -> bool:
    """Tell whether the zeros that look lost in these frames continue the other slopes.

    They do if the loops across their edge close. `maps` are (frames, 2, ny, nx), with NaN where
    there is no slope.
    """
    maps = np.where(np.isfinite(maps), maps, np.nan)
    is_zero = (maps[:, 0] == 0) & (maps[:, 1] == 0)
    sizes = abs(maps[(maps != 0) & ~np.isnan(maps)])
    if sizes.size == 0:
        return bool(is_zero.any())
    maps, sizes = maps / sizes.max(), sizes / sizes.max()
    deviation = np.sqrt(np.mean(sizes**2))
    x, y = maps.reshape(len(maps), 2, -1).swapaxes(0, 1)
    looks_lost = np.asarray(lost_spots(x, y).any(axis=1))
    rows = is_zero[:, 1:] * 1 + is_zero[:, :-1]
    touching = rows[..., 1:] + rows[..., :-1]  # the zeros around each loop
    loops = circulation(maps)
    is_known = ~np.isnan(loops)
    edge = loops[is_known & (touching % 4 > 0) & looks_lost[:, None, None]]
    if edge.size == 0:  # only whole frames are zero, or none is
        others = loops[is_known & (touching == 0)]
        return bool(others.size and np.sqrt(np.mean(others**2)) < _NO_NOISE * deviation)
    # Where nearly all slopes round to zero, there are too few others for `are_lost` to judge by.
    step = sizes.min() if np.median(sizes) == sizes.min() else 0.0
    return bool(np.sqrt(np.mean(edge**2)) < max(_FLAT_EDGE * deviation, step / 2))
