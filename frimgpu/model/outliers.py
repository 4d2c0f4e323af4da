"""Slopes that no wavefront would give: wild values, and lost spots stored as zeros.

Maps are (frames, 2, ny, nx) in any unit, with NaN where there is no slope.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_WILD = 8.0  # in deviations of a frame's differences, and of its circulation
_UNCLOSED = 6.0
_LOOP_SHARE = 0.25  # a wild slope puts 1/√8 of itself into each loop; a sharp feature, less
_LEAST_PAIRS = 12
_QUANTILE = 0.8
_BEYOND_QUANTILE = 1.3  # deviations; that share of a Gaussian lies within 1.28
BEYOND_CHANCE = 3


def circulation(maps: NDArray) -> NDArray:
    """The phase gained around each inner corner, (..., ny - 1, nx - 1), from (..., 2, ny, nx).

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


def robust_deviation(values: NDArray, quantile: float = _QUANTILE) -> NDArray:
    """Of each frame's zero-mean Gaussian values (frames, ...), whatever its largest ones are."""
    from statistics import NormalDist

    sizes = abs(values).reshape(len(values), -1)
    return _quantile(sizes, quantile) / NormalDist().inv_cdf((1 + quantile) / 2)


def wild_subapertures(maps: NDArray) -> NDArray:
    """Boolean (frames, ny, nx): those far from their neighbours, and from any gradient."""
    wild = np.zeros((len(maps), *maps.shape[2:]), bool)
    for frame, limit in _with_wild_steps(maps):
        beside = np.delete(_around(maps[frame], 3, np.nan), 4, axis=-1)
        jump = np.fmax.reduce(abs(maps[frame] - _quantile(beside, 0.5)), axis=0)
        loops = circulation(maps[frame])
        unclosed = np.fmax.reduce(_around(abs(loops), 2, np.nan), axis=-1) if loops.size else np.nan
        least = np.fmax(_LOOP_SHARE * jump, _UNCLOSED * robust_deviation(loops[None]))
        wild[frame] = (jump > limit) & ~(unclosed <= least)
    return wild


def _with_wild_steps(maps: NDArray) -> Iterator[tuple[int, float]]:
    """The frames in which two neighbours differ by more than a limit, each with that limit."""
    for frame, own in enumerate(maps):
        steps = abs(np.concatenate([np.diff(own, axis=axis) for axis in (1, 2)], axis=None))
        count = np.count_nonzero(steps >= 0)
        largest = np.fmax.reduce(steps, initial=0)
        # Counting is far quicker than the quantile, and clears nearly every frame.
        are_small = steps < largest / _WILD * _BEYOND_QUANTILE
        if count < _LEAST_PAIRS or np.count_nonzero(are_small) < _QUANTILE * (count - 1) - 1:
            continue
        limit = _WILD * robust_deviation(steps[None]).item()
        if largest > limit > 0:  # on a smooth wavefront half of the steps may be nil
            yield frame, limit


def is_local_peak(values: NDArray) -> NDArray:
    """Whether each of (..., y, x) is the largest of the 3 x 3 around it."""
    return values >= _around(values, 3, -np.inf).max(axis=-1)


def lost_spots(x: NDArray, y: NDArray) -> NDArray:
    """Boolean (frames, subapertures): both slopes are exactly zero, and not by chance.

    Rounded or noise-free data have honest zeros, but then x and y are zero apart as well. A frame
    that is mostly zero is a flat wavefront.
    """
    x_zero = x == 0
    y_zero = y == 0
    both = x_zero & y_zero
    counts = (each.sum(axis=1) for each in (both, x_zero, y_zero, ~np.isnan(x)))
    return both & are_lost(*counts)[:, None]


def are_lost(pairs: Any, x_zeros: Any, y_zeros: Any, known: Any) -> Any:
    """Whether a frame's `pairs` of zeros are lost spots, from its counts of subapertures."""
    by_chance = (x_zeros - pairs) * (y_zeros - pairs) / np.maximum(known - pairs, 1)
    return (pairs > BEYOND_CHANCE * by_chance) & (2 * pairs < known)


def _around(values: NDArray, size: int, fill: float) -> NDArray:
    """The size² values around each point of (..., y, x) padded by one, along a last axis."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2, constant_values=fill)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (size, size), (-2, -1))
    return windows.reshape(*windows.shape[:-2], size * size)


def _quantile(values: NDArray, share: float) -> NDArray:
    """Along the last axis, without the NaN; much quicker than NumPy's own."""
    if values.shape[-1] == 0:
        return np.full(values.shape[:-1], np.nan)
    last = np.maximum(np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True) - 1, 0)
    return np.take_along_axis(np.sort(values), (share * last).astype(int), -1)[..., 0]
