"""Finds the noise and r0 under which any linear sensor's frames are likeliest.

At the maximum, the misfit of a reconstruction and its cost under the prior are each what the model
itself would give (MacKay 1992). So both are compared with those of simulated frames, in rounds.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.sensors.base import Sensor

_ROUNDS = 12
_OUTLYING = 10.0  # times the median frame's cost
_SETTLED = 0.03  # of a deviation
_FIRST_NOISE = 0.3  # of the data's RMS
_LEAST_RATIO, _MOST_RATIO = 2e-3, 30.0  # of the noise to the signal

Solver = Callable[[float], Callable[[NDArray], NDArray]]


def likeliest(
    sensor: Sensor,
    data: NDArray,
    screens: NDArray,
    solver_for: Solver,
    noise: float | None,
    strength: float | None,
) -> tuple[float, float]:
    """Estimate the noise, and the phase's RMS relative to the `screens`. Either may be given.

    `data` are (frames, *data_shape) with NaN where missing, and `screens` some phases of the prior.
    `solver_for` takes a noise, and gives what turns data into phase under that prior.
    """
    size = _rms(sensor.pack(data))
    if not size > 0:
        raise InputError("the frames sampled hold only zeros and NaN; give the noise and r0")
    gaps = 0 * data[np.arange(len(screens)) % len(data)]
    signal = sensor.forward(screens) + gaps
    white = np.random.default_rng(0).normal(size=signal.shape)
    unit = _rms(sensor.pack(signal))
    found = np.array([noise or _FIRST_NOISE * size, strength or size / unit])
    is_free = np.array([noise is None, strength is None])
    for _ in range(_ROUNDS):
        ratio = float(np.clip(found[0] / found[1], _LEAST_RATIO * unit, _MOST_RATIO * unit))
        solve = solver_for(ratio)
        real, simulated = (_costs(sensor, each, solve) for each in (data, signal + ratio * white))
        better = np.where(is_free, np.sqrt(real / simulated) * [ratio, 1], found)
        is_settled = abs(np.log(better / found)).max() < _SETTLED
        found = better
        if is_settled:
            break
    least = _LEAST_RATIO * unit * found[1]
    return float(noise or max(found[0], least)), float(found[1])


def _costs(sensor: Sensor, data: NDArray, solve: Callable[[NDArray], NDArray]) -> NDArray:
    """Return the mean misfit and the prior's mean cost, both times the noise variance."""
    model = sensor.pack(sensor.forward(solve(data)))
    misfit = sensor.pack(data) - model
    costs = np.nansum([misfit**2, model * misfit], axis=-1).clip(1e-30)
    is_typical = (costs < _OUTLYING * np.median(costs, axis=1, keepdims=True)).all(axis=0)
    return costs[:, is_typical].mean(axis=1)


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.median(np.nanmean(values**2, axis=1)))) if len(values) else 0.0
