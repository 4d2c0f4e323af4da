"""How many frames a run takes at a time, unless it is told."""

import math
import os

from frimgpu.solvers.methods import MATRIX
from frimgpu.writing.record import Record

# Points in a chunk: enough that the millisecond which each takes in Python is lost beside them.
_POINTS_A_THREAD = 1 << 22
_MOST_POINTS = 1 << 24
_GPU_POINTS = 1 << 23  # with maps, which take as much pinned memory again
_MULTIPLE = 32
_FOR_A_MATRIX = 512  # frames; each chunk reads the whole matrix


def chunk_size(record: Record, span: int, threads: int) -> int:
    """The input stores `span` frames together. Workers that cut through those unpack them twice."""
    points = max(math.prod(record.shape[1:]), sum(mask.size for mask in record.masks))
    by_matrix = record.parameters["preconditioner"] == MATRIX
    if not by_matrix:
        points *= len(record.settings.get("heights", [0]))  # so that a chunk takes seconds at most
    if record.parameters["backend"] == "cupy":
        frames = (_GPU_POINTS if record.has_phase else _MOST_POINTS) / points
    else:
        frames = min(threads * _POINTS_A_THREAD, _MOST_POINTS) / points
    if by_matrix:
        frames = max(frames, _FOR_A_MATRIX)
    if frames < 2:  # a vector's worth of such frames would take too much memory
        return min(4, os.cpu_count() or 1)
    unit = span if _MULTIPLE < span <= 2 * frames else _MULTIPLE
    return unit * math.ceil(frames / unit)
