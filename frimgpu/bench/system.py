"""Measures tomography on a system's own moving turbulence."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.metrics import phase_variance
from frimgpu.bench.case import JudgedFrames
from frimgpu.bench.measure import ReportRow
from frimgpu.bench.timing import PeakMemory, durations
from frimgpu.common.memory import require_frames_fit
from frimgpu.common.once import computed_once
from frimgpu.loop import FriedMirror
from frimgpu.model.sensors.base import MATRIX
from frimgpu.reconstructor.stream import WARM_ITERATIONS
from frimgpu.tomography.system import System

_FRAMES = 60
_SETTLING = 30
_JUDGED_EVERY = 5
_CONVERGED = 1e-4  # a tolerance


class SystemCase:
    """Errors are taken over a few frames late in the run, once a stream has settled."""

    def __init__(self, system: System, seed: int = 0) -> None:
        self.system = system
        self.size = max(system.stars[0].grid.shape)
        self._data = system.simulate(frames=_FRAMES, seed=seed)
        self.frames = [[each[n] for each in self._data.slopes] for n in range(_FRAMES)]
        self.judged = slice(_SETTLING, None, _JUDGED_EVERY)
        self.batch = [each[self.judged] for each in self._data.slopes]

    def error(self, phase: NDArray) -> float:
        """Return the error variance of the judged frames, in rad²."""
        truth = self._data.phase[self.judged]
        return float(phase_variance(phase - truth, self._data.support).mean())

    @computed_once
    def converged_error(self) -> float:
        return self.error(self._converged)

    def judged_frames(self) -> JudgedFrames:
        def mirrors(tomograph: Any) -> list[Any]:
            heights = self.system.mirror_heights or [0.0]
            return [FriedMirror(tomograph.metapupil(each), height=each) for each in heights]

        truth = self._data.phase[self.judged]
        return JudgedFrames(
            self.size, self.system.tomograph, mirrors, self.batch, truth, self._converged
        )

    @computed_once
    def _converged(self) -> NDArray:
        return self.system.tomograph().reconstruct(self.batch, tolerance=_CONVERGED).phase

    def warm(self, stream: Any) -> tuple[NDArray, Callable[[], object]]:
        """Return the stream's judged phases, and a function that takes it one frame on."""
        phase = np.array([stream.step(frame).phase for frame in self.frames])
        to_and_fro = itertools.cycle(self.frames[::-1] + self.frames)
        return phase[self.judged], lambda: stream.step(next(to_and_fro))


def measure_system(
    case: SystemCase, iterations: int | None, seconds: float, **options: Any
) -> Iterator[ReportRow]:
    """Time cold solves of a batch, and then a warm stream. `options` go to the Tomograph."""
    case.system.tomograph(**options).reconstruct(case.frames[0], 1)  # compiles
    memory = PeakMemory()
    start = time.perf_counter()
    tomograph = case.system.tomograph(**options)
    tomograph.reconstruct(case.frames[0], 1)
    setup = time.perf_counter() - start
    count = len(case.batch[0])

    def row(name: str, batch: int, calls: NDArray, latencies: NDArray, phase: NDArray) -> ReportRow:
        return replace(
            row_of_calls(case.size, name, tomograph.dtype.name, batch, latencies),
            frames_per_second=batch / np.median(calls),
            setup_seconds=setup,
            peak_memory_mib=peak,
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


def dense_product(rows: int, columns: int, batch: int | None = None) -> Callable[[], object]:
    """Return a call that multiplies a float32 matrix by a vector or a batch.

    Only its time matters.
    """
    require_frames_fit(rows + (batch or 0), 8 * columns, "leave out --peers")
    matrix = np.full((rows, columns), 0.5, np.float32)
    slopes = np.ones(columns if batch is None else (batch, columns), np.float32)
    return lambda: slopes @ matrix.T


def measure_dense(case: SystemCase, batches: list[int], seconds: float) -> Iterator[ReportRow]:
    """Time a bare product from all slopes to all targets' phases, frame by frame and in batches."""
    system = case.system
    rows = len(system.targets) * int(system.stars[0].grid.support.sum())
    columns = sum(2 * star.sensor.valid for star in system.stars)
    for batch in (None, *batches):
        times = durations(dense_product(rows, columns, batch), seconds)
        row = row_of_calls(case.size, "dense BLAS", "float32", batch or 1, times)
        yield replace(row, peak_memory_mib=4 * rows * columns / 2**20)


def measure_matrix(
    case: SystemCase, batches: list[int], seconds: float, **options: Any
) -> Iterator[ReportRow]:
    """Time whole calls of `reconstruct` with the matrix. The set-up time is that of building it."""
    system = case.system
    coarse = replace(system.stars[0], mask=np.ones((2, 2), bool), noise=1.0, illumination=None)
    small = replace(
        system, stars=[replace(coarse, offset=(0, 0), ignore=())], targets=np.zeros((1, 2))
    )
    small.tomograph(preconditioner=MATRIX, **options).reconstruct([np.zeros(8)])  # compiles
    memory = PeakMemory()
    start = time.perf_counter()
    tomograph = system.tomograph(preconditioner=MATRIX, **options)
    phase = tomograph.reconstruct(case.batch).phase
    known: dict[str, Any] = {
        "setup_seconds": time.perf_counter() - start,
        "peak_memory_mib": memory.mebibytes(),
        "error_ratio": case.error(phase) / case.converged_error,
    }
    for batch in batches:
        require_frames_fit(batch, 4 * sum(each.nbytes for each in case.frames[0]), "lower --batch")
        slopes = [each.take(np.arange(batch), axis=0, mode="wrap") for each in case.batch]
        times = durations(partial(tomograph.reconstruct, slopes), seconds)
        name = f"{tomograph.backend} matrix"
        yield replace(row_of_calls(case.size, name, tomograph.dtype.name, batch, times), **known)


def row_of_calls(size: int, name: str, dtype: str, batch: int, times: NDArray) -> ReportRow:
    return ReportRow(
        size=size,
        method=name,
        dtype=dtype,
        batch=batch,
        frames_per_second=batch / np.median(times),
        device_frames_per_second=None,
        latency_median_ms=np.median(times) * 1e3,
        latency_p99_ms=np.percentile(times, 99) * 1e3,
        setup_seconds=None,
        peak_memory_mib=None,
        device_memory_mib=None,
        error_ratio=None,
    )
