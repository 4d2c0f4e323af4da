"""The [[stars]] tables of a system file."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.checks import magnitude, one_of, whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.signatures import defaults_of
from frimgpu.model.sensors.shack_hartmann import ShackHartmann, annulus, lit_width
from frimgpu.model.tomography.parts import (
    MOST,
    GuideStar,
    TiltStar,
    elongated_noise,
    require_at_most,
)
from frimgpu.reading import units
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.slopes.masks import given_masks
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.systems.values import (
    NEEDED,
    checked_table,
    listed_directions,
    lower_case,
    number_list,
)

STAR_KEYS = {
    "kind": NEEDED,
    "subapertures": None,
    "mask": None,
    "pitch": None,
    "noise": NEEDED,
    "directions": None,
    "polar_directions": None,
    "ring": None,
    "height": None,
    "ignore": None,
    "elongation": None,
    "rotation": None,
    "offset": None,
    "gain": None,
    "exposure": 1,
    "delay": 1,
}
_PLACING = {"rotation": 0, "offset": 1, "gain": 0}  # the dimensions of one star's
_RING = {"count": NEEDED, "radius": NEEDED, "angle": 0.0}
_ELONGATION = {"launcher_radius": 0.0, "thickness": None, "spot": None}
_KINDS = ("laser", "natural", "tilt")
_SODIUM = 90e3  # metres


class Telescope(NamedTuple):
    """All stars share these values from the top of the file. Mask files lie in `folder`."""

    diameter: float
    obstruction: Any
    wavelength: float
    folder: Path
    airmass: float = 1.0


def stars_of(
    group: dict[str, Any], telescope: Telescope, first: GuideStar | None
) -> list[GuideStar]:
    """Build the stars of a table with all `STAR_KEYS`.

    `first` is the system's first star, if known.
    """
    kind = one_of("kind", lower_case(group["kind"]), _KINDS)
    mask = mask_of(group, telescope)
    pitch = None if mask is None else telescope.diameter / lit_width(mask)
    if mask is None and kind == "tilt" and first is not None:
        mask, pitch = first.grid.mask, first.pitch
    if mask is None:
        raise InputError("it needs 'subapertures' or 'mask'")
    pitch = magnitude("pitch", pitch if group["pitch"] is None else group["pitch"])
    is_laser = kind == "laser"
    if not is_laser and (group["height"] or group["elongation"]):
        raise InputError("only a laser has a height or an elongation")
    height = (_SODIUM if group["height"] is None else group["height"]) if is_laser else math.inf
    ignore = group["ignore"]
    if ignore is None:
        ignore = ["tilt"] if is_laser else []
    if not isinstance(ignore, list | str):
        raise InputError(f'ignore is a list such as ["tilt", "focus"], not {ignore!r}')
    ignore = list(map(lower_case, ignore)) if isinstance(ignore, list) else lower_case(ignore)
    noise = _in_radians(group["noise"], pitch, telescope.wavelength)

    stars = []
    directions = _directions(group)
    require_at_most(len(directions), "stars")
    star_type = TiltStar if kind == "tilt" else GuideStar
    for xy, placing in zip(directions, _placings(group, len(directions)), strict=True):
        star = star_type(mask, pitch, noise, xy, height, ignore, **placing)
        if group["elongation"] is not None:
            star = _elongated(star, group["elongation"], telescope.airmass)
        stars.append(star)
    return stars


def mask_of(group: dict[str, Any], telescope: Telescope) -> NDArray | None:
    """Return the table's mask, or None if it gives neither a mask nor its size."""
    size = group.get("subapertures")
    given = group.get("mask")
    if isinstance(given, list):
        rows = [number_list("each row of mask", row) for row in given]
        if len(set(map(len, rows))) != 1:
            raise InputError("the rows of mask must all have one length")
        return ShackHartmann.from_mask(rows).as_mask()
    if given is not None:
        options = SlopeOptions(mask=telescope.folder / str(given), subapertures=size)
        found = given_masks(options, Contents({}), "", None)
        assert found
        return found.meanings[0]
    if size is None:
        return None
    if not isinstance(telescope.obstruction, int | float):
        raise InputError(
            f"obstruction is a fraction of the diameter, not {telescope.obstruction!r}"
        )
    return annulus(whole_number("subapertures", size), telescope.obstruction)


def _in_radians(noise: Any, pitch: float, wavelength: float) -> Any:
    """Convert a noise to radians.

    Text gives an angle on the sky, or a path across a subaperture.
    """
    if not isinstance(noise, str):
        return noise
    found = re.fullmatch(
        r"\s*((?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][-+]?\d{1,3})?)\s*(\S{1,30})\s*", noise
    )
    unit = units.spelt(found[2]) if found else ""
    if found and unit in ("mas", "arcsec"):
        return float(found[1]) * units.to_radians(unit, wavelength, pitch)
    if found and unit in ("nm", "um"):
        return float(found[1]) * units.METRES[unit] * math.tau / wavelength
    raise InputError(
        f'noise is a number of radians, or text such as "30 mas" or "50 nm", not {noise[:60]!r}'
    )


def _placings(group: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Return each star's placement keywords. A key has one value for all stars, or one for each."""
    placings: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, dimensions in _PLACING.items():
        if (given := group[key]) is None:
            continue
        is_list = isinstance(given, list) and (
            dimensions == 0 or any(isinstance(x, list) for x in given)
        )
        if is_list and len(given) != count:
            raise InputError(
                f"give one {key}, or one for each of the {count} stars, not {len(given)}"
            )
        for n, placing in enumerate(placings):
            value = given[n] if is_list else given
            placing[key] = number_list(key, value) if dimensions else number_list(key, [value])[0]
    return placings


def _elongated(star: GuideStar, table: Any, airmass: float) -> GuideStar:
    """Give a star elongated spots. Its launcher lies toward the star, from the pupil's centre."""
    shape = checked_table("elongation", table, _ELONGATION)
    radius = number_list("launcher_radius", [shape.pop("launcher_radius")])
    xy = np.array(star.direction)
    launcher = radius * (xy / np.hypot(*xy) if xy.any() else np.array([1.0, 0.0]))
    launcher = star.axes @ (launcher - star.offset)
    given = {name: value for name, value in shape.items() if value is not None}
    sizes = {"height": star.height, "thickness": defaults_of(elongated_noise)["thickness"]} | given
    for name in ("height", "thickness"):  # both are longer along the line of sight
        sizes[name] = magnitude(name, sizes[name]) * airmass
    noise = elongated_noise(star.mask, star.pitch, star.noise.tolist(), launcher, **sizes)
    return replace(star, noise=noise)


def _directions(group: dict[str, Any]) -> np.ndarray:
    if group["ring"] is None:
        return listed_directions(group, "directions")
    if group["directions"] is not None or group["polar_directions"] is not None:
        raise InputError("give 'directions' or 'ring', not both")
    ring = checked_table("ring", group["ring"], _RING)
    count = whole_number("count", ring["count"], 1, MOST["stars"])
    angles = np.radians(number_list("angle", [ring["angle"]])) + math.tau * np.arange(count) / count
    return magnitude("radius", ring["radius"]) * np.c_[np.cos(angles), np.sin(angles)]
