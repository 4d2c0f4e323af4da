"""A stream on the GPU: a step is a copy in, one graph replay and a copy out."""

import cupy
import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy import device
from frimgpu.backends.cupy.workspace import Inbox, Outbox, Run, Workspace
from frimgpu.backends.protocol import Array, Session, Solution
from frimgpu.model.stopping import Stop


class CupySession(Session):
    def __init__(self, workspace: Workspace, iterations: int) -> None:
        self._workspace, self._gpu = workspace, workspace.kernels.device
        self._run = Run(True, True, iterations, until_converged=False, total=iterations)
        self._plain = Inbox(workspace.tables, 1)
        self._weighted = Inbox(workspace.tables, 1, with_factors=True)
        self._outbox = Outbox(workspace.tables, 1)
        # Orders each call after the last, whichever stream the caller is on.
        self._idle = cupy.cuda.Event(disable_timing=True)
        self._idle.record()
        self.reset()

    def step(self, slopes: Array, packed: bool, weights: Array | None) -> Solution:
        inbox = self._plain if weights is None else self._weighted
        with device.using(self._gpu):
            cupy.cuda.get_current_stream().wait_event(self._idle)
            self._put(slopes, inbox.slopes(packed))
            if weights is not None:
                self._put(weights, inbox.factors(packed))
            self._workspace.run(self._run, inbox, packed, self._outbox)
            results = self._outbox.bytes
            copy = results.copy() if isinstance(slopes, cupy.ndarray) else results.get()
            self._idle.record()
        return Solution(*(part[None] for part in self._outbox.split(copy)))

    def reset(self) -> None:
        with device.using(self._gpu):
            cupy.cuda.get_current_stream().wait_event(self._idle)
            self._workspace.x.fill(0)
            self._idle.record()

    def retune(self, weights: NDArray, diagonal: NDArray, stop: Stop) -> None:
        with device.using(self._gpu):
            cupy.cuda.get_current_stream().wait_event(self._idle)
            self._workspace.tables.retune(weights, diagonal)
            self._workspace.tables.set_stop(stop)
            self._idle.record()

    def _put(self, source: Array, target: Array) -> None:
        if isinstance(source, cupy.ndarray):
            device.require_on(self._gpu, source)
            target[...] = source
        else:
            target.set(np.ascontiguousarray(source, target.dtype))
