"""Hands a run's chunks to Dask's workers, from the client."""

import logging
import uuid
import warnings
from collections import deque
from collections.abc import Generator
from functools import partial
from typing import Any

import numpy as np

from frimgpu.common.worker_payload import WorkerPayload
from frimgpu.reconstructor.planning import Plan
from frimgpu.runs.chunks import ChunkSolver
from frimgpu.runs.cluster import worker
from frimgpu.runs.cluster.watch import Call, Watch
from frimgpu.runs.pipeline import SolvedChunk
from frimgpu.solvers.matrix.method import BuiltMatrix
from frimgpu.writing.partial import PartialOutput

_TASKS_A_THREAD = 2  # in flight: enough that none waits for the client, and a bound on memory
_TASK_SECONDS = 1.0  # beside which Dask's own milliseconds are lost
_MOST_CHUNKS_A_TASK = 64
logger = logging.getLogger("frimgpu")


class Cluster:
    """Hands chunks to Dask's workers, a few for each thread at a time, and logs them as they end.

    The `ChunkSolver` is sent once. Each worker checks that it sees the same input and frimgpu.
    """

    threads = 2  # that its chunks are sized for; each is a write to a shared disk

    def __init__(self, distributed: Any, client: Any, task: ChunkSolver, gpus: int) -> None:
        self._client = client
        self._gpus = gpus
        self._matrix: Any = None
        self._typical_chi2: list[float] = []
        self._watch = Watch(distributed, client)
        self._is_relaying = False  # whether any phase has come through the client
        # The nonce keeps a worker from reusing what it opened for an earlier run.
        parcel = WorkerPayload((task, worker.identity_of(task), uuid.uuid4().hex))
        self._shared = self._placed(worker.unchanged, parcel)

    def plans(self, begun: Plan | None) -> list[Plan]:
        """Have one worker plan the run, unless it has `begun`, and return how each would follow."""
        addresses = list(self._watch.running) or [""]

        def ask(workers: list[str], plan: Plan | None) -> list[Plan]:
            calls = [self._call(worker.plan_run, plan, on=each) for each in workers]
            pairs = zip(workers, calls, strict=True)
            return [self._watch.result(call, f"worker {address}: ") for address, call in pairs]

        return ask(addresses, begun or ask(addresses[:1], None)[0])

    def try_out(self, plan: Plan) -> list[float]:
        """Have one worker find each segment's typical χ², which all then get with their chunks."""
        self._typical_chi2 = self._watch.result(self._call(worker.try_out, plan))
        return self._typical_chi2

    def build_matrix(self, plan: Plan) -> BuiltMatrix:
        """Have one worker build the matrix. Dask passes it on to the others."""
        call = self._call(worker.build_matrix, plan)
        built = self._watch.result(call)
        self._matrix = call.future
        return built

    def adopt(self, matrix: BuiltMatrix) -> None:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of its size
            self._matrix = self._placed(BuiltMatrix, matrix.dead, matrix.rows)

    def fill(
        self, output: PartialOutput, chunks: list[slice], plan: Plan
    ) -> Generator[SolvedChunk, None, None]:
        """Yield each chunk once it is stored. It counts as stored only when a worker says so."""
        output.cube.prepare_for_workers()
        left = deque(chunks)
        calls: list[Call] = []
        size = 1
        while left or calls:
            most_tasks = _TASKS_A_THREAD * max(1, sum(self._watch.running.values()))
            while left and len(calls) < most_tasks:
                count = max(1, min(size, len(left) // most_tasks))  # so that all end together
                own = [left.popleft() for _ in range(count)]
                shared = plan, self._matrix, np.array(self._typical_chi2), output.cube
                calls.append(self._call(worker.solve, *shared, own))
            call = self._watch.first_finished(calls)
            calls.remove(call)
            report = self._watch.result(call)
            size = self._next_size(report)
            for solved in report.chunks:
                output.store(solved.chunk.start, solved.phase, solved.statistics)
                yield solved

    def _next_size(self, report: worker.Report) -> int:
        """Choose how many chunks go into the next task.

        It is one if the phase comes through the client, because it takes memory while it waits.
        """
        if not self._is_relaying and any(each.phase is not None for each in report.chunks):
            self._is_relaying = True
            logger.info(
                "worker %s cannot write to the output's folder, so its results come through the "
                "client, which is slower",
                report.worker,
            )
        fitting = int(_TASK_SECONDS * len(report.chunks) / report.seconds)
        return 1 if self._is_relaying else min(fitting, _MOST_CHUNKS_A_TASK)

    def _placed(self, function: Any, *arguments: Any) -> Any:
        """Run a function on a worker, and return its finished future.

        Unlike scattered data, a future can be computed again if its worker dies.
        """
        call = Call(partial(self._client.submit, function, *arguments, pure=False))
        return self._watch.first_finished([call]).future

    def _call(self, function: Any, *arguments: Any, on: str = "") -> Call:
        submit = partial(self._client.submit, function, self._shared, self._gpus, *arguments)
        # A pinned task whose worker dies may run on another.
        placing = {"workers": [on], "allow_other_workers": True} if on else {}
        return Call(partial(submit, pure=False), **placing)
