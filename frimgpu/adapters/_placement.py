"""Where a simulator's sensor lies on its image of the pupil."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.operators.sampling import bilinear


class Placement(NamedTuple):
    """A placement turns, shifts and scales a sensor that would otherwise just span the pupil."""

    rotation: float = 0.0  # degrees, from x toward y
    offset: tuple[float, float] = (0.0, 0.0)  # x and y of its centre, in pixels
    size: float = 1.0  # its width over the image's

    def pixels(self, side: int, centre: float) -> list[NDArray]:
        """Return y and x of the sensor's own side x side pixels, in an image of the pupil.

        The axis is `centre` pixels from that image's corner.
        """
        y, x = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
        at = (x + 1j * y) * self.size * np.exp(1j * np.radians(self.rotation))
        at += complex(*self.offset) + (centre - 0.5) * (1 + 1j)
        return [at.imag, at.real]

    def view_of(self, image: NDArray, side: int, centre: float) -> NDArray:
        """Resample an image of the pupil as the sensor sees it."""
        seen = bilinear(image.shape, *self.pixels(side, centre)) @ image.ravel().astype(float)
        return seen.reshape(side, side)
