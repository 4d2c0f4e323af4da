"""Finds out why slopes do not fit the model.

Each explanation looks at a sample of frames. If the slopes fit far better once its cause is undone,
it gives a `Finding`. The best one is named, and no other: one cause often mimics several.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

from frimgpu.common.messages import Finding

Evidence = TypeVar("Evidence")
SIGMAS = 4.5
_CLEARLY = 1.3  # times better, for an explanation to displace a simpler one


def best_explanation(
    explanations: Iterable[Callable[[Evidence], Finding | None]], evidence: Evidence
) -> Finding | None:
    """Return the finding that improves the fit most. The simplest `explanations` come first."""
    best = None
    for explanation in explanations:
        found = explanation(evidence)
        if found and (best is None or found.gain > _CLEARLY * best.gain):
            best = found
    return best
