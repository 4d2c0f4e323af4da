"""The problem of tomography."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import host_array
from frimgpu.common.errors import InputError
from frimgpu.common.once import computed_once
from frimgpu.model.problem import Problem, median_noise
from frimgpu.model.sensors.base import MATRIX, Shape
from frimgpu.model.sensors.partly_lit import EXTRA_FOR_LAYERS, dark_shares
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.model.tomography.geometry import Geometry
from frimgpu.model.tomography.lenslets import is_fine
from frimgpu.model.tomography.parts import TiltStar, finest_star
from frimgpu.model.tomography.weights import StarWeights


@dataclass(frozen=True, eq=False)
class TomographyProblem(Problem):
    """Several stars that look through several layers. The unknowns are all layers' generators:

        (Kᵀ Pᵀ Sᵀ W S P K + I) u = Kᵀ Pᵀ Sᵀ W d

    K has a block for each layer, and P follows the stars' rays. `noise` has an entry for each
    star, in which None stands for the star's own. `least_noises` has a floor for each star's.
    """

    geometry: Geometry
    least_noises: tuple[float, ...] = ()
    takes_lists = True
    methods = ("row-norm", MATRIX)

    @computed_once
    def sensors(self) -> tuple[ShackHartmann, ...]:  # type: ignore[override]
        return tuple(star.sensor for star in self.geometry.stars)

    @property
    def phase_shape(self) -> Shape:
        return self.geometry.phase_shape

    @property
    def unknowns_shape(self) -> Shape:
        return (int(self.geometry.starts[-1]),)

    @computed_once
    def weights(self) -> list[StarWeights]:
        """The weights W of each star."""
        weights = []
        for n, star in enumerate(self.geometry.stars):
            try:
                weights.append(
                    StarWeights.of(
                        star, self._noise(n), self._least(n), self.strength, self._extra(n)
                    )
                )
            except InputError as error:
                raise InputError(f"star {n}: {error}") from None
        return weights

    @property
    def finest_deviation(self) -> float:
        return self.geometry.finest_deviation

    @property
    def total_weight(self) -> float:
        pairs = zip(self.geometry.stars, self.weights, strict=True)
        return float(sum(weights.cells[::2].sum() * star.gain**2 for star, weights in pairs))

    @property
    def noise_ratio(self) -> float:
        """The ratio σ/α₀, as for one sensor, with the σ of the slopes' mean weight."""
        _, slopes = self.matrix_shape
        return (slopes / self.total_weight) ** 0.5 / self.finest_deviation

    def by_sensor(self, name: str, given: Any) -> dict[str, Any]:
        count = len(self.geometry.stars)
        if not isinstance(given, list | tuple) or len(given) != count:
            found = len(given) if isinstance(given, list | tuple) else f"a {type(given).__name__}"
            raise InputError(
                f"{name} must be a list with an array for each of the {count} stars, not {found}"
            )
        return {f"{name} of star {n}": each for n, each in enumerate(given)}

    def with_noise(self, noise: Any) -> Self:
        copies = [
            None if each is None else host_array(name, each).copy()
            for name, each in self.by_sensor("noise", noise).items()
        ]
        return replace(self, noise=copies)

    def with_scaled_noise(self, factors: Sequence[float]) -> Self:
        """Scale the guide stars' noise. A tilt star's stays as it is."""
        noise = []
        for n, (star, factor) in enumerate(zip(self.geometry.stars, factors, strict=True)):
            power = 0 if isinstance(star, TiltStar) else 2 if self._noise(n).ndim == 4 else 1
            noise.append(factor**power * self._noise(n))
        return replace(self, noise=noise)

    @computed_once
    def typical_noise(self) -> NDArray:  # type: ignore[override]
        noises = map(self._noise, range(len(self.sensors)))
        deviations = [np.sqrt(abs(n.diagonal(0, 2, 3))) if n.ndim == 4 else n for n in noises]
        return np.array(list(map(median_noise, deviations)))

    @property
    def models_aliasing(self) -> bool:
        return bool(self.least_noises)

    def noise_in_effect(self, factors: NDArray) -> NDArray:
        return np.maximum(factors * self.typical_noise, list(map(self._least, range(len(factors)))))

    def _noise(self, star: int) -> NDArray:
        given = None if self.noise is None else self.noise[star]
        return np.asarray(self.geometry.stars[star].noise if given is None else given, float)

    def _extra(self, number: int) -> Any:
        """Return the deviation that a fine star's partly lit lenslets add, as a map."""
        stars = self.geometry.stars
        star = stars[number]
        if star.illumination is None or not is_fine(star, finest_star(stars)):
            return 0.0
        deviation = EXTRA_FOR_LAYERS * self.geometry.finest_deviation * self.strength**0.5
        return deviation * star.gain * dark_shares(star.illumination, star.grid.mask)

    def _least(self, star: int) -> float:
        floor = self.noise_floor * self.geometry.finest_deviation
        least = max((floor, *self.least_noises[star : star + 1]))
        return least * self.strength**0.5 * self.geometry.stars[star].gain
