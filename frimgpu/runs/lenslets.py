"""Turns the `--lenslets` option into the positions and the size of the lenslets, in pitches."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.sensors.builders import lenslet_sensor
from frimgpu.model.sensors.linear import LinearSensor

GRIDS = ("hexagonal", "hexagonal-columns", "oblong")
HEXAGONAL_ROWS = math.sqrt(3) / 2
_REGULAR = 0.02


class LensletArray(NamedTuple):
    places: NDArray  # (2, count): x and y
    width: float = 1.0
    height: float = 1.0
    shape: str = "rectangle"

    @classmethod
    def in_rows(cls, mask: NDArray, row_pitch: float, row_shift: float) -> "LensletArray":
        """Place lenslets in rows. The odd rows, counted from 0, are shifted along x."""
        rows, columns = np.nonzero(mask)
        places = np.array([columns + row_shift * (rows % 2), rows * row_pitch])
        if abs(row_shift) == 0.5 and abs(row_pitch / HEXAGONAL_ROWS - 1) < _REGULAR:
            return cls(places, height=4 / 3 * row_pitch, shape="hexagon")
        return cls(places, height=row_pitch)

    @classmethod
    def in_columns(cls, mask: NDArray, column_pitch: float, shift: float) -> "LensletArray":
        """Place lenslets in columns. The odd columns, counted from 0, are shifted along y."""
        rows, columns = np.nonzero(mask)
        places = np.array([columns * column_pitch, rows + shift * (columns % 2)])
        return cls(places, width=column_pitch)

    @classmethod
    def listed(cls, places: NDArray) -> "LensletArray":
        """Place lenslets at listed positions in any unit.

        They are scaled so that the nearest lie one pitch apart, and sized to fill the pupil.
        """
        from scipy.spatial import Delaunay, KDTree, QhullError

        distances, nearest = KDTree(places.T).query(places.T, 2)
        if not distances[:, 1].all():
            raise InputError("the list of lenslets has a place more than once")
        places = places / np.median(distances[:, 1])
        if (span := np.ptp(places, axis=1).max()) > places.shape[1]:
            raise InputError(
                f"the {places.shape[1]} lenslets span {span:.0f} times their spacing; check their "
                "x and y, and the file's decimal sign"
            )
        try:
            triangles = places.T[Delaunay(places.T).simplices]
        except QhullError:
            raise InputError("the lenslets lie on one line; check their x and y") from None
        area = float(np.median(abs(np.linalg.det(triangles[:, 1:] - triangles[:, :1]))))
        along_x, along_y = abs(places - places[:, nearest[:, 1]]).mean(axis=1)
        return cls(places, *((1.0, area) if along_x >= along_y else (area, 1.0)))

    def sensor(self) -> LinearSensor:
        x, y = self.places
        return lenslet_sensor(x, y, 1.0, width=self.width, height=self.height, shape=self.shape)
