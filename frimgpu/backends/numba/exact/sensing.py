"""One frame's way in and out: from its slopes to Sᵀ W d, and from the solution to its phase.

Both work on a plane of the sensor's corners, with neighbouring points in the lanes. A subaperture
sits at its first corner.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.simd import (
    halve,
    is_positive,
    item,
    load,
    load_first,
    prefetch,
    span,
    splat,
    store,
    store_first,
    total_of,
    unless_nan,
    zero,
)

_AHEAD = 512  # slopes between those in use and those on their way from memory


class CornerPlane(NamedTuple):
    """The sensor's corners lie in one flat array, in which [y, x] is at origin + y * stride + x."""

    blocks: NDArray  # places of the vectors that hold the support
    weight_x: NDArray
    weight_y: NDArray
    support: NDArray  # 1 or 0
    origin: int
    stride: int
    rows: int
    columns: int
    support_size: int
    weighted: int  # slopes


@inner
def project(
    plane: CornerPlane, runs: NDArray, slopes: NDArray, diagonals: NDArray, b: NDArray
) -> float:
    """Compute b ← Sᵀ W d, and return how many slopes with weight are NaN.

    `runs` holds a place, a column and a count for each vector of slopes, by rising place. The
    zeros after a short one land on cells that are invalid, or are still to come.
    """
    half = len(slopes) // 2
    row = plane.stride
    falling = len(diagonals) // 2
    missing = zero(b)
    for k in range(len(runs)):
        i = item(runs, 3 * k)
        column = item(runs, 3 * k + 1)
        count = item(runs, 3 * k + 2)
        dx = load_first(slopes, column, count)
        dy = load_first(slopes, half + column, count)
        prefetch(slopes, column + _AHEAD)
        prefetch(slopes, half + column + _AHEAD)
        prefetch(b, i)
        wx = load(plane.weight_x, i)
        wy = load(plane.weight_y, i)
        gx = unless_nan(dx, wx * dx)
        gy = unless_nan(dy, wy * dy)
        missing += is_positive(wx - unless_nan(dx, wx)) + is_positive(wy - unless_nan(dy, wy))
        store(diagonals, i, halve(gx + gy))
        store(diagonals, falling + i, halve(gx - gy))
    for i in plane.blocks:
        along_rising = load(diagonals, i - row - 1) - load(diagonals, i)
        store(
            b,
            i,
            along_rising + (load(diagonals, falling + i - 1) - load(diagonals, falling + i - row)),
        )
    return total_of(missing)


@inner
def report(plane: CornerPlane, runs: NDArray, slopes: NDArray, w: NDArray, phase: NDArray) -> float:
    """Write w, which is zero outside the support, to `phase`, less its piston.

    Returns Σ W (S w - d)².
    """
    half = len(slopes) // 2
    row = plane.stride
    n = span(w)
    misfit = total = zero(w)
    pace = phase.size // len(runs) + 1
    for k in range(len(runs)):
        prefetch(phase, k * pace)  # so that reading and writing wait for memory together
        prefetch(phase, k * pace + pace // 2)
        i = item(runs, 3 * k)
        column = item(runs, 3 * k + 1)
        count = item(runs, 3 * k + 2)
        dx = load_first(slopes, column, count)
        dy = load_first(slopes, half + column, count)
        prefetch(slopes, column + _AHEAD)
        prefetch(slopes, half + column + _AHEAD)
        rising = load(w, i + row + 1) - load(w, i)
        falling = load(w, i + 1) - load(w, i + row)
        ex = halve(rising + falling) - dx
        ey = halve(rising - falling) - dy
        wx = load_first(plane.weight_x, i, count)
        wy = load_first(plane.weight_y, i, count)
        misfit += unless_nan(dx, wx * ex * ex) + unless_nan(dy, wy * ey * ey)
    for i in plane.blocks:
        total += load(w, i)
    piston = splat(w, total_of(total) / plane.support_size)
    for y in range(plane.rows):
        line = phase[y]
        for x in range(0, plane.columns, n):
            i = plane.origin + y * row + x
            value = load(plane.support, i) * (load(w, i) - piston)
            store_first(line, x, plane.columns - x, value)
    return total_of(misfit)
