"""Recognises an output as the finished result of this very run, for a requeued job."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.folders import extent_of
from frimgpu.common.messages import Finding
from frimgpu.reading.saved import read_parts
from frimgpu.reading.slopes.source import SAMPLED_BYTES
from frimgpu.runs.chunks import ChunkSolver, recorded_plans
from frimgpu.runs.pipeline import ChunkPipeline, SolvedChunk
from frimgpu.writing.containers import container_for
from frimgpu.writing.record import Record

# How the files were named, and what did the work, leave the wavefront as it is.
NAMING = ("inputs", "input_options")
EXPECTED = ("error_variance", "zernike_errors")
_INCIDENTAL = (
    "frimgpu_version",
    "backend",
    "path",
    "preconditioner",
    "precision",
    "doubts",
    *EXPECTED,
)
_FRAMES_TO_SOLVE_AGAIN = 8
_AGREEMENT = 1e-3  # of the phase's deviation: rounding, and no more


def finished_run(output: Path, record: Record, task: ChunkSolver) -> tuple[NDArray, dict[str, Any]]:
    """Return the statistics and parameters of `output`, or raise if it is another run's.

    A format that holds only the phase has no statistics. It is recognised by solving a few frames
    again.
    """
    if not container_for(output).holds_record:
        if not _has_same_phase(output, record, task):
            raise _another_run(output, "its phase differs")
        return np.zeros(0, record.statistics), record.parameters | recorded_plans(
            [task.plan()], record.dtype
        )
    try:
        recorded, arrays = read_parts(output, record.statistics.names or ())
    except InputError:
        raise _another_run(output, "it is no output of frimgpu") from None
    wanted = json.loads(json.dumps(record.parameters))
    # An output from before the digest was recorded is known by its inputs' names.
    skipped = (*_INCIDENTAL, *NAMING) if "input_digest" in recorded else _INCIDENTAL
    names = recorded | wanted if "input_digest" in recorded else recorded
    changed = [k for k in names if k not in skipped and wanted.get(k) != recorded.get(k)]
    if changed:
        listed = ", ".join(changed).replace("input_digest", "the input")
        raise _another_run(output, f"{listed} changed")
    statistics = np.zeros(record.frames, record.statistics)
    statistics = statistics[list(arrays)]  # release 0.2 had no `valid` and no `rms`
    for name, values in arrays.items():
        statistics[name] = values.reshape(statistics[name].shape)
    return statistics, recorded


def check_age(output: Path, task: ChunkSolver) -> Iterator[Finding]:
    """Doubt an output that is older than its input.

    Only a sample of the input was compared, so a later edit elsewhere would not show.
    """
    written = extent_of(output).modified_ns
    is_digest_whole = container_for(output).holds_record
    for path in (path for frames in task.sensors for f in frames.files for path in f.slope_paths()):
        extent = extent_of(path)
        is_compared = is_digest_whole and path.is_file() and extent.size <= 2 * SAMPLED_BYTES
        if max(extent.modified_ns, extent.changed_ns) > written and not is_compared:
            yield Finding(
                f"{path} is newer than {output}, and may have changed where it was not compared",
                "give --overwrite to reconstruct it again",
            )
            return


def _has_same_phase(output: Path, record: Record, task: ChunkSolver) -> bool:
    saved = container_for(output).evidence_in(output, record)
    if saved is None or saved.shape != record.shape[: None if record.has_phase else -2]:
        return False

    def agrees(solved: SolvedChunk) -> bool:
        found = solved.statistics["rms"] if solved.phase is None else solved.phase
        old, new = np.nan_to_num(saved[solved.chunk]), np.nan_to_num(found)
        return bool(np.linalg.norm(old - new) <= _AGREEMENT * np.linalg.norm(new))

    frames = np.unique(np.linspace(0, record.frames - 1, _FRAMES_TO_SOLVE_AGAIN).astype(int))
    chunks = [slice(frame, frame + 1) for frame in frames.tolist()]
    has_same_type = saved.dtype == record.dtype or not record.has_phase
    return has_same_type and all(list(ChunkPipeline(task, task.plan()).run(chunks, agrees)))


def _another_run(output: Path, reason: str) -> InputError:
    return InputError(
        f"{output} exists, and is not this run's result ({reason}); give --overwrite to replace it"
    )
