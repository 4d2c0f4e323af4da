"""How much memory this process may still take."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path

from frimgpu.common.errors import InputError

SMALL = 1 << 24  # bytes; to ask the system takes longer than a job of this size


def available_bytes() -> float:
    """The least that the machine, the container and the process's own limits leave."""
    limits = [math.inf]
    unknown = contextlib.suppress(OSError, ValueError, AttributeError, ImportError, KeyError)
    with unknown:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with unknown:
        limits.append(_kernel_figure("/proc/meminfo", "MemAvailable"))
    with unknown:
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with unknown:
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit - process_figure(used))
    return min(limits)


def require_frames_fit(frames: int, frame_bytes: int, fix: str) -> None:
    """Refuse before allocating: the system may grant the memory, and then kill the process."""
    if frames > (fit := available_bytes() / frame_bytes):
        raise InputError(f"{frames} frames do not fit in memory, about {fit:.0f} would; {fix}")


def require_room(needed: float, what: str, fix: Callable[[float], str]) -> None:
    """As `require_frames_fit`, for anything. `fix` advises, from the share of it that would fit."""
    if needed > SMALL and needed > (free := available_bytes()):
        raise InputError(
            f"{what} would take {needed / 2**30:.2g} GiB of memory, and {free / 2**30:.2g} GiB "
            f"are free; {fix(max(free, 0) / needed)}"
        )


def process_figure(name: str) -> int:
    """A line of /proc/self/status, in bytes. Raises OSError where there is none."""
    return _kernel_figure("/proc/self/status", name)


def _kernel_figure(path: str, name: str) -> int:
    lines = dict(line.split(":", 1) for line in Path(path).read_text().splitlines())
    return int(lines[name].split()[0]) * 1024
