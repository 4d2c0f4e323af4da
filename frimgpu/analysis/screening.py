"""Sets aside the slopes and frames of a sample that would spoil the statistics of the rest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.model import outliers

SAMPLE_POINTS = 1 << 20
MOST_SAMPLED = 256  # frames
_BLOCK_NUMBERS = 1 << 15
_ODD_NOISE = 9.0  # times the median frame's mean square
_ODD_SIGNAL = 100.0
ENORMOUS = 1e35  # radians: a sentinel value, whose square would overflow


class Screened(NamedTuple):
    """`maps` has NaN for all that was set aside, and `suspect` marks the frames that held it."""

    maps: NDArray
    suspect: NDArray


def sample_step(frames: int, points: int, most: int = MOST_SAMPLED) -> int:
    """The step that takes an even sample of bounded size.

    A smaller sample is part of the largest, so a compressed file is unpacked once for them all.
    """
    step = max(1, -(-frames // int(np.clip(SAMPLE_POINTS // points, 1, MOST_SAMPLED))))
    return step * max(1, -(-frames // (step * most)))


def screened(maps: NDArray) -> Screened:
    """For (frames, 2, ny, nx) with NaN where there is no slope."""
    maps = maps.copy()
    found = zip(*map(_tame, in_blocks(maps)), strict=True)
    had_wild, noise, signal, loops = map(np.concatenate, found)
    # Few loops scatter widely, and a perfect gradient still has its rounding.
    allowed = _ODD_NOISE * (1 + 30 / max(1, loops.mean()))
    odd = noise > allowed * (_typical(noise) + 1e-9 * signal)
    # A frame filled with one sentinel value is a perfect tilt.
    flat = maps.reshape(len(maps), 2, -1)
    is_filled = (np.fmax.reduce(flat, axis=2) == np.fmin.reduce(flat, axis=2)).all(axis=1)
    odd |= is_filled & (signal > _ODD_SIGNAL * _typical(signal))
    maps[odd] = np.nan
    return Screened(maps, had_wild | odd)


def in_blocks(frames: NDArray) -> list[NDArray]:
    """Views of a few frames each, so that a chain of operations on one stays in the cache."""
    return np.array_split(frames, max(1, min(len(frames), frames.size // _BLOCK_NUMBERS)))


def _tame(maps: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Turns wild subapertures into NaN.

    For each frame it gives whether there were any, the mean squares of its circulation and of its
    slopes, and its number of loops.
    """
    wild = np.fmax.reduce(abs(maps), axis=1) > ENORMOUS
    maps.swapaxes(0, 1)[:, wild] = np.nan
    wild |= outliers.wild_subapertures(maps)
    maps.swapaxes(0, 1)[:, wild] = np.nan
    loops = outliers.circulation(maps)
    counts = np.count_nonzero(~np.isnan(loops), axis=(1, 2))
    return wild.any(axis=(1, 2)), mean_squares(loops), mean_squares(maps), counts


def mean_squares(values: NDArray) -> NDArray:
    """Of each frame, without its NaN; NaN if it has nothing else."""
    flat = values.reshape(len(values), -1)
    counts = np.count_nonzero(~np.isnan(flat), axis=1)
    return np.nansum(flat**2, axis=1) / np.where(counts, counts, np.nan)


def _typical(values: NDArray) -> float:
    """The lower median. Blank frames say nothing of the others."""
    kept = np.sort(values[values > 0])
    return float(kept[(len(kept) - 1) // 2]) if len(kept) else np.nan
