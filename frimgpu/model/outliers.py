"""Finds outlying slopes, lost spots and bad frames, without reconstructing anything."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, namespace, on_device, to_host
from frimgpu.model import outliers

_OUTLYING = 8.0  # in deviations of a frame's differences, and of its circulation
_UNCLOSED = 6.0
_LOOP_SHARE = 0.25  # an outlier puts 1/√8 of itself into each loop; a sharp feature, less
_LEAST_PAIRS = 12
_QUANTILE = 0.8
_BEYOND_QUANTILE = 1.3  # deviations; that share of a Gaussian lies within 1.28
BEYOND_CHANCE = 3
_HOST_SLOPES = 1 << 15  # at a time, so that they stay in the cache
_DEVICE_SLOPES = 1 << 23
SAMPLE_POINTS = 1 << 20
MOST_SAMPLED = 256  # frames
_BLOCK_NUMBERS = 1 << 15
_ODD_NOISE = 9.0  # times the median frame's mean square
_ODD_SIGNAL = 100.0
ENORMOUS = 1e35  # radians: a sentinel value, whose square would overflow


def circulation(maps: NDArray) -> NDArray:
    """Return the discrete curl at each inner corner, (..., ny - 1, nx - 1), of (..., 2, ny, nx).

    The loop runs along the diagonals of the four subapertures there. It is zero for the Fried
    slopes of any wavefront, and is scaled so that white noise keeps its variance.
    """
    x = maps[..., 0, :, :]
    y = maps[..., 1, :, :]
    rising = x + y
    falling = x - y
    loop = rising[..., :-1, 1:] - falling[..., 1:, 1:]
    loop -= rising[..., 1:, :-1]
    loop += falling[..., :-1, :-1]
    return loop / np.sqrt(8)


def robust_deviation(values: Array, quantile: float = _QUANTILE) -> Array:
    """Estimate each frame's Gaussian deviation from a quantile, so that outliers do not count."""
    from statistics import NormalDist

    sizes = abs(values).reshape(len(values), -1)
    return _quantile(sizes, quantile) / NormalDist().inv_cdf((1 + quantile) / 2)


