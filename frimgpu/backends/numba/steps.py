"""A stream's step with the least Python around it."""

from collections.abc import Callable
from typing import Any

from frimgpu.backends.numba.compile import OneSignature
from frimgpu.solvers.protocol import Solution


def fixed_step(
    kernel: Any,
    arguments: tuple[Any, ...],
    out: Solution,
    before: Callable[[], None],
    after: Callable[[Solution], None],
) -> Callable[[], Solution]:
    """Implement `Session.repeated` for a kernel that always has the same arguments."""
    solve = OneSignature(kernel)

    def step() -> Solution:
        before()
        solve(*arguments)
        after(out)
        return out

    return step
