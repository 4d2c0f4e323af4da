"""The Fried sensor on the finest plane, fused with its weights and its sums.

With `rising` and `falling` the differences along a subaperture's diagonals, its slopes are half
their sum and half their difference. Sᵀ sends the weighted misfit back along the same diagonals.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.simd import (
    either,
    halve,
    is_positive,
    load,
    load_point,
    one_back,
    per_frame,
    shared,
    span,
    store,
    store_total,
    unless_nan,
    zero,
)
from frimgpu.backends.numba.work import (
    COMPLETE,
    COUNT,
    MISFIT,
    PHASE_SQUARES,
    PHASE_SUM,
    WorkArrays,
)


class SensorPlanes(NamedTuple):
    """These are the sensor's tables over the finest plane.

    A subaperture sits at its first corner.
    """

    blocks: NDArray  # places of the blocks that hold the support
    weight_x: NDArray
    weight_y: NDArray
    support: NDArray  # 1 or 0
    cells: NDArray  # places of the valid subapertures, row-major
    stride: int
    corner: int  # place of the sensor's first corner
    support_size: int
    weighted: int  # slopes that have weight unless they are NaN
    isotropic: bool  # whether weight_x equals weight_y


@inner
def weigh_misfit(sensor: SensorPlanes, work: WorkArrays, of_phase: bool, of_data: bool) -> None:
    """Compute W (S w - d), with either term left out on request. NaN slopes have no weight.

    This also sets MISFIT to χ², COUNT to the number of slopes with weight, and the sums of w.
    """
    w = work.w
    row = sensor.stride
    misfit = count = total = squares = zero(w)
    reference = load_point(w, sensor.cells[0])  # keeps the piston out of the sums
    for i in sensor.blocks:
        dx = load(work.dx, i)
        dy = load(work.dy, i)
        ex = ey = zero(w)
        if of_phase:
            rising = load(w, i + row + 1) - load(w, i)
            falling = load(w, i + 1) - load(w, i + row)
            ex = halve(rising + falling)
            ey = halve(rising - falling)
            level = shared(w, sensor.support, i) * (load(w, i) - reference)
            total += level
            squares += level * level
        if of_data:
            ex = ex - unless_nan(dx, dx)
            ey = ey - unless_nan(dy, dy)
        wx = unless_nan(dx, shared(w, sensor.weight_x, i))
        wy = unless_nan(dy, shared(w, sensor.weight_y, i))
        gx = wx * ex
        gy = wy * ey
        store(work.rising, i, halve(gx + gy))
        store(work.falling, i, halve(gx - gy))
        misfit += gx * ex + gy * ey
        count += is_positive(wx) + is_positive(wy)
    store_total(w, work.scalars, MISFIT, misfit)
    store_total(w, work.scalars, COUNT, count)
    store_total(w, work.scalars, PHASE_SUM, total)
    store_total(w, work.scalars, PHASE_SQUARES, squares)


@inner
def transpose(sensor: SensorPlanes, work: WorkArrays) -> None:
    """Compute z ← Sᵀ of the weighted misfit that `weigh_misfit` left."""
    rising = work.rising
    falling = work.falling
    row = sensor.stride
    for i in sensor.blocks:
        along_rising = load(rising, i - row - 1) - load(rising, i)
        store(work.z, i, along_rising + (load(falling, i - 1) - load(falling, i - row)))


@inner
def five_point(sensor: SensorPlanes, work: WorkArrays, mixed: bool) -> None:
    """Compute z ← Sᵀ W S w in one pass, with MISFIT and the sums of w as `weigh_misfit` sets them.

    With equal x and y weights only the diagonal neighbours remain. If `mixed`, only the frames
    that have all their slopes take these results, and the others keep what is there.
    """
    w = work.w
    weight = sensor.weight_x
    row = sensor.stride
    misfit = total = squares = previous = zero(w)
    complete = per_frame(w, work.scalars, COMPLETE)
    reference = load_point(w, sensor.cells[0])
    for i in sensor.blocks:
        here = load(w, i)
        right = load(w, i + 1)
        own = shared(w, weight, i)
        above = shared(w, weight, i - row)
        rising = load(w, i + row + 1) - here
        falling = right - load(w, i + row)
        weighted_rising = own * rising
        weighted_falling = own * falling
        on_left = weighted_rising + above * (load(w, i - row + 1) - here)
        on_right = weighted_falling + above * (right - load(w, i - row))
        # Where the block before is no neighbour, its last subapertures have no weight.
        gradient = halve(one_back(w, previous, on_right) - on_left)
        store(work.z, i, either(complete, gradient, load(work.z, i)) if mixed else gradient)
        previous = on_right
        misfit += weighted_rising * rising + weighted_falling * falling
        level = shared(w, sensor.support, i) * (here - reference)
        total += level
        squares += level * level
    misfit = halve(misfit)
    if mixed:
        misfit = either(complete, misfit, per_frame(w, work.scalars, MISFIT))
    store_total(w, work.scalars, MISFIT, misfit)
    store_total(w, work.scalars, PHASE_SUM, total)
    store_total(w, work.scalars, PHASE_SQUARES, squares)


@inner
def clear(vector: NDArray) -> None:
    for i in range(0, len(vector), span(vector)):
        store(vector, i, zero(vector))
