"""The compiled exact solvers. Each is written once, and takes its arrangement from the rank of y:
(unknowns,) is one frame, and (2 * unknowns, lanes) is a batch.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import entry, inner
from frimgpu.backends.numba.exact import sweeps
from frimgpu.backends.numba.exact.panels import HALVES, into_lanes, out_of_lanes
from frimgpu.backends.numba.exact.sensing import CornerPlane, project, report
from frimgpu.backends.numba.exact.sweeps import FactorTree
from frimgpu.backends.numba.fried import clear
from frimgpu.backends.numba.simd import item, load, prefetch, read, span, store, width, write, zero
from frimgpu.solvers.protocol import Solution

# What `reconstruct` does in one call. Threads that share a frame do the sweeps in between.
START = 1
SWEEP = 2
FINISH = 4
_BLOCKS_AHEAD = 3


class UnknownsOfPlane(NamedTuple):
    """These tables say which unknown belongs to each place of the corner plane."""

    loaded: NDArray  # the one that takes its Sᵀ W d, or else the one to throw away
    own: NDArray  # the one that holds its phase, or else the one that stays zero
    unloaded: NDArray  # those that no place loads
    pieces: NDArray  # rows of an unknown, and of the piston that is to be added to it


class ExactArrays(NamedTuple):
    """One thread works in these arrays. `y` holds the right-hand side, and then the solution."""

    y: NDArray
    planes: NDArray  # one for each lane, end to end
    diagonals: NDArray  # two planes


@entry
def sweep(
    tree: FactorTree, y: NDArray, start: int, stop: int, forward: bool, backward: bool
) -> None:
    """Sweep `y` in place through the nodes from `start` to `stop`."""
    if y.ndim == 2:
        if forward:
            sweeps.forward_batch(tree, y, start, stop)
        if backward:
            sweeps.backward_batch(tree, y, start, stop)
    else:
        if forward:
            sweeps.forward_frame(tree, y, start, stop)
        if backward:
            sweeps.backward_frame(tree, y, start, stop)


@inner
def _frames_at_once(y: NDArray) -> int:
    return HALVES * width(y) if y.ndim == 2 else 1


@inner
def _move(
    plane: CornerPlane, unknowns: NDArray, arrays: ExactArrays, y: NDArray, half: int, inward: bool
) -> None:
    planes = arrays.planes
    for block in range(len(plane.blocks)):
        i = item(plane.blocks, block)
        if y.ndim == 2:
            coming = item(plane.blocks, min(block + _BLOCKS_AHEAD, len(plane.blocks) - 1))
            for k in range(width(y)):  # they are scattered, so the hardware cannot foresee them
                prefetch(y, (HALVES * item(unknowns, coming + k) + half) * width(y))
                prefetch(planes, k * len(plane.support) + coming)
            if inward:
                into_lanes(y, unknowns, planes, i, len(plane.support), half)
            else:
                out_of_lanes(y, unknowns, planes, i, len(plane.support), half)
        elif inward:
            for k in range(i, i + span(y)):
                write(y, item(unknowns, k), 0, read(planes, k, 0))
        else:
            for k in range(i, i + span(y)):
                write(planes, k, 0, read(y, item(unknowns, k), 0))


@inner
def _zero_unloaded(unknowns: UnknownsOfPlane, y: NDArray) -> None:
    for unknown in unknowns.unloaded:
        if y.ndim == 2:
            for half in range(HALVES):
                store(y, HALVES * unknown + half, zero(y))
        else:
            write(y, unknown, 0, 0)


@inner
def _add_pistons(unknowns: UnknownsOfPlane, y: NDArray) -> None:
    for k in range(len(unknowns.pieces)):
        own = item(unknowns.pieces, 2 * k)
        piston = item(unknowns.pieces, 2 * k + 1)
        if y.ndim == 2:
            for half in range(HALVES):
                at = HALVES * own + half
                store(y, at, load(y, at) + load(y, HALVES * piston + half))
        else:
            write(y, own, 0, read(y, own, 0) + read(y, piston, 0))


def reconstruct(
    tree: FactorTree,
    plane: CornerPlane,
    unknowns: UnknownsOfPlane,
    arrays: ExactArrays,
    runs: NDArray,
    slopes: NDArray,
    out: Solution,
    offset: int,
    steps: int,
) -> bool:
    """Solve flat `slopes` into the last checkpoint of `out`, from frame `offset` on.

    A frame counts as converged if none of its slopes is missing. The result tells whether all do.
    """
    y = arrays.y
    size = len(plane.support)
    lanes = width(arrays.y)
    yes = steps > 0  # a literal would be compiled for once more
    no = steps < 0
    is_complete = True
    for first in range(0, len(slopes), _frames_at_once(y)):
        last = min(first + _frames_at_once(y), len(slopes))
        if steps & START:
            if y.ndim == 2 and last - first < _frames_at_once(y):
                clear(y)  # or idle lanes would run on to overflow
                clear(arrays.planes)
            for group in range(first, last, lanes):
                for frame in range(group, min(group + lanes, last)):
                    b = arrays.planes[(frame - group) * size :]
                    missing = project(plane, runs, slopes[frame], arrays.diagonals, b)
                    out.converged[-1, offset + frame] = missing == 0
                    is_complete &= missing == 0
                _move(plane, unknowns.loaded, arrays, y, (group - first) // lanes, yes)
            _zero_unloaded(unknowns, y)
        if steps & SWEEP:
            sweep(tree, y, np.int64(no), len(tree.nodes), yes, yes)
        if steps & FINISH:
            _add_pistons(unknowns, y)
            for group in range(first, last, lanes):
                _move(plane, unknowns.own, arrays, y, (group - first) // lanes, no)
                for frame in range(group, min(group + lanes, last)):
                    w = arrays.planes[(frame - group) * size :]
                    misfit = report(plane, runs, slopes[frame], w, out.phase[-1, offset + frame])
                    out.chi2[-1, offset + frame] = misfit / plane.weighted
                    out.iterations[-1, offset + frame] = 1
    return is_complete


@entry
def respond(
    tree: FactorTree,
    y: NDArray,
    frames: NDArray,
    corners: NDArray,
    values: NDArray,
    results: NDArray,
) -> None:
    """Compute results ← S M⁻¹ Sᵀ values at single slopes, whose `frames` are in rising order.

    A row of `corners` has the two unknowns that its slope adds, then the two that it subtracts.
    """
    end = 0
    at_once = _frames_at_once(y)
    step = at_once // width(y)
    none = tree.scratch - 2
    while end < len(frames):
        start = end
        first = frames[end]
        clear(y)
        while end < len(frames) and frames[end] < first + at_once:
            lane = frames[end] - first
            for k in range(4):
                at = step * item(corners, 4 * end + k)
                share = values[end] * (0.5 if k < 2 else -0.5)
                write(y, at, lane, read(y, at, lane) + share)
            end += 1
        for lane in range(at_once):
            write(y, step * none, lane, 0)
        sweep(tree, y, np.int64(end < 0), len(tree.nodes), end > 0, end > 0)
        for i in range(start, end):
            total = 0.0
            for k in range(4):
                value = read(y, step * item(corners, 4 * i + k), frames[i] - first)
                total += value if k < 2 else -value
            results[i] = total / 2
