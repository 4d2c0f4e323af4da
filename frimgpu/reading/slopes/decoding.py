"""From a file's flattened frames to packed slopes in radians."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.outliers import lost_spots
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.slopes.layouts import Template


class Decoder(NamedTuple):
    """slopes = (rows - reference)[:, positions] * factors, packed row-major, and then turned.

    Unless it is to `keep_zeros`, a lost spot that is stored as two zeros becomes NaN.
    """

    mask: NDArray
    positions: NDArray
    factors: NDArray
    reference: NDArray | None
    keep_zeros: bool
    turn: float | None = None  # in radians, from x toward y

    @classmethod
    def of(
        cls,
        template: Template,
        sensor: ShackHartmann,
        options: SlopeOptions,
        scale: float,
        reference: NDArray | None,
    ) -> "Decoder":
        mask = sensor.mask
        positions = template.positions(sensor, options.layout, options.order)
        if template.map_shape and options.order == "column":  # maps indexed [x, y]
            mask = mask.T
            positions = positions.swapaxes(1, 2)
        positions = positions[::-1] if options.swap_xy else positions
        signs = [-1.0 if flipped else 1.0 for flipped in (options.flip_x, options.flip_y)]
        factors = np.repeat(signs, sensor.valid) * scale
        turn = math.radians(options.turn) if options.turn else None
        return cls(mask, positions[:, mask].ravel(), factors, reference, options.keep_zeros, turn)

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
        """Boolean (frames, valid): the lost spots, if there are any."""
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

    def shape_as_stored(self, template: Template) -> tuple[int, ...] | None:
        """A frame's shape, if a Reconstructor can take the frames as the file has them."""
        if self.reference is not None or self.turn or (self.factors != 1).any():
            return None
        packed = template.frame in ("M", "CV", "VC")
        cells = np.flatnonzero(self.mask)
        own = np.arange(len(self.positions)) if packed else np.r_[cells, cells + self.mask.size]
        if not np.array_equal(self.positions, own):
            return None
        return (len(self.positions),) if packed else (2, *self.mask.shape)
