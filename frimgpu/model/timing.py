"""Describes when each sensor sees a command."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError

_LONGEST = 1_000_000  # steps; each keeps a set of commands


class Timing(NamedTuple):
    """Each sensor's delay in steps, and the number of frames that its reading averages."""

    delays: list[float]
    exposures: list[int]

    @classmethod
    def of(cls, delay: Any, exposure: Any, sensors: int) -> "Timing":
        exposures = _steps("exposure", exposure, sensors)
        if not all(each.is_integer() for each in exposures):
            raise InputError(f"exposure must be a whole number of steps, not {exposure!r}")
        return cls(_steps("delay", delay, sensors), list(map(int, exposures)))

    @property
    def memory(self) -> int:
        """How many steps' commands the sensors may still see."""
        return max(math.ceil(delay) + exposure - 1 for delay, exposure in zip(*self, strict=True))

    def kinds(self) -> tuple[list[NDArray], list[int]]:
        """Return the distinct temporal responses, and the index of each sensor's.

        A response holds the weights, in one reading, of the commands from 0, 1, 2... steps before.
        """
        pairs = list(zip(*self, strict=True))
        distinct = list(dict.fromkeys(pairs))
        return [response_of(*pair) for pair in distinct], list(map(distinct.index, pairs))


def response_of(delay: float, exposure: int) -> NDArray:
    """Compute a response.

    A command that arrives within a frame counts for the part that it lasts.
    """
    lags = np.arange(math.ceil(delay) + exposure)
    return np.diff(np.clip(lags + 1 - delay, 0, exposure), prepend=0) / exposure


def _steps(name: str, given: Any, sensors: int) -> list[float]:
    values = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given] * sensors
    if len(values) != sensors:
        raise InputError(f"give one {name}, or one for each of the {sensors} sensors")
    for value in values:
        if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 1:
            raise InputError(f"{name} must be a number of steps of at least 1, not {value!r}")
        if float(value) > _LONGEST:
            raise InputError(f"{name} must be at most {_LONGEST}, not {value}")
    return list(map(float, values))
