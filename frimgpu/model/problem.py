"""What is to be solved, whatever the method and the back end."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeGuard, TypeVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import host_array
from frimgpu.common.once import computed_once
from frimgpu.model.sensors.base import Sensor, Shape, weights_from_noise
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.operators.fractal import Fractal

SPACES = ("generator", "phase")


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(ABC):
    """Find the unknowns x that minimise χ² + |u|², for each frame of the sensors' data.

    χ² is the misfit of the data with weights W = 1 / noise², and u are the generators of the phase.
    `noise` is as the user gave it.

    `strength` is the turbulence's variance over the prior's. A stronger prior has the same solution
    as stronger weights, so it multiplies W and leaves K as it is. χ² then comes out that many times
    too high. A noise below `noise_floor` times α₀, the finest level's deviation, is raised to that.
    `aliasing` is the deviation that the prior's turbulence adds to a measurement.
    """

    noise: Any = None
    strength: float = 1.0
    noise_floor: float = 0.0
    aliasing: float = 0.0
    takes_lists = False  # whether callers give a list with an entry for each sensor

    @property
    @abstractmethod
    def sensors(self) -> tuple[Sensor, ...]: ...

    @property
    @abstractmethod
    def methods(self) -> tuple[str, ...]:
        """The names of the methods that "auto" chooses among. The first one iterates."""

    @property
    @abstractmethod
    def phase_shape(self) -> Shape:
        """The shape of one frame's result: (ny + 1, nx + 1), after any axis of directions."""

    @property
    @abstractmethod
    def unknowns_shape(self) -> Shape:
        """The shape of one frame's unknowns x."""

    @computed_once
    def matrix_shape(self) -> tuple[int, int]:
        """The reconstructor's shape: the support's corners in all directions, by all slopes."""
        corners = math.prod(self.phase_shape[:-2]) * int(self.sensors[0].support.sum())
        return corners, sum(sensor.count for sensor in self.sensors)

    @property
    @abstractmethod
    def finest_deviation(self) -> float:
        """The deviation α₀ of the phase from the mean of its nearest neighbours, in radians."""

    @property
    @abstractmethod
    def total_weight(self) -> float:
        """The sum of W's diagonal."""

    @abstractmethod
    def by_sensor(self, name: str, given: Any) -> dict[str, Any]:
        """Split a caller's slopes or weights by sensor, each under its name for error messages."""

    @abstractmethod
    def with_noise(self, noise: Any) -> Self:
        """Return the same problem with a copy of a caller's noise."""

    @abstractmethod
    def with_scaled_noise(self, factors: Sequence[float]) -> Self:
        """Return the same problem with each sensor's noise times a factor, for a closed loop."""

    @property
    @abstractmethod
    def typical_noise(self) -> NDArray:
        """Each sensor's median noise as it was given, in the unit of its measurements."""

    @property
    @abstractmethod
    def models_aliasing(self) -> bool:
        """Whether the weights allow for the aliasing, so that the noise need not stand for it."""

    @abstractmethod
    def noise_in_effect(self, factors: NDArray) -> NDArray:
        """Return each sensor's typical noise times a factor, with the aliasing and any floor."""


def median_noise(deviations: Any) -> float:
    """Return the median of the deviations that belong to a measurement."""
    deviations = np.asarray(deviations, float)
    return float(np.median(deviations[np.isfinite(deviations) & (deviations > 0)]))


SensorType = TypeVar("SensorType", bound=Sensor)


