"""The errors and warnings that frimgpu raises on purpose, and the checks behind the commonest."""

import importlib
import math
import numbers
from collections.abc import Collection
from types import ModuleType
from typing import Any


class FrimError(Exception):
    """Base of every deliberate error. The message names the cause and the fix."""


class InputError(FrimError, ValueError):
    """An argument, array or file cannot be used as given."""


class FrameError(InputError):
    """One frame of a batch cannot be used; `frame` is its index."""

    def __init__(self, frame: int, problem: str) -> None:
        super().__init__(frame, problem)
        self.frame, self.problem = frame, problem

    def __str__(self) -> str:
        return f"frame {self.frame} {self.problem}"


class BackendError(FrimError, RuntimeError):
    """A back end, device, cluster or optional package cannot do what was asked."""


class DataWarning(UserWarning):
    """The slopes can be reconstructed, but probably do not mean what the options say."""


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    """Import a package that one of frimgpu's extras provides, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise BackendError(
            f"{purpose} needs {name.partition('.')[0]}: in the frimgpu checkout run "
            f"pip install '.[{extra}]'"
        ) from error


def positive(name: str, value: Any, *, allow_infinite: bool = False) -> float:
    """Return `value` as a float, or refuse it by `name`."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not number > 0 or (math.isinf(number) and not allow_infinite):
        kind = "positive" if allow_infinite else "positive, finite"
        raise InputError(f"{name} must be a {kind} number, not {value!r}")
    return number


def whole(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`, or refuse it by `name`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`, or refuse it by `name`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value
