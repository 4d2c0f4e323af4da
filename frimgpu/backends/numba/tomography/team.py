"""Threads that solve one frame together, and wait for each other between its stages."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.simd import Emitter, emit

_APART = 16  # counters, so that each has cache lines of its own
_GONE = 1 << 62


class TeamMember(NamedTuple):
    """This is one thread of a team.

    It takes every `size`-th layer or star, from its `number` on.
    """

    number: int
    size: int  # of the team
    barriers: NDArray  # how many each member has come to


def in_team(size: int, work: Callable[[TeamMember], None]) -> None:
    """Run `work` once for each member. The caller is the first."""
    barriers = np.zeros(size * _APART, np.int64)
    if size == 1:
        work(TeamMember(0, 1, barriers))
        return

    def take_part(number: int) -> None:
        try:
            work(TeamMember(number, size, barriers))
        finally:
            barriers[number * _APART] = _GONE

    with ThreadPoolExecutor(size - 1) as pool:
        try:
            others = [pool.submit(take_part, number) for number in range(1, size)]
            take_part(0)
        except BaseException:  # nobody may wait for a member that never started
            barriers[:] = _GONE
            raise
        for other in others:
            other.result()


@inner
def barrier(member: TeamMember) -> None:
    """Wait until all have come, and see what they wrote before."""
    own = member.number * _APART
    count = member.barriers[own] + 1
    _release(member.barriers, own, count)
    for other in range(member.size):
        while _acquire(member.barriers, other * _APART) < count:
            _yield_core(member.barriers)


@intrinsic
def _release(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(e: Emitter) -> None:
        e.builder.store_atomic(e.values[2], e.flat_address(0, e.index(1)), "release", 8)

    return types.void(array, index, types.int64), emit(generate)


@intrinsic
def _acquire(_: Any, array: Any, index: Any) -> Any:
    def generate(e: Emitter) -> Any:
        return e.builder.load_atomic(e.flat_address(0, e.index(1)), "acquire", 8)

    return types.int64(array, index), emit(generate)


@intrinsic
def _yield_core(_: Any, like: Any) -> Any:
    """Give up the core. With fewer cores than threads, the thread that is waited for needs it."""

    def generate(e: Emitter) -> None:
        e.call("SwitchToThread" if sys.platform == "win32" else "sched_yield", ir.IntType(32), [])

    return types.void(like), emit(generate)
