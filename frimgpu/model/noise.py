"""From the noise of the slopes to their weights."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import host_array
from frimgpu.common.errors import InputError
from frimgpu.model.sensors.base import Sensor

_SMALLEST_NOISE = 1e-18  # radians; a weight must be a normal float32
_LARGEST_NOISE = 1e18


def weights_from_noise(sensor: Sensor, noise: Any, least: float) -> NDArray:
    """W = 1 / noise², shaped like the sensor's data and zero where it measures nothing.

    `noise` is one deviation, or an array of one of the sensor's `noise_shapes`. A deviation below
    `least` counts as `least`, and an infinite one leaves its measurement out.
    """
    sigma = host_array("noise", noise).astype(float)
    if sigma.shape in sensor.frame_shapes:
        sigma = sigma.ravel()[sensor.positions(sigma.shape)]
    elif sigma.shape not in ((), *sensor.noise_shapes):
        *others, last = map(str, sensor.noise_shapes)
        shapes = f"{', '.join(others)} or {last}" if others else last
        raise InputError(
            f"noise of shape {sigma.shape} does not fit this mask: give one number, or an array "
            f"of shape {shapes}"
        )
    used = np.broadcast_to(sigma, sensor.data_shape)[sensor.measured]
    if not (used > 0).all() or np.isinf(used).all():
        culprit = used[~(used > 0)][:1].tolist() or [np.inf]
        raise InputError(f"noise must be a positive, finite number of radians, not {culprit[0]}")
    used = np.maximum(used, least)
    if used.min() > _LARGEST_NOISE:
        raise InputError(
            f"a noise of {used.min():g} rad leaves no slope any weight; check its unit, and that "
            "r0 and the pitch share one"
        )
    if used.min() < _SMALLEST_NOISE:
        raise InputError(
            f"a noise of {used.min():g} rad, under as faint a turbulence, is too small to compute "
            "with; check the units of the slopes, r0 and the pitch"
        )
    weights = np.zeros(sensor.data_shape)
    weights[sensor.measured] = np.where(used > _LARGEST_NOISE, np.inf, used) ** -2.0
    return weights
