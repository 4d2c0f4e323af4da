"""System files: a short TOML description of an instrument. docs/tomography.md lists the keys."""

import difflib
import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from frimgpu.common.checks import magnitude, one_of, whole_number
from frimgpu.common.errors import DataWarning, InputError
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.shack_hartmann import annulus, lit_width
from frimgpu.model.tomography.parts import (
    MOST,
    Atmosphere,
    GuideStar,
    TiltStar,
    directions_of,
    elongated_noise,
    require_at_most,
)
from frimgpu.reading.formats import naming_file
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.slopes.masks import given_masks
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.systems.toml_text import read_toml
from frimgpu.tomography.system import System
from frimgpu.tomography.tomograph import SAMPLING

SYSTEM_FORMAT = 1
_PRESETS = Path(__file__).with_name("presets")
_NEEDED = object()
_TOP = {
    "format": SYSTEM_FORMAT,
    "name": None,
    "note": "",
    "diameter": _NEEDED,
    "obstruction": 0.0,
    "wavelength": _NEEDED,
    "zenith_angle": 0.0,
    "rate": None,
    "sampling": SAMPLING,
    "targets": None,
    "polar_targets": None,
    "mirror_heights": [0],
    "atmosphere": _NEEDED,
    "stars": _NEEDED,
}
_AIR = {
    "r0": _NEEDED,
    "r0_wavelength": 500e-9,
    "outer_scale": None,
    "heights": _NEEDED,
    "fractions": _NEEDED,
    "wind_speeds": None,
    "wind_angles": None,
}
_STAR = {
    "kind": _NEEDED,
    "subapertures": None,
    "mask": None,
    "noise": _NEEDED,
    "directions": None,
    "polar_directions": None,
    "ring": None,
    "height": None,
    "ignore": None,
    "elongation": None,
}
_RING = {"count": _NEEDED, "radius": _NEEDED, "angle": 0.0}
_ELONGATION = {"launcher_radius": 0.0, "thickness": None, "spot": None}
_KINDS = ("laser", "natural", "tilt")
_SODIUM = 90e3  # metres


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_system(source: str | os.PathLike) -> System:
    """Read the description of a tomographic system.

    Parameters
    ----------
    source
        A TOML file, or a preset: "kapa", "mavis", "nfiraos", "harmoni" or "morfeo". The presets are
        approximations from public values.

    Returns
    -------
    System
        With `atmosphere`, `stars` and `targets`, and the methods `tomograph` and `simulate`.
    """
    path = system_path(source)
    with naming_file(path):
        table = read_toml(path)
        if isinstance(version := table.get("format"), int) and version > SYSTEM_FORMAT:
            raise InputError(f"it has format {version}; upgrade frimgpu")
        return _system(_checked("the file", table, _TOP), path)


def system_path(source: str | os.PathLike) -> Path:
    path = Path(source)
    if not path.is_file() and str(source).lower() in preset_names():
        return _PRESETS / f"{str(source).lower()}.toml"
    if not path.exists():
        raise InputError(
            f"{source} is no file, and none of the presets {', '.join(preset_names())}"
        )
    return path


