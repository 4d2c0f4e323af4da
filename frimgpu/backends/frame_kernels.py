"""What a run does to its frames on either side of the solver, in plain NumPy.

A back end replaces each step by one pass of its own. All write into arrays that they are given.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array
from frimgpu.model.decoding import RowFormat

# From bytes (frames, row) to packed slopes (frames, 2 * valid), and to int32 (frames,): how many
# subapertures have both.
Decode = Callable[[Array, Array, Array], None]
# From corners (maps, ny + 1, nx + 1) to centres (maps, ny, nx), with no piston.
Centre = Callable[[Array, Array], None]
# Gives float64 (maps,) the sum of squares of each of (maps, points), and then converts those.
Finish = Callable[[Array, Array], None]


class FrameKernels:
    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype

    def decodes_in_place(self, row_bytes: int, slope_bytes: int) -> bool:
        """Whether frames of these sizes may have their slopes start where their rows do."""
        return slope_bytes <= row_bytes

    def decoding(self, form: RowFormat) -> Decode:
        def decode(rows: NDArray, slopes: NDArray, valid: NDArray) -> None:
            slopes[...] = form.decode(rows.view(form.dtype), self.dtype)
            is_missing = np.isnan(slopes).reshape(len(slopes), 2, -1).any(axis=1)
            valid[...] = np.count_nonzero(~is_missing, axis=1)

        return decode

    def centring(self, mask: NDArray) -> Centre:
        def centre(corners: NDArray, centres: NDArray) -> None:
            rows = corners[:, 1:] + corners[:, :-1]
            means = (rows[..., 1:] + rows[..., :-1]) / 4
            piston = means[:, mask].mean(axis=-1, dtype=float).astype(self.dtype)
            centres[...] = (means - piston[:, None, None]) * mask

        return centre

    def finishing(self, scale: float, swaps: bool) -> Finish:
        """It multiplies by `scale`, and `swaps` each number's bytes."""

        def finish(maps: NDArray, squares: NDArray) -> None:
            np.einsum("ij,ij->i", maps, maps, out=squares, dtype=float)
            if scale != 1:
                maps *= scale
            if swaps:
                maps.byteswap(inplace=True)

        return finish
