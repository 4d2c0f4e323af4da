"""The noise that an adapter gives its reconstructor."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.estimation import noise_variance
from frimgpu.common.devices import Array, to_host
from frimgpu.model.sensors.shack_hartmann import ShackHartmann

_FIRST_NOISE = 0.7  # radians; aliasing alone gives about the second
_LEAST_NOISE = 0.3
_NOISE_STEPS = range(10, 30)  # once the loop has closed, and the spots are centred


class NoiseGauge:
    """`level` is in radians for a fully lit subaperture. If none is given, it is measured."""

    def __init__(self, level: float | None, illumination: NDArray, gain: float) -> None:
        self.level = _FIRST_NOISE if level is None else level
        self.is_settled = level is not None
        self._factors = 1 / np.sqrt(np.clip(illumination, 0.05, 1))
        # The loop averages the noise over time, so the prior should see only what is left of it.
        self._averaging = np.sqrt(gain / (2 - gain)) if 0 < gain < 1 else 1.0
        self._kept: list[Array] = []

    def map(self) -> NDArray:
        return max(self.level * self._averaging, min(self.level, _LEAST_NOISE)) * self._factors

    def watch(self, sensor: ShackHartmann, open_loop_slopes: Array) -> None:
        self._kept.append(open_loop_slopes)
        if len(self._kept) == _NOISE_STEPS.stop:
            frames = np.array([to_host(frame) for frame in self._kept[_NOISE_STEPS.start :]])
            variance = noise_variance(sensor.unpack(frames, np.nan))
            self.level = float(np.fmax(np.sqrt(variance), _LEAST_NOISE))
            self.is_settled = True
            self._kept = []

    def saved(self) -> dict[str, Any]:
        """For a pickle."""
        return vars(self) | {"_kept": [to_host(frame) for frame in self._kept]}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "NoiseGauge":
        gauge = object.__new__(cls)
        vars(gauge).update(saved)
        return gauge
