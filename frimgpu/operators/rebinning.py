"""Rebins an image onto another grid. Unlike `sampling.py`, it needs no SciPy."""

import numpy as np
from numpy.typing import NDArray


def rebinned(image: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Return the mean of an image over each pixel of another grid with the same edges."""
    y, x = map(_overlaps, shape, image.shape)
    return y @ image @ x.T


def _overlaps(new: int, old: int) -> NDArray:
    """Return the share of each new pixel that lies in each old one, (new, old)."""
    edges = np.arange(new + 1)[:, None] * old - np.arange(old) * new
    return np.diff(edges.clip(0, new), axis=0) / old
