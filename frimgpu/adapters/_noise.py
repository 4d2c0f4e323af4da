"""The noise that an adapter gives its reconstructor."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.estimation import noise_variance
from frimgpu.common.arrays import Array, to_host
from frimgpu.loop.running_loop import Gain
from frimgpu.loop.self_tuning import AVERAGING
from frimgpu.model.sensors.shack_hartmann import ShackHartmann

_FIRST_NOISE = 0.7  # radians; aliasing alone gives about the second
_LEAST_NOISE = 0.3
_MODEL_ERROR = 0.08  # of a pyramid at 3 λ/D, whose pixels are r0 wide
_NOISE_STEPS = range(10, 30)  # once the loop has closed, and the spots are centred


class NoiseGauge:
    """A gauge holds a sensor's noise `level`, in radians for a fully lit subaperture.

    If no level is given, it is measured from the curl of the slopes. A coarse sensor's curl is
    mostly turbulence, so its noise is measured from how its readings jump from one to the next.
    That misses what its speckled spots do to a centroid, which grows with the turbulence across a
    lenslet. `width` is a coarse sensor's pitch over the finest's.

    With a `gain` of "auto" the controller follows the fine sensors' noise by itself, and their
    gauges only report it.
    """

    sets_the_noise = True

    def __init__(
        self, level: float | None, illumination: NDArray, gain: Gain, width: float = 1.0
    ) -> None:
        self.width = width
        self.level = _FIRST_NOISE * width ** (5 / 6) if level is None else level
        self.is_settled = level is not None
        self.factors = 1 / np.sqrt(np.clip(illumination, 0.05, 1))
        # The loop averages the noise over time, so the prior should see only what is left of it.
        largest = 1.0 if isinstance(gain, str) else float(np.max(gain))
        self.averaging = np.sqrt(largest / (2 - largest)) if 0 < largest < 1 else 1.0
        self.sets_the_noise = not isinstance(gain, str) or width > 1
        self.kept: list[Array] = []

    def map(self) -> NDArray:
        return max(self.level * self.averaging, min(self.level, self._least)) * self.factors

    def watch(self, sensor: ShackHartmann, open_loop_slopes: Array, exposure: int = 1) -> None:
        self.kept.append(open_loop_slopes)
        if len(self.kept) >= _NOISE_STEPS.stop * exposure:
            kept = self.kept[_NOISE_STEPS.start * exposure :: exposure]
            frames = np.array([to_host(frame) for frame in kept])
            self.level = float(np.fmax(np.sqrt(self._variance(sensor, frames)), self._least))
            self.is_settled = True
            self.kept = []

    def _variance(self, sensor: ShackHartmann, frames: NDArray) -> float:
        return _jitter(frames) if self.width > 1 else noise_variance(sensor.unpack(frames, np.nan))

    @property
    def _least(self) -> float:
        return _LEAST_NOISE * self.width ** (5 / 6)

    def saved(self) -> dict[str, Any]:
        """Return the gauge's state as plain values, for a pickle."""
        return vars(self) | {"kept": [to_host(frame) for frame in self.kept]}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "NoiseGauge":
        gauge = object.__new__(cls)
        vars(gauge).update(saved)
        return gauge


class PyramidGauge(NoiseGauge):
    """This gauge serves a pyramid, whose slopes have no curl.

    It adds the model's error to the noise.

    `strength` is a pixel's width over r0. The slopes are divided by the `optical` gain, but
    `level` is in the sensor's own unit.
    """

    def __init__(
        self, level: float | None, strength: float, modulation: float, gain: Gain, optical: float
    ) -> None:
        super().__init__(level, np.ones(()), gain)
        self.optical = optical
        self.floor = _MODEL_ERROR * strength ** (5 / 6) * (3 / max(modulation, 1)) ** 0.5
        self.level = self.floor if level is None else level

    def map(self) -> NDArray:
        if not self.sets_the_noise:
            return np.array(max(AVERAGING * self.level / self.optical, self.floor))
        return np.array(np.hypot(self.level * self.averaging / self.optical, self.floor))

    def _variance(self, sensor: ShackHartmann, frames: NDArray) -> float:
        return _jitter(frames) * self.optical**2

    @property
    def _least(self) -> float:
        return 0.0


def _jitter(frames: NDArray) -> float:
    """Return the variance of white noise with such second differences. Held readings count once."""
    is_new = np.r_[True, (abs(np.diff(frames, axis=0)) > 1e-4 * abs(frames[1:])).any(axis=1)]
    bends = np.diff(frames[is_new], 2, axis=0)
    bends = bends[np.isfinite(bends)]
    return float(np.mean(bends**2) / 6) if bends.size else np.nan
