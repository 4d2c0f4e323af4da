"""Rays through one layer, as products of small matrices.

The rays of a beam cross a layer w on a rectangular lattice, so what they see is Y w Xᵀ: Y
interpolates along the rows and X along the columns. `model/tomography/beams.py` builds them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Rays(NamedTuple):
    """A beam on one layer: for each component that it measures, Y and X."""

    pairs: tuple[tuple[NDArray, NDArray], ...]

    def apply(self, w: NDArray) -> NDArray:
        """Sample a layer (..., side, side), to give (..., components, rows, columns)."""
        return np.stack([y @ w @ x.T for y, x in self.pairs], axis=-3)

    def apply_transpose(self, values: NDArray) -> NDArray:
        parts = [y.T @ values[..., n, :, :] @ x for n, (y, x) in enumerate(self.pairs)]
        return sum(parts[1:], parts[0])

    def astype(self, dtype: np.dtype) -> "Rays":
        return Rays(tuple((y.astype(dtype), x.astype(dtype)) for y, x in self.pairs))

    def footprint(self, used: NDArray) -> NDArray:
        """Mark the layer's points on which the `used` results depend, as boolean (side, side)."""
        return np.any([abs(y.T) @ used @ abs(x) > 0 for y, x in self.pairs], axis=0)
