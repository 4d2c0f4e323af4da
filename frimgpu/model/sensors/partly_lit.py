"""Works out which part of each lenslet is lit.

A partly lit lenslet gives the mean gradient over its lit part, and aliases more than a whole one.
Tomography's layers are fine enough to model the first, and both add a deviation to its noise.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import host_array
from frimgpu.common.errors import InputError
from frimgpu.operators.rebinning import rebinned

PATCHES = 4  # across a lenslet
# The added deviation of a lenslet that is all dark, over the aliasing and over α₀.
# Both are fitted to four simulators.
EXTRA_FOR_ONE_SENSOR, EXTRA_FOR_LAYERS = 2.5, 1.0
_POINTS = 4 * PATCHES
_FULL = 0.98


def lit_patches(illumination: NDArray, cells: tuple[int, int], steps: int) -> NDArray:
    """Return the light on `steps` x `steps` patches of each cell, from an image of any size.

    An image with one value for each cell does not show where a partly lit one has its light. That
    is then taken to lie behind a straight edge, on the side of the brighter neighbours.
    """
    shape = cells[0] * steps, cells[1] * steps
    if illumination.shape != cells:
        return rebinned(illumination, shape)
    shares = illumination / np.median(illumination[illumination > 0])
    padded = np.pad(shares, 1)
    rows, columns = (
        padded[:-2] + 2 * padded[1:-1] + padded[2:],
        padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:],
    )
    towards = rows[:, 2:] - rows[:, :-2] + 1j * (columns[2:] - columns[:-2])
    # An edge makes the neighbours differ by about 4. A spider or a dim patch leaves them alike.
    has_edge = (shares > 0) & (shares < _FULL) & (abs(towards) > 1.5)
    points = math.ceil(_POINTS / steps) * steps
    along = np.arange(points) - (points - 1) / 2
    depths = (towards[has_edge, None].conj() * (along + 1j * along[:, None]).ravel()).real
    ranks = (-depths).argsort(axis=1).argsort(axis=1)
    lit = (shares[has_edge, None] * points**2 - ranks).clip(0, 1)
    light = np.empty((*cells, steps, steps))
    light[...] = shares[..., None, None]
    light[has_edge] = lit.reshape(-1, steps, points // steps, steps, points // steps).mean(
        axis=(2, 4)
    )
    return light.swapaxes(1, 2).reshape(shape)


def checked_light(image: Any, cells: tuple[int, int]) -> NDArray:
    """Check a user's image of the light on a grid of lenslets, and scale it to a peak of one."""
    light = host_array("illumination", image).astype(float)
    if light.ndim != 2 or not (light.size and light.min() >= 0 and 0 < light.max() < math.inf):
        raise InputError("illumination must be a finite 2-D image, not negative and not all dark")
    if not math.isclose(light.shape[0] * cells[1], light.shape[1] * cells[0], rel_tol=0.05):
        raise InputError(
            f"illumination of shape {light.shape} cannot have the edges of {cells[0]} x "
            f"{cells[1]} subapertures; crop or pad it to the sensor's grid"
        )
    return light / light.max()


def dark_shares(illumination: NDArray, mask: NDArray) -> NDArray:
    """Return the share of each lenslet that is dark, beside a typical valid one."""
    light = rebinned(illumination, mask.shape)
    return (1 - light / max(np.median(light[mask]), 1e-9)).clip(0, 1) * mask
