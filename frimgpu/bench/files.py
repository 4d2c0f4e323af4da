"""A run from file to file in a folder of the user's, and each of its stages alone."""

import logging
import os
import shutil
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import DataWarning, InputError
from frimgpu.reconstructor.planning import Plan
from frimgpu.runs.options import RunOptions
from frimgpu.runs.pipeline import ChunkPipeline
from frimgpu.runs.run import Run, reconstruct_file
from frimgpu.writing.partial import PartialOutput

_BYTES = 1 << 30  # of input, unless the frames are given
_SECONDS = 10.0  # that solving them may take, likewise
READING, INWARD, SOLVING, OUTWARD, WRITING = "read", "upload", "solve", "download", "write"
WHOLE = "whole run"


class Stage(NamedTuple):
    stage: str
    frames_per_second: float
    megabytes_per_second: float | None


class FileReport(NamedTuple):
    frames: int
    method: str
    stages: list[Stage]
    limit: str


def measure_files(
    folder: Path, sample: NDArray, frames: int | None, options: dict[str, Any]
) -> FileReport:
    """Time a run with these `options` on a file that repeats `sample` (frames, packed slopes)."""
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{folder} is no folder that can be written to; name one on your disk")
    with (
        tempfile.TemporaryDirectory(prefix="frimgpu-bench-", dir=folder) as name,
        _quietly(),
    ):
        source, output = Path(name, "slopes.npy"), Path(name, "phase.npy")
        np.save(source, sample)
        for _ in range(2):  # the first compiles
            trial = reconstruct_file(source, output, overwrite=True, **options)
        frame_bytes = sample[0].nbytes, output.stat().st_size // len(sample)
        if frames is None:
            frames = _BYTES // frame_bytes[0]
            if trial.iterations.mean() > 1:  # or the set-up is all that the trial shows
                frames = min(frames, int(_SECONDS * len(sample) / trial.seconds) + 1)
        if frames * sum(frame_bytes) > shutil.disk_usage(name).free:
            raise InputError(f"{folder} has no room for {frames} frames; lower --frames")
        _write_frames(source, sample, frames)

        _forget(source)
        summary = reconstruct_file(source, output, overwrite=True, **options)
        output.unlink()
        _forget(source)
        chosen = {key: summary.parameters[key] for key in ("backend", "preconditioner")}
        seconds = _stage_by_stage(source, output, options, chosen)

    seconds[WHOLE] = summary.seconds - summary.compiling
    sizes = dict.fromkeys((READING, INWARD), frame_bytes[0])
    sizes |= dict.fromkeys((OUTWARD, WRITING), frame_bytes[1])
    stages = [
        Stage(
            stage, frames / taken, frames * sizes[stage] / taken / 1e6 if stage in sizes else None
        )
        for stage, taken in seconds.items()
    ]
    slowest = min(stages[:-1], key=lambda each: each.frames_per_second)
    return FileReport(frames, " ".join(chosen.values()), stages, slowest.stage)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence a run's notes and warnings, which would be about the test's own repeated frames."""
    logger = logging.getLogger("frimgpu")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            yield
    finally:
        logger.setLevel(level)


def _stage_by_stage(
    source: Path, output: Path, options: dict[str, Any], chosen: dict[str, str]
) -> dict[str, float]:
    """Return each stage's seconds over all chunks. On a CPU, the conversions count as solving."""
    run = Run([source], output, RunOptions.from_keywords(**options))
    segments = run.examine()
    task, record = run.task_for(segments), run.record_of(segments, chosen)
    size = task.chunk_size(record, task.threads)
    pipeline = ChunkPipeline(task, task.plan(Plan(chosen["preconditioner"], chosen["backend"])))
    spent: Counter[str] = Counter()

    @contextmanager
    def timing(stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        pipeline.transfers.drain()
        name = stage if pipeline.transfers.lag or stage in (READING, WRITING) else SOLVING
        spent[name] += time.perf_counter() - start  # type: ignore[assignment]

    steps: dict[str, Callable] = {
        INWARD: pipeline.upload,
        SOLVING: pipeline.solve,
        OUTWARD: pipeline.download,
    }
    with (
        closing(PartialOutput(output, replace(record, chunk=size), chosen, False)) as partial,
        ThreadPoolExecutor(pipeline.readers) as readers,
    ):
        list(pipeline.run([slice(0, size)], lambda solved: None))  # sets the solver up
        for first in range(0, record.frames, size):
            work = pipeline.begin_chunk(slice(first, first + size))
            with timing(READING):
                pipeline.read(work, readers)
            for stage, step in steps.items():
                with timing(stage):
                    step(work)
            solved = pipeline.collect(work)
            with timing(WRITING):
                partial.store(first, solved.phase, solved.statistics)
    return dict(spent)


def _write_frames(path: Path, sample: NDArray, frames: int) -> None:
    header = {"descr": sample.dtype.str, "fortran_order": False, "shape": (frames, sample.shape[1])}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for first in range(0, frames, len(sample)):
            file.write(np.ascontiguousarray(sample[: frames - first]).data)


def _forget(path: Path) -> None:
    """Drop the file from the page cache where the system can, so that it comes from the disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
