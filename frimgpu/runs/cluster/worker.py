"""The tasks that a run gives to Dask's workers."""

import os
import threading
import time
from typing import NamedTuple

from numpy.typing import NDArray

from frimgpu._version import __version__
from frimgpu.common.errors import BackendError, FrimError
from frimgpu.common.worker_payload import WorkerPayload
from frimgpu.reading.storage.input_file import sharing_files
from frimgpu.reconstructor.planning import Plan
from frimgpu.runs.chunks import ChunkSolver
from frimgpu.runs.pipeline import ChunkPipeline, SolvedChunk
from frimgpu.solvers.matrix.method import BuiltMatrix
from frimgpu.writing.cubes import Cube

_of_thread = threading.local()  # the pipeline of its latest run, with its buffers


class Report(NamedTuple):
    """The result of a task. A chunk holds its phase only if the worker could not write it."""

    chunks: list[SolvedChunk]
    seconds: float
    worker: str


def identity_of(task: ChunkSolver) -> tuple[str, list[str]]:
    return __version__, [each["digest"] for each in task.fingerprints()]


def unchanged(payload: WorkerPayload) -> WorkerPayload:
    return payload


def plan_run(payload: WorkerPayload, gpus: int, begun: Plan | None) -> Plan:
    return _task_here(payload, gpus).plan(begun)


def try_out(payload: WorkerPayload, gpus: int, plan: Plan) -> list[float]:
    return _task_here(payload, gpus).try_out(plan)


def build_matrix(payload: WorkerPayload, gpus: int, plan: Plan) -> BuiltMatrix:
    return _task_here(payload, gpus).build_matrix(plan)


def solve(
    payload: WorkerPayload,
    gpus: int,
    plan: Plan,
    matrix: BuiltMatrix | None,
    typical_chi2: NDArray,
    cube: Cube,
    chunks: list[slice],
) -> Report:
    from distributed import get_worker

    start = time.perf_counter()
    task = _task_here(payload, gpus)
    task.typical_chi2 = typical_chi2.tolist()
    if matrix is not None:
        task.adopt(matrix)
    pipeline = getattr(_of_thread, "pipeline", None)
    if pipeline is None or pipeline.task is not task:
        pipeline = _of_thread.pipeline = ChunkPipeline(task, task.plan(plan))

    def write(solved: SolvedChunk) -> SolvedChunk:
        if solved.phase is None:
            return solved
        try:
            cube.write(solved.chunk.start, solved.phase)
        except OSError:  # if the disk is full, the client will find that too, and say so
            return solved._replace(phase=solved.phase.copy())
        return solved._replace(phase=None)

    done = list(pipeline.run(chunks, write))
    return Report(done, time.perf_counter() - start, get_worker().address)


def _task_here(payload: WorkerPayload, gpus: int) -> ChunkSolver:
    from distributed import get_worker

    try:
        with sharing_files():
            task, expected, _ = payload.open()
    except FrimError as error:
        raise BackendError(
            f"{error}; every worker must see the input at the same path as the client"
        ) from error
    if not task.overrides:
        if expected != identity_of(task):
            raise BackendError("its copy of the input, or of frimgpu, is not the client's")
        worker = get_worker()
        # Dask's own threads each take a chunk, so each gets one core.
        share = 1 if worker.state.nthreads > 1 or "OMP_NUM_THREADS" in os.environ else None
        overrides = {"threads": task.arguments["threads"] or share}
        if gpus:  # a local cluster numbers its workers from 0
            overrides["device"] = int(worker.name) % gpus
        task.overrides = overrides
    return task
