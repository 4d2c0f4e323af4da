"""Checks on single numbers and words. Each returns its value, or refuses it by name."""

import math
import numbers
from collections.abc import Collection
from typing import Any

from frimgpu.common.errors import InputError

LARGEST_COUNT = 2**31 - 1  # kernels and output files count in 32 bits
# Ratios of such numbers can be raised to the model's powers without leaving float64.
SMALLEST_NUMBER = 1e-30
LARGEST_NUMBER = 1e30


def unit_of(value: Any) -> str:
    """Return the unit of an Astropy or Pint quantity or a labelled array, or "" if it has none."""
    unit = getattr(value, "unit", None) or getattr(value, "units", None)
    return "" if unit is None or str(unit) == "dimensionless" else str(unit)


def positive(name: str, value: Any, *, allow_infinite: bool = False) -> float:
    """Return `value` as a float, or refuse it unless it is above zero."""
    if type(value) is not float and (unit := unit_of(value)):
        raise InputError(
            f"{name} is a quantity in {unit}; give a plain number, with phases in radians and "
            "lengths in metres, such as (15 * u.cm).to_value('m')"
        )
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not number > 0 or (math.isinf(number) and not allow_infinite):
        kind = "positive" if allow_infinite else "positive, finite"
        raise InputError(f"{name} must be a {kind} number, not {value!r}")
    return number


def magnitude(name: str, value: Any, *, allow_infinite: bool = False) -> float:
    """Return a positive length or factor, or refuse one too large or small to compute with."""
    number = positive(name, value, allow_infinite=allow_infinite)
    if not (SMALLEST_NUMBER <= number <= LARGEST_NUMBER or math.isinf(number)):
        raise InputError(
            f"{name} must lie between {SMALLEST_NUMBER:g} and {LARGEST_NUMBER:g}, not {number:g}; "
            "check its unit"
        )
    return number


def whole_number(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """Return `value` as an int, or refuse it unless it lies from `minimum` to `maximum`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int | numbers.Integral)
        or int(value) < minimum
    ):
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    if int(value) > maximum:
        raise InputError(f"{name} must be at most {maximum}, not {value}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, or refuse it unless it is among the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value
