"""A stream on the GPU: a step is a copy in, one graph replay and a copy out."""

from collections.abc import Callable

import cupy
import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy import device
from frimgpu.backends.cupy.graphs import Replay
from frimgpu.backends.cupy.workspace import InputBuffer, IterationRange, OutputBuffer, Workspace
from frimgpu.common.arrays import Array
from frimgpu.solvers.methods import Method
from frimgpu.solvers.protocol import Job, Session, Solution
from frimgpu.solvers.stopping import Stop


class CupySession(Session[Method]):
    """A workspace for one frame, whose unknowns stay on the device from step to step."""

    def __init__(self, workspace: Workspace, stop: Stop) -> None:
        self._workspace = workspace
        self._gpu = workspace.kernels.device
        workspace.tables.set_stop(stop)
        self._plain = InputBuffer(workspace.tables, 1)
        self._weighted = InputBuffer(workspace.tables, 1, with_factors=True)
        self._outputs = OutputBuffer(workspace.tables, 1)
        self._in_order = device.StreamOrder(self._gpu)
        self.start_from(None)

    def step(self, job: Job) -> Solution:
        with self._in_order():
            self._enqueue(job)
            if job.layers is not None:
                self._workspace.copy_layers(job.layers)
            results = self._outputs.bytes
            resident = isinstance(job.measurements[0].slopes, cupy.ndarray)
            copy = results.copy() if resident else results.get()
        return Solution(*(part[None] for part in self._outputs.split(copy)))

    def repeated(
        self, job: Job, before: Callable[[], None], after: Callable[[Solution], None]
    ) -> Callable[[], Solution]:
        solution = Solution(*(part[None] for part in self._outputs.split(self._outputs.bytes)))
        replay = Replay()

        def whole() -> None:
            before()
            self._enqueue(job)
            after(solution)

        def step() -> Solution:
            with self._in_order():
                if job.until_converged:  # the host has to look in
                    whole()
                else:
                    replay(whole)
            return solution

        return step

    def unknowns(self) -> NDArray:
        with self._in_order():
            return self._workspace.unknowns()

    def start_from(self, unknowns: NDArray | None) -> None:
        with self._in_order():
            if unknowns is None:
                self._workspace.x.fill(0)
            else:
                self._workspace.set_unknowns(unknowns[None])

    def retune(self, method: Method, stop: Stop) -> None:
        with self._in_order():
            self._workspace = self._workspace.retuned(method)
            self._workspace.tables.set_stop(stop)

    def _enqueue(self, job: Job) -> None:
        (iterations,) = job.checkpoints
        if job.until_converged:  # otherwise this may be in a graph, and the rule does not change
            self._workspace.tables.set_stop(job.stop)
        inputs = self._weighted if job.has_weights else self._plain
        self._put([each.slopes for each in job.measurements], inputs, inputs.slopes, job)
        if job.has_weights:
            self._put([each.factors for each in job.measurements], inputs, inputs.factors, job)
        run = IterationRange(
            starting=True,
            warm=True,
            iterations=iterations,
            until_converged=job.until_converged,
            total=iterations,
        )
        self._workspace.run(run, inputs.source(job.frame_shapes), self._outputs.struct)

    def _put(self, sources: list[Array], inputs: InputBuffer, flat: Array, job: Job) -> None:
        if not any(isinstance(source, cupy.ndarray) for source in sources):
            row = np.concatenate(sources, axis=None, dtype=flat.dtype, casting="unsafe")
            flat[: len(row)].set(row)
            return
        for source, target in zip(sources, inputs.views(flat, job.frame_shapes), strict=True):
            if isinstance(source, cupy.ndarray):
                device.require_on(self._gpu, source)
                target[...] = source
            else:
                target.set(np.ascontiguousarray(source, target.dtype))
