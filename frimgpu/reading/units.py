"""The one place where slopes become radians of phase across a subaperture."""

import math
import re
import unicodedata
from typing import Any

from frimgpu.common.errors import InputError
from frimgpu.model.tomography.parts import ARCSEC

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_PHASES = {"phase": 1.0, "waves": math.tau}
_ANGLES = {"rad": 1.0, "mrad": 1e-3, "urad": 1e-6, "deg": math.pi / 180}
_ANGLES |= {"arcsec": ARCSEC, "mas": 1e-3 * ARCSEC}
SHIFTS = ("um", "mm")  # of a spot, in the focal plane of its lenslet
UNITS = (*_PHASES, *_ANGLES, "pixel", *SHIFTS)
# The spellings that Astropy does not know, or knows as something else.
_ALIASES = {"px": "pixel", "pel": "pixel", "pix": "pixel", "asec": "arcsec", "as": "arcsec"}
_ALIASES |= {'"': "arcsec", "wave": "waves", "cycle": "waves", "lambda": "waves", "λ": "waves"}


def spelt(text: str) -> str:
    """Return our name for a unit, however a file spells it. An unknown one is only trimmed."""
    word = unicodedata.normalize("NFKC", text).lower().strip(" \0[]()").replace("μ", "u")
    word = re.sub("[ _-]", "", word).replace("metre", "meter")
    for each in (word, word.removesuffix("s")):
        if (name := _ALIASES.get(each, each)) in (*UNITS, *METRES):
            return name
    spellings = text.strip(" \0[]()"), word, word.removesuffix("s")
    unit = next((each for each in map(_parsed, spellings) if each is not None), None)
    if unit is None:
        return word
    ours = (name for name in (*_ANGLES, *METRES) if unit == name)
    return next(ours, unit.to_string().replace(" ", ""))


def is_garbled(text: str) -> bool:
    """Tell whether a unit has lost its µ, λ or other sign to a wrong encoding."""
    mended, signs = re.subn(r"[^ -~]+[a-z]??(?=m$|rad|$)|\?", "µ", text.lower())
    return (
        signs > 0
        and not is_of_slopes(spelt(text))
        and (mended == "µ" or is_of_slopes(spelt(mended)))
    )


def is_of_slopes(name: str) -> bool:
    """Tell whether slopes can be in this unit: one of `UNITS`, or any angle."""
    return name in UNITS or _radians_in(name) is not None


def metres_in(text: str) -> float | None:
    """Return the metres in a unit of length, or None if the text is no such unit."""
    if (name := spelt(text)) in METRES:
        return METRES[name]
    unit = _parsed(name)
    return float(unit.to("m")) if unit is not None and unit.is_equivalent("m") else None


def _radians_in(name: str) -> float | None:
    """Return the radians in an angle or in a ratio of lengths such as um/mm, or else None."""
    if name in _ANGLES:
        return _ANGLES[name]
    unit = _parsed(name)
    return None if unit is None or unit.is_equivalent("m") else float(unit.decompose().scale)


def _parsed(text: str) -> Any:
    """Parse an angle, a length or a ratio of two lengths with Astropy, or return None."""
    if not re.fullmatch(r"[^\W\d]{1,24}(/[^\W\d]{1,24})?", text):
        return None
    from astropy.units import Unit

    unit = Unit(text, parse_strict="silent")
    is_ratio = len(unit.bases) == 2 and all(each.is_equivalent("m") for each in unit.bases)
    is_known = unit.is_equivalent("rad") or unit.is_equivalent("m")
    return unit if is_known or (is_ratio and unit.is_equivalent("")) else None


def unit_named(text: str, radians_mean: str) -> str:
    """Return our name for the unit that a file gives its slopes.

    Plain radians are an angle or a phase, as `radians_mean` says for that format.
    """
    if not is_of_slopes(word := spelt(text)):
        raise InputError(f"its slopes are in {text!r}, an unknown unit; give --units or --scale")
    return radians_mean if word == "rad" else word


def in_metres(name: str, value: float, unit: str | None) -> float:
    """Convert a length that a file states to metres, which is also its default unit."""
    if (metres := metres_in(unit or "m")) is None:
        raise InputError(f"its {name} is in {unit!r}, an unknown unit; give --{name} in metres")
    return value * metres


def radians_per_angle(pitch: float, wavelength: float) -> float:
    """Return 2π pitch / wavelength: the phase across a subaperture for a tilt of one radian."""
    return 2 * math.pi * pitch / wavelength


def to_radians(
    units: str,
    wavelength: float | None,
    pitch: float | None,
    plate_scale: float | None = None,
    pixel_size: float | None = None,
    focal_length: float | None = None,
) -> float:
    """Return the factor from `units` to radians of phase.

    `plate_scale` is in arcseconds a pixel.
    """
    if units in _PHASES:
        return _PHASES[units]
    needed: dict[str, Any] = {"--wavelength (metres)": wavelength, "--pitch (metres)": pitch}
    if units == "pixel":
        by_optics = pixel_size and focal_length and pixel_size / focal_length
        angle = plate_scale * ARCSEC if plate_scale else by_optics
        optics = "--pixel-size and --focal-length" if pixel_size is None else "--focal-length"
        needed[f"--plate-scale (arcsec a pixel) or {optics} (metres)"] = angle
    elif units in SHIFTS:
        angle = needed["--focal-length (metres)"] = focal_length and METRES[units] / focal_length
    else:
        angle = _radians_in(units)
    if missing := [flag for flag, value in needed.items() if value is None]:
        raise InputError(
            f"its slopes are in {units}: give {', and '.join(missing)}; or else --scale"
        )
    assert wavelength and pitch and angle
    return angle * radians_per_angle(pitch, wavelength)
