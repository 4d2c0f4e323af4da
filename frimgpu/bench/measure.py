"""Measures one contender on one case."""

import contextlib
import itertools
import os
import platform
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from frimgpu._version import __version__
from frimgpu.backends import open_backend
from frimgpu.bench.case import Case
from frimgpu.bench.contenders import Contender, Ours
from frimgpu.bench.timing import PeakMemory, durations
from frimgpu.common.compiling import compiling

REPORT_VERSION = 1
_LATENCY_CALLS = 20


@dataclass(frozen=True)
class ReportRow:
    """A row's rates are medians of whole calls.

    `frames_per_second` is from host array to host array.
    """

    size: int
    method: str
    dtype: str
    batch: int
    frames_per_second: float
    device_frames_per_second: float | None
    latency_median_ms: float
    latency_p99_ms: float
    setup_seconds: float | None
    peak_memory_mib: float | None
    device_memory_mib: float | None
    error_ratio: float | None


def measure(
    case: Case, contender: Contender, batches: Sequence[int], seconds: float
) -> Iterator[ReportRow]:
    """Set-up runs to the end of a first frame. Memory includes the results, but not the slopes."""
    largest = case.batch(max(batches))
    one = case.slopes[:1]
    if contender.on_device:
        import cupy

        cupy.get_default_memory_pool().free_all_blocks()
    memory = PeakMemory()
    start = time.perf_counter()
    solve = contender.set_up()
    solve(one)
    setup = time.perf_counter() - start
    if hasattr(solve, "tune"):
        solve.tune(case.slopes)

    def resident(slopes: Any) -> None:
        solve(slopes)
        cupy.cuda.get_current_stream().synchronize()

    latencies = durations(lambda: solve(one), seconds, _LATENCY_CALLS) * 1e3
    for last_batch, batch in itertools.pairwise([1, *sorted(batches)]):
        slopes = largest[:batch]
        if isinstance(solve, Ours) and solve.solver_for(batch) != solve.solver_for(last_batch):
            start = time.perf_counter() - compiling.seconds
            solve(one, total_frames=batch)  # "auto" factors now, and that is set-up too
            setup += time.perf_counter() - compiling.seconds - start
        solve(slopes)  # a new size of batch may compile or capture
        rate = batch / np.median(durations(partial(solve, slopes), seconds))
        device_rate = device_memory = None
        if contender.on_device:
            there = cupy.asarray(slopes)
            resident(there)
            device_rate = batch / np.median(durations(partial(resident, there), seconds))
            device_memory = cupy.get_default_memory_pool().total_bytes() / 2**20
        peak = memory.mebibytes()
        # The batch size decides what "auto" does, so the error is taken at that size too.
        distinct = len(case.slopes)
        frames = slopes if batch >= distinct else case.slopes
        parts = [solve(frames[first : first + batch]) for first in range(0, distinct, batch)]
        error = case.error_ratio(np.concatenate(parts)[:distinct])
        yield ReportRow(
            size=case.size,
            method=contender.name,
            dtype=contender.dtype,
            batch=batch,
            frames_per_second=rate,
            device_frames_per_second=device_rate,
            latency_median_ms=np.median(latencies),
            latency_p99_ms=np.percentile(latencies, 99),
            setup_seconds=setup,
            peak_memory_mib=peak,
            device_memory_mib=device_memory,
            error_ratio=error,
        )


def hardware(backends: Sequence[str], threads: int | None) -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).split(": ")[1]
    return {
        "frimgpu": __version__,
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "cpu": f"{processor}, {os.cpu_count()} cores",
        **{name: open_backend(name, threads=threads).describe() for name in backends},
    }
