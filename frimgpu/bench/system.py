"""Measures tomography on a system's own moving turbulence."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.metrics import phase_variance
from frimgpu.bench.measure import ReportRow
from frimgpu.bench.timing import PeakMemory, durations
from frimgpu.common.memory import require_frames_fit
from frimgpu.common.once import computed_once
from frimgpu.tomography.system import System

WARM_ITERATIONS = 5
_FRAMES = 60
_SETTLING = 30
_JUDGED_EVERY = 5
_CONVERGED = 0.01  # a tolerance


class SystemCase:
    """Errors are over a few frames late in the run, once a stream has settled."""

    def __init__(self, system: System, seed: int = 0) -> None:
        self.system = system
        self.size = max(system.stars[0].grid.shape)
        self._data = system.simulate(frames=_FRAMES, seed=seed)
        self.frames = [[each[n] for each in self._data.slopes] for n in range(_FRAMES)]
        self.judged = slice(_SETTLING, None, _JUDGED_EVERY)
        self.batch = [each[self.judged] for each in self._data.slopes]

    def error(self, phase: NDArray) -> float:
        """In rad², of the judged frames."""
        truth = self._data.phase[self.judged]
        return float(phase_variance(phase - truth, self._data.support).mean())

    @computed_once
    def converged_error(self) -> float:
        return self.error(
            self.system.tomograph().reconstruct(self.batch, tolerance=_CONVERGED).phase
        )

    def warm(self, stream: Any) -> tuple[NDArray, Callable[[], object]]:
        """The stream's judged phases, and a function that takes it one frame on."""
        phase = np.array([stream.step(frame).phase for frame in self.frames])
        to_and_fro = itertools.cycle(self.frames[::-1] + self.frames)
        return phase[self.judged], lambda: stream.step(next(to_and_fro))


def measure_system(
    case: SystemCase, iterations: int | None, seconds: float, **options: Any
) -> Iterator[ReportRow]:
    """Cold solves of a batch, then a warm stream. `options` are for the Tomograph."""
    case.system.tomograph(**options).reconstruct(case.frames[0], 1)  # compiles
    memory = PeakMemory()
    start = time.perf_counter()
    tomograph = case.system.tomograph(**options)
    tomograph.reconstruct(case.frames[0], 1)
    setup = time.perf_counter() - start
    count = len(case.batch[0])

    def row(name: str, batch: int, calls: NDArray, latencies: NDArray, phase: NDArray) -> ReportRow:
        return ReportRow(
            size=case.size,
            method=name,
            dtype=tomograph.dtype.name,
            batch=batch,
            frames_per_second=batch / np.median(calls),
            device_frames_per_second=None,
            latency_median_ms=np.median(latencies) * 1e3,
            latency_p99_ms=np.percentile(latencies, 99) * 1e3,
            setup_seconds=setup,
            peak_memory_mib=peak,
            device_memory_mib=None,
            error_ratio=case.error(phase) / case.converged_error,
        )

    cold = tomograph.reconstruct(case.batch, iterations).phase
    warm, step = case.warm(tomograph.stream(iterations or WARM_ITERATIONS))
    peak = memory.mebibytes()
    steps = durations(step, seconds)
    calls = durations(lambda: tomograph.reconstruct(case.batch, iterations), seconds, 1)
    latencies = durations(lambda: tomograph.reconstruct(case.frames[0], iterations), seconds)
    yield row(f"{tomograph.backend} cold", count, calls, latencies, cold)
    yield row(f"{tomograph.backend} warm", 1, steps, steps, warm)


def dense_product(rows: int, columns: int) -> Callable[[], object]:
    """A float32 matrix times a vector. Only its time means anything."""
    require_frames_fit(rows, 8 * columns, "leave out --peers")
    matrix = np.full((rows, columns), 0.5, np.float32)
    vector = np.ones(columns, np.float32)
    return lambda: matrix @ vector


def measure_dense(case: SystemCase, seconds: float) -> ReportRow:
    """A matrix from all slopes to all targets' phases. Building the real one is not counted."""
    system = case.system
    rows = len(system.targets) * int(system.stars[0].grid.support.sum())
    columns = sum(2 * star.sensor.valid for star in system.stars)
    times = durations(dense_product(rows, columns), seconds)
    return ReportRow(
        size=case.size,
        method="dense BLAS",
        dtype="float32",
        batch=1,
        frames_per_second=1 / np.median(times),
        device_frames_per_second=None,
        latency_median_ms=np.median(times) * 1e3,
        latency_p99_ms=np.percentile(times, 99) * 1e3,
        setup_seconds=None,
        peak_memory_mib=4 * rows * columns / 2**20,
        device_memory_mib=None,
        error_ratio=None,
    )
