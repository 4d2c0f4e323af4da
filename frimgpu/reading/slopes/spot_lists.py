"""Lists of spots, each with its place and its two slopes, put on their grid."""

import math

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.sensors.shack_hartmann import check_size
from frimgpu.reading import units
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.contents import MASK_NAMES, Contents
from frimgpu.reading.storage.stored import Loaded, Stored

_LEEWAY = 0.25  # of a step, between a spot and its place on the grid
_OBLONG = 0.02
SQUARE_ONLY = "frimgpu supports only square grids, not staggered, hexagonal or turned lenslets"


def beside(contents: Contents, keys: list[str], options: SlopeOptions) -> Stored | None:
    """Maps, if the two arrays `keys` are lists with an x and a y list beside them."""
    places = [contents.nearest(keys[0], name) for name in "xy"]
    if None in places or set(places) & set(keys):
        return None
    columns = [contents.arrays[key] for key in (*filter(None, places), *keys)]
    if any(max(each.shape) != math.prod(each.shape) for each in columns):
        return None
    has_mask = options.mask not in (None, "nan") if isinstance(options.mask, str | None) else True
    if len({max(each.shape) for each in columns}) > 1 or contents.nearest(keys[0], *MASK_NAMES):
        return None
    if has_mask and "table" not in contents.arrays:  # vectors in the order of that mask
        return None
    maps, step = on_grid(np.column_stack([each.whole().ravel() for each in columns]))
    unit = contents.units.get(str(places[0]))
    if unit and units.spelt(unit) in units.METRES:
        contents.options.setdefault("pitch", step * units.METRES[units.spelt(unit)])
    contents.remarks.append(remark_on(maps, step))
    return Loaded.of(maps)


def remark_on(maps: NDArray, step: float) -> str:
    return f"the list was put on a grid of {maps.shape[1]} x {maps.shape[2]}, {step:.4g} apart"


def on_grid(table: NDArray) -> tuple[NDArray, float]:
    """Rows of x, y, x slope and y slope as maps (2, ny, nx) with NaN between, and their step."""
    table = table[np.isfinite(table[:, :2]).all(axis=1)].astype(float)
    if len(np.unique(table[:, :2], axis=0)) < len(table):
        raise InputError("the list has a place more than once; give one frame a file")
    if len(table) < 4:
        raise InputError("a list needs at least four spots to show its grid")
    from scipy.spatial import KDTree

    nearest = float(np.median(KDTree(table[:, :2]).query(table[:, :2], 2)[0][:, 1]))
    (columns, x_step), (rows, y_step) = (_indices(table[:, n], nearest) for n in (0, 1))
    if abs(x_step / y_step - 1) > _OBLONG:
        raise InputError(
            f"its spots are {x_step:.4g} apart in x and {y_step:.4g} in y; {SQUARE_ONLY}"
        )
    check_size(rows.max() + 1, columns.max() + 1)
    maps = np.full((2, rows.max() + 1, columns.max() + 1), np.nan)
    if len(np.unique(rows * maps.shape[2] + columns)) < len(table):
        raise InputError("two spots of the list fall in one subaperture; remove the stray one")
    maps[:, rows, columns] = table[:, 2:].T
    return maps, (x_step + y_step) / 2


def _indices(places: NDArray, nearest: float) -> tuple[NDArray, float]:
    """Each place's line of the grid, and the step between lines."""
    order = np.argsort(places)
    lines = np.r_[0, np.cumsum(np.diff(places[order]) > _LEEWAY * nearest)]
    gaps = np.diff(np.bincount(lines, places[order]) / np.bincount(lines))
    if len(gaps) and gaps.min() > (1 - _LEEWAY) * nearest:
        indices = np.empty(len(places), int)
        indices[order] = np.r_[0, np.cumsum(np.rint(gaps / np.median(gaps)))][lines]
        step, origin = np.polyfit(indices, places, 1)
        if abs(origin + step * indices - places).max() < _LEEWAY * step:
            return indices, float(step)
    raise InputError(f"its x and y are not on a square grid; {SQUARE_ONLY}")
