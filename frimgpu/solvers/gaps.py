"""Finds which slopes a batch lacks. That decides the quickest method, and how far to iterate."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, device_of, namespace, on_device, placed_like, to_host
from frimgpu.model.problem import FriedProblem, Problem, is_fried
from frimgpu.model.sensors.base import Sensor, packed_places
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.solvers.protocol import Measurements

_MOST_SAMPLED = 64
_GOLDEN = (5**0.5 - 1) / 2
_ONE_IN = 16  # frames, so that looking costs little beside solving
_FEWEST_SAMPLED = 4
_LEAST_HOLE = 0.02  # of the subapertures
_CLUMPED = 0.6  # of the missing ones; at random, it takes 45 % missing to reach that
_HOST_NUMBERS = 1 << 17  # at a time
_DEVICE_NUMBERS = 1 << 25


class Gaps(NamedTuple):
    """What a sample of a job's frames says about its missing slopes.

    Attributes
    ----------
    dead
        The packed slopes, counted over all sensors, that most frames lack.
    others
        The share of the frames that do not lack exactly those, so that a matrix cannot solve them.
    frames, slopes
        The share of the frames for which the exact solver must iterate, and the share of the slopes
        that such a frame lacks. Slopes that all frames lack go into its factor, and do not count.
    """

    dead: tuple[int, ...] = ()
    others: float = 0.0
    frames: float = 0.0
    slopes: float = 0.0


def gaps_in(problem: Problem, batches: Sequence[Array], job_frames: int | None = None) -> Gaps:
    """Sample each sensor's batch, at intervals that fall in with no rhythm of the frames.

    Given the length of the job, it keeps the sample small beside that.
    """
    frames = len(batches[0])
    count = min(frames, _MOST_SAMPLED)
    if job_frames is not None:
        count = min(count, max(job_frames // _ONE_IN, _FEWEST_SAMPLED))
    if count < frames:
        picked = (frames * (np.arange(count) * _GOLDEN % 1)).astype(int)
        batches = [_frames_of(batch, picked) for batch in batches]
    is_missing = missing_in(problem.sensors, batches)
    if not is_missing.any():
        return Gaps()
    is_dead = is_missing.mean(axis=0) > 0.5
    if is_dead.all():
        is_dead[:] = False
    others = (is_missing != is_dead).any(axis=1).mean()
    gaps = Gaps(tuple(np.flatnonzero(is_dead).tolist()), float(others))
    if not is_fried(problem):
        return gaps
    is_missing &= ~is_missing.all(axis=0)
    shares = is_missing.mean(axis=1)
    holes = np.count_nonzero(_are_holes(problem.sensor, is_missing, is_missing.shape[1:]))
    if 2 * holes >= np.count_nonzero(shares):  # across holes, iterating is no quicker
        return gaps
    return gaps._replace(frames=float(np.mean(shares > 0)), slopes=float(shares[shares > 0].mean()))


def dead_in(problem: FriedProblem, slopes: Array) -> NDArray:
    """Find the slopes that every frame of a batch lacks, as indices into the flattened weights.

    If the batch lacks all its slopes, none counts as dead.
    """
    xp = namespace(slopes)
    # The first and the last frame rule nearly all of them out.
    missing_at_ends = to_host(xp.isnan(slopes[0]) & xp.isnan(slopes[-1])).ravel()
    if not missing_at_ends.any():
        return np.zeros(0, int)
    positions = problem.sensor.positions(slopes.shape[1:])
    weighted = np.flatnonzero(problem.weights)
    dead = weighted[missing_at_ends[positions.flat[weighted]]]
    if len(dead):
        index = map(xp.asarray, np.unravel_index(positions.flat[dead], slopes.shape[1:]))
        dead = dead[to_host(xp.isnan(slopes[(slice(None), *index)]).all(axis=0))]
    return dead if len(dead) < len(weighted) else dead[:0]


def missing_in(sensors: Sequence[Sensor], batches: Sequence[Array]) -> NDArray:
    """Mark the NaN in a few frames of each sensor, as boolean (frames, all packed slopes)."""
    found = []
    for sensor, batch in zip(sensors, batches, strict=True):
        own = _missing_in(batch)
        if own is None:
            found.append(np.zeros((len(batch), sensor.count), bool))
        else:
            found.append(own.take(packed_places(sensor, batch.shape[1:]), axis=1))
    return np.hstack(found)


def with_holes(sensor: ShackHartmann, frames: Measurements) -> NDArray:
    """Mark the frames whose missing slopes lie together, as under a shadow or a spider.

    Only the prior carries the phase across such a hole, and iterations do that slowly. Frames on a
    GPU are searched there.
    """
    slopes, weights = frames
    found = np.zeros(len(slopes), bool)
    numbers = _DEVICE_NUMBERS if on_device(slopes) else _HOST_NUMBERS
    size = max(1, numbers // math.prod(slopes.shape[1:]))
    for first in range(0, len(slopes), size):
        part = slice(first, first + size)
        own = slopes[part], None if weights is None else weights[part]
        found[part] = _where_it_fits(partial(_holes_in, sensor), *own)
    return found


def _frames_of(batch: Array, picked: NDArray) -> Array:
    """Copy the `picked` frames. They go to the host if their GPU has no room for them."""
    try:
        with device_of(batch):
            return batch[placed_like(batch, picked)]
    except MemoryError:
        return np.array([to_host(batch[number]) for number in picked.tolist()])


def _holes_in(sensor: ShackHartmann, slopes: Array, weights: Array | None) -> NDArray | bool:
    is_missing = _is_missing(slopes, weights)
    return bool(is_missing.any()) and to_host(_are_holes(sensor, is_missing, slopes.shape[1:]))


def _missing_in(slopes: Array) -> NDArray | None:
    """Mark the NaN as boolean (frames, numbers) on the host, or return None if there are none."""

    def search(slopes: Array, weights: None) -> NDArray | None:
        is_missing = _is_missing(slopes, weights)
        return to_host(is_missing) if is_missing.any() else None

    return _where_it_fits(search, slopes, None)


def _is_missing(slopes: Array, weights: Array | None) -> Array:
    is_missing = namespace(slopes).isnan(slopes)
    if weights is not None:
        is_missing |= placed_like(slopes, weights) == 0
    return is_missing.reshape(len(slopes), -1)


def _where_it_fits(search: Callable[[Any, Any], Any], slopes: Array, weights: Array | None) -> Any:
    try:
        with device_of(slopes):
            return search(slopes, weights)
    except MemoryError:
        if not on_device(slopes):
            raise
    # The GPU is full, which the solver will say better. Single frames are copied without any room.
    frames = np.array([to_host(frame) for frame in slopes])
    return search(frames, None if weights is None else to_host(weights))


def _are_holes(sensor: ShackHartmann, is_missing: Array, shape: tuple[int, ...]) -> Array:
    """Judge each flattened frame of that shape, where `is_missing` (frames, numbers) is."""
    xp = namespace(is_missing)
    places = placed_like(is_missing, sensor.positions(shape)[0])
    lost = is_missing.take(places, axis=1) & (places >= 0)
    counts = xp.count_nonzero(lost, axis=(1, 2))
    are_many = counts >= max(3, _LEAST_HOLE * sensor.valid)
    if not are_many.any():
        return are_many
    around = xp.zeros((len(lost), lost.shape[1] + 2, lost.shape[2] + 2), np.uint8)
    around[:, 1:-1, 1:-1] = lost
    neighbours = around[:, :-2, 1:-1] + around[:, 2:, 1:-1]
    neighbours += around[:, 1:-1, :-2] + around[:, 1:-1, 2:]
    return are_many & (xp.count_nonzero(lost & (neighbours >= 2), axis=(1, 2)) > _CLUMPED * counts)
