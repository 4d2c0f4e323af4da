"""What else one sensor's slopes can suffer from than the order in which they are read.

Each explanation takes maps (frames, 2, ny, nx) in radians, with NaN where there is no slope.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from frimgpu.common.messages import Finding
from frimgpu.model.outliers import circulation, robust_deviation
from frimgpu.reading.diagnosis import SIGMAS
from frimgpu.reading.diagnosis.circulation import (
    LEAST_GAIN,
    LOOP_SIZES,
    independent_frames,
    is_significant,
    loops_of,
    rounding_in,
    twist,
)

_HARMLESS_TURN = 1.5  # degrees
_HARMLESS_STRETCH = 1.1
_LEAST_STAGGER = 0.15  # of a pitch; turbulence shows only a part of the true half
_LOUDER = 25.0  # times the variance; elongated spots reach about 16
_RINGS = (2, 3, 4, 5)  # half widths, in subapertures
_NEAR_WHOLE = 0.15  # turns of the phase


def turned(maps: NDArray, already: float = 0.0, may_flip: bool = True) -> Finding | None:
    """The detector's axes are turned against the lenslets', by more than they are `already`."""
    best = None
    x, y = maps.swapaxes(0, 1)
    floor = rounding_in(maps)
    for size in LOOP_SIZES:
        variance, freedom = twist(maps, size)
        if not variance > 100 * floor:
            continue
        for sign in (1, -1) if may_flip else (1,):
            # Turned by θ, the circulation is cos θ times its own plus sin θ times a quarter turn's.
            parts = np.stack([sign * x, y], 1), np.stack([-y, sign * x], 1)
            variances, axes = np.linalg.eigh(_covariance(*parts, size))
            degrees = (math.degrees(math.atan2(axes[1, 0], axes[0, 0])) + 90) % 180 - 90
            gain = variance / (variances[0] + floor)
            is_better = best is None or gain > 1.3 * best.gain
            if is_better and abs(degrees) > _HARMLESS_TURN and is_significant(gain, size, freedom):
                flags = f"{'--flip-x ' if sign < 0 else ''}--turn {degrees + already:.1f}"
                best = Finding(
                    f"the slopes fit a wavefront {min(gain, 1e3):.0f} times better when turned "
                    f"by {degrees:.1f} degrees",
                    f"give {flags}, and check the sign against a known tilt",
                    gain=gain,
                )
    return best


def stretched(maps: NDArray) -> Finding | None:
    """x and y have unequal pitches or gains.

    In a gradient the x and the y slopes' shares of a circulation cancel. Noise, which may differ
    between the two, leaves a range of factors that would make them do so. It must exclude 1.
    """
    only_x, only_y = (maps * np.reshape(kept, (2, 1, 1)) for kept in ((1, 0), (0, 1)))
    for size in (*LOOP_SIZES, 6):
        variance, freedom = twist(maps, size)
        if freedom < 16 or not variance > 100 * rounding_in(maps):
            continue
        (xx, xy), (_, yy) = _covariance(only_x, only_y, size)
        if not xy < -0.5 * math.sqrt(xx * yy):
            continue
        error = math.sqrt(max(xx * yy / xy**2 - 1, 0) / freedom)
        least = -xy / yy * math.exp(-SIGMAS * error)
        most = -xx / xy * math.exp(SIGMAS * error)
        factor = math.sqrt(xx / yy)
        is_harmless = 1 / _HARMLESS_STRETCH < factor < _HARMLESS_STRETCH
        if not (least <= 1 <= most or is_harmless):
            left = 2 * (xx + 2 * factor * xy + factor**2 * yy) / (1 + factor**2)
            return Finding(
                f"the slopes are nearer to a wavefront with y scaled by {factor:.2f}, so x "
                "and y have unequal pitches or gains",
                "scale them alike, as phase across a subaperture, or give --lenslets oblong "
                "and --row-pitch",
                gain=variance / (left + rounding_in(maps)),
            )
    return None


def staggered(maps: NDArray) -> Finding | None:
    """Every other row, or column, was sampled half a pitch to one side."""
    if not (_rows_alternate(maps) or _rows_alternate(maps.swapaxes(2, 3))):
        return None
    return Finding(
        "every other row seems shifted by half a pitch",
        "for staggered or hexagonal lenslets give --lenslets hexagonal, or the "
        "wavefront will be distorted",
        gain=LEAST_GAIN,
    )


def unlit(maps: NDArray) -> Finding | None:
    """A part of the grid holds only noise, far more than the rest has."""
    if min(maps.shape[2:]) < 8:
        return None
    noise = _local_mean(circulation(maps) ** 2)
    power = _local_mean((maps[..., 1:, 1:] ** 2).mean(axis=1))
    known = ~np.isnan(noise)
    if known.sum() < 25:
        return None
    quiet = np.quantile(noise[known], 0.1)
    is_junk = (noise > _LOUDER * quiet) & (noise > 0.5 * power)
    if is_junk.sum() < 0.1 * known.sum() or not quiet > 100 * rounding_in(maps):
        return None
    gain = float(np.median(noise[is_junk]) / quiet)
    return Finding(
        f"a part of the lenslets has {math.sqrt(gain):.0f} times the noise of the "
        "rest and no wavefront, so they look unlit",
        "give --mask",
        gain=gain,
    )


def vortex(maps: NDArray) -> Finding | None:
    """Two rings around one place both gain the same whole number of turns of phase."""
    loops = circulation(maps)
    if min(maps.shape[2:]) < 2 * _RINGS[1] + 1:
        return None
    noise = robust_deviation(loops, 0.5)[:, None, None]
    inner = None
    for half in (each for each in _RINGS if 2 * each < min(maps.shape[2:])):
        turns = _ring_turns(maps, half)
        is_clear = math.tau > 5 * noise * math.sqrt(8 * half)
        charge = np.where(is_clear & (abs(turns - np.rint(turns)) < _NEAR_WHOLE), np.rint(turns), 0)
        if inner is not None:
            # Lenslets that are wild throughout would give any number of turns.
            is_found = (charge != 0) & (abs(charge) < 16) & (charge == inner[:, 1:-1, 1:-1])
            if is_found.sum(axis=(1, 2)).max() >= 4:
                frame = is_found.sum(axis=(1, 2)).argmax()
                row, column = np.median(np.argwhere(is_found[frame]), axis=0) + half
                return Finding(
                    f"the phase gains whole turns around row {row:.0f}, column {column:.0f}: a "
                    "vortex, which is no gradient and is lost from the wavefront",
                    gain=math.inf,
                    explains_outliers=True,
                )
        inner = charge
    return None


def _covariance(first: NDArray, second: NDArray, size: int) -> NDArray:
    """(2, 2), of the circulations of two sets of maps."""
    loops = np.stack([loops_of(first, size).ravel(), loops_of(second, size).ravel()])
    loops = loops[:, ~np.isnan(loops).any(axis=0)]
    return loops @ loops.T / max(1, loops.shape[1])


def _rows_alternate(maps: NDArray) -> bool:
    """By how much a row departs from its two neighbours, against the gradient along it."""
    neighbours = (maps[:, :, :-2] + maps[:, :, 2:]) / 2
    signs = (-1.0) ** np.arange(neighbours.shape[2])[:, None]
    offset = ((maps[:, :, 1:-1] - neighbours) * signs)[..., 1:-1]
    gradient = (neighbours[..., 2:] - neighbours[..., :-2]) / 2
    known = ~np.isnan(offset + gradient)
    offset = np.where(known, offset, 0).reshape(len(maps), -1)
    gradient = np.where(known, gradient, 0).reshape(len(maps), -1)
    count = known.sum() / len(maps)
    if count < 12 or not gradient.any():
        return False
    power = np.sum(gradient**2)
    shift = np.sum(offset * gradient) / power
    count *= max(1.0, independent_frames(gradient))
    uncertainty = np.sqrt(np.sum((offset - shift * gradient) ** 2) / power / count)
    return bool(max(_LEAST_STAGGER, 6 * uncertainty) < abs(shift) < 0.8)


def _local_mean(values: NDArray) -> NDArray:
    """Over the frames and 3 x 3 places, from (frames, y, x). NaN unless most places are known."""
    parts = np.stack([np.nansum(values, axis=0), np.count_nonzero(~np.isnan(values), axis=0)])
    total, count = sliding_window_view(parts, (3, 3), (1, 2)).sum(axis=(3, 4))
    return total / np.where(count > 0.6 * count.max(), count, np.nan)


def _ring_turns(maps: NDArray, half: int) -> NDArray:
    """The phase gained around the square ring of that half width about each place, over 2π."""
    width = 2 * half
    x, y = maps.swapaxes(0, 1)
    along_x = sliding_window_view(x[:, :, 1:] + x[:, :, :-1], width, axis=2).sum(axis=-1) / 2
    along_y = sliding_window_view(y[:, 1:] + y[:, :-1], width, axis=1).sum(axis=-1) / 2
    gained = along_x[:, :-width] - along_x[:, width:] + along_y[..., width:] - along_y[..., :-width]
    return gained / math.tau
