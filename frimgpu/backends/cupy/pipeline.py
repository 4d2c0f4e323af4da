"""Moves a job through a workspace, batch by batch.

Device arrays are solved on the caller's stream, in place if the path can. Host arrays go through
two sets of pinned buffers on three streams, so that one batch is uploaded and another downloaded
while a third is solved.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import cupy
import cupyx
import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy.device import is_pinned
from frimgpu.backends.cupy.workspace import (
    BatchWorkspace,
    InputBuffer,
    IterationRange,
    OutputBuffer,
    output_struct,
)
from frimgpu.common.arrays import Array
from frimgpu.common.once import computed_once
from frimgpu.solvers.protocol import Job, Solution


class _Slot:
    """One of the two sets of buffers, and the events that guard it."""

    def __init__(self, workspace: BatchWorkspace) -> None:
        self.inputs = InputBuffer(workspace.tables, workspace.frames)
        self.outputs = OutputBuffer(workspace.tables, workspace.frames)
        self.uploaded, self.computed, self.downloaded = (
            cupy.cuda.Event(disable_timing=True) for _ in range(3)
        )

    @computed_once
    def pinned_slopes(self) -> NDArray:
        return cupyx.empty_pinned(self.inputs.slopes.size, self.inputs.slopes.dtype)

    @computed_once
    def pinned_results(self) -> NDArray:
        return cupyx.empty_pinned(self.outputs.bytes.size, np.uint8)


class Pipeline:
    """Feeds batches to a workspace.

    A last, short batch is padded with zeros, which converge before their first step.

    Host arrays need two `slots`. Device arrays need one, or none if the path reads them in place.
    """

    GRIDS_A_FRAME = 6

    def __init__(self, workspace: Any, fills_memory: bool, slots: int) -> None:
        self.workspace = workspace
        self.fills_memory = fills_memory
        self.slots = slots
        self._slots = [_Slot(workspace) for _ in range(slots)]
        self._upload, self._compute, self._download = (
            cupy.cuda.Stream(non_blocking=True) for _ in range(3)
        )

    def from_device(self, job: Job, solution: Solution) -> None:
        """Solve device arrays on the caller's stream, with no copy to or from the host."""
        if self.workspace.READS_IN_PLACE:
            self._in_place(job, solution)
            return
        slot = self._slots[0]
        slopes = slot.inputs.views(slot.inputs.slopes, job.frame_shapes)
        results = slot.outputs.split(slot.outputs.bytes)
        for frames in self._batches(job):
            count = frames.stop - frames.start
            for buffer, measurements in zip(slopes, job.measurements, strict=True):
                buffer[:count] = measurements.slopes[frames]
                if count < len(buffer):
                    buffer[count:].fill(0)
            for checkpoint, run in enumerate(self._runs(job, frames)):
                self.workspace.run(run, slot.inputs.source(job.frame_shapes), slot.outputs.struct)
                _deliver(results, solution, checkpoint, frames)
            job.progress(count)

    def _in_place(self, job: Job, solution: Solution) -> None:
        for frames in self._batches(job):
            slopes = [each.slopes[frames] for each in job.measurements]
            results = Solution(*(field[0, frames] for field in solution))
            self.workspace.enqueue(slopes, output_struct(self.workspace.kernels, results))
            job.progress(frames.stop - frames.start)

    def from_host(self, job: Job, solution: Solution) -> None:
        cupy.cuda.get_current_stream().synchronize()  # the tables were uploaded on it
        try:
            self._overlap(job, solution)
        finally:  # after Ctrl-C too, nothing may still be writing to these buffers
            self.workspace.host_tasks.clear()
            for stream in (self._upload, self._compute, self._download):
                stream.synchronize()

    def _overlap(self, job: Job, solution: Solution) -> None:
        batches = self._batches(job)
        waiting: list[tuple[_Slot, int, slice]] = []

        def collect() -> None:
            slot, checkpoint, frames = waiting.pop()
            slot.downloaded.synchronize()
            _deliver(slot.outputs.split(slot.pinned_results), solution, checkpoint, frames)
            if checkpoint == len(job.checkpoints) - 1:
                job.progress(frames.stop - frames.start)

        def do_host_tasks() -> None:
            while host_tasks:
                host_tasks.popleft()()

        host_tasks = self.workspace.host_tasks
        self._send(job, batches[0], self._slots[0])
        for number, frames in enumerate(batches):
            slot = self._slots[number % 2]
            other = self._slots[1 - number % 2]
            # The host's own copies wait until the device has work.
            if number + 1 < len(batches):
                host_tasks.append(partial(self._send, job, batches[number + 1], other))
            if waiting:
                host_tasks.append(collect)
            self._compute.wait_event(slot.uploaded)
            with self._compute:
                for checkpoint, run in enumerate(self._runs(job, frames)):
                    if checkpoint > 0:  # this slot's results are still on their way
                        collect()
                    self.workspace.run(
                        run, slot.inputs.source(job.frame_shapes), slot.outputs.struct
                    )
                    slot.computed.record(self._compute)
                    self._download.wait_event(slot.computed)
                    slot.outputs.bytes.get(self._download, out=slot.pinned_results, blocking=False)
                    slot.downloaded.record(self._download)
                    do_host_tasks()
                    waiting.append((slot, checkpoint, frames))
        collect()

    def _send(self, job: Job, frames: slice, slot: _Slot) -> None:
        buffers = slot.inputs.views(slot.inputs.slopes, job.frame_shapes)
        slot.uploaded.synchronize()
        self._upload.wait_event(slot.computed)
        for n, (buffer, measurements) in enumerate(zip(buffers, job.measurements, strict=True)):
            source = measurements.slopes[frames]
            if not (
                source.dtype == buffer.dtype and source.flags.c_contiguous and is_pinned(source)
            ):
                staged = slot.inputs.views(slot.pinned_slopes, job.frame_shapes)[n][: len(source)]
                staged[...] = source  # converts type, order and bytes
                source = staged
            buffer[: len(source)].set(source, self._upload)
            rest = buffer[len(source) :]
            if rest.size:
                rest.data.memset_async(0, rest.nbytes, self._upload)
        slot.uploaded.record(self._upload)

    def _batches(self, job: Job) -> list[slice]:
        total = job.frames
        size = self.workspace.frames
        return [slice(first, min(first + size, total)) for first in range(0, total, size)]

    def _runs(self, job: Job, frames: slice) -> Iterator[IterationRange]:
        if job.initial is not None:
            self.workspace.set_unknowns(job.initial[frames])
        for checkpoint, (done, total) in enumerate(pairwise((0, *job.checkpoints))):
            warm = job.initial is not None
            last = checkpoint == len(job.checkpoints) - 1
            yield IterationRange(
                starting=checkpoint == 0,
                warm=warm,
                iterations=total - done,
                until_converged=job.until_converged,
                total=total,
                last=last,
            )
        if job.layers is not None:
            self.workspace.copy_layers(job.layers[frames])
        if job.misfits is not None:
            self.workspace.copy_misfits([each[frames] for each in job.misfits])


def _deliver(results: Solution, solution: Solution, checkpoint: int, frames: slice) -> None:
    field: Array
    for field, part in zip(solution, results, strict=True):
        field[checkpoint, frames] = part[: frames.stop - frames.start]
