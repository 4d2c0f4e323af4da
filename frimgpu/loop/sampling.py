"""Sparse matrices between the sensor's corners, its slopes, and finer grids."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.operators.rebinning import rebinned
from frimgpu.operators.sampling import bilinear, mean_gradients

_NEIGHBOURS = 16
_REACH = 3  # of the plane that continues the phase, in pitches


def grow(points: NDArray, rings: int) -> NDArray:
    """Pad a boolean map by `rings` on each side, and dilate its points by that many rings."""
    grown = np.pad(points, rings)
    for _ in range(rings):
        padded = np.pad(grown, 1)
        windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3))
        grown = np.asarray(windows.any(axis=(2, 3)))
    return grown


def continuation(support: NDArray, rings: int) -> sparse.csr_array:
    """Return the matrix from the flattened corners to the flattened map of grow(support, rings).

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
    weights = _plane_weights(np.broadcast_to(np.c_[dy, dx], (*near.shape, 2)), closeness)

    inside = np.flatnonzero(index >= 0)
    used = near >= 0
    outside = np.broadcast_to((y * grown.shape[1] + x)[:, None], near.shape)
    entries = np.r_[np.ones(len(inside)), weights[used]]
    places = np.r_[inside, outside[used]], np.r_[index.flat[inside], near[used]]
    return sparse.csr_array((entries, places), (grown.size, support.size))


def pixel_shares(edges: NDArray, pixels: int) -> sparse.csr_array:
    """Return the share of each pixel that lies in each cell, as (cells, pixels).

    The cells' `edges` are in pixels, from the outer edge of the first.
    """
    covered = np.clip(edges[:, None] - np.arange(pixels), 0, 1)
    return sparse.csr_array(np.diff(covered, axis=0).round(9))


def mean_gradient(sensor: ShackHartmann, lit: NDArray, y: NDArray, x: NDArray) -> sparse.csr_array:
    """Return the matrix from a flat image to the mean gradient over each subaperture's lit part.

    The subapertures' edges lie at `y` and `x`, in pixels, and may cut through pixels.
    """
    rows, columns = lit.shape
    # The difference of two pixels is the gradient between their centres.
    along_x = sparse.kron(pixel_shares(y, rows), pixel_shares(x - 0.5, columns - 1), "csr")
    along_y = sparse.kron(pixel_shares(y - 0.5, rows - 1), pixel_shares(x, columns), "csr")
    return _mean_differences(along_x[sensor.cells], along_y[sensor.cells], lit, y, x)


def _mean_differences(
    along_x: Any, along_y: Any, known: NDArray, y: NDArray, x: NDArray
) -> sparse.csr_array:
    """Average the differences between `known` neighbours of a map, across cells with those edges.

    The weights `along_x` and `along_y` are (cells, pairs of neighbours). A cell that has no known
    pair gets an empty row.
    """
    index = np.arange(known.size).reshape(known.shape)
    identity = sparse.eye_array(known.size, format="csr")
    blocks = []
    for weights, before, after, width in (
        (along_x, index[:, :-1], index[:, 1:], x[1] - x[0]),
        (along_y, index[:-1], index[1:], y[1] - y[0]),
    ):
        pairs = (known.flat[before] & known.flat[after]).ravel()
        weights = sparse.csr_array(weights)[:, np.flatnonzero(pairs)]
        totals = weights.sum(axis=1)
        scale = width / np.where(totals > 1e-9, totals, np.inf)
        difference = identity[after.ravel()[pairs]] - identity[before.ravel()[pairs]]
        blocks.append(sparse.diags_array(scale) @ weights @ difference)
    return sparse.csr_array(sparse.vstack(blocks))


def gradient_over(known: NDArray, y: NDArray, x: NDArray, mask: NDArray) -> sparse.csr_array | None:
    """Return the matrix from a flat map to the packed slopes of cells with corners at `y` and `x`.

    The corners are in points of the map, which is linear between its `known` points. The result is
    None if a cell meets none of those.
    """
    (mean_y, span_y), (mean_x, span_x) = map(_cell_weights, (y, x), known.shape)
    cells = np.flatnonzero(mask)
    along_x, along_y = sparse.kron(mean_y, span_x, "csr"), sparse.kron(span_y, mean_x, "csr")
    gradient = _mean_differences(along_x[cells], along_y[cells], known, y, x)
    return gradient if abs(gradient).sum(axis=1).all() else None


def _cell_weights(edges: NDArray, points: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return each cell's integral of each hat function, and its overlap with each interval."""
    offsets = np.clip(edges[:, None] - np.arange(points), -1, 1)
    hats = offsets - offsets * abs(offsets) / 2
    spans = offsets[:, :-1].clip(0)
    hats, spans = (np.diff(each, axis=0).round(12) for each in (hats, spans))
    return sparse.csr_array(hats), sparse.csr_array(spans)


def extrapolated(known: NDArray, y: NDArray, x: NDArray) -> sparse.csr_array:
    """Return the matrix from a flattened map to the points [y, x].

    It is linear between the map's `known` points. Beyond them it follows a plane that is fitted to
    the nearest, so a tilt continues exactly.
    """
    weights = bilinear(known.shape, y, x) @ sparse.diags_array(known.ravel().astype(float))
    is_inside = abs(weights.sum(axis=1) - 1) < 1e-9
    if is_inside.all():
        return weights
    points = np.argwhere(known)
    tree = KDTree(points)
    outside = np.c_[y, x][~is_inside]
    nearest = points[tree.query(outside)[1]]
    distances, near = tree.query(nearest, range(1, min(len(points), _NEIGHBOURS) + 1))
    fitted = _plane_weights(points[near] - outside[:, None], np.exp(-(distances**2) / 3))
    places = np.flatnonzero(~is_inside).repeat(near.shape[1]), np.flatnonzero(known)[near].ravel()
    beyond = sparse.csr_array((fitted.ravel(), places), weights.shape)
    return sparse.diags_array(is_inside.astype(float)) @ weights + beyond


def _plane_weights(offsets: NDArray, closeness: NDArray) -> NDArray:
    """Return each neighbour's weight in the value, at a point, of the plane fitted to them.

    `offsets` is (points, neighbours, 2), and `closeness` (points, neighbours) their weights.
    """
    plane = np.concatenate([np.ones((*offsets.shape[:2], 1)), offsets], axis=-1)
    moments = np.einsum("pn,pni,pnj->pij", closeness, plane, plane)
    at_point = np.linalg.pinv(moments, 1e-10, hermitian=True)[:, 0]
    return np.einsum("pi,pni->pn", at_point, plane) * closeness


def gradient_under(known: NDArray, y: NDArray, x: NDArray, light: NDArray, mask: NDArray) -> Any:
    """Do as `gradient_over` does, for cells that are cut into patches with their own `light`.

    `y` and `x` are maps of the patches' corners, which may lie at any angle.
    """
    steps = len(light) // len(mask)
    centres = ((each[1:, 1:] + each[:-1, :-1]).ravel() / 2 for each in (y, x))
    is_known = bilinear(known.shape, *centres) @ known.ravel().astype(float) >= 0.5
    light = light * is_known.reshape(light.shape)
    if not rebinned(light, mask.shape)[mask].all():
        return None
    gradient = mean_gradients(light, steps)[np.flatnonzero([mask, mask])]
    used = np.unique(gradient.indices)
    return gradient[:, used] @ extrapolated(known, y.flat[used], x.flat[used])
