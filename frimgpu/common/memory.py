"""Finds how much memory this process may still take."""

import contextlib
import math
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

from frimgpu.common.errors import InputError

SMALL = 1 << 24  # bytes; to ask the system takes longer than a job of this size
CONTROL_GROUPS = Path("/sys/fs/cgroup")
OWN_GROUPS = Path("/proc/self/cgroup")
_NO_LIMIT = 1 << 60  # version 1 says so by a number above this
_DASK_SHARE = 0.8  # of its limit, at which a worker pauses


def available_bytes() -> float:
    """Return the free memory under the tightest limit of machine, cgroup, Dask and ulimit."""
    limits = [math.inf]
    unknown = contextlib.suppress(OSError, ValueError, AttributeError, ImportError, KeyError)
    with unknown:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with unknown:
        limits.append(_kernel_figure("/proc/meminfo", "MemAvailable"))
    with unknown:
        limits.append(_left_to_dask_worker())
    for group in _control_groups(CONTROL_GROUPS, OWN_GROUPS):
        with unknown:
            limits.append(_left_in(group))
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
    """Refuse a need of more bytes than are free.

    `fix` gets the fraction that would fit, and returns advice.
    """
    if needed > SMALL and needed > (free := available_bytes()):
        raise InputError(
            f"{what} would take {needed / 2**30:.2g} GiB of memory, and {free / 2**30:.2g} GiB "
            f"are free; {fix(max(free, 0) / needed)}"
        )


def process_figure(name: str) -> int:
    """Read a line of /proc/self/status, in bytes. It raises OSError where there is no such file."""
    return _kernel_figure("/proc/self/status", name)


def _left_to_dask_worker() -> float:
    """Return the bytes left under a Dask worker's limit. It raises ValueError outside a task."""
    if "distributed" not in sys.modules:
        return math.inf
    limit = sys.modules["distributed"].get_worker().memory_manager.memory_limit
    return _DASK_SHARE * limit - process_figure("VmRSS") if limit else math.inf


@cache
def _control_groups(root: Path, own: Path) -> list[Path]:
    """List the folders of this process's cgroups and their parents, each of which may set a limit.

    In a container the root is often the process's own group, whatever its name says.
    """
    folders = [root, root / "memory"]
    with contextlib.suppress(OSError, ValueError):
        for _, controllers, name in (line.split(":", 2) for line in own.read_text().splitlines()):
            if not controllers or "memory" in controllers.split(","):
                inner = Path(name.lstrip("/"))
                mount = root / "memory" if controllers else root
                folders += [mount / each for each in (inner, *inner.parents)]
    return [each for each in dict.fromkeys(folders) if (each / "memory.stat").exists()]


def _left_in(group: Path) -> float:
    """Return the bytes left in a cgroup.

    Cached files count as free, since the kernel drops them.
    """
    is_old = (group / "memory.limit_in_bytes").exists()
    limit = int((group / ("memory.limit_in_bytes" if is_old else "memory.max")).read_text())
    if limit > _NO_LIMIT:
        return math.inf
    used = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    names = ("total_rss", "total_shmem") if is_old else ("anon", "shmem")
    return limit - sum(int(used.get(name, 0)) for name in names)


def _kernel_figure(path: str, name: str) -> int:
    lines = dict(line.split(":", 1) for line in Path(path).read_text().splitlines())
    return int(lines[name].split()[0]) * 1024
