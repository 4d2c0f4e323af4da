"""Sparse matrices between the sensor's corners, its slopes, and finer grids."""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.model.sensors.shack_hartmann import ShackHartmann

_REACH = 3  # of the plane that continues the phase, in pitches


def grow(points: NDArray, rings: int) -> NDArray:
    """A boolean map padded by `rings` on each side, and that many rings added to its points."""
    grown = np.pad(points, rings)
    for _ in range(rings):
        padded = np.pad(grown, 1)
        windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3))
        grown = np.asarray(windows.any(axis=(2, 3)))
    return grown


def continuation(support: NDArray, rings: int) -> sparse.csr_array:
    """From the flattened corners to the flattened map of grow(support, rings).

    Outside the support the phase is that of a plane fitted nearby, so a tilt continues exactly.
    """
    index = np.where(support, np.arange(support.size).reshape(support.shape), -1)
    index = np.pad(index, rings, constant_values=-1)
    grown = grow(support, rings)
    y, x = np.nonzero(grown & (index < 0))
    dy, dx = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)
    near = np.pad(index, _REACH, constant_values=-1)[
        y[:, None] + dy + _REACH, x[:, None] + dx + _REACH
    ]
    closeness = np.exp(-(dy**2 + dx**2) / 3) * (near >= 0)
    plane = np.stack([np.ones_like(dy), dy, dx])
    moments = np.einsum("pn,in,jn->pij", closeness, plane, plane)
    weights = np.linalg.pinv(moments, 1e-10, hermitian=True)[:, 0] @ plane * closeness

    inside = np.flatnonzero(index >= 0)
    used = near >= 0
    outside = np.broadcast_to((y * grown.shape[1] + x)[:, None], near.shape)
    entries = np.r_[np.ones(len(inside)), weights[used]]
    places = np.r_[inside, outside[used]], np.r_[index.flat[inside], near[used]]
    return sparse.csr_array((entries, places), (grown.size, support.size))


def bilinear(shape: tuple[int, ...], y: NDArray, x: NDArray) -> sparse.csr_array:
    """From a flattened map of `shape` to the points [y, x]. Beyond the map it fades to zero."""
    top = y.astype(int).clip(0, shape[0] - 2)
    left = x.astype(int).clip(0, shape[1] - 2)
    total = sparse.csr_array((len(y), shape[0] * shape[1]))
    for dy, dx in itertools.product((0, 1), repeat=2):
        weights = (1 - abs(y - top - dy)).clip(0) * (1 - abs(x - left - dx)).clip(0)
        places = np.arange(len(y)), (top + dy) * shape[1] + left + dx
        total += sparse.csr_array((weights, places), total.shape)
    return total


def mean_gradient(
    sensor: ShackHartmann, lit: NDArray, cells: NDArray, width: float
) -> sparse.csr_array:
    """From a flattened image to packed slopes: the mean gradient over each subaperture's lit part.

    `cells` holds each pixel's packed subaperture, or -1; `width` is a subaperture's, in pixels.
    """
    pixels = np.arange(lit.size).reshape(lit.shape)
    blocks = []
    for view, bright, cell in ((pixels, lit, cells), (pixels.T, lit.T, cells.T)):
        pairs = bright[:, :-1] & bright[:, 1:]
        # A pair of pixels counts for the subaperture of each.
        owner = np.r_[cell[:, :-1][pairs], cell[:, 1:][pairs]]
        before, after = (
            np.tile(side[pairs], 2)[owner >= 0] for side in (view[:, :-1], view[:, 1:])
        )
        owner = owner[owner >= 0]
        share = width / np.bincount(owner)[owner]
        places = np.r_[owner, owner], np.r_[after, before]
        blocks.append(sparse.csr_array((np.r_[share, -share], places), (sensor.valid, lit.size)))
    return sparse.csr_array(sparse.vstack(blocks))


def gradient_over(known: NDArray, y: NDArray, x: NDArray, mask: NDArray) -> sparse.csr_array | None:
    """From a flattened map to the packed slopes of cells with corners at `y` and `x`, in points.

    The map is linear between its `known` points. None if a cell meets none of them.
    """
    (mean_y, span_y), (mean_x, span_x) = map(_cell_weights, (y, x), known.shape)
    index = np.arange(known.size).reshape(known.shape)
    cells = np.flatnonzero(mask)
    blocks = []
    identity = sparse.eye_array(known.size, format="csr")
    for weights, before, after, width in (
        (sparse.kron(mean_y, span_x, "csr"), index[:, :-1], index[:, 1:], x[1] - x[0]),
        (sparse.kron(span_y, mean_x, "csr"), index[:-1], index[1:], y[1] - y[0]),
    ):
        pairs = (known.flat[before] & known.flat[after]).ravel()
        weights = sparse.csr_array(weights)[cells][:, np.flatnonzero(pairs)]
        if not ((totals := weights.sum(axis=1)) > 1e-9).all():
            return None
        difference = identity[after.ravel()[pairs]] - identity[before.ravel()[pairs]]
        blocks.append(sparse.diags_array(width / totals) @ weights @ difference)
    return sparse.csr_array(sparse.vstack(blocks))


def _cell_weights(edges: NDArray, points: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Each cell's integral of each point's hat function, and its overlap with each interval."""
    offsets = np.clip(edges[:, None] - np.arange(points), -1, 1)
    hats = offsets - offsets * abs(offsets) / 2
    spans = offsets[:, :-1].clip(0)
    hats, spans = (np.diff(each, axis=0).round(12) for each in (hats, spans))
    return sparse.csr_array(hats), sparse.csr_array(spans)
