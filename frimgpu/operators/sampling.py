"""Sparse matrices that read a map between its points, and average its gradient over cells."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_ROUNDING = 1e-10
_FIT_WINDOW = 4  # cells
_KEYS = -0.75  # sharper than the usual -0.5, and closer to the best guess at turbulence


def bilinear(shape: tuple[int, ...], y: NDArray, x: NDArray) -> sparse.csr_array:
    """Build the matrix from a flattened map to the points [y, x]. It fades to zero outside."""
    rows = y.astype(int).clip(0, shape[0] - 2)[:, None] + [0, 0, 1, 1]
    columns = x.astype(int).clip(0, shape[1] - 2)[:, None] + [0, 1, 0, 1]
    weights = (1 - abs(y[:, None] - rows)).clip(0) * (1 - abs(x[:, None] - columns)).clip(0)
    starts = np.arange(0, weights.size + 1, 4)
    entries = weights.ravel(), (rows * shape[1] + columns).ravel(), starts
    matrix = sparse.csr_array(entries, (len(y), shape[0] * shape[1]))
    matrix.eliminate_zeros()
    return matrix


def bicubic(shape: tuple[int, ...], y: NDArray, x: NDArray) -> sparse.csr_array:
    """Do as `bilinear` does with Keys's cubic kernel, which keeps more of the high frequencies."""

    def along(at: NDArray, count: int) -> tuple[NDArray, NDArray]:
        near = np.floor(at).astype(int)[:, None] + np.arange(-1, 3)
        d = abs(at[:, None] - near)
        inner = (_KEYS + 2) * d**3 - (_KEYS + 3) * d**2 + 1
        return near.clip(0, count - 1), np.where(d < 1, inner, _KEYS * (d - 1) * (d - 2) ** 2)

    (rows, of_rows), (columns, of_columns) = along(y, shape[0]), along(x, shape[1])
    weights = (of_rows[:, :, None] * of_columns[:, None]).ravel()
    places = (rows[:, :, None] * shape[1] + columns[:, None]).ravel()
    starts = np.arange(0, weights.size + 1, 16)
    return sparse.csr_array((weights, places, starts), (len(y), shape[0] * shape[1]))


def fitted_corners(cells: int, steps: int) -> NDArray:
    """Return the matrix (cells + 1, steps · cells + 1) from samples along a line to its corners.

    It gives the corners whose `bicubic` interpolation comes closest to the samples. Plain samples
    at the corners would alias whatever is finer. Each corner is fitted in a window of a few cells.
    """
    window = min(cells, _FIT_WINDOW)
    x = np.arange(steps * window + 1) / steps
    continued = np.pad(np.eye(window + 1), ((1, 1), (0, 0)), "reflect", reflect_type="odd")
    between = bicubic((1, window + 3), 0 * x, x + 1) @ continued
    roots = np.sqrt(np.r_[0.5, np.ones(len(x) - 2), 0.5])  # of the trapezium rule's weights
    fit = np.linalg.pinv(roots[:, None] * between) * roots
    matrix = np.zeros((cells + 1, steps * cells + 1))
    for corner, row in enumerate(matrix):
        first = min(max(corner - window // 2, 0), cells - window)
        row[steps * first :][: len(x)] = fit[corner - first]
    return matrix


def mean_gradients(light: NDArray, steps: int) -> sparse.csr_array:
    """Return the gradient over each cell, weighted by its light, times the cell's width.

    Each of (ny, nx) cells is cut into `steps` x `steps` patches, and `light` has a weight for each
    patch. The matrix takes the phase on the patches' corners, row by row, to flattened slopes
    (2, ny, nx). Where the light is even the patches cancel, and only its outline is left.
    """
    ny, nx = (n // steps for n in light.shape)
    y, x = np.nonzero(light)
    cells = y // steps * nx + x // steps
    shares = steps * light[y, x] / np.bincount(cells, light[y, x])[cells]

    side = light.shape[1] + 1
    corners = (y * side + x)[:, None] + [0, 1, side, side + 1]
    places = cells.repeat(4), corners.ravel()
    shape = ny * nx, (light.shape[0] + 1) * side
    blocks = [
        sparse.csr_array((np.outer(shares, stencil).ravel(), places), shape)
        for stencil in ([-0.5, 0.5, -0.5, 0.5], [-0.5, -0.5, 0.5, 0.5])
    ]
    return without_rounding(sparse.vstack(blocks, format="csr"))


def without_rounding(matrix: sparse.csr_array) -> sparse.csr_array:
    """Clear, in place, the rounding errors that are left where entries of order one cancel."""
    matrix.data[abs(matrix.data) < _ROUNDING] = 0
    matrix.eliminate_zeros()
    return matrix
