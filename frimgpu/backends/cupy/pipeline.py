"""Moves batches through a workspace. Host batches are double-buffered: copies overlap compute."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import cupy
import cupyx
import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy.device import is_pinned
from frimgpu.backends.cupy.workspace import Inbox, Outbox, Run, Workspace
from frimgpu.backends.protocol import Job, Solution
from frimgpu.common.devices import Array
from frimgpu.common.once import computed_once


class _Slot:
    """One of the two sets of buffers, and the events that guard it."""

    def __init__(self, workspace: Workspace) -> None:
        self.inbox = Inbox(workspace.tables, workspace.frames)
        self.outbox = Outbox(workspace.tables, workspace.frames)
        self.uploaded, self.computed, self.downloaded = (
            cupy.cuda.Event(disable_timing=True) for _ in range(3)
        )

    @computed_once
    def pinned_slopes(self) -> NDArray:
        return cupyx.empty_pinned(self.inbox.slopes.size, self.inbox.slopes.dtype)

    @computed_once
    def pinned_results(self) -> NDArray:
        return cupyx.empty_pinned(self.outbox.bytes.size, np.uint8)


class Pipeline:
    """A last, short batch is padded with zeros, which converge before their first step."""

    GRIDS_A_FRAME = 6

    def __init__(self, workspace: Workspace, fills_memory: bool) -> None:
        self.workspace, self.fills_memory = workspace, fills_memory
        self._slots = [_Slot(workspace), _Slot(workspace)]
        self._upload, self._compute, self._download = (
            cupy.cuda.Stream(non_blocking=True) for _ in range(3)
        )

    def from_device(self, job: Job, solution: Solution) -> None:
        """On the caller's stream, with no copy to or from the host."""
        slot = self._slots[0]
        slopes, results = (
            slot.inbox.views(slot.inbox.slopes, job.layouts),
            slot.outbox.split(slot.outbox.bytes),
        )
        for frames in self._batches(job):
            count = frames.stop - frames.start
            for room, measured in zip(slopes, job.measured, strict=True):
                room[:count] = measured.slopes[frames]
                if count < len(room):
                    room[count:].fill(0)
            for mark, run in enumerate(self._runs(job, frames)):
                self.workspace.run(run, slot.inbox.struct(job.layouts), slot.outbox.struct)
                _deliver(results, solution, mark, frames)
            job.progress(count)

    def from_host(self, job: Job, solution: Solution) -> None:
        cupy.cuda.get_current_stream().synchronize()  # the tables were uploaded on it
        try:
            self._overlap(job, solution)
        finally:  # after Ctrl-C too, nothing may still be writing to these buffers
            self.workspace.chores.clear()
            for stream in (self._upload, self._compute, self._download):
                stream.synchronize()

    def _overlap(self, job: Job, solution: Solution) -> None:
        batches = self._batches(job)
        waiting: list[tuple[_Slot, int, slice]] = []

        def collect() -> None:
            slot, mark, frames = waiting.pop()
            slot.downloaded.synchronize()
            _deliver(slot.outbox.split(slot.pinned_results), solution, mark, frames)
            if mark == len(job.marks) - 1:
                job.progress(frames.stop - frames.start)

        def do_chores() -> None:
            while chores:
                chores.popleft()()

        chores = self.workspace.chores
        self._send(job, batches[0], self._slots[0])
        for number, frames in enumerate(batches):
            slot, other = self._slots[number % 2], self._slots[1 - number % 2]
            # The host's own copies wait until the device has work.
            chores.extend(
                partial(self._send, job, each, other) for each in batches[number + 1 :][:1]
            )
            chores.extend([collect] * len(waiting))
            self._compute.wait_event(slot.uploaded)
            with self._compute:
                for mark, run in enumerate(self._runs(job, frames)):
                    if mark > 0:  # this slot's results are still on their way
                        collect()
                    self.workspace.run(run, slot.inbox.struct(job.layouts), slot.outbox.struct)
                    slot.computed.record(self._compute)
                    self._download.wait_event(slot.computed)
                    slot.outbox.bytes.get(self._download, out=slot.pinned_results, blocking=False)
                    slot.downloaded.record(self._download)
                    do_chores()
                    waiting.append((slot, mark, frames))
        collect()

    def _send(self, job: Job, frames: slice, slot: _Slot) -> None:
        rooms = slot.inbox.views(slot.inbox.slopes, job.layouts)
        slot.uploaded.synchronize()
        self._upload.wait_event(slot.computed)
        for n, (room, measured) in enumerate(zip(rooms, job.measured, strict=True)):
            source = measured.slopes[frames]
            if not (source.dtype == room.dtype and source.flags.c_contiguous and is_pinned(source)):
                staged = slot.inbox.views(slot.pinned_slopes, job.layouts)[n][: len(source)]
                staged[...] = source  # converts type, order and bytes
                source = staged
            room[: len(source)].set(source, self._upload)
            if (rest := room[len(source) :]).size:
                rest.data.memset_async(0, rest.nbytes, self._upload)
        slot.uploaded.record(self._upload)

    def _batches(self, job: Job) -> list[slice]:
        total, size = job.frames, self.workspace.frames
        return [slice(first, min(first + size, total)) for first in range(0, total, size)]

    def _runs(self, job: Job, frames: slice) -> Iterator[Run]:
        if job.initial is not None:
            self.workspace.set_unknowns(job.initial[frames])
        for mark, (done, total) in enumerate(pairwise((0, *job.marks))):
            warm, last = job.initial is not None, mark == len(job.marks) - 1
            yield Run(mark == 0, warm, total - done, job.until_converged, total, last)
        if job.layers is not None:
            self.workspace.give_layers(job.layers[frames])


def _deliver(results: Solution, solution: Solution, mark: int, frames: slice) -> None:
    field: Array
    for field, part in zip(solution, results, strict=True):
        field[mark, frames] = part[: frames.stop - frames.start]
