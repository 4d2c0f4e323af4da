"""The Fried geometry: slopes from the phase at the four corners of each subaperture.

A slope is the difference across the subaperture, averaged over its two edges:

    x slope = (w[0, 1] + w[1, 1] - w[0, 0] - w[1, 0]) / 2
    y slope = (w[1, 0] + w[1, 1] - w[0, 0] - w[0, 1]) / 2

Both come from the differences along the two diagonals, which all back ends call `rising` and
`falling`.
"""

import numpy as np
from numpy.typing import NDArray


def fried(w: NDArray) -> NDArray:
    """Return S w, from the phase (..., ny + 1, nx + 1) to slopes (..., 2, ny, nx)."""
    rising = w[..., 1:, 1:] - w[..., :-1, :-1]
    falling = w[..., :-1, 1:] - w[..., 1:, :-1]
    return np.stack([rising + falling, rising - falling], axis=-3) / 2


def fried_transpose(d: NDArray) -> NDArray:
    """Return Sᵀ d, from slopes (..., 2, ny, nx) to the corners (..., ny + 1, nx + 1)."""
    x = d[..., 0, :, :]
    y = d[..., 1, :, :]
    rising = (x + y) / 2
    falling = (x - y) / 2
    w = np.zeros((*x.shape[:-2], x.shape[-2] + 1, x.shape[-1] + 1), d.dtype)
    w[..., 1:, 1:] += rising
    w[..., :-1, :-1] -= rising
    w[..., :-1, 1:] += falling
    w[..., 1:, :-1] -= falling
    return w
