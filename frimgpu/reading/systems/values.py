"""Checks on the tables and values of a system file."""

import difflib
import warnings
from typing import Any

import numpy as np

from frimgpu.common.errors import DataWarning, InputError
from frimgpu.model.tomography.parts import directions_of

NEEDED = object()  # in place of a key's default


def checked_table(where: str, table: Any, keys: dict[str, Any]) -> dict[str, Any]:
    """Check that a table has all the keys it needs and no others, and add the defaults."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table, with keys from {', '.join(keys)}")
    for key in table.keys() - keys.keys():
        near = difflib.get_close_matches(key.lower(), keys, 1)
        fix = f"did you mean {near[0]!r}?" if near else f"its keys are {', '.join(keys)}"
        raise InputError(f"{where} has the unknown key {key!r}; {fix}")
    if lacking := [key for key, default in keys.items() if default is NEEDED and key not in table]:
        raise InputError(f"{where} needs {' and '.join(map(repr, lacking))}")
    return keys | table


def listed_directions(table: dict[str, Any], key: str) -> np.ndarray:
    """Return x and y in arcseconds, from that key or its polar form. The default is the axis."""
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
    """Tell whether directions look polar: alike radii, and angles over a wide range."""
    radii, degrees = directions[directions.any(axis=1)].T
    if len(radii) < 2 or radii.min() <= 0 or abs(degrees).max() > 360:
        return False
    return bool(np.ptp(degrees) >= max(120, 4 * np.ptp(radii)))


def lower_case(word: Any) -> Any:
    return word.strip().lower() if isinstance(word, str) else word


def number_list(name: str, value: Any) -> np.ndarray:
    is_numbers = isinstance(value, list) and all(type(each) in (int, float) for each in value)
    if not is_numbers or not np.isfinite(value).all():
        raise InputError(f"{name} must hold numbers, not {value!r}")
    return np.array(value, float)
