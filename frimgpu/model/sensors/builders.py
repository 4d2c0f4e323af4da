"""Builds the matrices of some common sensors."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from frimgpu.common.arrays import host_array
from frimgpu.common.checks import magnitude, one_of
from frimgpu.common.errors import InputError
from frimgpu.model.sensors.linear import LinearSensor
from frimgpu.model.sensors.shack_hartmann import check_size

SHAPES = ("rectangle", "hexagon", "circle")
_POINTS = 12  # across a lenslet, or across a cell if that is smaller
_MOST_POINTS = 96
_SLIVER = 1e-3  # of a cell


def lenslet_sensor(
    x: ArrayLike,
    y: ArrayLike,
    pitch: float,
    *,
    width: float | None = None,
    height: float | None = None,
    shape: str = SHAPES[0],
) -> LinearSensor:
    """Make a Shack-Hartmann sensor whose lenslets lie anywhere.

    Its data are the x slopes of all lenslets and then the y slopes, in radians across one `pitch`.
    The phase is on a square grid, whose middle is halfway between the outermost lenslets.

    Parameters
    ----------
    x, y
        The centres of the lenslets, each (lenslets,).
    pitch
        The pitch of the phase's grid, in the same unit. About the lenslets' own spacing is best.
        Give the `Reconstructor` this pitch too.
    width, height
        The size of a lenslet along x and y. By default it is one pitch wide, and its shape is
        regular.
    shape
        "rectangle", "circle", or "hexagon", whose flat sides face along x.

    Returns
    -------
    LinearSensor
    """
    from scipy import sparse

    centres = [
        host_array(name, each).astype(float).ravel()
        for name, each in zip("yx", (y, x), strict=True)
    ]
    if len(centres[0]) != len(centres[1]) or not (len(centres[0]) and np.isfinite(centres).all()):
        raise InputError("x and y must be finite, with one of each for every lenslet")
    pitch = magnitude("pitch", pitch)
    width = magnitude("width", pitch if width is None else width)
    regular = width * 2 / 3**0.5 if one_of("shape", shape, SHAPES) == "hexagon" else width
    sizes = np.array([magnitude("height", regular if height is None else height), width]) / pitch
    places = np.array([each - (each.min() + each.max()) / 2 for each in centres]) / pitch
    cells = np.ceil(2 * places.max(axis=1) + sizes - _SLIVER).astype(int).clip(1)
    check_size(*cells)

    offsets = _points_in(shape, sizes)
    at = (places + cells[:, None] / 2)[:, :, None] + offsets[:, None]
    first = np.clip(np.floor(at).astype(int), 0, cells[:, None, None] - 1)
    along_y, along_x = at - first
    count = places.shape[1]
    lenslets = np.arange(count).repeat(offsets.shape[1])
    matrix: Any = sparse.csr_array((2 * count, math.prod(cells + 1)))
    for dy, dx in np.ndindex(2, 2):  # the gradient of the phase, bilinear within each cell
        corners = ((first[0] + dy) * (cells[1] + 1) + first[1] + dx).ravel()
        of_x = (2 * dx - 1) * (along_y if dy else 1 - along_y)
        of_y = (2 * dy - 1) * (along_x if dx else 1 - along_x)
        entries = (
            np.r_[of_x.ravel(), of_y.ravel()],
            (np.r_[lenslets, count + lenslets], np.tile(corners, 2)),
        )
        matrix += sparse.csr_array(entries, matrix.shape) / offsets.shape[1]
    sensor = LinearSensor(matrix, (abs(matrix).sum(axis=0) > 0).reshape(cells + 1))
    sensor.has_lenslets = True
    return sensor


def _points_in(shape: str, sizes: NDArray) -> NDArray:
    """Return the y and x of points spread evenly over one lenslet, as (2, points)."""
    counts = np.minimum(_POINTS * np.ceil(sizes - _SLIVER).clip(1), _MOST_POINTS)
    y, x = np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in counts), indexing="ij")
    inside = {"hexagon": abs(y) < 1 - abs(x) / 2, "circle": np.hypot(y, x) < 1}.get(shape, y < 2)
    return np.array([y[inside], x[inside]]) * sizes[:, None] / 2


def curvature_sensor(regions: ArrayLike) -> LinearSensor:
    """Make a curvature sensor, in the geometric limit.

    Each datum is the mean Laplacian of the phase over a region, in radians a pitch squared. At the
    pupil's edge it also has the outward slope, with the opposite sign, as the defocused images do.

    Parameters
    ----------
    regions
        A map (ny + 1, nx + 1) with the number of each corner's region from 0 on, and -1 outside the
        pupil. If it is boolean, each corner of the pupil is a region, row by row.

    Returns
    -------
    LinearSensor
    """
    from scipy import sparse

    numbers = host_array("regions", regions)
    if numbers.dtype == bool:
        numbers = np.where(numbers, numbers.cumsum().reshape(numbers.shape) - 1, -1)
    is_whole = numbers.ndim == 2 and numbers.dtype.kind in "iu" and numbers.max(initial=-1) >= 0
    support = numbers >= 0
    if not (is_whole and (areas := np.bincount(numbers[support])).all()):
        raise InputError("regions must be a boolean map, or one of 0, 1, 2... with -1 outside")
    index = np.arange(numbers.size).reshape(numbers.shape)
    pairs = [(each[:-1].ravel(), each[1:].ravel()) for each in (index, index.T)]
    a, b = np.hstack(pairs)
    is_lit = support.ravel()[a] & support.ravel()[b]
    units = sparse.eye_array(numbers.size, format="csr")
    steps = units[b[is_lit]] - units[a[is_lit]]
    entries = 1 / areas[numbers[support]], (numbers[support], index[support])
    means = sparse.csr_array(entries, (len(areas), numbers.size))
    return LinearSensor(-means @ steps.T @ steps, support)
