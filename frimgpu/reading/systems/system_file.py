"""System files: a short TOML description of an instrument. docs/tomography.md lists the keys."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from frimgpu.common.checks import magnitude, whole_number
from frimgpu.common.errors import InputError
from frimgpu.model.priors import r0_of_seeing, turbulence
from frimgpu.model.timing import Timing
from frimgpu.model.tomography.beams import sampling_for
from frimgpu.model.tomography.parts import (
    STANDARD_PROFILE,
    Atmosphere,
    GuideStar,
    require_at_most,
)
from frimgpu.reading.formats import naming_file
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.systems.dialects import system_table
from frimgpu.reading.systems.star_tables import STAR_KEYS, Telescope, mask_of, stars_of
from frimgpu.reading.systems.toml_text import as_toml
from frimgpu.reading.systems.values import NEEDED, checked_table, listed_directions, number_list
from frimgpu.tomography.profile.estimation import OUTER_SCALE
from frimgpu.tomography.system import SCIENCE_WAVELENGTH, System

SYSTEM_FORMAT = 2  # which has the keys below, and may leave out the profile
_OF_FORMAT_2 = {"mirror_pitches", "science_wavelength"}
_TYPICAL_R0 = 0.15  # metres
_PRESETS = Path(__file__).with_name("presets")
_TOP = {
    "format": SYSTEM_FORMAT,
    "name": None,
    "note": "",
    "diameter": NEEDED,
    "obstruction": 0.0,
    "wavelength": NEEDED,
    "zenith_angle": 0.0,
    "rate": None,
    "sampling": None,
    "targets": None,
    "polar_targets": None,
    "mirror_heights": [0],
    "mirror_pitches": None,
    "science_wavelength": SCIENCE_WAVELENGTH,
    "atmosphere": {},
    "stars": NEEDED,
}
_AIR = {
    "r0": None,
    "seeing": None,
    "r0_wavelength": 500e-9,
    "outer_scale": None,
    "heights": None,
    "fractions": None,
    "wind_speeds": None,
    "wind_angles": None,
}


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_system(source: str | os.PathLike) -> System:
    """Read the description of a tomographic system.

    Parameters
    ----------
    source
        A TOML file, a parameter file of TIPTOP or pyTomoAO, or a preset:
        "kapa", "mavis", "nfiraos", "harmoni" or "morfeo". The presets are
        approximations from public values.

    Returns
    -------
    System
        The system, with `atmosphere`, `stars` and `targets`, and the methods `tomograph` and
        `simulate`. For another program's file, its `note` says what was assumed.
    """
    path = system_path(source)
    with naming_file(path):
        table = system_table(path)
        if isinstance(version := table.get("format"), int) and version > SYSTEM_FORMAT:
            raise InputError(f"it has format {version}; upgrade frimgpu")
        return _system(checked_table("the file", table, _TOP), path)


def system_as_toml(source: str | os.PathLike) -> str:
    """Write any system that `load_system` takes as the text of a self-contained system file."""
    system = load_system(source)
    path = system_path(source)
    stated = system_table(path)
    is_new = _OF_FORMAT_2 & stated.keys() or system.profile == "unknown"
    table: dict[str, Any] = {"format": SYSTEM_FORMAT if is_new else 1, "name": system.name}
    table |= stated
    telescope = _telescope(checked_table("the file", table, _TOP), path)
    for group in table["stars"]:
        if isinstance(group.get("mask"), str):
            group["mask"] = np.array(mask_of(group, telescope), int).tolist()
    return as_toml(table)


def system_path(source: str | os.PathLike) -> Path:
    path = Path(source)
    if not path.is_file() and str(source).lower() in preset_names():
        return _PRESETS / f"{str(source).lower()}.toml"
    if not path.exists():
        raise InputError(
            f"{source} is no file, and none of the presets {', '.join(preset_names())}"
        )
    return path


def _telescope(top: dict[str, Any], path: Path) -> Telescope:
    wavelength = SlopeOptions(wavelength=top["wavelength"]).wavelength
    assert wavelength
    diameter = magnitude("diameter", top["diameter"])
    return Telescope(diameter, top["obstruction"], float(wavelength), path.parent)


def _r0(air: dict[str, Any], wavelength: float) -> float:
    if (air["r0"] is None) == (air["seeing"] is None):
        raise InputError("[atmosphere] needs 'r0' or 'seeing', and not both")
    stated_at = magnitude("r0_wavelength", air["r0_wavelength"])
    r0 = air["r0"] if air["seeing"] is None else r0_of_seeing(air["seeing"], stated_at)
    return magnitude("r0", r0) * (wavelength / stated_at) ** 1.2


def _atmosphere(air: dict[str, Any], wavelength: float, zenith_angle: Any) -> Atmosphere:
    """Build the atmosphere. One with no profile gets a typical one, for the checks of the data."""
    if air["heights"] is None and air["fractions"] is None:
        if stated := [key for key in ("wind_speeds", "wind_angles") if air[key] is not None]:
            raise InputError(
                f"[atmosphere] has {stated[0]!r}, and so needs 'heights' and 'fractions'; to learn "
                "the profile from the slopes, leave that out too"
            )
        outer_scale = OUTER_SCALE if air["outer_scale"] is None else air["outer_scale"]
        typical = {"r0": _TYPICAL_R0} if air["r0"] is None and air["seeing"] is None else {}
        prior = turbulence(_r0(air | typical, wavelength), outer_scale)
        return Atmosphere(prior, *STANDARD_PROFILE, zenith_angle)
    if lacking := [key for key in ("heights", "fractions") if air[key] is None]:
        raise InputError(f"[atmosphere] needs {lacking[0]!r}")
    prior = turbulence(_r0(air, wavelength), air["outer_scale"])
    winds = None
    if air["wind_speeds"] is not None:
        speeds = number_list("wind_speeds", air["wind_speeds"])
        angles = np.radians(number_list("wind_angles", air["wind_angles"] or [0] * len(speeds)))
        if not len(speeds) == len(angles) == np.size(air["heights"]):
            raise InputError("[atmosphere] needs a wind speed and angle for each layer")
        winds = np.c_[speeds * np.cos(angles), speeds * np.sin(angles)]
    return Atmosphere(prior, air["heights"], air["fractions"], zenith_angle, winds)


def _mirror_pitches(given: Any, mirrors: int) -> tuple[float, ...] | None:
    if given is None:
        return None
    pitches = number_list("mirror_pitches", given).tolist()
    if len(pitches) != mirrors:
        raise InputError(f"give one of mirror_pitches for each of the {mirrors} mirror_heights")
    return tuple(magnitude("each of mirror_pitches", each) for each in pitches)


def _system(top: dict[str, Any], path: Path) -> System:
    telescope = _telescope(top, path)
    air = checked_table("[atmosphere]", top["atmosphere"], _AIR)
    atmosphere = _atmosphere(air, telescope.wavelength, top["zenith_angle"])
    profile = "preset" if path.parent == _PRESETS else "stated"
    if (science := magnitude("science_wavelength", top["science_wavelength"])) > 1e-2:
        raise InputError("science_wavelength is in metres, such as 1.65e-6")
    telescope = telescope._replace(airmass=atmosphere.airmass)

    if not isinstance(top["stars"], list) or not top["stars"]:
        raise InputError("it needs at least one [[stars]] table, with two brackets")
    stars: list[GuideStar] = []
    delays: list[float] = []
    exposures: list[int] = []
    files = [path]
    for number, table in enumerate(top["stars"], 1):
        where = f"[[stars]] number {number}"
        group = checked_table(where, table, STAR_KEYS)
        if isinstance(group["mask"], str):
            files.append(path.parent / group["mask"])
        try:
            own = stars_of(group, telescope, stars[0] if stars else None)
            timing = Timing.of(group["delay"], group["exposure"], len(own))
            stars += own
            delays += timing.delays
            exposures += timing.exposures
            require_at_most(len(stars), "stars")
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    mirror_heights = number_list("mirror_heights", top["mirror_heights"])
    require_at_most(len(mirror_heights), "mirrors")
    if (sampling := top["sampling"]) is None:
        sampling = sampling_for(stars, len(atmosphere.heights))
    return System(
        name=str(top["name"] or path.stem),
        note=str(top["note"]),
        atmosphere=atmosphere,
        stars=stars,
        targets=listed_directions(top, "targets"),
        sampling=whole_number("sampling", sampling),
        wavelength=telescope.wavelength,
        rate=None if top["rate"] is None else magnitude("rate", top["rate"]),
        mirror_heights=tuple(mirror_heights.tolist()),
        delay=tuple(delays),
        exposure=tuple(exposures),
        files=tuple(str(each.absolute()) for each in files),
        mirror_pitches=_mirror_pitches(top["mirror_pitches"], len(mirror_heights)),
        science_wavelength=science,
        profile="unknown" if air["heights"] is None else profile,
    )
