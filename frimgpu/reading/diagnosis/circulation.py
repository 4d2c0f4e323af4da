"""How far slopes are from a gradient, by the circulation around loops of subapertures.

Maps are (frames, 2, ny, nx), with NaN where there is no slope.
"""

from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from frimgpu.model.outliers import circulation
from frimgpu.reading.diagnosis import SIGMAS

LOOP_SIZES = (1, 3)  # large loops see a smooth wavefront through the noise
LEAST_GAIN = 1.6
_SAMPLE_SIDE = 256
_LEAST_LOOPS = 12
_ROUNDING = 1e-9  # of the slopes' mean square: what float32 leaves in a perfect gradient


def loops_of(maps: NDArray, size: int) -> NDArray:
    """(frames, loops): the circulation around size x size corners, less each frame's mean.

    That mean is what defocus gives on a slightly turned sensor, and it does no harm. It is NaN
    where a slope is missing.
    """
    rows = np.flatnonzero(np.isfinite(maps).any(axis=(0, 1, 3)))
    start = rows[len(rows) // 4] if len(rows) > 2 * _SAMPLE_SIDE else 0  # a band is enough
    loops = circulation(maps[:, :, start : start + 2 * _SAMPLE_SIDE])
    if min(loops.shape[1:]) < size:
        return np.zeros((len(maps), 0))
    for axis in (1, 2) if size > 1 else ():
        loops = reduce(np.add, np.moveaxis(sliding_window_view(loops, size, axis), -1, 0))
    flat = loops.reshape(len(loops), -1)
    counts = np.maximum(np.count_nonzero(~np.isnan(flat), axis=1, keepdims=True), 1)
    return flat - np.nansum(flat, axis=1, keepdims=True) / counts


def twist(maps: NDArray, size: int) -> tuple[float, float]:
    """The variance of `loops_of`, and its degrees of freedom."""
    loops = loops_of(maps, size)
    is_known = ~np.isnan(loops)
    count = np.count_nonzero(is_known)
    loops = np.where(is_known, loops, 0)
    if not loops.any():
        return (0.0 if count else np.nan), 0
    # Loops that overlap count once.
    freedom = independent_frames(loops) * (max(count / len(loops), 1) - 1) / (2 * size)
    return np.sum(loops**2) / count, freedom


def independent_frames(values: NDArray) -> float:
    """Of (frames, numbers). Frames that repeat each other count once."""
    gram = values @ values.T
    gram = gram / (gram.max() or 1)
    return float(np.trace(gram) ** 2 / (np.sum(gram**2) or 1))


def is_significant(gain: float, size: int, freedom: float) -> bool:
    """Whether a twist that many times smaller is beyond chance, and worth a word."""
    return bool(
        freedom > 4 and gain > max(LEAST_GAIN * size, np.exp(SIGMAS * np.sqrt(4 / freedom)))
    )


def rounding_in(maps: NDArray) -> float:
    return _ROUNDING * float(np.nanmean(np.minimum(abs(maps), 1e100) ** 2))


def mean_turn(maps: NDArray) -> float:
    """The mean circulation, less its uncertainty, as the angle it would turn the curvature by."""
    loops = circulation(maps).reshape(len(maps), -1)
    known = ~np.isnan(loops).all(axis=1)
    if np.count_nonzero(~np.isnan(loops)) < _LEAST_LOOPS * max(1, known.sum()):
        return 0.0
    maps = maps[known]
    loops = loops[known]
    uncertainty = np.nanstd(loops, axis=1) / np.sqrt(np.count_nonzero(~np.isnan(loops), axis=1))
    curl = np.sqrt(2) * np.maximum(abs(np.nanmean(loops, axis=1)) - SIGMAS * uncertainty, 0)
    bends = [np.nanmean(np.diff(maps, axis=axis), axis=(2, 3)) for axis in (2, 3)]
    return float(np.sqrt(np.sum(curl**2) / (2 * np.sum(np.square(bends)) + 1e-300)))
