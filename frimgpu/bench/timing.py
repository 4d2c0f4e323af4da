"""Clocks and memory gauges."""

import contextlib
import ctypes
import gc
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from frimgpu.common.memory import process_figure


def durations(action: Callable[[], object], seconds: float, least: int = 3) -> np.ndarray:
    """Return the seconds that each of at least `least` calls takes, over about `seconds` in all."""
    times: list[float] = []
    end = time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < end:
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return np.array(times)


def best_seconds(action: Callable[[], object], seconds: float) -> float:
    return float(durations(action, seconds, least=2).min())


class PeakMemory:
    """This measures the most resident memory that the process has gained since. It needs Linux."""

    def __init__(self) -> None:
        gc.collect()
        self._baseline: int | None = None
        with contextlib.suppress(OSError, AttributeError, TypeError, KeyError):
            ctypes.CDLL(None).malloc_trim(0)  # or freed pages would be reused unseen
            Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
            self._baseline = process_figure("VmRSS")

    def mebibytes(self) -> float | None:
        if self._baseline is None:
            return None
        return max(0, process_figure("VmHWM") - self._baseline) / 2**20