@dataclass(frozen=True, eq=False)
class SensorProblem(Problem, Generic[SensorType]):
    """One sensor, centred on the (side, side) grid of a fractal.

    The unknowns are the phase w if `space` is "phase", and else its generators u = K⁻¹ w:

        (Sᵀ W S + K⁻ᵀ K⁻¹) w = Sᵀ W d        (Kᵀ Sᵀ W S K + I) u = Kᵀ Sᵀ W d
    """

    sensor: SensorType
    fractal: Fractal
    space: str = SPACES[0]
    of_dark_parts: Any = 0.0  # the deviation that partly lit lenslets add to each measurement

    @property
    def sensors(self) -> tuple[SensorType]:
        return (self.sensor,)

    @computed_once
    def methods(self) -> tuple[str, ...]:  # type: ignore[override]
        diagonal = "balanced" if self.sensor.is_tuned_for else "row-norm"
        diagonal = "jacobi" if self.space == "phase" else diagonal
        return self.sensor.methods_for(diagonal, int(self.active.sum()))

    @property
    def phase_shape(self) -> Shape:
        return self.sensor.support.shape

    @property
    def unknowns_shape(self) -> Shape:
        return self.fractal.side, self.fractal.side

    @computed_once
    def weights(self) -> NDArray:
        """The weights W in rad⁻², shaped like the sensor's data, and zero where there are none."""
        least = self.noise_floor * self.fractal.finest_deviation * self.sensor.gain
        scale = self.strength**0.5
        aliasing = scale * np.hypot(self.aliasing, self.of_dark_parts)
        weights = weights_from_noise(self.sensor, self.noise, scale * least, aliasing)
        return weights * self.strength

    @property
    def total_weight(self) -> float:
        return float(self.weights.sum())

    @property
    def noise_variance(self) -> float:
        """The noise variance of a typical measurement, in rad² of phase."""
        return np.count_nonzero(self.weights) / self.total_weight / self.sensor.gain**2

    @property
    def finest_deviation(self) -> float:
        return self.fractal.finest_deviation

    @property
    def noise_ratio(self) -> float:
        """The ratio σ/α₀ of the noise to the phase that the finest level adds.

        A bright star's is small.
        """
        return float(self.noise_variance**0.5 / self.fractal.finest_deviation)

    def by_sensor(self, name: str, given: Any) -> dict[str, Any]:
        return {name: given}

    def with_noise(self, noise: Any) -> Self:
        return replace(self, noise=host_array("noise", noise).copy())

    def with_scaled_noise(self, factors: Sequence[float]) -> Self:
        noise = factors[0] * np.asarray(self.noise, float)
        return replace(self, noise=noise, aliasing=self._aliasing_in_a_loop)

    @property
    def _aliasing_in_a_loop(self) -> float:
        """The aliasing that remains under the self-tuning law.

        A pyramid's includes its model's error in open loop. The law drops that, and puts the
        sensor's smaller `error_in_a_loop` into the noise instead.
        """
        return self.aliasing if self.sensor.is_linear else 0.0

    @computed_once
    def typical_noise(self) -> NDArray:  # type: ignore[override]
        return np.array([median_noise(self.noise)])

    @property
    def models_aliasing(self) -> bool:
        return self.aliasing > 0

    def noise_in_effect(self, factors: NDArray) -> NDArray:
        scale = self.strength**0.5
        aliasing = scale * self._aliasing_in_a_loop
        noise = self.sensor.total_noise(factors * self.typical_noise, aliasing)
        return np.maximum(
            noise, scale * self.noise_floor * self.finest_deviation * self.sensor.gain
        )

    def without(self, dead: NDArray) -> Self:
        """Return the same problem without the measurements at these indices of the flattened W."""
        noise = np.asarray(self.noise, float)
        if noise.shape in self.sensor.frame_shapes:
            noise = noise.ravel()[self.sensor.positions(noise.shape)]
        noise = np.broadcast_to(noise, self.sensor.data_shape).copy()
        noise.flat[dead] = np.inf
        return replace(self, noise=noise)

    @property
    def origin(self) -> tuple[int, int]:
        """The [y, x] of the sensor's first corner on the grid."""
        ny, nx = self.sensor.shape
        return (self.fractal.cells - ny) // 2, (self.fractal.cells - nx) // 2

    @computed_once
    def window(self) -> tuple[slice, slice]:
        """The sensor's (ny + 1, nx + 1) corners within the grid."""
        y, x = self.origin
        ny, nx = self.sensor.shape
        return slice(y, y + ny + 1), slice(x, x + nx + 1)

    def on_grid(self, values: NDArray, fill: float = 0) -> NDArray:
        """Place maps of corners or of subapertures on the grid, each cell at its first corner."""
        y, x = self.origin
        grid = np.full((*values.shape[:-2], *self.unknowns_shape), fill, values.dtype)
        grid[..., y : y + values.shape[-2], x : x + values.shape[-1]] = values
        return grid

    @computed_once
    def active(self) -> NDArray:
        """The support and its ancestors, as boolean (side, side).

        No slope sees any other generator.
        """
        return self.fractal.with_ancestors(self.on_grid(self.sensor.support))


FriedProblem = SensorProblem[ShackHartmann]


def is_fried(problem: Problem) -> TypeGuard[FriedProblem]:
    """Tell whether it has one Shack-Hartmann sensor, as the exact solver and fused sweeps need."""
    return isinstance(problem, SensorProblem) and isinstance(problem.sensor, ShackHartmann)
