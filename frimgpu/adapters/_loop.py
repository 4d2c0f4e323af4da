"""What the adapters share: from a simulator's own slopes to its own commands."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu import arrays
from frimgpu.backends.protocol import Array
from frimgpu.errors import InputError
from frimgpu.estimation import noise_variance
from frimgpu.loop import Controller, SampledMirror
from frimgpu.model.priors import turbulence
from frimgpu.reconstructor import Reconstructor

_FIRST_GUESS, _LEAST_NOISE = 0.7, 0.3  # radians; aliasing alone gives about the second
_LISTENING_STEPS = range(10, 30)  # once the loop has closed, and the spots are centred


def r0_at(wavelength: float, r0_at_500_nm: float) -> float:
    return r0_at_500_nm * (wavelength / 500e-9) ** 1.2


class SimulatorLoop:
    """`step(slopes)` takes the simulator's slopes and returns its mirror's commands.

    Lengths are metres, and `r0` is at the sensing wavelength. `noise` is in radians for a fully lit
    subaperture; without it, it is read off steps 10 to 29, with one wait for a GPU.
    Other `options` go to the Reconstructor. `controller` and `reconstructor` are the parts inside.
    """

    def __init__(
        self,
        order: NDArray,
        mirror: SampledMirror,
        to_radians: float,
        pitch: float,
        r0: float,
        outer_scale: float | None = None,
        noise: float | None = None,
        gain: float = 0.7,
        leak: float = 0.0,
        delay: int = 1,
        iterations: int = 3,
        **options: Any,
    ) -> None:
        self._to_radians = float(to_radians)
        self._dimness = 1 / np.sqrt(np.clip(mirror.illumination, 0.05, 1))
        # The loop averages the noise over time, so the prior should see only what is left of it.
        self._averaging = np.sqrt(gain / (2 - gain)) if 0 < gain < 1 else 1.0
        self.noise = _FIRST_GUESS if noise is None else noise
        self._heard: list[NDArray] | None = [] if noise is None else None
        self.reconstructor = Reconstructor(
            order, turbulence(r0, outer_scale), self._noise_map(), pitch, **options
        )
        self.controller = Controller(self.reconstructor, mirror, gain, leak, delay, iterations)

    def step(self, slopes: Any) -> Array:
        slopes, sensor = arrays.real_array("slopes", slopes), self.reconstructor._sensor
        if slopes.size != 2 * sensor.valid:
            raise InputError(f"the sensor has {2 * sensor.valid} slopes, not shape {slopes.shape}")
        commands = self.controller.step(self._to_radians * slopes.ravel())
        if self._heard is not None:
            self._listen(self._heard)
        return commands

    def reset(self) -> None:
        """Start again from a flat mirror."""
        self.controller.reset()

    def _noise_map(self) -> NDArray:
        return max(self.noise * self._averaging, min(self.noise, _LEAST_NOISE)) * self._dimness

    def _listen(self, heard: list[NDArray]) -> None:
        heard.append(self.controller.open_loop_slopes)
        if len(heard) == _LISTENING_STEPS.stop:
            frames = np.array([arrays.host(frame) for frame in heard[_LISTENING_STEPS.start :]])
            variance = noise_variance(self.reconstructor._sensor.unpack(frames, np.nan))
            self.noise, self._heard = float(np.fmax(np.sqrt(variance), _LEAST_NOISE)), None
            self.controller.stream.update(noise=self._noise_map())
