"""From files of slopes to a file of wavefronts."""

import logging
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu import diagnosis, plotting
from frimgpu.errors import DataWarning, FrameError, FrimError, InputError, whole
from frimgpu.model.sensor import Sensor
from frimgpu.runs.cluster import cluster_workers
from frimgpu.runs.local import LocalWorker
from frimgpu.runs.plan import Plan
from frimgpu.runs.task import Solved
from frimgpu.writing.atomic import check_target
from frimgpu.writing.containers import container_for
from frimgpu.writing.partial import PartialOutput, directory_for
from frimgpu.writing.record import Record

logger = logging.getLogger("frimgpu")
# Points in a chunk. A GPU needs more to be kept busy.
_CHUNK_POINTS, _GPU_CHUNK_POINTS, _CHUNK_MULTIPLE = 1 << 22, 1 << 25, 32

PathLike = str | os.PathLike


@dataclass(frozen=True, eq=False)
class Summary:
    """`iterations`, `converged` and `chi2` hold one value a frame; `parameters` is as recorded.

    `solved` frames were done by this call, in `seconds`; a resumed run found the others done.
    """

    iterations: NDArray
    converged: NDArray
    chi2: NDArray
    parameters: dict[str, Any]
    solved: int
    seconds: float


def reconstruct_file(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    chunk: int | None = None,
    plot: PathLike | None = None,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> Summary:
    """Do what `frimgpu reconstruct` does; each flag is a keyword, and `frames` is a slice.

    `progress` is called with the frames done so far and their total.
    """
    output, picture = Path(output), None if plot is None else Path(plot)
    container_for(output)
    if picture:
        plotting.check_can_plot(picture)
    if workers is not None and scheduler != "local":
        raise InputError("--workers goes with --scheduler local")
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    plan = Plan(paths, options)
    _check_targets(plan, output, picture, overwrite, resume)
    task = plan.task()

    pool: AbstractContextManager[Any] = nullcontext(LocalWorker(task))
    if scheduler is not None:
        pool = cluster_workers(task, scheduler, workers and whole("workers", workers))
    with pool as solver:
        parameters = plan.parameters | solver.method()
        size = _chunk_size(chunk, plan.sensor, parameters["backend"])
        record = Record(
            len(plan.frames), plan.dtype, plan.sensor.mask, plan.sensor.support, parameters
        )
        identity = plan.identity(parameters) | {"chunk": size}
        with closing(PartialOutput(output, record, identity, resume)) as partial:
            start = time.perf_counter()
            done = partial.finished_frames()
            chunks = [
                slice(n, n + size)
                for n in range(0, len(done), size)
                if not done[n : n + size].all()
            ]
            solved = sum(len(done[part]) for part in chunks)
            try:
                _drain(solver.solve(chunks), partial, len(done) - solved, len(done), progress)
                first = partial.frame(0) / task.output_scale
                facts = partial.finish()
            except FrameError:
                partial.discard()  # the input has to change, so there is nothing to resume
                raise
            except OSError as error:
                raise FrimError(
                    f"cannot write {output} ({error.strerror or error}); the finished chunks are "
                    "kept, so make room and run again with --resume"
                ) from error
            seconds = time.perf_counter() - start

    _warn_about(facts, plan)
    if picture:
        title = f"{paths[0].name}, frame {plan.frames.chosen[0]}"
        plotting.plot_frame(picture, plan.sample[0], first, plan.sensor.mask, title)
    return Summary(
        facts["iterations"], facts["converged"], facts["chi2"], parameters, solved, seconds
    )


def _check_targets(
    plan: Plan, output: Path, picture: Path | None, overwrite: bool, resume: bool
) -> None:
    sources = [path for file in plan.frames.files for path in file._sources()]
    for target in filter(None, (output, picture)):
        check_target(target, overwrite, sources)
    unfinished = directory_for(output)
    if unfinished.exists() and not (unfinished / "lock").exists() and any(unfinished.iterdir()):
        raise InputError(f"{unfinished} is in the way, and is not frimgpu's; move it")
    if (unfinished / "manifest.json").exists() and not (resume or overwrite):
        raise InputError(
            f"{unfinished} holds an unfinished run; give --resume to go on with it, or "
            "--overwrite to start again"
        )


def _chunk_size(asked: int | None, sensor: Sensor, backend: str) -> int:
    if asked is not None:
        return whole("chunk", asked)
    frames = (_GPU_CHUNK_POINTS if backend == "cupy" else _CHUNK_POINTS) / sensor.support.size
    if frames < 2:  # a vector's worth of such frames would take too much memory
        return min(4, os.cpu_count() or 1)
    return _CHUNK_MULTIPLE * math.ceil(frames / _CHUNK_MULTIPLE)


def _drain(
    results: Iterator[Solved],
    partial: PartialOutput,
    done: int,
    total: int,
    progress: Callable[[int, int], object] | None,
) -> None:
    """Write each chunk while the next is solved."""
    report = progress or (lambda done, total: None)
    report(done, total)
    writing: Future | None = None
    with ThreadPoolExecutor(1) as writer, closing(results):  # type: ignore[type-var]
        for chunk, phase, facts in results:
            if writing:
                writing.result()
            writing = writer.submit(partial.store, chunk.start, phase, facts)
            done += len(facts)
            report(done, total)
        if writing:
            writing.result()


def _warn_about(facts: NDArray, plan: Plan) -> None:
    failed = np.flatnonzero(~facts["converged"])
    if len(failed) and plan.parameters["fixed_iterations"] is None:
        warnings.warn(
            f"{len(failed)} of {len(facts)} frames did not converge (the first is frame "
            f"{plan.frames.chosen[failed[0]]}); raise --max-iterations, or check --noise",
            DataWarning,
            stacklevel=3,
        )
    # Before convergence chi2 is high for a reason that says nothing about the noise.
    fitted = facts["chi2"][facts["converged"] & (facts["chi2"] > 0)]
    if len(fitted) and not plan.parameters["noise_estimated"]:
        diagnosis.check_noise(plan.sample, plan.parameters["noise"], float(np.median(fitted)))
