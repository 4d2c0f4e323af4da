"""A pyramid's constants as the compiled back ends hold them.

Every map is a plane of side x stride numbers, with zeros after its own. A pixel sits at its first
corner. A vector of unknowns is the plane of the corners, and then the prior's other points.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.model.matrices import inverse_fractal_matrix
from frimgpu.model.sensors.base import Shape
from frimgpu.model.sensors.pyramid import Pyramid
from frimgpu.solvers.methods import Iterative
from frimgpu.solvers.preconditioners.pyramid import Fourier, PyramidInverse


class PlaneSize(NamedTuple):
    side: int  # corners
    stride: int

    @classmethod
    def of(cls, sensor: Pyramid, lanes: int = 1) -> "PlaneSize":
        side = len(sensor.support)
        return cls(side, side + -side % lanes)

    @property
    def points(self) -> int:
        return self.side * self.stride

    def padded(self, maps: NDArray, fill: float = 0) -> NDArray:
        """Pad maps (..., y, x) into planes, and join those end to end."""
        planes = np.full((*maps.shape[:-2], self.side, self.stride), fill, maps.dtype)
        planes[..., : maps.shape[-2], : maps.shape[-1]] = maps
        return planes.ravel()


def inverse_of(method: Iterative) -> PyramidInverse:
    assert isinstance(method.preconditioner, Fourier)
    return method.preconditioner.parts


def columns_of(sensor: Pyramid, size: PlaneSize, frame_shape: Shape) -> NDArray:
    """Return each slope's index in a frame, or -1, for each place of two planes."""
    return size.padded(sensor.positions(frame_shape), -1).astype(np.int32)


def rim_between_planes(sensor: Pyramid, size: PlaneSize) -> Any:
    """Return E as a sparse array, from a plane of corners to two planes of pixels."""
    places = np.arange(2 * size.points).reshape(2, size.side, size.stride)
    pixels = places[:, : size.side - 1, : size.side - 1].ravel()
    corners = places[0, :, : size.side].ravel()
    rim = sensor.rim.tocoo()
    entries = rim.data, (pixels[rim.row], corners[rim.col])
    return sparse.csr_array(entries, (2 * size.points, size.points))


class UnknownsOrder:
    """Converts between the fractal's grid and a vector of `length` unknowns."""

    def __init__(self, method: Iterative, size: PlaneSize, lanes: int = 1) -> None:
        problem = self._problem = method.problem
        self._size = size
        self.points = np.flatnonzero(problem.active)
        in_plane = np.arange(size.points).reshape(size.side, -1)[:, : size.side]
        self.places = problem.on_grid(in_plane, -1).ravel()[self.points]
        is_outside = self.places < 0
        self.places[is_outside] = size.points + np.arange(is_outside.sum())
        # The mean of four corners reads a row and a point past the plane.
        length = size.points + max(int(is_outside.sum()), size.stride + lanes + 1)
        self.length = length + -length % lanes

    def vectors(self, grids: NDArray) -> NDArray:
        """Turn grids (count, side, side) or (count, side²) into vectors of unknowns."""
        vectors = np.zeros((len(grids), self.length))
        vectors[:, self.places] = grids.reshape(len(grids), -1)[:, self.points]
        return vectors

    def grid(self, vector: NDArray) -> NDArray:
        grid = np.zeros(self._problem.unknowns_shape)
        grid.flat[self.points] = vector[self.places]
        return grid

    def whitening(self) -> Any:
        """Return K⁻¹, from a vector of unknowns to the generators, which have the same places."""
        own = inverse_fractal_matrix(self._problem.fractal)[self.points][:, self.points].tocoo()
        entries = own.data, (self.places[own.row], self.places[own.col])
        return sparse.csr_array(entries, (self.length, self.length))

    def tuned_planes(self, method: Iterative) -> dict[str, NDArray]:
        """Return the planes that depend on the weights, except the preconditioner's filter."""
        parts = inverse_of(method)
        maps = {"weights": method.problem.weights, "support": method.problem.sensor.support * 1.0}
        vectors = {"diagonal": parts.diagonal[None], "petals": parts.petals, "coarse": parts.coarse}
        planes = {name: self._size.padded(each) for name, each in maps.items()}
        return planes | {name: self.vectors(each).ravel() for name, each in vectors.items()}
