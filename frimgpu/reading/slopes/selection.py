"""Picks the slopes out of a file's arrays, and finds their unit, pitch and wavelength."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from frimgpu.common.errors import InputError
from frimgpu.common.messages import note
from frimgpu.reading import units
from frimgpu.reading.formats import naming_file, read_contents
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.slopes import spot_lists
from frimgpu.reading.storage.contents import MASK_NAMES, PAIR_NAMES, SLOPE_NAMES, Contents
from frimgpu.reading.storage.stored import Loaded, Reading, Stacked, Stored

_CHOOSE = "choose one with --dataset NAME, or an x and a y array with --dataset X,Y"
_LARGEST_GRID = 2049**2
_LENGTHS = ("pitch", "wavelength")


class Selected(NamedTuple):
    """The array of slopes. `key` is its name in the file, and `label` describes it to the user."""

    key: str
    label: str
    stored: Stored
    unit: str | None


class _Pair(Stacked):
    """Joins separate x and y arrays into one, with the two components before a frame's own axes."""

    def __init__(self, x: Stored, y: Stored, options: SlopeOptions) -> None:
        self._x = x
        self._y = y
        self._options = options
        super().__init__([x, y], _component_axis(x.shape, options.layout, options.frames_axis))

    def readings(self) -> Iterator[Reading]:
        options = self._options
        of_y = {each.stored.shape: each for each in self._y_readings()}
        pairs = [(x, of_y[x.stored.shape]) for x in self._x.readings() if x.stored.shape in of_y]
        if not pairs:
            raise InputError(f"the x slopes have shape {self._x.shape} and the y {self._y.shape}")
        for x, y in pairs:
            axis = _component_axis(x.stored.shape, options.layout, options.frames_axis)
            yield x._replace(stored=Stacked([x.stored, y.stored], axis))
        for x, y in pairs:  # or each row is a frame of valid subapertures
            if len(x.stored.shape) == 2:
                yield x._replace(stored=Stacked([x.stored, y.stored], 1), needs_mask=True)

    def _y_readings(self) -> list[Reading]:
        return list(self._y.readings())[::-1]  # so that the likeliest of each shape is kept


def _component_axis(shape: tuple[int, ...], layout: str | None, frames_axis: str | None) -> int:
    square_first = len(shape) == 3 and shape[0] == shape[1] != shape[2]
    if frames_axis == "last" or (square_first and not frames_axis):
        return 0
    return max(0, len(shape) - (2 if layout in (None, "maps") else 1))


def slopes_in(path: Path, contents: Contents, options: SlopeOptions) -> Selected:
    """Select the slopes in the file at `path`, and join them with `options.y_slopes` if given."""
    names = _asked_for(contents, options.dataset)
    if options.y_slopes is None:
        keys = [_required(contents, name) for name in names] or _unasked(contents)
        parts = [_single(contents, key) for key in keys]
        if len(parts) == 1:
            return parts[0]
        pair = _joined(parts[0], parts[1], options)
        maps = spot_lists.beside(contents, keys, options)
        return pair if maps is None else pair._replace(stored=maps)

    x = _single(contents, _required(contents, names[0]) if names else _lone(contents, 0))
    with naming_file(options.y_slopes):
        other = read_contents(options.y_slopes, options)
        y = _single(other, _required(other, names[-1]) if names else _lone(other, 1))
    if x.key == y.key and os.path.samefile(path, options.y_slopes):
        raise InputError(
            f"x and y would both be {x.key!r}; if it holds both ({contents.listing()}), give "
            "--dataset X,Y and no --y-slopes"
        )
    x, y = _at_common_times(x, y, contents, other)
    return _joined(
        x,
        y._replace(label=f"{y.label} of {Path(options.y_slopes).name}".replace("its ", "the ", 1)),
        options,
    )


def _at_common_times(
    x: Selected, y: Selected, of_x: Contents, of_y: Contents
) -> tuple[Selected, Selected]:
    """Keep the rows of two logs whose time stamps are in both, if the logs differ in length."""
    clocks = [each.clocks.get("time") for each in (of_x, of_y)]
    lengths = x.stored.shape[:1], y.stored.shape[:1]
    if lengths[0] == lengths[1] or lengths != tuple(each and each.shape for each in clocks):
        return x, y
    # Rows that share a stamp are paired in their order.
    keys = [
        list(zip(times, np.arange(len(times)) - np.searchsorted(times, times), strict=True))
        for times in (each.whole() for each in clocks if each)
    ]
    row_in_y = {key: row for row, key in enumerate(keys[1])}
    pairs = np.array([(row, row_in_y[key]) for row, key in enumerate(keys[0]) if key in row_in_y])
    if 2 * len(pairs) < min(map(len, keys)):
        raise InputError(
            f"the x and y files have {len(keys[0])} and {len(keys[1])} rows, and their time stamps "
            "differ; cut them to the same frames"
        )
    of_x.add_clock("time", np.array(keys[0])[pairs[:, 0], 0])
    of_x.findings.append(note(f"kept the {len(pairs)} rows whose time stamps are in both files"))
    x, y = (
        e._replace(stored=Loaded.of(e.stored.whole()[r]))
        for e, r in zip((x, y), pairs.T, strict=True)
    )
    return x, y


