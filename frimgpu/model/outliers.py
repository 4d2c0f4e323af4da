"""Finds outlying slopes and bad frames, without reconstructing anything."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, namespace, on_device, to_host

FALSE_ALARM = 1e-6  # the probability at which every test of the data may raise one
SIGMAS = 4.75  # the deviations that a Gaussian exceeds with that probability
_OUTLYING = 8.0  # in deviations of a frame's differences, and of its circulation
_UNCLOSED = 6.0
_LOOP_SHARE = 0.25  # an outlier puts 1/√8 of itself into each loop; a sharp feature, less
_UNFIT_SHARE = 0.5  # of the misfit that wild slopes would leave; a sharp feature leaves less
_ELEVATED = 4.0  # in deviations of a frame's jumps
_LEAST_PAIRS = 12
_QUANTILE = 0.8
_BEYOND_QUANTILE = 1.3  # deviations; that share of a Gaussian lies within 1.28
_STANDS_APART = 2.0
_FEWEST_MARKERS = 3
_MOST_CURL = 0.2  # of the neighbours' mean square difference; turbulence has 0.05, and noise 0.5
_HOST_SLOPES = 1 << 15  # at a time, so that they stay in the cache
_DEVICE_SLOPES = 1 << 23
SAMPLE_POINTS = 1 << 20
MOST_SAMPLED = 256  # frames
_BLOCK_NUMBERS = 1 << 15
_ODD_NOISE = 9.0  # times the median frame's mean square
ENORMOUS = 1e35  # radians: a sentinel value, whose square would overflow


def variance_limit(freedom: float) -> float:
    """Return the factor by which chance may raise a variance with that many degrees of freedom.

    This is the Wilson-Hilferty approximation of the quantile of χ².
    """
    spread = 2 / (9 * max(freedom, 1.0))
    return (1 - spread + SIGMAS * math.sqrt(spread)) ** 3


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
    jumps, loops = _jumps(maps), circulation(maps)
    least = _UNCLOSED * robust_deviation(loops)[:, None, None]
    return (namespace(maps).fmax(*jumps.swapaxes(0, 1)) > limits) & _unclosed(jumps, loops, least)


def _jumps(maps: Array) -> Array:
    """Return the size of each slope's departure from the median of its neighbours."""
    around = _around(maps, 3, np.nan)
    return abs(maps - _quantile(namespace(maps).stack(around[:4] + around[5:], axis=-1), 0.5))


def _unclosed(jumps: Array, loops: Array, least: Any = 0.0) -> Array:
    """Mark the subapertures whose jumps leave loops open by more than `least`, as wild slopes do.

    A poked actuator opens some loops too, since it is sharper than the Fried model. But together
    with the jumps beside it, it is mostly a gradient.
    """
    xp = namespace(jumps)
    if loops.size == 0:
        return xp.ones(jumps[:, 0].shape, bool)
    largest_loop = reduce(xp.fmax, _around(abs(loops), 2, np.nan))
    closes = largest_loop <= xp.fmax(_LOOP_SHARE * xp.fmax(*jumps.swapaxes(0, 1)), least)

    squares = xp.nan_to_num(loops) ** 2
    of_four = _nearby(_squares_standing_out(jumps), 2)[:, 1:-1, 1:-1] * ~xp.isnan(loops)
    opened, if_wild = (_nearby(_nearby(each, 2)) for each in (squares, of_four / 8))
    return ~(closes | (opened < _UNFIT_SHARE * if_wild))


def _squares_standing_out(jumps: Array) -> Array:
    """Return each subaperture's sum of squared jumps, counting only those that stand out."""
    stands_out = jumps > _ELEVATED * robust_deviation(jumps, 0.5)[:, None, None, None]
    return (namespace(jumps).where(stands_out, jumps, 0) ** 2).sum(axis=1)


def _nearby(values: Array, size: int = 3) -> Array:
    """Sum the values of (..., y, x) around each of them, or with `size` 2 around each corner."""
    return sum(_around(values, size, 0))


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


def are_isolated(maps: Array) -> Array:
    """Mark the subapertures whose departure from their neighbours is no gradient.

    A wild slope's is not, whereas that of a sharp feature, such as a poked actuator, is.
    """
    return _unclosed(_jumps(maps), circulation(maps))


