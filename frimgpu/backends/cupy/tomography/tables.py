"""A system of stars and layers on the device, shared by all frames."""

from typing import Any

import cupy
import numpy as np

from frimgpu.backends.cupy.launch import upload
from frimgpu.backends.cupy.tables import DeviceTables
from frimgpu.backends.cupy.tomography.lattices import LatticeTables
from frimgpu.backends.cupy.tomography.rays import (
    NARROW,
    direct_rays,
    outline_tables,
    rays_struct,
)
from frimgpu.backends.cupy.tomography.stencils import LayerStencils
from frimgpu.common.arrays import Array
from frimgpu.common.once import once_in
from frimgpu.model.sensors.base import FrameShapes
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.model.tomography.weights import StackedWeights, stacked_maps
from frimgpu.solvers.methods import Iterative

_GRIDS_A_FRAME = 7
_PLANES_A_STAR = 7


class LayerTables(DeviceTables):
    """Each layer's K and diagonal, the rays in both directions, and the stars' weights.

    Every star's subapertures are padded to one `plane`.
    """

    def __init__(self, method: Iterative[TomographyProblem], dtype: np.dtype) -> None:
        super().__init__(dtype)
        geometry = method.problem.geometry
        self.geometry = geometry
        self.sensors = tuple(star.sensor for star in geometry.stars)
        self.phase_shape = geometry.phase_shape
        self.points = int(geometry.starts[-1])
        shapes = [(NARROW, NARROW), *(star.grid.shape for star in geometry.stars)]
        self.plane = tuple(np.max(shapes, axis=0).tolist())
        planes = _PLANES_A_STAR * len(self.sensors) * int(np.prod(self.plane))
        numbers = _GRIDS_A_FRAME * self.points + planes + 2 * int(np.prod(self.phase_shape))
        self.lattices = None
        if any(line.needs_lattice for line in geometry.sightlines):
            self.lattices = LatticeTables(self.kernels, geometry, self.plane)
            numbers += self.lattices.points
        self.frame_bytes = numbers * dtype.itemsize

        fractals = [layer.fractal for layer in geometry.layers]
        self.stencils = LayerStencils(self.kernels, geometry)
        self.slots = self.stencils.slots
        self.diagonals = [cupy.empty(fractal.side**2, dtype) for fractal in fractals]
        widest = max(fractal.side for fractal in fractals)
        star_rays = direct_rays(geometry)
        outlines, self.tilt_transpose = outline_tables(self.kernels, geometry, widest)
        self.to_stars = rays_struct(self.kernels, star_rays, max(self.plane), backward=False)
        self.from_stars = rays_struct(self.kernels, star_rays, widest, backward=True)
        self.to_targets = rays_struct(
            self.kernels, geometry.target_rays, max(self.phase_shape[1:]), backward=False
        )
        self.support = upload(geometry.support, np.uint8)
        stars = StackedWeights.of(method.problem.weights, self.plane)
        self.stars = outlines | {
            "weights": cupy.empty(stars.cells.shape, dtype),
            "focus": upload(stars.focus, dtype),
            "of_mean": cupy.empty(stars.of_mean.shape, dtype),
            "ignored": upload(stars.ignored, np.int32),
        }
        self.retune(method)
        self._columns: dict[FrameShapes, Array] = {}

    def places(self, frame_shapes: FrameShapes, frames: int) -> dict[str, Any]:
        def build() -> Array:
            columns, stretches = self.geometry.columns(frame_shapes)
            heads = [(each.start, each.stop - each.start) for each in stretches]
            own = [(c[:1] - s.start).clip(-1) for c, s in zip(columns, stretches, strict=True)]
            planes = stacked_maps(own, self.plane, -1).reshape(len(own), -1)
            table = upload(np.c_[heads, planes], np.int32)
            cupy.cuda.get_current_stream().synchronize()  # later calls may be on other streams
            return table

        return {"columns": once_in(self._columns, frame_shapes, build), "half": frames}

    def retune(self, method: Iterative[TomographyProblem]) -> None:
        dtype = self.kernels.dtype
        stars = StackedWeights.of(method.problem.weights, self.plane)
        values = self.geometry.split(method.diagonal)
        for diagonal, grid in zip(self.diagonals, values, strict=True):
            diagonal.set(grid.ravel().astype(dtype))
        self.stars["weights"].set(stars.cells.astype(dtype))
        self.stars["of_mean"].set(stars.of_mean.astype(dtype))
