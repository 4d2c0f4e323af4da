"""Where a sensor's lenslets lie in the pupil, and which parts of them are lit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.sensors.partly_lit import lit_patches
from frimgpu.model.tomography.parts import GuideStar, TiltStar, finest_star
from frimgpu.operators.rebinning import rebinned

COARSE = 3  # times the finest pitch; the finest mask says little of a smaller lenslet
_SAMPLES_A_CELL = 6  # of the finest mask, when it is laid over a coarse sensor
_DARK = 1e-9


class Lenslets(NamedTuple):
    """A star's sensor in its system. `illumination` spans its grid, or is None for even light."""

    star: GuideStar
    illumination: NDArray | None

    @property
    def is_separable(self) -> bool:
        """Whether its slopes are differences across whole, upright squares."""
        return self.illumination is None and self.star.rotation % 360 == 0

    def light(self, steps: int) -> NDArray:
        """Return the light on each patch that the cells are cut into, (ny · steps, nx · steps).

        It is zero outside the mask. A valid lenslet that seems dark counts as evenly lit.
        """
        mask = self.star.grid.mask
        patch = np.ones((steps, steps))
        whole = np.kron(mask, patch)
        if self.illumination is None:
            return whole
        is_dark = rebinned(self.illumination, mask.shape) < _DARK
        return whole * (lit_patches(self.illumination, mask.shape, steps) + np.kron(is_dark, patch))

    def corners(self, steps: int) -> list[NDArray]:
        """Return the y and x in the pupil of those patches' corners, in metres."""
        return _in_pupil(
            self.star, *(np.arange(n * steps + 1) / steps for n in self.star.grid.shape)
        )


def lenslets_of(stars: Sequence[GuideStar]) -> list[Lenslets]:
    finest = finest_star(stars)
    return [Lenslets(star, _illumination(star, finest)) for star in stars]


def is_fine(star: GuideStar, finest: GuideStar) -> bool:
    """Tell whether a star has lenslets that are about as small as the finest star's."""
    return not isinstance(star, TiltStar) and _pitch_ratio(star, finest) < COARSE


def _pitch_ratio(star: GuideStar, finest: GuideStar) -> float:
    return round(star.pitch / finest.pitch, 6)


def _illumination(star: GuideStar, finest: GuideStar) -> NDArray | None:
    if star.illumination is not None or _pitch_ratio(star, finest) < COARSE:
        return star.illumination
    steps = math.ceil(_SAMPLES_A_CELL * _pitch_ratio(star, finest))
    y, x = _in_pupil(star, *((np.arange(n * steps) + 0.5) / steps for n in star.grid.shape))
    is_lit = _is_valid_at(finest, y, x)
    is_partial = rebinned(is_lit, star.grid.shape)[star.grid.mask].min() < 1 - _DARK
    return is_lit.astype(float) if is_partial else None


def _in_pupil(star: GuideStar, rows: NDArray, columns: NDArray) -> list[NDArray]:
    """Convert a lattice, in cells from the sensor's first corner, to y and x in metres."""
    ny, nx = star.grid.shape
    along_axes = np.stack(np.meshgrid(columns - nx / 2, rows - ny / 2), axis=-1) * star.pitch
    points = along_axes @ star.axes + star.offset
    return [points[..., 1], points[..., 0]]


def _is_valid_at(star: GuideStar, y: NDArray, x: NDArray) -> NDArray:
    """Tell whether each point of the pupil lies in a valid subaperture."""
    ny, nx = star.grid.shape
    along_axes = (np.stack([x, y], axis=-1) - star.offset) @ star.axes.T / star.pitch
    rows = np.floor(along_axes[..., 1] + ny / 2).clip(-1, ny).astype(int)
    columns = np.floor(along_axes[..., 0] + nx / 2).clip(-1, nx).astype(int)
    return np.pad(star.grid.mask, 1)[rows + 1, columns + 1]
