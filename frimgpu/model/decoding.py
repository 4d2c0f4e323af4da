"""Decodes the numbers that a file stores into packed slopes in radians."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.zeros import lost_spots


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