def outlying_subapertures(maps: Array) -> Array:
    """Mark the subapertures (frames, ny, nx) that fit neither their neighbours nor any gradient."""
    xp = namespace(maps)
    is_outlier = xp.zeros((len(maps), *maps.shape[2:]), bool)
    size = max(1, (_HOST_SLOPES if xp is np else _DEVICE_SLOPES) // math.prod(maps.shape[1:]))
    for first in range(0, len(maps), size):
        part = maps[first : first + size]
        frames, limits = _with_wild_steps(part)
        if len(frames):
            is_outlier[first + frames] = _outliers_in(part[frames], limits[:, None, None])
    return is_outlier


def _outliers_in(maps: Array, limits: Array) -> Array:
    xp = namespace(maps)
    around = _around(maps, 3, np.nan)
    beside = xp.stack(around[:4] + around[5:], axis=-1)
    jump = xp.fmax(*abs(maps - _quantile(beside, 0.5)).swapaxes(0, 1))
    loops = circulation(maps)
    unclosed = reduce(xp.fmax, _around(abs(loops), 2, np.nan)) if loops.size else np.nan
    least = xp.fmax(_LOOP_SHARE * jump, _UNCLOSED * robust_deviation(loops)[:, None, None])
    return (jump > limits) & ~(unclosed <= least)


def _with_wild_steps(maps: Array) -> tuple[Array, Array]:
    """Find the frames in which two neighbours differ by more than a limit, and each one's limit."""
    xp = namespace(maps)
    steps = abs(xp.hstack([xp.diff(maps, axis=axis).reshape(len(maps), -1) for axis in (2, 3)]))
    count = _counts(steps >= 0)
    largest = xp.fmax(steps, 0).max(axis=1) if steps.size else 0 * count
    # Counting is far quicker than the quantile, and clears nearly every frame.
    small = _counts(steps < (largest / _OUTLYING * _BEYOND_QUANTILE)[:, None])
    frames = np.flatnonzero(
        to_host((count >= _LEAST_PAIRS) & (small >= _QUANTILE * (count - 1) - 1))
    )
    if len(frames) == 0:
        return frames, frames
    limits = _OUTLYING * robust_deviation(steps[frames])
    # On a smooth wavefront half of the steps may be nil.
    kept = np.flatnonzero(to_host((largest[frames] > limits) & (limits > 0)))
    return frames[kept], limits[kept]


def _counts(flags: Array) -> Array:
    """Count along the second of two axes. NumPy does that far more quickly row by row."""
    return flags.sum(axis=1) if on_device(flags) else np.array(list(map(np.count_nonzero, flags)))


def is_local_peak(values: Array) -> Array:
    """Tell whether each of (..., y, x) is the largest of the 3 x 3 around it."""
    return values >= reduce(namespace(values).maximum, _around(values, 3, -np.inf))


def lost_spots(x: NDArray, y: NDArray) -> NDArray:
    """Mark the subapertures whose two slopes are both exactly zero, and not by chance.

    Rounded or noise-free data have true zeros, but then x and y are often zero separately too. A
    frame that is mostly zero is taken as a flat wavefront.
    """
    x_zero = x == 0
    y_zero = y == 0
    both = x_zero & y_zero
    counts = (each.sum(axis=1) for each in (both, x_zero, y_zero, ~np.isnan(x)))
    return both & are_lost(*counts)[:, None]


def are_lost(pairs: Any, x_zeros: Any, y_zeros: Any, known: Any) -> Any:
    """Tell whether a frame's `pairs` of zeros are lost spots, from its counts of subapertures."""
    by_chance = (x_zeros - pairs) * (y_zeros - pairs) / np.maximum(known - pairs, 1)
    return (pairs > BEYOND_CHANCE * by_chance) & (2 * pairs < known)


def _around(values: Array, size: int, fill: float) -> list[Array]:
    """List the size² shifted views that hold the values around each point of (..., y, x)."""
    *lead, ny, nx = values.shape
    padded = namespace(values).full((*lead, ny + 2, nx + 2), fill, values.dtype)
    padded[..., 1:-1, 1:-1] = values
    shifts = np.ndindex(size, size)
    return [padded[..., y : ny + 3 - size + y, x : nx + 3 - size + x] for y, x in shifts]


def _quantile(values: Array, share: float) -> Array:
    """Return a quantile along the last axis, ignoring NaN. It is much quicker than NumPy's."""
    xp = namespace(values)
    if values.shape[-1] == 0:
        return xp.full(values.shape[:-1], np.nan)
    last = xp.maximum((values == values).sum(axis=-1, keepdims=True) - 1, 0)
    return xp.take_along_axis(xp.sort(values), (share * last).astype(int), -1)[..., 0]


class Screened(NamedTuple):
    """Screened `maps`, with NaN for all that was removed. `suspect` marks the frames affected."""

    maps: NDArray
    suspect: NDArray


def sample_step(frames: int, points: int, most: int = MOST_SAMPLED) -> int:
    """Return the step that takes an even sample of bounded size.

    A smaller sample is part of the largest, so a compressed file is unpacked once for them all.
    """
    step = max(1, -(-frames // int(np.clip(SAMPLE_POINTS // points, 1, MOST_SAMPLED))))
    return step * max(1, -(-frames // (step * most)))


def screened(maps: NDArray) -> Screened:
    """Remove the outliers and the garbage frames from maps (frames, 2, ny, nx) with NaN."""
    maps = maps.copy()
    found = zip(*map(_drop_outliers, in_blocks(maps)), strict=True)
    had_outliers, noise, signal, loops = map(np.concatenate, found)
    # Few loops scatter widely, and a perfect gradient still has its rounding.
    allowed = _ODD_NOISE * (1 + 30 / max(1, loops.mean()))
    odd = noise > allowed * (_typical(noise) + 1e-9 * signal)
    # A frame filled with one sentinel value is a perfect tilt.
    flat = maps.reshape(len(maps), 2, -1)
    is_filled = (np.fmax.reduce(flat, axis=2) == np.fmin.reduce(flat, axis=2)).all(axis=1)
    odd |= is_filled & (signal > _ODD_SIGNAL * _typical(signal))
    maps[odd] = np.nan
    return Screened(maps, had_outliers | odd)


def in_blocks(frames: NDArray) -> list[NDArray]:
    """Split frames into views of a few each, so that operations on one stay in the cache."""
    return np.array_split(frames, max(1, min(len(frames), frames.size // _BLOCK_NUMBERS)))


def _drop_outliers(maps: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Set outlying subapertures to NaN, in place.

    For each frame, it returns whether there were any, the mean squares of the circulation and of
    the slopes, and the number of loops.
    """
    is_outlier = np.fmax.reduce(abs(maps), axis=1) > ENORMOUS
    maps.swapaxes(0, 1)[:, is_outlier] = np.nan
    is_outlier |= outliers.outlying_subapertures(maps)
    maps.swapaxes(0, 1)[:, is_outlier] = np.nan
    loops = outliers.circulation(maps)
    counts = np.count_nonzero(~np.isnan(loops), axis=(1, 2))
    return is_outlier.any(axis=(1, 2)), mean_squares(loops), mean_squares(maps), counts


def mean_squares(values: NDArray) -> NDArray:
    """Return each frame's mean square, ignoring NaN. It is NaN if the frame has nothing else."""
    flat = values.reshape(len(values), -1)
    counts = np.count_nonzero(~np.isnan(flat), axis=1)
    return np.nansum(flat**2, axis=1) / np.where(counts, counts, np.nan)


def _typical(values: NDArray) -> float:
    """Return the lower median of the positive values. Blank frames say nothing of the others."""
    kept = np.sort(values[values > 0])
    return float(kept[(len(kept) - 1) // 2]) if len(kept) else np.nan
