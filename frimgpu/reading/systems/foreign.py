"""What the readers of other programs' system files share."""

import math
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError

_NEEDED: Any = object()


class Section:
    """A section is one table of such a file.

    Keys may be in either case, and `decode` reads a value.
    """

    def __init__(self, name: str, values: Any, decode: Callable[[Any], Any] = lambda x: x) -> None:
        if not isinstance(values, dict):
            raise InputError(f"it needs the section {name}")
        self.name = name
        self._values = {str(key).lower(): value for key, value in values.items()}
        self._decode = decode

    def value(self, key: str) -> Any:
        """Return the key's value, or None if it is absent."""
        given = self._values.get(key.lower())
        try:
            return None if given is None else self._decode(given)
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            raise self._not(key, "a number, a 'text' or a [list]", given) from None

    def array(self, key: str, default: Any = _NEEDED) -> NDArray:
        """Return the key's numbers, in one or two dimensions."""
        given = self.value(key)
        if given is None or given == [None]:
            if default is _NEEDED:
                raise InputError(f"{self.name} needs {key}")
            given = default
        try:
            return np.atleast_1d(np.array(_floats(given, depth=2), float))
        except (ValueError, TypeError, OverflowError):
            raise self._not(key, "finite numbers, in rows of one length", given) from None

    def number(self, key: str, default: Any = _NEEDED) -> float:
        """Return the key's number. A list of one number, or of equal ones, is accepted too."""
        values = self.array(key, default)
        if len(set(values.flat)) != 1:
            raise self._not(key, "one number", self.value(key))
        return float(values.flat[0])

    def count(self, key: str, most: int, default: Any = _NEEDED) -> int:
        if not (number := self.number(key, default)).is_integer() or not 1 <= number <= most:
            raise self._not(key, f"a whole number from 1 to {most}", self.value(key))
        return int(number)

    def by_layer(self, key: str, layers: int, default: Any = _NEEDED) -> NDArray:
        if (values := self.array(key, default)).shape not in ((1,), (layers,)):
            raise self._not(key, f"{layers} numbers, one for each layer", self.value(key))
        return np.broadcast_to(values, layers)

    def _not(self, key: str, wanted: str, given: Any) -> InputError:
        return InputError(f"{key} in {self.name} must be {wanted}, not {reprlib.repr(given)}")


def _floats(value: Any, depth: int) -> Any:
    """Convert nested lists to floats. YAML leaves 5e-7 as text."""
    if not isinstance(value, list | tuple):
        if not math.isfinite(number := float(value)):
            raise ValueError
        return number
    if depth == 0 or not value:
        raise ValueError
    return [_floats(each, depth - 1) for each in value]


def layers_table(
    heights: NDArray, weights: NDArray, outer_scales: NDArray, speeds: NDArray, angles: NDArray
) -> dict[str, Any]:
    """Return the keys of [atmosphere] for these layers, without any that have no turbulence."""
    kept = weights > 0
    if weights.min() < 0 or not kept.any():
        raise InputError("the layers' weights must not be negative, nor all zero")
    fractions = weights[kept] / weights.sum()
    return {
        "outer_scale": rounded(fractions @ outer_scales[kept]),
        "heights": rounded(heights[kept]),
        "fractions": rounded(fractions),
        "wind_speeds": rounded(speeds[kept]),
        "wind_angles": rounded(angles[kept]),
    }


def rounded(values: Any, digits: int = 8) -> Any:
    """Return plain numbers or lists, without the noise of arithmetic in their last digits."""
    return np.vectorize(lambda each: float(f"{each:.{digits}g}") + 0.0)(values).tolist()


def note_of(program: str, assumptions: list[str]) -> str:
    return f"read from {program}'s file, assuming that " + "; ".join(assumptions)
