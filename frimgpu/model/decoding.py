"""Decodes the numbers that a file stores into packed slopes in radians.

Many instruments store a lost spot as two zeros. A noisy slope is never exactly zero, so zeros are
measurements only if the other slopes allow them. Rounded slopes do, and `are_lost` tests each frame
for that. So does a noise-free wavefront with a flat part, which `fit_their_neighbours` tests for
once in each file.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.outliers import circulation

BEYOND_CHANCE = 3  # times the pairs of zeros that rounding would give
_FLAT_EDGE = 0.02  # of the slopes' deviation: what sampling a smooth wavefront leaves in a loop
_NO_NOISE = 1e-5  # likewise, for rounding


class Packing(NamedTuple):
    """A linear packing: value = stored x scale + offset, or NaN for one of the `blanks`."""

    scale: float = 1.0
    offset: float = 0.0
    blanks: tuple[float, ...] = ()

    def unpack(self, stored: NDArray) -> NDArray:
        if self == Packing():
            return stored
        values = stored * np.float64(self.scale) + self.offset
        return np.where(np.isin(stored, self.blanks), np.nan, values) if self.blanks else values


class Decoder(NamedTuple):
    """This computes (rows - reference)[:, positions] * factors, and rotates that by `turn`.

    The slopes are packed row by row. Unless `keep_zeros` is set, a lost spot that is stored as two
    zeros becomes NaN.
    """

    mask: NDArray
    positions: NDArray
    factors: NDArray
    reference: NDArray | None
    keep_zeros: bool
    turn: float | None = None  # in radians, from x toward y

    @property
    def keeps_values(self) -> bool:
        """Whether it only picks numbers out, and changes none."""
        return bool(self.reference is None and not self.turn and (self.factors == 1).all())

    def decode(self, rows: NDArray, dtype: np.dtype) -> NDArray:
        slopes = rows.take(self.positions, axis=1)
        if (lost := self.lost_in(rows)) is not None:
            slopes = np.where(np.tile(lost, 2), np.nan, slopes)
        if self.reference is not None:
            slopes = slopes - self.reference[self.positions]
        with np.errstate(over="ignore", invalid="ignore"):  # the reconstructor names the frame
            if (self.factors != 1).any():
                slopes = slopes * self.factors.astype(np.result_type(slopes.dtype, dtype))
            if self.turn:
                x, y = np.split(slopes, 2, axis=1)
                cos = math.cos(self.turn)
                sin = math.sin(self.turn)
                slopes = np.hstack([cos * x - sin * y, sin * x + cos * y])
            return slopes.astype(dtype, copy=False)

    def lost_in(self, rows: NDArray) -> NDArray | None:
        """Mark the lost spots as boolean (frames, valid), or return None if there are none."""
        if self.keep_zeros or rows.size == 0:
            return None
        x, y = self.positions.reshape(2, -1)
        start = x.min()
        stop = x.max() + 1
        valid = np.zeros(stop - start, bool)
        valid[x - start] = True
        # A first look at x alone, with no gather, clears nearly every frame.
        frames = np.flatnonzero(((rows[:, start:stop] == 0) & valid).any(axis=1))
        lost = np.zeros((len(rows), len(x)), bool)
        lost[frames] = lost_spots(rows[frames].take(x, axis=1), rows[frames].take(y, axis=1))
        return lost if lost[frames].any() else None


class RowFormat(NamedTuple):
    """Where one sensor's frames lie in rows of stored numbers, which others may share.

    `dtype` has the file's byte order. The `decoder`'s positions count from `start`.
    """

    dtype: np.dtype
    start: int
    packing: Packing
    decoder: Decoder

    def decode(self, rows: NDArray, dtype: np.dtype) -> NDArray:
        own = rows[:, self.start : self.start + self.decoder.positions.max() + 1]
        return self.decoder.decode(self.packing.unpack(own), dtype)

    def terms(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return each packed slope's index in a row, its reference and its factor."""
        positions, reference = self.decoder.positions, self.decoder.reference
        offsets = np.zeros(len(positions)) if reference is None else reference[positions]
        return self.start + positions, offsets.astype(float), self.decoder.factors.astype(float)

    def constants(self) -> NDArray:
        """Return the scale, the offset, the blank or NaN, and the rotation's cosine and sine."""
        scale, offset, blanks = self.packing
        (blank,) = blanks or (math.nan,)
        turn = self.decoder.turn or 0.0
        return np.array([scale, offset, blank, math.cos(turn), math.sin(turn)], float)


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
