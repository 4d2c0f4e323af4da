"""Defines how much each star's slopes count.

With e its misfits, Z its modes and W a 2 x 2 weight for each subaperture, a star's weighted
misfit is

    local · W e + W Z G Zᵀ W e.

A guide star has local = 1, and G = -(Zᵀ W Z)⁺ over the modes that it ignores, which takes them out.
A tilt star has local = 0, W = 1 / subapertures, and for G the inverse of its noise covariance.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.sensors.base import weights_from_noise
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.model.tomography.parts import GuideStar, TiltStar

MODES = 3  # tip, tilt and focus
LEAST_PIVOT = 1e-5  # the share of a mode that must be its own, for it to be told from the others


class StarWeights(NamedTuple):
    """One star's weights for a frame that has all its slopes."""

    cells: NDArray  # (3, ny, nx): the xx, xy and yy of W in rad⁻²; zero outside the mask
    ignored: NDArray  # boolean (MODES,)
    of_mean: NDArray | None  # a tilt star's xx, xy and yy

    @classmethod
    def of(
        cls, star: GuideStar, noise: Any, least: float, strength: float, extra: Any = 0.0
    ) -> "StarWeights":
        """Compute a star's weights, times `strength`.

        A deviation below `least` counts as `least`. A map of `extra` deviations is then added.
        """
        ignored = np.array([word in star.ignore for word in ("tilt", "tilt", "focus")])
        if not isinstance(star, TiltStar):
            xx, xy, yy = cells = _inverse_covariance(star.grid, noise, least)
            if np.any(extra):  # (W⁻¹ + extra² I)⁻¹, which also holds where W is zero
                added = extra**2 * (xx * yy - xy**2)
                cells = np.stack([xx + added, xy, yy + added]) / (1 + extra**2 * (xx + yy + added))
            return cls(strength * cells, ignored, None)
        noise = np.asarray(noise, float)
        mask = star.grid.mask
        if noise.shape not in ((), (2,), (2, 2)):
            raise InputError(f"a tilt star's noise is one number, two or (2, 2), not {noise.shape}")
        noise = noise[None, None] if noise.ndim == 2 else noise
        of_mean = _inverse_covariance(star.sensor, noise, least / mask.sum() ** 0.5).ravel()
        return cls(np.multiply.outer([1, 0, 1], mask / mask.sum()), ignored, strength * of_mean)

    def coordinates(self) -> tuple[NDArray, NDArray]:
        """Return the subapertures' x and y over the sensor's radius: the slopes of focus."""
        shape = self.cells.shape[1:]
        y, x = ((np.arange(n) - (n - 1) / 2) * 2 / max(shape) for n in shape)
        return x, y

    def modes(self) -> NDArray:
        """Return the modes Z, as (MODES, 2, ny, nx)."""
        x, y = np.meshgrid(*self.coordinates())
        return np.array([[1 + 0 * x, 0 * x], [0 * x, 1 + 0 * x], [x, y]])


def scaled_weights(weights: NDArray, factors: NDArray) -> NDArray:
    """Scale the weights xx, xy and yy on axis 1 by the x and y `factors` on axis 1.

    Where one slope of a pair has no weight, the other has that of its own variance.
    """
    xx, xy, yy = np.moveaxis(weights, 1, 0)
    x, y = np.moveaxis(factors, 1, 0)
    shared = xy**2 / np.where(xx * yy > 0, xx * yy, 1)
    alone_x, alone_y = (1 - shared * (other == 0) for other in (y, x))
    return np.stack([x * xx * alone_x, np.sqrt(x * y) * xy, y * yy * alone_y], axis=1)


def _inverse_covariance(sensor: ShackHartmann, noise: Any, least: float) -> NDArray:
    if np.shape(noise) != (*sensor.shape, 2, 2):
        xx, yy = weights_from_noise(sensor, noise, least)
        return np.stack([xx, 0 * xx, yy])
    covariance = np.asarray(noise, float)[sensor.mask]
    is_sound = np.isfinite(covariance).all() and np.allclose(
        covariance, covariance.swapaxes(1, 2), atol=0
    )
    if not (is_sound and np.linalg.eigvalsh(covariance).min() > 0):
        raise InputError(
            "each 2 x 2 noise covariance must be finite, symmetric and positive definite"
        )
    variances, axes = np.linalg.eigh(covariance)
    inverse = axes / np.maximum(variances, least**2)[:, None] @ axes.swapaxes(1, 2)
    weights = np.zeros((3, *sensor.shape))
    weights[:, sensor.mask] = inverse[:, [0, 0, 1], [0, 1, 1]].T
    return weights


class StackedWeights(NamedTuple):
    """All stars' weights as the compiled back ends hold them. Each array starts with the star."""

    cells: NDArray  # (3, rows, columns)
    focus: NDArray  # (2, rows, columns): that mode's x and y slopes
    ignored: NDArray  # boolean (MODES,)
    of_mean: NDArray  # (3,); zeros unless it is a tilt star

    @classmethod
    def of(cls, stars: list[StarWeights], shape: tuple[int, ...]) -> "StackedWeights":
        return cls(
            stacked_maps([star.cells for star in stars], shape),
            stacked_maps([star.modes()[2] for star in stars], shape),
            np.array([star.ignored for star in stars]),
            np.array([np.zeros(3) if star.of_mean is None else star.of_mean for star in stars]),
        )


def stacked_maps(by_star: list[NDArray], shape: tuple[int, ...], fill: float = 0) -> NDArray:
    """Stack each star's (count, ny, nx) into (stars, count, *shape), padded with `fill`."""
    stack = np.full((len(by_star), len(by_star[0]), *shape), fill, by_star[0].dtype)
    for target, maps in zip(stack, by_star, strict=True):
        target[:, : maps.shape[1], : maps.shape[2]] = maps
    return stack
