"""A simulator's pyramid as a `Pyramid`, and its signal as that one's slopes."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.adapters._placement import Placement
from frimgpu.common.errors import DataWarning, InputError
from frimgpu.model.sensors.pyramid import Pyramid, diameter_of
from frimgpu.operators.linear_map import LinearMap
from frimgpu.operators.rebinning import rebinned

# Of the four images, by whether each is in the later rows and the later columns.
_SIGNS = np.array([[[1, -1], [1, -1]], [[1, 1], [-1, -1]]])
_FITTING = 0.25  # rad², for actuators that are r0 apart
_HALO = 1.3  # its typical radius, over that of the corrected field
_LEAST_GAIN = 0.5  # a loop bears twice the gain that it was made for, and no more
_LEAST_COVER = 0.8  # of the pupil's light, that the valid pixels must have


class PyramidSignal(NamedTuple):
    sensor: Pyramid
    to_slopes: LinearMap  # from the simulator's flattened signal to packed slopes
    gain: float | None = None  # if the user gave it

    def optical_gain(self, strength: float, commands: int) -> float:
        """Estimate the optical gain in a closed loop. `strength` is a pixel's width over r0.

        The turbulence that the mirror cannot fit throws light into a halo, which acts as a wider
        modulation.
        """
        sensor = self.sensor
        pitch = math.sqrt(sensor.illumination.sum() / commands)  # of the actuators, in pixels
        strehl = math.exp(-_FITTING * (pitch * strength) ** (5 / 3))
        halo = _HALO * len(sensor.mask) / (2 * pitch)
        return self.gain or max(
            _LEAST_GAIN, strehl + (1 - strehl) * min(1, sensor.modulation / halo)
        )


def from_slopes(order: NDArray, sign: Any = 1) -> Any:
    """Return the matrix from a signal of all x and then all y slopes to maps (2, n, n)."""
    valid = int(order.max()) + 1
    places = np.where(order >= 0, [order, order + valid], -1)
    return _picking(places, sign, 2 * valid)


def from_images(places: NDArray, count: int) -> tuple[Any, Any]:
    """Return matrices from a signal of `count` pixels to the slopes and to the images' sum.

    `places` is (2, 2, n, n): where the signal has each pixel of the four images, or -1. A pixel
    that some image lacks is left out.
    """
    places = np.where((places >= 0).all(axis=(0, 1)), places, -1)
    differences = [
        _picking(np.array(2 * [places[at]]), _SIGNS[:, *at, None, None], count)
        for at in np.ndindex(2, 2)
    ]
    return sum(differences), sum(_picking(places[at], 1, count) for at in np.ndindex(2, 2))


def pyramid_signal(
    to_grid: Any, modulation: float, pupil: NDArray, placement: Placement, name: str
) -> PyramidSignal:
    """Describe a simulator's pyramid.

    `to_grid` makes slopes (2, n, n) from the signal, over the mean of its valid pixels.
    `modulation` is in λ/D, where D is the width of the image `pupil`.
    """
    size = round((to_grid.shape[0] / 2) ** 0.5)
    valid = (np.diff(sparse.csr_array(to_grid).indptr) > 0).reshape(2, size, size).all(axis=0)
    seen = placement.view_of(pupil / pupil.max(), len(pupil), len(pupil) / 2)
    light = rebinned(seen, valid.shape).clip(0, 1)
    if light[valid].sum() < _LEAST_COVER * light.sum():
        raise InputError(
            f"the valid pixels of {name} get only {light[valid].sum() / light.sum():.0%} of the "
            "pupil's light; check where its pupil images lie"
        )
    # Some valid pixels have only diffracted light, and no mirror is seen there.
    owners = np.floor((np.arange(len(seen)) + 0.5) * size / len(seen)) == np.arange(size)[:, None]
    mask = valid & (owners @ (seen >= seen.max() / 2) @ owners.T)
    on_grid = modulation * placement.size  # in λ over the width of the grid
    sensor = Pyramid(mask, on_grid * diameter_of(light) / size, light)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        scale = Pyramid(valid, sensor.modulation, light).mean_intensity / sensor.mean_intensity
    rows = np.flatnonzero(sensor.measured)
    return PyramidSignal(sensor, LinearMap(scale * sparse.csr_array(to_grid)[rows]))


def _picking(places: NDArray, factors: Any, count: int) -> Any:
    rows = np.flatnonzero(places >= 0)
    values = np.broadcast_to(factors, places.shape).ravel()[rows].astype(float)
    return sparse.csr_array((values, (rows, places.ravel()[rows])), (places.size, count))
