"""Puts a list of spots, each with its position and its two slopes, on its grid."""

import math

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.messages import note
from frimgpu.model.sensors.shack_hartmann import check_size
from frimgpu.reading import units
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.contents import MASK_NAMES, Contents
from frimgpu.reading.storage.stored import Loaded, Stored

_LEEWAY = 0.25  # of a step, between a spot and its place on the grid
_OBLONG = 0.02
_MOST_SPOTS = 0.9
COLUMNS = "a list of spots has the columns x, y, and then the two slopes or the spot's x and y"
SQUARE_ONLY = "for staggered, hexagonal, oblong or turned lenslets, give --lenslets own"


def beside(contents: Contents, keys: list[str], options: SlopeOptions) -> Stored | None:
    """Return maps of the slopes, if the arrays `keys` are lists with x and y beside them."""
    places = [contents.nearest(keys[0], name) for name in "xy"]
    if None in places or set(places) & set(keys):
        return None
    columns = [contents.arrays[key] for key in (*filter(None, places), *keys)]
    if any(not each.shape or max(each.shape) != math.prod(each.shape) for each in columns):
        return None
    has_mask = options.mask not in (None, "nan") if isinstance(options.mask, str | None) else True
    if flags := contents.nearest(keys[0], *MASK_NAMES):
        columns.append(contents.arrays[flags])
    if len({(max(each.shape), math.prod(each.shape)) for each in columns}) > 1:
        return None
    if has_mask and "table" not in contents.arrays:  # vectors in the order of that mask
        return None
    table = np.column_stack([each.whole().ravel() for each in columns])
    if flags:
        del contents.arrays[flags]  # the NaN of the maps now hold the mask
    maps, step, remark = on_grid(table[:, :4], table[:, 4] if flags else None, contents.places)
    if metres := units.metres_in(contents.units.get(str(places[0]), "")):
        contents.options.setdefault("pitch", step * metres)
    contents.findings.append(note(remark))
    return Loaded.of(maps)


def by_order(table: NDArray, contents: Contents) -> tuple[NDArray, str]:
    """Return maps and a remark for a table of four columns, or of five with flags first or last."""
    flags = None
    if table.shape[1] == 5:
        ends = [n for n in (0, 4) if np.isin(table[:, n], (0, 1)).all()]
        if not ends:
            raise InputError(
                f"shape {table.shape} is no pair of x and y maps; for packed slopes, give --mask; "
                f"{COLUMNS}, and may have one of flags"
            )
        flags = table[:, ends[0]]
        table = np.delete(table, ends[0], axis=1)
    maps, _, remark = on_grid(table, flags, contents.places)
    return maps, f"its columns were taken as x, y and two slopes, and {remark}"


def packing_mask(count: int) -> NDArray:
    """Return a mask of the first `count` cells of a square, to hold spots that have no grid."""
    side = math.isqrt(count) + 1
    return np.arange(side**2).reshape(side, side) < count


def on_grid(
    table: NDArray, flags: NDArray | None = None, places: list[NDArray] | None = None
) -> tuple[NDArray, float, str]:
    """Turn rows of x, y and two slopes into maps (2, ny, nx). Return them, the step and a remark.

    A cell with no spot is NaN, and so is a row whose flag is zero. The rows may hold spot positions
    in place of slopes. If the list `places` is given, as in `Contents`, the maps simply hold the
    spots one after another.
    """
    table = table.astype(float)
    if flags is not None:
        is_valid = np.nan_to_num(flags) != 0
        table[~is_valid, 2:] = np.nan
        if _repeats(table):  # the rows of unlit lenslets have no true places
            table = table[is_valid]
    table = table[np.isfinite(table[:, :2]).all(axis=1)]
    if _repeats(table):
        raise InputError("the list has a place more than once; give one frame a file")
    if len(table) < 4:
        raise InputError("a list needs at least four spots to show its grid")
    from scipy.spatial import KDTree

    nearest = float(np.median(KDTree(table[:, :2]).query(table[:, :2], 2)[0][:, 1]))
    if places is None:
        rows, columns, step = _cells(table, nearest)
        maps = np.full((2, rows.max() + 1, columns.max() + 1), np.nan)
        remark = (
            f"the list was put on a grid of {maps.shape[1]} x {maps.shape[2]}, {step:.4g} apart"
        )
    else:
        rows, columns = np.nonzero(mask := packing_mask(len(table)))
        maps, step = np.full((2, *mask.shape), np.nan), nearest
        places.append(maps.copy())
        places[-1][:, mask] = table[:, :2].T
        remark = (
            f"its {len(table)} spots keep their places, of which the nearest are {step:.4g} apart"
        )
    values = table[:, 2:]
    shifts = values - table[:, :2]
    is_found = np.isfinite(values).all(axis=1) & values.any(axis=1)
    if is_found.any() and np.mean(abs(shifts[is_found]).max(axis=1) < step / 2) > _MOST_SPOTS:
        values = np.where(values.any(axis=1)[:, None], shifts, np.nan)
        remark += "; it held the spots' positions, so their places were subtracted"
    maps[:, rows, columns] = values.T
    return maps, step, remark


def _cells(table: NDArray, nearest: float) -> tuple[NDArray, NDArray, float]:
    """Return each spot's row and column, and the step of the grid."""
    (columns, x_step), (rows, y_step) = (_indices(table[:, n], nearest) for n in (0, 1))
    if abs(x_step / y_step - 1) > _OBLONG:
        raise InputError(
            f"its spots are {x_step:.4g} apart in x and {y_step:.4g} in y; {SQUARE_ONLY}"
        )
    check_size(rows.max() + 1, columns.max() + 1)
    if len(np.unique(rows * (columns.max() + 1) + columns)) < len(table):
        raise InputError("two spots of the list fall in one subaperture; remove the stray one")
    return rows, columns, (x_step + y_step) / 2


def _repeats(table: NDArray) -> bool:
    return len(np.unique(table[:, :2], axis=0)) < len(table)


def _indices(places: NDArray, nearest: float) -> tuple[NDArray, float]:
    """Return the index of each position's grid line, and the step between the lines."""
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
