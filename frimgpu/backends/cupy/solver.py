"""Sizes the batches to the GPU's memory, and runs them."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import cupy
from cupy.cuda.memory import OutOfMemoryError

from frimgpu.backends.cupy import device
from frimgpu.backends.cupy.pipeline import Pipeline
from frimgpu.backends.cupy.session import CupySession
from frimgpu.backends.cupy.tables import BatchTables
from frimgpu.common.errors import BackendError
from frimgpu.solvers.protocol import Job, Session, Solution, Solver
from frimgpu.solvers.stopping import Stop

# Enough to fill any GPU, and few enough that a long job has batches to overlap.
MAX_POINTS_PER_BATCH = 1 << 24
_IN_PLACE = 16  # times as many, where there are no copies, and launches are not in a graph
_MEMORY_SHARE = 0.8
_BATCHES_TO_OVERLAP = 4
_KEPT_PIPELINES = 3


class CupySolver(Solver):
    """Runs any of the GPU's fast paths.

    `make_tables(tunable=...)` uploads the constants for `path`.

    It keeps a few pipelines of different batch sizes, since each has captured its own graphs.
    """

    def __init__(self, make_tables: Callable[..., BatchTables], path: Any, gpu: int) -> None:
        self._make_tables = make_tables
        self._path = path
        self._gpu = gpu
        with device.using(gpu):
            self._tables = make_tables(tunable=False)
            cupy.cuda.get_current_stream().synchronize()  # later calls may be on other streams
        self._shape = self._tables.phase_shape
        self._dtype = self._tables.kernels.dtype
        self._pipelines: list[Pipeline] = []  # the latest first
        self._lock = threading.Lock()  # there is one workspace

    def solve(self, job: Job) -> Solution:
        resident = isinstance(job.measurements[0].slopes, cupy.ndarray)
        for measurements in job.measurements if resident else ():
            device.require_on(self._gpu, measurements.slopes)
        with self._lock, device.using(self._gpu):
            self._tables.set_stop(job.stop)
            solution = self._device_solution(job) if resident else self._host_solution(job)
            pipeline = self._pipeline_for(job.frames, resident)
            try:
                (pipeline.from_device if resident else pipeline.from_host)(job, solution)
            finally:  # the workspace is free again once the lock is
                cupy.cuda.get_current_stream().synchronize()
        return solution

    def session(self, stop: Stop) -> Session:
        with device.using(self._gpu):
            return CupySession(self._path(self._make_tables(tunable=True), 1), stop)

    def _host_solution(self, job: Job) -> Solution:
        return Solution.empty(job, self._shape, self._dtype)

    def _device_solution(self, job: Job) -> Solution:
        try:
            return Solution.empty(job, self._shape, self._dtype, cupy)
        except OutOfMemoryError as error:
            each = len(job.checkpoints) * math.prod(self._shape) * self._dtype.itemsize
            fit = max(0, device.free_bytes() - self._bytes_a_frame()) // each
            raise BackendError(
                f"the phases of {job.frames} frames do not fit on GPU {self._gpu}; about "
                f"{fit} would. Pass fewer at a time, or pass the slopes as a NumPy array"
            ) from error

    def _pipeline_for(self, frames: int, resident: bool) -> Pipeline:
        """Find a pipeline of about the right size. A new one would have to capture its graphs."""
        slots = 2 if not resident else 0 if self._path.READS_IN_PLACE else 1
        points = MAX_POINTS_PER_BATCH * (1 if slots else _IN_PLACE)
        wanted = min(frames, max(1, points // self._tables.points))
        if not resident:  # copies can only overlap the solving of another batch
            share = math.ceil(frames / _BATCHES_TO_OVERLAP)
            wanted = min(wanted, max(share, device.multiprocessors(self._gpu)))
        pipeline = next(filter(partial(self._suits, wanted, slots), self._pipelines), None)
        pipeline = pipeline or self._new_pipeline(frames, wanted, slots)
        others = [each for each in self._pipelines if each is not pipeline]
        self._pipelines = [pipeline, *others][:_KEPT_PIPELINES]
        return pipeline

    def _suits(self, wanted: int, slots: int, pipeline: Pipeline) -> bool:
        size = pipeline.workspace.frames
        is_large_enough = wanted <= 2 * size or pipeline.fills_memory
        return is_large_enough and size <= 4 * wanted and slots <= pipeline.slots

    def _new_pipeline(self, frames: int, wanted: int, slots: int) -> Pipeline:
        def fitting() -> int:
            return int(_MEMORY_SHARE * device.free_bytes()) // self._bytes_a_frame()

        if fitting() < 2 * wanted:
            self._pipelines = []
        largest = max(1, min(fitting(), wanted))
        size = math.ceil(frames / math.ceil(frames / largest))
        while size > 0:
            try:
                return Pipeline(self._path(self._tables, size), 2 * size < wanted, slots)
            except OutOfMemoryError:
                self._pipelines = []
                size = size // 2
        raise self._too_large()

    def _bytes_a_frame(self) -> int:
        buffers = Pipeline.GRIDS_A_FRAME * self._tables.points * self._dtype.itemsize
        return self._tables.frame_bytes + buffers

    def _too_large(self) -> BackendError:
        needed = self._bytes_a_frame()
        free = device.free_bytes()
        fit = int(max(self._tables.sensors[0].shape) * math.sqrt(min(1, free / needed)))
        return BackendError(
            f"one frame needs {needed / 2**20:.1f} MiB on GPU {self._gpu} and "
            f"{free / 2**20:.1f} MiB is free; about {fit} x {fit} subapertures would fit. Free "
            "some memory, or use the numba back end"
        )
