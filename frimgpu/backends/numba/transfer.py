"""Slopes into the finest plane, and phase out of it."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.fried import SensorPlanes
from frimgpu.backends.numba.simd import (
    item,
    load,
    load_point,
    load_tile,
    per_frame,
    read,
    shared,
    store,
    store_tile,
    tile_length,
    width,
    write,
)
from frimgpu.backends.numba.work import PHASE_SUM, PISTON, WorkArrays


def runs_of(places: NDArray, columns: NDArray) -> NDArray:
    """Return rows (place, column, length) for the stretches where both go up one by one."""
    starts = np.flatnonzero(np.r_[True, (np.diff(places) != 1) | (np.diff(columns) != 1)])
    lengths = np.diff(starts, append=len(places))
    return np.column_stack([places[starts], columns[starts], lengths]).astype(np.int32)


@inner
def _take(
    plane: NDArray, slopes: NDArray, runs: NDArray, first: int, frames: int, offset: int
) -> None:
    tile = tile_length(plane)
    stride = slopes.shape[1]
    for run in range(len(runs)):
        place = item(runs, 3 * run)
        column = item(runs, 3 * run + 1) + offset
        length = item(runs, 3 * run + 2)
        if length >= tile and frames == width(plane):
            for k in range(0, length, tile):
                at = min(k, length - tile)  # the last tile overlaps the one before
                load_tile(plane, place + at, slopes, first * stride + column + at, stride)
            continue
        for k in range(length):
            for frame in range(frames):
                write(plane, place + k, frame, slopes[first + frame, column + k])
            for frame in range(frames, width(plane)):
                write(plane, place + k, frame, 0)


@inner
def load_slopes(work: WorkArrays, slopes: NDArray, runs: NDArray, first: int, frames: int) -> None:
    """Load slopes into the finest plane.

    Lanes without a frame get zeros, and so converge at once.
    """
    half = slopes.shape[1] // 2
    for component in range(2):
        _take(work.dy if component else work.dx, slopes, runs, first, frames, component * half)


@inner
def store_phase(
    sensor: SensorPlanes, work: WorkArrays, phase: NDArray, first: int, frames: int
) -> None:
    """Write w to phase[first:first + frames], less its piston and zero outside the support."""
    w = work.w  # free by now, and zero where no block is
    result = work.rising
    for frame in range(width(w)):
        work.scalars[PISTON, frame] = work.scalars[PHASE_SUM, frame] / sensor.support_size
    reference = load_point(w, sensor.cells[0])
    piston = per_frame(w, work.scalars, PISTON)
    for i in sensor.blocks:
        store(result, i, shared(w, sensor.support, i) * ((load(w, i) - reference) - piston))

    tile = tile_length(w)
    rows = phase.shape[1]
    length = phase.shape[2]
    for y in range(rows):
        place = sensor.corner + y * sensor.stride
        if length >= tile and frames == width(w):
            for k in range(0, length, tile):
                at = min(k, length - tile)
                store_tile(
                    result, place + at, phase, (first * rows + y) * length + at, rows * length
                )
            continue
        for frame in range(frames):
            for x in range(length):
                phase[first + frame, y, x] = read(result, place + x, frame)
