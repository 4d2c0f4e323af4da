"""Which slopes a batch lacks. That decides the quicker method, and how far iterating must go."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.devices import Array, device_of, namespace, on_device, placed_like, to_host
from frimgpu.model.frames import packed_places
from frimgpu.model.sensors.base import Sensor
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
    """Slopes that are missing from every frame do not count: they go into the exact factor."""

    frames: float = 0.0  # the share of them that lack any slope
    slopes: float = 0.0  # the share that such a frame lacks


def gaps_in(sensor: ShackHartmann, slopes: Array, frames: int) -> Gaps:
    """`slopes` is a batch in any of the sensor's shapes, or a sample, of a job of that many."""
    count = min(len(slopes), _MOST_SAMPLED, max(frames // _ONE_IN, _FEWEST_SAMPLED))
    sample = slopes[:: len(slopes) // count][:count]
    is_missing = _missing_in(sample)
    if is_missing is None:
        return Gaps()
    is_missing &= ~is_missing.all(axis=0)
    if not is_missing.any():
        return Gaps()
    measured = sensor.positions(slopes.shape[1:])[sensor.measured]
    shares = is_missing[:, measured].mean(axis=1)
    holes = sum(_is_hole(sensor, each, slopes.shape[1:]) for each in is_missing)
    if 2 * holes >= np.count_nonzero(shares):  # across holes, iterating is no quicker
        return Gaps()
    return Gaps(float(np.mean(shares > 0)), float(shares[shares > 0].mean()))


class Pattern(NamedTuple):
    """What most of a batch's frames lack, which is what a matrix for it is built without."""

    dead: tuple[int, ...] = ()  # indices among all sensors' packed slopes
    others: float = 0.0  # the share of the frames that lack anything else, or less


def pattern_in(sensors: Sequence[Sensor], batches: Sequence[Array]) -> Pattern:
    """From some frames of each sensor's batch. They are picked so as to fall in with no rhythm."""
    frames = len(batches[0])
    count = min(frames, _MOST_SAMPLED)
    picked = np.arange(count) if count == frames else frames * (np.arange(count) * _GOLDEN % 1)
    found = []
    for sensor, batch in zip(sensors, batches, strict=True):
        with device_of(batch):
            own = _missing_in(batch[placed_like(batch, picked.astype(int))])
        if own is None:
            found.append(np.zeros((count, sensor.count), bool))
        else:
            found.append(own[:, packed_places(sensor, batch.shape[1:])])
    if not any(each.any() for each in found):
        return Pattern()
    is_missing = np.hstack(found)
    is_dead = is_missing.mean(axis=0) > 0.5
    if is_dead.all():
        is_dead[:] = False
    others = (is_missing != is_dead).any(axis=1).mean()
    return Pattern(tuple(np.flatnonzero(is_dead).tolist()), float(others))


def with_holes(sensor: ShackHartmann, frames: Measurements) -> NDArray:
    """Boolean (frames,): those whose missing slopes lie together, as a shadow or a spider does.

    Only the prior carries the phase across such a hole, and iterations do that slowly.
    """
    slopes, weights = frames
    shape = slopes.shape[1:]
    found = np.zeros(len(slopes), bool)
    numbers = _DEVICE_NUMBERS if on_device(slopes) else _HOST_NUMBERS
    size = max(1, numbers // math.prod(shape))
    for first in range(0, len(slopes), size):
        part = slice(first, first + size)
        is_missing = _missing_in(slopes[part], None if weights is None else weights[part])
        verdicts: dict[bytes, bool] = {}  # frames mostly lack the same, as outside the mask
        for number, frame in enumerate(() if is_missing is None else is_missing, first):
            key = np.packbits(frame).tobytes()
            if key not in verdicts:
                verdicts[key] = _is_hole(sensor, frame, shape)
            found[number] = verdicts[key]
    return found


def _missing_in(slopes: Array, weights: Array | None = None) -> NDArray | None:
    """Boolean (frames, numbers) on the host, or None if nothing is missing."""
    try:
        with device_of(slopes):
            is_missing = namespace(slopes).isnan(slopes)
            if weights is not None:
                is_missing |= placed_like(slopes, weights) == 0
            return to_host(is_missing).reshape(len(slopes), -1) if is_missing.any() else None
    except MemoryError:
        if not on_device(slopes):
            raise
    # The GPU is full, which the solver will say better. Single frames are copied without any room.
    frames = np.array([to_host(frame) for frame in slopes])
    return _missing_in(frames, None if weights is None else to_host(weights))


def _is_hole(sensor: ShackHartmann, is_missing: NDArray, shape: tuple[int, ...]) -> bool:
    """`is_missing` is a flattened frame of that shape."""
    lost = is_missing[sensor.positions(shape)[0]] & sensor.mask
    count = np.count_nonzero(lost)
    if count < max(3, _LEAST_HOLE * sensor.valid):
        return False
    around = np.pad(lost, 1).view(np.uint8)
    neighbours = around[:-2, 1:-1] + around[2:, 1:-1] + around[1:-1, :-2] + around[1:-1, 2:]
    return bool(np.count_nonzero(lost & (neighbours >= 2)) > _CLUMPED * count)
