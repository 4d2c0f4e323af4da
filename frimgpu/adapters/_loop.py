"""What the adapters share: from a simulator's own slopes to its own commands."""

import itertools
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from frimgpu._pickles import Picklable, plain_matrix, restored_matrix
from frimgpu.adapters._noise import NoiseGauge, PyramidGauge
from frimgpu.adapters._pyramid import PyramidSignal
from frimgpu.common.arrays import Array, namespace, real_array
from frimgpu.common.errors import InputError
from frimgpu.common.signatures import defaults_of
from frimgpu.loop import Controller, SampledMirror
from frimgpu.loop.running_loop import Gain
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.operators.linear_map import LinearMap
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.stream import Iterations

_CONTROLLER = defaults_of(Controller)


def r0_at(wavelength: float, r0_at_500_nm: float) -> float:
    return r0_at_500_nm * (wavelength / 500e-9) ** 1.2


def split_up(vector: Array, counts: list[int]) -> list[Array]:
    """Split a vector into parts of the given lengths."""
    return [vector[a:b] for a, b in itertools.pairwise(itertools.accumulate(counts, initial=0))]


def joined(commands: Any) -> Any:
    """Join a list of arrays into one vector. Anything else is returned as it is."""
    if isinstance(commands, list | tuple) and commands and all(map(np.ndim, commands)):
        return namespace(commands[0]).concatenate(commands)
    return commands


class SimulatorLoop(Picklable):
    """`step(slopes)` takes the simulator's slopes and returns the commands of its mirror.

    Lengths are in metres, and `r0` is at the sensing wavelength. `noise` is in radians for a fully
    lit subaperture, or in a pyramid's own unit. Without it, the noise is measured on steps 10 to
    29, which waits once for a GPU. Other `options` go to the Reconstructor. The attributes
    `controller` and `reconstructor` are the parts inside.
    """

    _stored_as: ClassVar = {
        "_counts": "counts",
        "_exposure": "exposure",
        "_to_radians": "to_radians",
        "_to_slopes": "to_slopes",
        "_sensor": "sensor",
        "_gauge": "gauge",
    }

    def __init__(
        self,
        order: NDArray | PyramidSignal,
        mirror: SampledMirror | list[SampledMirror],
        to_radians: float,
        pitch: float,
        r0: float,
        outer_scale: float | None = None,
        noise: float | None = None,
        gain: Gain = _CONTROLLER["gain"],
        leak: float = _CONTROLLER["leak"],
        delay: float = _CONTROLLER["delay"],
        iterations: Iterations = _CONTROLLER["iterations"],
        exposure: int = _CONTROLLER["exposure"],
        seen: Any = _CONTROLLER["seen"],
        **options: Any,
    ) -> None:
        mirrors = mirror if isinstance(mirror, list) else [mirror]
        self._counts = [each.count for each in mirrors] if isinstance(mirror, list) else None
        self._exposure = exposure
        self._to_slopes: LinearMap | None = None
        self._to_radians = float(to_radians)
        prior = turbulence(r0, outer_scale)
        sensor: Any
        if isinstance(order, PyramidSignal):
            sensor, self._to_slopes, _ = order
            optical = order.optical_gain(pitch / r0, max(each.count for each in mirrors))
            self._to_radians /= optical
            self._sensor = sensor.pixels
            self._gauge: NoiseGauge = PyramidGauge(
                noise, pitch / r0, sensor.modulation, gain, optical
            )
        else:
            sensor = self._sensor = ShackHartmann.from_mask(order)
            self._gauge = NoiseGauge(noise, mirrors[0].illumination, gain)
        # A pyramid's gauge includes the aliasing, and so does a noise that a gauge has measured.
        is_measured = noise is None and self._gauge.sets_the_noise
        options.setdefault("aliasing", self._to_slopes is None and not is_measured)
        self.reconstructor = Reconstructor(sensor, prior, self._gauge.map(), pitch, **options)
        self.controller = Controller(
            self.reconstructor, mirrors, gain, leak, delay, iterations, exposure=exposure, seen=seen
        )

    def step(self, slopes: Any, *, applied: Any = None) -> Any:
        """Move the mirror for one frame.

        Parameters
        ----------
        slopes
            The slopes as the simulator gives them, in its own order and unit.
        applied
            What the mirror really took of the last commands, in the form in which they came.

        Returns
        -------
        array
            The commands, in the mirror's own order and unit; a list, for a list of mirrors.
        """
        slopes = real_array("slopes", slopes)
        sensor = self._sensor
        count = self._to_slopes.matrix.shape[1] if self._to_slopes else sensor.count
        if slopes.size != count:
            raise InputError(f"the sensor has {count} slopes, not shape {slopes.shape}")
        slopes = self._to_radians * slopes.ravel()
        if self._to_slopes:
            slopes = self._to_slopes(slopes)
        commands = self.controller.step(slopes, applied=joined(applied))
        if not self._gauge.is_settled and (frame := self.controller.open_loop_slopes) is not None:
            self._gauge.watch(sensor, frame, self._exposure)
            if self._gauge.is_settled and self._gauge.sets_the_noise:
                self.controller.stream.update(noise=self._gauge.map())
        return commands if self._counts is None else split_up(commands, self._counts)

    @property
    def noise(self) -> float:
        """The noise, as it was given or as it has been measured so far."""
        return self._gauge.level

    @noise.setter
    def noise(self, level: float) -> None:
        self._gauge.level = level

    def reset(self) -> None:
        """Start again from a flat mirror."""
        self.controller.reset()

    def _saved(self) -> dict[str, Any]:
        return super()._saved() | {
            "gauge": self._gauge.saved(),
            "sensor": self._sensor.order,
            "to_slopes": self._to_slopes and plain_matrix(self._to_slopes.matrix),
        }

    def _load(self, saved: dict[str, Any]) -> None:
        super()._load(saved)
        if matrix := saved["to_slopes"]:
            self._to_slopes = LinearMap(restored_matrix(matrix))
        self._gauge = (PyramidGauge if matrix else NoiseGauge).restored(saved["gauge"])
        self._sensor = ShackHartmann(saved["sensor"])