def explain_their_misfit(maps: Array, misfit: Array) -> Array:
    """Mark the pixels whose misfit is that of a wild value, for a sensor that measures no gradient.

    Such a pixel jumps from its neighbours by at least its misfit, and half of the jump's square is
    left as misfit. An error of the model is smoother, and a sharp feature leaves less. Both arrays
    are (frames, 2, ny, nx), in deviations of the noise.
    """
    xp = namespace(maps)
    jumps, squares = _jumps(maps), (xp.nan_to_num(misfit) ** 2).sum(axis=1)
    if_wild = _nearby(_squares_standing_out(jumps)) / 2
    return ~((jumps**2).sum(axis=1) < squares) & (_nearby(squares) >= _UNFIT_SHARE * if_wild)


def markers(maps: Array) -> Array:
    """Mark the subapertures (frames, ny, nx) that hold a code for "no data", such as -9999.

    A code is infinite or enormous. Or else it stands in both slopes of several subapertures, and is
    far larger than any other value of the frame.
    """
    xp = namespace(maps)
    sizes = xp.where(xp.isnan(maps), 0, abs(maps))
    largest = sizes.max(axis=(1, 2, 3), keepdims=True)
    others = xp.where(sizes < largest, sizes, 0).max(axis=(1, 2, 3), keepdims=True)
    stands_apart = (largest / _STANDS_APART > others) & (others > 0)
    is_extreme = ((sizes == largest) & stands_apart).all(axis=1)
    alike = (is_extreme & (maps[:, 0] * sign > 0) for sign in (1, -1))
    is_repeated = reduce(xp.maximum, (each.sum(axis=(1, 2)) for each in alike)) >= _FEWEST_MARKERS
    return (sizes > ENORMOUS).any(axis=1) | (is_extreme & is_repeated[:, None, None])


def stuck_slopes(frames: NDArray) -> NDArray:
    """Mark the slopes of (frames, count) that never change, unless that could be chance.

    Zeros have a rule of their own.
    """
    frames = frames[np.isfinite(frames).any(axis=1) & np.nan_to_num(frames).any(axis=1)]
    is_same = frames[1:] == frames[:-1]
    by_chance = is_same.mean() if is_same.size else 1.0
    if by_chance > 0.25 or frames.shape[1] * max(by_chance, 0.01) ** len(is_same) > FALSE_ALARM:
        return np.zeros(frames.shape[1], bool)
    return is_same.all(axis=0) & (frames[0] != 0) & np.isfinite(frames[0])


def are_no_gradients(maps: NDArray) -> NDArray:
    """Mark the frames whose circulation is too much of their fine detail for a wavefront."""
    steps = np.hstack([np.diff(maps, axis=axis).reshape(len(maps), -1) for axis in (2, 3)])
    return mean_squares(circulation(maps)) > _MOST_CURL * mean_squares(steps)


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

    A smaller sample is part of every larger one, so a compressed file is unpacked once for all.
    """
    step = max(1, -(-frames // int(np.clip(SAMPLE_POINTS // points, 1, MOST_SAMPLED))))
    return step << max(0, -(-frames // (step * most)) - 1).bit_length()


def screened(maps: NDArray) -> Screened:
    """Remove the outliers and the garbage frames from maps (frames, 2, ny, nx) with NaN."""
    maps = maps.copy()
    found = zip(*map(_drop_outliers, in_blocks(maps)), strict=True)
    had_outliers, noise, signal, loops = map(np.concatenate, found)
    # Few loops scatter widely, and a perfect gradient still has its rounding.
    allowed = _ODD_NOISE * (1 + 30 / max(1, loops.mean()))
    odd = noise > allowed * (_typical(noise) + 1e-9 * signal)
    odd &= are_no_gradients(maps)
    # Among noisy frames, one with no noise at all is a recorder's code, and no perfect tilt.
    odd |= (noise == 0) & (signal > 0) & (_typical(noise) > 1e-9 * _typical(signal))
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
    is_outlier = markers(maps)
    maps.swapaxes(0, 1)[:, is_outlier] = np.nan
    is_outlier |= outlying_subapertures(maps)
    maps.swapaxes(0, 1)[:, is_outlier] = np.nan
    loops = circulation(maps)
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