def _checked(where: str, table: Any, keys: dict[str, Any]) -> dict[str, Any]:
    """The table with the defaults of `keys`, if it has all that are needed and no others."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table, with keys from {', '.join(keys)}")
    for key in table.keys() - keys.keys():
        near = difflib.get_close_matches(key.lower(), keys, 1)
        fix = f"did you mean {near[0]!r}?" if near else f"its keys are {', '.join(keys)}"
        raise InputError(f"{where} has the unknown key {key!r}; {fix}")
    if lacking := [key for key, default in keys.items() if default is _NEEDED and key not in table]:
        raise InputError(f"{where} needs {' and '.join(map(repr, lacking))}")
    return keys | table


def _system(top: dict[str, Any], path: Path) -> System:
    wavelength = SlopeOptions(wavelength=top["wavelength"]).wavelength
    assert wavelength
    air = _checked("[atmosphere]", top["atmosphere"], _AIR)
    r0 = (
        magnitude("r0", air["r0"])
        * (wavelength / magnitude("r0_wavelength", air["r0_wavelength"])) ** 1.2
    )
    winds = None
    if air["wind_speeds"] is not None:
        speeds = _list("wind_speeds", air["wind_speeds"])
        angles = np.radians(_list("wind_angles", air["wind_angles"] or [0] * len(speeds)))
        if not len(speeds) == len(angles) == np.size(air["heights"]):
            raise InputError("[atmosphere] needs a wind speed and angle for each layer")
        winds = np.c_[speeds * np.cos(angles), speeds * np.sin(angles)]
    prior = turbulence(r0, air["outer_scale"])
    atmosphere = Atmosphere(prior, air["heights"], air["fractions"], top["zenith_angle"], winds)

    if not isinstance(top["stars"], list) or not top["stars"]:
        raise InputError("it needs at least one [[stars]] table, with two brackets")
    stars: list[GuideStar] = []
    for number, table in enumerate(top["stars"], 1):
        where = f"[[stars]] number {number}"
        group = _checked(where, table, _STAR)
        try:
            stars += _stars(group, top, path, stars[0] if stars else None)
            require_at_most(len(stars), "stars")
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    return System(
        name=str(top["name"] or path.stem),
        note=str(top["note"]),
        atmosphere=atmosphere,
        stars=stars,
        targets=_listed(top, "targets"),
        sampling=whole_number("sampling", top["sampling"]),
        wavelength=float(wavelength),
        rate=None if top["rate"] is None else magnitude("rate", top["rate"]),
        mirror_heights=tuple(_list("mirror_heights", top["mirror_heights"]).tolist()),
    )


def _stars(
    group: dict[str, Any], top: dict[str, Any], path: Path, first: GuideStar | None
) -> list[GuideStar]:
    kind = one_of("kind", _lower(group["kind"]), _KINDS)
    size = group["subapertures"]
    if group["mask"] is not None:
        options = SlopeOptions(mask=path.parent / str(group["mask"]), subapertures=size)
        found = given_masks(options, Contents({}), "", None)
        assert found
        mask = found.meanings[0]
    elif size is not None:
        if not isinstance(top["obstruction"], int | float):
            raise InputError(
                f"obstruction is a fraction of the diameter, not {top['obstruction']!r}"
            )
        mask = annulus(whole_number("subapertures", size), top["obstruction"])
    elif kind == "tilt" and first is not None:
        mask = first.grid.mask
    else:
        raise InputError("it needs 'subapertures' or 'mask'")
    pitch = magnitude("diameter", top["diameter"]) / lit_width(mask)
    is_laser = kind == "laser"
    if not is_laser and (group["height"] or group["elongation"]):
        raise InputError("only a laser has a height or an elongation")
    height = (_SODIUM if group["height"] is None else group["height"]) if is_laser else math.inf
    ignore = group["ignore"]
    if ignore is None:
        ignore = ["tilt"] if is_laser else []
    if not isinstance(ignore, list | str):
        raise InputError(f'ignore is a list such as ["tilt", "focus"], not {ignore!r}')

    ignore = list(map(_lower, ignore)) if isinstance(ignore, list) else _lower(ignore)

    stars = []
    directions = _directions(group)
    require_at_most(len(directions), "stars")
    for xy in directions:
        noise = group["noise"]
        if group["elongation"] is not None:
            shape = _checked("elongation", group["elongation"], _ELONGATION)
            radius = _list("launcher_radius", [shape.pop("launcher_radius")])
            launcher = radius * (xy / np.hypot(*xy) if xy.any() else np.array([1.0, 0.0]))
            given = {name: value for name, value in shape.items() if value is not None}
            noise = elongated_noise(mask, pitch, noise, launcher, height=height, **given)
        stars.append(
            (TiltStar if kind == "tilt" else GuideStar)(mask, pitch, noise, xy, height, ignore)
        )
    return stars


def _directions(group: dict[str, Any]) -> np.ndarray:
    if group["ring"] is None:
        return _listed(group, "directions")
    if group["directions"] is not None or group["polar_directions"] is not None:
        raise InputError("give 'directions' or 'ring', not both")
    ring = _checked("ring", group["ring"], _RING)
    count = whole_number("count", ring["count"], 1, MOST["stars"])
    angles = np.radians(_list("angle", [ring["angle"]])) + math.tau * np.arange(count) / count
    return magnitude("radius", ring["radius"]) * np.c_[np.cos(angles), np.sin(angles)]


def _listed(table: dict[str, Any], key: str) -> np.ndarray:
    """x and y in arcseconds, from that key or from its polar form. By default, the axis."""
    polar_key = f"polar_{key}"
    if table[polar_key] is None:
        directions = directions_of(key, [[0, 0]] if table[key] is None else table[key])
        if _look_polar(directions):
            warnings.warn(
                f"{key} are x and y in arcseconds, but these look like a radius and an angle; if "
                f"so, call them {polar_key}",
                DataWarning,
                stacklevel=2,
            )
        return directions
    if table[key] is not None:
        raise InputError(f"give {key!r} or {polar_key!r}, not both")
    radii, degrees = directions_of(polar_key, table[polar_key]).T
    angles = np.radians(degrees)
    return radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]


def _look_polar(directions: np.ndarray) -> bool:
    """Apart from the axis: much the same first number, and second ones that span a wide angle."""
    radii, degrees = directions[directions.any(axis=1)].T
    if len(radii) < 2 or radii.min() <= 0 or abs(degrees).max() > 360:
        return False
    return bool(np.ptp(degrees) >= max(120, 4 * np.ptp(radii)))


def _lower(word: Any) -> Any:
    return word.strip().lower() if isinstance(word, str) else word


def _list(name: str, value: Any) -> np.ndarray:
    is_numbers = isinstance(value, list) and all(type(each) in (int, float) for each in value)
    if not is_numbers or not np.isfinite(value).all():
        raise InputError(f"{name} must hold numbers, not {value!r}")
    return np.array(value, float)
