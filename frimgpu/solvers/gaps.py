"""How many of a batch's slopes are missing, by a sample of its frames."""

from typing import NamedTuple

import numpy as np

from frimgpu.common.devices import Array, device_of, namespace, to_host
from frimgpu.model.sensors.base import Sensor

MOST_SAMPLED = 64
_ONE_IN = 16  # frames, so that looking costs little beside solving
_FEWEST_SAMPLED = 4


class Gaps(NamedTuple):
    """Slopes that are missing from every frame do not count: they go into the exact factor."""

    frames: float = 0.0  # the share of them that lack any slope
    slopes: float = 0.0  # the share that such a frame lacks


def gaps_in(sensor: Sensor, slopes: Array, frames: int) -> Gaps:
    """`slopes` is a batch in any of the sensor's shapes, or a sample, of a job of that many."""
    count = min(len(slopes), MOST_SAMPLED, max(frames // _ONE_IN, _FEWEST_SAMPLED))
    sample = slopes[:: len(slopes) // count][:count]
    with device_of(slopes):
        is_missing = namespace(slopes).isnan(sample).reshape(count, -1)
        is_missing = to_host(is_missing)
    is_missing &= ~is_missing.all(axis=0)
    if not is_missing.any():
        return Gaps()
    measured = sensor.positions(slopes.shape[1:])[sensor.measured]
    shares = is_missing[:, measured].mean(axis=1)
    if not shares.any():
        return Gaps()
    return Gaps(float(np.mean(shares > 0)), float(shares[shares > 0].mean()))
