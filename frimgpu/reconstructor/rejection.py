"""Leaves out the subapertures whose slopes the wavefront does not explain, and solves again."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from frimgpu.model import outliers
from frimgpu.model.problem import FriedProblem
from frimgpu.model.sensors.shack_hartmann import is_packed
from frimgpu.operators.fried import fried

_MOST_ROUNDS = 24
_SHARE_OF_WORST = 1 / 3  # lesser misfits may be the worst one's echo, and wait for the next round
_POINTS_AT_A_TIME = 1 << 21


def without_outliers(
    problem: FriedProblem,
    slopes: NDArray,
    limit: float,
    solve: Callable[[NDArray], NDArray],
) -> tuple[NDArray, NDArray]:
    """Maps of host `slopes` with NaN for the outliers, and how many each frame had.

    A subaperture is one if a slope misses by `limit` times its noise. Both its slopes go: the
    misfit often cannot tell which is at fault. `solve` gives the phase of maps.
    """
    sensor = problem.sensor
    values = np.asarray(slopes, np.result_type(slopes.dtype.newbyteorder("="), np.float32))
    maps = (
        sensor.unpack(values, np.nan)
        if is_packed(values)
        else np.where(sensor.mask, values, np.nan)
    )
    counts = np.zeros(len(maps), np.int32)
    size = max(1, _POINTS_AT_A_TIME // sensor.order.size)
    for first in range(0, len(maps), size):
        part = slice(first, first + size)
        counts[part] = _reject(problem, maps[part], limit, solve)
    return maps, counts


def _reject(
    problem: FriedProblem, maps: NDArray, limit: float, solve: Callable[[NDArray], NDArray]
) -> NDArray:
    counts = np.zeros(len(maps), np.int32)
    amplitude = np.sqrt(problem.weights)

    def drop(frames: NDArray, bad: NDArray) -> None:
        maps[frames] = np.where(bad[:, None], np.nan, maps[frames])
        counts[frames] += bad.sum(axis=(1, 2))

    frames = np.arange(len(maps))
    drop(frames, np.isinf(maps).any(axis=1))
    # At the pupil's edge the wavefront bends to a wild slope, and leaves little misfit to see.
    drop(frames, outliers.wild_subapertures(maps.astype(float)))
    for _ in range(_MOST_ROUNDS):
        misfit = abs(fried(solve(maps[frames])) - maps[frames]) * amplitude
        worst = np.nan_to_num(np.fmax.reduce(misfit, axis=1))
        # In a frame that is noisy throughout, nothing stands out.
        least = limit * np.fmax(1, outliers.robust_deviation(misfit, 0.5))
        least = np.maximum(least, _SHARE_OF_WORST * worst.max(axis=(1, 2)))
        bad = (worst > least[:, None, None]) & outliers.is_local_peak(worst)
        drop(frames, bad)
        frames = frames[bad.any(axis=(1, 2))]
        if len(frames) == 0:
            break
    return counts
