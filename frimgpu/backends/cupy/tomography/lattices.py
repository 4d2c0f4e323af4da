"""The tables of kernels/tomography/lattices.cu, for the stars whose rays end on a lattice."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy.launch import Kernels, Struct, upload
from frimgpu.backends.cupy.tomography.rays import NARROW, rays_struct
from frimgpu.model.tomography.geometry import Geometry


class LatticeTables:
    """The tables of `count` lattices, each padded to `shape`.

    All stars' slopes are padded to `plane`.
    """

    def __init__(self, kernels: Kernels, geometry: Geometry, plane: tuple[int, ...]) -> None:
        stars = [n for n, line in enumerate(geometry.sightlines) if line.needs_lattice]
        shapes = [geometry.sightlines[n].lattice_shape for n in stars]
        self.count = len(stars)
        self.shape = tuple(np.max([(NARROW, NARROW), *shapes], axis=0).tolist())
        self.points = self.count * self.shape[0] * self.shape[1]

        rays = [geometry.star_rays[n] for n in stars]
        widest = max(layer.grid.side for layer in geometry.layers)
        self.from_layers = rays_struct(kernels, rays, max(self.shape), backward=False)
        self.to_layers = rays_struct(kernels, rays, widest, backward=True)

        # A cell stands for its x slope, in a frame's (stars, 2, *plane).
        all_slopes = len(geometry.stars), 2, *plane
        by_star = []
        for number, star in enumerate(stars):
            (row, column), (y, x), weights = geometry.sightlines[star].entries()
            its_cells = np.ravel_multi_index((star, 0, row, column), all_slopes)
            its_points = np.ravel_multi_index((number, y, x), (self.count, *self.shape))
            by_star.append((its_cells, its_points, weights.T))
        cells, points, weights = map(np.concatenate, zip(*by_star, strict=True))
        self.by_cell = _sparse_rows(kernels, np.unique(cells), cells, points, weights)
        self.by_point = _sparse_rows(kernels, np.arange(self.points), points, cells, weights)


def _sparse_rows(
    kernels: Kernels, targets: NDArray, rows: NDArray, columns: NDArray, weights: NDArray
) -> Struct:
    order = np.argsort(rows, kind="stable")
    return kernels.struct(
        "SparseRows",
        targets=upload(targets, np.int32),
        starts=upload(np.r_[rows[order].searchsorted(targets), len(rows)], np.int32),
        sources=upload(columns[order], np.int32),
        weights=upload(weights[order], kernels.dtype),
        count=len(targets),
    )
