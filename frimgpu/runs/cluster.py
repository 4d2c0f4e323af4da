"""Solves chunks on a Dask cluster. Workers read their own frames; results come to the client."""

import itertools
import logging
import os
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from frimgpu._version import __version__
from frimgpu.backends.cupy.backend import device_count
from frimgpu.common.errors import BackendError, FrimError
from frimgpu.common.extras import optional_module
from frimgpu.common.worker_payload import WorkerPayload
from frimgpu.runs.chunks import ChunkSolver, SolvedChunk
from frimgpu.solvers.matrix.method import BuiltMatrix

CONNECT_SECONDS = 5
WORKER_SECONDS = 60
_LOOK_SECONDS = 1
_CHUNKS_A_THREAD = 2  # in flight: enough to hide the reading, and a bound on memory
logger = logging.getLogger("frimgpu")


@contextmanager
def cluster_workers(task: ChunkSolver, scheduler: str, workers: int | None) -> Iterator["Cluster"]:
    """`scheduler` is "local" or an address. A cluster that was joined is left running."""
    distributed = optional_module("distributed", "dask", "--scheduler")
    with ExitStack() as stack:
        gpus = 0
        target = scheduler
        if scheduler == "local":
            from dask.system import CPU_COUNT

            gpus = _gpus(task.setup)
            count = workers or gpus or CPU_COUNT
            task.setup = task.setup | {
                "threads": task.setup["threads"] or max(1, CPU_COUNT // count)
            }
            target = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=count,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = distributed.Client(target, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise BackendError(
                f"no Dask scheduler answers at {scheduler}; check the address, such as "
                "tcp://host:8786, or use --scheduler local"
            ) from error
        stack.enter_context(client)
        yield Cluster(distributed, client, task, gpus)


class Cluster:
    """Hands chunks to Dask's workers, a few for each thread at a time, and yields them as they end.

    The `ChunkSolver` is sent once. Each worker checks that it sees the same input and frimgpu.
    """

    def __init__(self, distributed: Any, client: Any, task: ChunkSolver, gpus: int) -> None:
        self._distributed = distributed
        self._client = client
        self._gpus = gpus
        self._settled: dict[str, str] | None = None
        self._matrix: Any = None
        self._require_workers()
        expected = __version__, _digests(task)
        # The nonce keeps a worker from reusing what it opened for an earlier run.
        self._parcel = WorkerPayload((task, expected, uuid.uuid4().hex))
        self._shared = client.submit(_unchanged, self._parcel, key=f"run-{self._parcel.token}")

    def settle(self, settled: dict[str, str] | None) -> dict[str, str]:
        """As `ChunkSolver.settle`. One worker chooses, and all show that they can do the run."""
        addresses = list(self._client.nthreads())

        def ask(workers: list[str]) -> list[dict[str, str]]:
            futures = [self._submit(_settle, self._settled, workers=[each]) for each in workers]
            pairs = zip(workers, futures, strict=True)
            return [self._result(future, f"worker {address}: ") for address, future in pairs]

        self._settled = settled
        if settled is None:
            (self._settled,) = ask(addresses[:1])
        answers = ask(addresses)
        return {key: "+".join(sorted({answer[key] for answer in answers})) for key in answers[0]}

    def build_matrix(self) -> BuiltMatrix:
        """One worker builds it, and Dask passes it to the others."""
        self._matrix = self._submit(_build_matrix, self._settled)
        return self._result(self._matrix)

    def adopt(self, matrix: BuiltMatrix) -> None:
        # Unlike scattered data, a task's result can be made again if its worker dies.
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of its size
            self._matrix = self._client.submit(BuiltMatrix, matrix.dead, matrix.rows, pure=False)

    def solve(self, chunks: list[slice]) -> Iterator[SolvedChunk]:
        futures = (self._submit(_solve, self._settled, self._matrix, chunk) for chunk in chunks)
        running: set[Any] = set()
        while True:
            room = _CHUNKS_A_THREAD * max(1, sum(self._client.nthreads().values())) - len(running)
            running.update(itertools.islice(futures, max(0, room)))
            if not running:
                return
            future = self._first_finished(running)
            running.remove(future)
            yield self._result(future)

    def _first_finished(self, futures: set[Any]) -> Any:
        """Dask alone would wait for ever, and in silence, once its last worker has gone."""
        while True:
            if finished := [future for future in futures if future.done()]:
                return finished[0]
            try:
                with self._client.as_current():
                    self._distributed.wait(futures, _LOOK_SECONDS, "FIRST_COMPLETED")
            except TimeoutError:
                self._require_workers()
            except CancelledError:  # it is done too, and its result says why
                pass

    def _require_workers(self) -> None:
        try:
            if not self._client.nthreads():
                logger.info("waiting up to %d s for a Dask worker", WORKER_SECONDS)
                self._client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except OSError as error:  # which a time-out is, too
            raise BackendError(
                "the Dask cluster has no workers; start some, and go on with --resume"
            ) from error

    def _submit(self, function: Any, *arguments: Any, **options: Any) -> Any:
        # A pinned task whose worker dies may run on another.
        options |= {"allow_other_workers": True} if options else {}
        return self._client.submit(
            function, self._shared, self._gpus, *arguments, pure=False, **options
        )

    def _result(self, future: Any, where: str = "") -> Any:
        self._first_finished({future})
        try:
            return future.result()
        except FrimError as error:
            if not where:
                raise
            raise BackendError(f"{where}{error}") from error
        except Exception as error:  # whatever befell the worker or the connection
            reason = " ".join(str(error).split())[:200] or type(error).__name__
            raise BackendError(f"{where}the Dask cluster failed ({reason})") from error


def _gpus(setup: dict[str, Any]) -> int:
    if setup["backend"] not in ("auto", "cupy"):
        return 0
    try:
        return device_count() if setup["device"] is None else 0
    except BackendError:
        return 0


def _digests(task: ChunkSolver) -> list[str]:
    return [each["digest"] for each in task.fingerprints()]


def _unchanged(payload: WorkerPayload) -> WorkerPayload:
    return payload


def _task_here(payload: WorkerPayload, gpus: int) -> ChunkSolver:
    from distributed import get_worker

    try:
        task, expected, _ = payload.open()
    except FrimError as error:
        raise BackendError(
            f"{error}; every worker must see the input at the same path as the client"
        ) from error
    if not task.overrides:
        if expected != (__version__, _digests(task)):
            raise BackendError("its copy of the input, or of frimgpu, is not the client's")
        worker = get_worker()
        # Dask's own threads each take a chunk, so each gets one core.
        share = 1 if worker.state.nthreads > 1 or "OMP_NUM_THREADS" in os.environ else None
        task.overrides = {"threads": task.setup["threads"] or share}
        if gpus:  # a local cluster numbers its workers from 0
            task.overrides["device"] = int(worker.name) % gpus
    return task


def _settle(payload: WorkerPayload, gpus: int, settled: dict[str, str] | None) -> dict[str, str]:
    return _task_here(payload, gpus).settle(settled)


def _build_matrix(payload: WorkerPayload, gpus: int, settled: dict[str, str]) -> BuiltMatrix:
    task = _task_here(payload, gpus)
    task.settle(settled)
    return task.build_matrix()


def _solve(
    payload: WorkerPayload,
    gpus: int,
    settled: dict[str, str],
    matrix: BuiltMatrix | None,
    chunk: slice,
) -> SolvedChunk:
    task = _task_here(payload, gpus)
    task.settle(settled)  # this worker may have joined since
    if matrix is not None:
        task.adopt(matrix)
    return task.solve(chunk, task.read(chunk))