def _asked_for(contents: Contents, dataset: object) -> list[str]:
    if dataset is None:
        return []
    if isinstance(dataset, tuple | list):
        names = list(map(str, dataset))
    else:
        names = [str(dataset)] if contents.called(str(dataset)) else str(dataset).split(",")
    if len(names) > 2:
        raise InputError("--dataset takes one name, or an x and a y name with a comma between")
    return [name.strip() for name in names]


def _required(contents: Contents, name: str) -> str:
    if (key := contents.find(name)) is None:
        raise InputError(f"it has no array {name!r}, only {contents.listing() or 'none'}")
    return key


def _unasked(contents: Contents) -> list[str]:
    if (key := contents.find(*SLOPE_NAMES, scalars=False)) is not None:
        return [key]
    for names in PAIR_NAMES:
        if all(map(contents.called, names)):
            x, y = (contents.find(name, scalars=False) for name in names)
            if x and y:
                return [x, y]
    rest = contents.candidates(MASK_NAMES)
    pair = [found[0] for found in map(contents.called, "xy") if len(found) == 1]
    if len(pair) == 2 and sorted(pair) == sorted(rest):
        if any(_is_coordinate(contents.arrays[key]) for key in pair):
            raise InputError(
                f"its arrays {contents.listing(pair)} look like coordinates; if they are the "
                f"slopes, give --dataset {','.join(pair)}"
            )
        return pair
    key = contents.choose(SLOPE_NAMES, MASK_NAMES, "slopes", _CHOOSE)
    if len(contents.arrays) > 1 and _is_coordinate(contents.arrays[key]):
        raise InputError(
            f"{key!r} looks like coordinates or times ({contents.listing()}); {_CHOOSE}"
        )
    return [key]


def _lone(contents: Contents, component: int) -> str:
    """Find the x or the y slopes in a file that should hold only those."""
    named = contents.find(*(pair[component] for pair in PAIR_NAMES), scalars=False)
    return named or contents.choose(SLOPE_NAMES, MASK_NAMES, "slopes", _CHOOSE)


def _is_coordinate(array: Stored) -> bool:
    """Tell whether an array rises or falls along one axis, and is constant along any other."""
    if len([n for n in array.shape if n > 1]) > 2 or math.prod(array.shape) > _LARGEST_GRID:
        return False
    values = np.atleast_2d(np.squeeze(array.whole())).astype(float)
    for grid in (values, values.T):
        along, across = (each[~np.isnan(each)] for each in (np.diff(grid), np.diff(grid.T)))
        if along.size > 1 and not across.any() and ((along > 0).all() or (along < 0).all()):
            return True
    return False


def _single(contents: Contents, key: str) -> Selected:
    label = f"its {key}" if key in ("array", "table") and len(contents.arrays) == 1 else repr(key)
    special = contents.as_slopes[key]() if key in contents.as_slopes else None
    return Selected(
        key, label, contents.arrays[key] if special is None else special, contents.unit_of(key)
    )


def _joined(x: Selected, y: Selected, options: SlopeOptions) -> Selected:
    if x.unit and y.unit and units.spelt(x.unit) != units.spelt(y.unit):
        raise InputError(f"the x slopes are in {x.unit} and the y slopes in {y.unit}; convert one")
    pair = _Pair(x.stored, y.stored, options)
    return Selected(x.key, f"{x.label} and {y.label}", pair, x.unit or y.unit)


class Scaling(NamedTuple):
    """The `factor` from a file's numbers to radians, and an `account` of it for the user."""

    factor: float
    account: str


def with_stated(given: SlopeOptions, contents: Contents, selected: Selected) -> SlopeOptions:
    """Complete the caller's options with what the file states."""
    stated = dict(contents.options)
    for name in _LENGTHS:
        key = contents.nearest(selected.key, name)
        is_wanted = getattr(given, name) is None and stated.get(name) is None
        if is_wanted and key and math.prod(contents.arrays[key].shape) == 1:
            value = float(contents.arrays[key].whole().item())
            stated[name] = units.in_metres(name, value, contents.units.get(key))
    if selected.unit and given.scale is None and given.units is None:
        stated["units"] = units.unit_named(selected.unit, contents.radians_mean)
    if given.pixel_size and given.focal_length:
        stated.pop("plate_scale", None)
    return given.over({key: value for key, value in stated.items() if value is not None})


def scaling_of(given: SlopeOptions, options: SlopeOptions, contents: Contents) -> Scaling:
    if options.scale is not None:
        return Scaling(options.scale, f"scaled by {options.scale:g}")
    origin = "as given" if given.units else "as the file states"
    pixel_flag = "--plate-scale" if given.plate_scale else "--focal-length"
    if options.units is None and (given.plate_scale or given.focal_length):
        options = replace(options, units="pixel")
        origin = f"as {pixel_flag} implies"
    elif given.plate_scale and options.units != "pixel":
        origin += ", so --plate-scale is not used"
    if options.units is None and "scale" in contents.needs:
        raise InputError(contents.needs["scale"])
    factor = contents.sign * factor_for(options.units or "phase", options)
    if options.units is None:
        return Scaling(factor, "taken as radians of phase, since no unit is stated")
    name = "radians of phase" if options.units == "phase" else options.units
    return Scaling(factor, f"in {name}, {origin}")


def factor_for(unit: str, options: SlopeOptions) -> float:
    """Return the factor from `unit` to radians of phase."""
    optics = options.plate_scale, options.pixel_size, options.focal_length
    return units.to_radians(unit, options.wavelength, options.pitch, *optics)
