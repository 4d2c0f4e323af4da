"""Settles the slopes' unit, the pitch and the wavelength, from the options and from the file."""

import math
from dataclasses import replace
from typing import NamedTuple

from frimgpu.common.errors import InputError
from frimgpu.reading import units
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.slopes.selection import Selected
from frimgpu.reading.storage.contents import Contents

_LENGTHS = ("pitch", "wavelength")


class Scaling(NamedTuple):
    """`factor` turns the file's numbers into radians; `account` says why, for the user."""

    factor: float
    account: str


def with_stated(given: SlopeOptions, contents: Contents, selected: Selected) -> SlopeOptions:
    """The caller's options, with what the file states where they are silent."""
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
    """From `unit` to radians of phase."""
    optics = options.plate_scale, options.pixel_size, options.focal_length
    return units.to_radians(unit, options.wavelength, options.pitch, *optics)
