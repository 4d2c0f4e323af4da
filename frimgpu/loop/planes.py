"""Centred grids of corners along the line of sight: the phase's, each mirror's, and the fit's."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.common.errors import InputError
from frimgpu.loop import sampling
from frimgpu.loop.mirror import Mirror


class ConjugatePlane(NamedTuple):
    """The corners in `support`, `pitch` metres apart, at `height` metres along the axis."""

    support: NDArray
    pitch: float
    height: float

    @classmethod
    def of(cls, mirror: Mirror, default_pitch: float) -> "ConjugatePlane":
        return cls(mirror.sensor.support, mirror.pitch or default_pitch, mirror.height)

    def is_same_grid(self, other: "ConjugatePlane") -> bool:
        return bool(np.isclose(self.pitch, other.pitch, atol=0)) and np.array_equal(
            self.support, other.support
        )

    def is_finer_than(self, other: "ConjugatePlane") -> bool:
        return self.pitch < other.pitch * (1 - 1e-6)

    def corners(self) -> list[NDArray]:
        """Return the y and x of the support's corners, in metres from the axis."""
        pairs = zip(np.nonzero(self.support), self.support.shape, strict=True)
        return [(index - (side - 1) / 2) * self.pitch for index, side in pairs]

    def in_cells(self, points: list[NDArray]) -> list[NDArray]:
        """Convert y and x from metres off the axis to cells from the first corner."""
        pairs = zip(points, self.support.shape, strict=True)
        return [at / self.pitch + (side - 1) / 2 for at, side in pairs]

    def values_at(self, points: list[NDArray]) -> sparse.csr_array:
        """Return the matrix from all its corners to those points, given as y and x in metres."""
        return sampling.extrapolated(self.support, *self.in_cells(points))

    def scattering(self) -> sparse.csr_array:
        """Return the matrix from the support's corners to all corners."""
        return sparse.eye_array(self.support.size, format="csr")[:, np.flatnonzero(self.support)]

    def too_small_for(self, name: str) -> InputError:
        return InputError(
            f"{name} looks past the edge of the mirror at {self.height:g} m; make it larger, as "
            "with the mask from tomograph.metapupil(height, pitch), or one that is all True"
        )

    def require_below(self, distance: float, name: str) -> None:
        if self.height >= distance:
            raise InputError(f"a mirror at {self.height:g} m is above {name}; heights are metres")
