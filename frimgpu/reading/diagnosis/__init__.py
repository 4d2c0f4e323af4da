"""Finds out why slopes do not fit the model.

Each explanation looks at a sample of frames. If the slopes fit far better once its cause is undone,
it gives a `Finding`. The best one is named, and no other: one cause often mimics several.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from frimgpu.common.errors import DataWarning

Sample = TypeVar("Sample")
SIGMAS = 4.5
_CLEARLY = 1.3  # times better, for an explanation to displace a simpler one


class Finding(NamedTuple):
    gain: float  # how many times better the slopes then fit; infinite if that is beyond doubt
    words: str  # the cause and its fix
    explains_wild_slopes: bool = False


def diagnose(
    explanations: Iterable[Callable[[Sample], Finding | None]], sample: Sample, about: str = ""
) -> Finding | None:
    """Warn of the best finding, and return it. The simplest `explanations` come first."""
    best = None
    for explanation in explanations:
        found = explanation(sample)
        if found and (best is None or found.gain > _CLEARLY * best.gain):
            best = found
    if best:
        warnings.warn(f"{about}: {best.words}" if about else best.words, DataWarning, stacklevel=4)
    return best
