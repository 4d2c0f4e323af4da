"""A system of stars and layers laid out for the kernels."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.layout import Layout
from frimgpu.backends.numba.simd import aligned, aligned_zeros, lane_count
from frimgpu.backends.numba.tomography.bands import Bands
from frimgpu.backends.numba.tomography.lattices import Lattices
from frimgpu.backends.numba.tomography.layers import LayerArrays, StackedLayers, SystemTables
from frimgpu.backends.numba.tomography.means import Outlines
from frimgpu.backends.numba.tomography.rays import Strips
from frimgpu.backends.numba.tomography.stars import StarsOfFrame, StarTables
from frimgpu.backends.numba.tomography.stencils import layer_layout, layer_tables, planes_size
from frimgpu.backends.numba.work import SCALAR_ROWS, zeros_on_huge_pages
from frimgpu.common.once import once_in
from frimgpu.model.sensors.base import FrameShapes
from frimgpu.model.tomography.geometry import Geometry
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.model.tomography.weights import MODES, StackedWeights, StarWeights, stacked_maps
from frimgpu.solvers.methods import Iterative


class NumbaLayerTables:
    """This builds the `SystemTables`, and the arrays to work in.

    `points` (in the problem's unknowns) and `slots` (in the flattened `LayerArrays.x`) pair up the
    unknowns.
    """

    def __init__(self, geometry: Geometry, dtype: np.dtype) -> None:
        self.geometry = geometry
        self.dtype = dtype
        self._lanes = lane_count(dtype)
        pairs = zip(geometry.layers, geometry.footprints, strict=True)
        active = [layer.fractal.with_ancestors(seen) for layer, seen in pairs]
        self._is_wide = geometry.neighbours > 4
        self._layouts = [
            layer_layout(layer.fractal, each, self._lanes, dtype)
            if self._is_wide
            else Layout(layer.fractal.plain, each, self._lanes, dtype)
            for layer, each in zip(geometry.layers, active, strict=True)
        ]
        self._vectors = len(active), max(each.vector_size for each in self._layouts)
        self.points = np.flatnonzero(np.concatenate([each.ravel() for each in active]))
        slots = [n * self._vectors[1] + each.generators for n, each in enumerate(self._layouts)]
        self.slots = np.concatenate([each.ravel() for each in slots])[self.points]

        shapes = [star.grid.shape for star in geometry.stars] + [geometry.support.shape]
        rows, columns = np.max(shapes, axis=0).tolist()
        self._plane = columns, self._in_vectors(rows)
        self._bands = [
            Bands.of(rays, dtype, self._lanes)
            for rays in (geometry.star_rays, geometry.target_rays)
        ]
        self._outlines = Outlines.of(geometry, [each.finest for each in self._layouts], dtype)
        shapes = [line.lattice_shape for line in geometry.sightlines if line.needs_lattice]
        rows, columns = np.max([(0, 0), *shapes], axis=0).tolist()
        self._lattice_plane = columns, self._in_vectors(rows)
        self._lattices = Lattices.of(
            geometry.sightlines, self._plane[1], self._lattice_plane[1], dtype
        )
        self._columns: dict[FrameShapes, NDArray] = {}

    def system(self, method: Iterative[TomographyProblem]) -> SystemTables:
        diagonal = aligned_zeros(self._vectors, self.dtype)
        diagonal.flat[self.slots] = method.diagonal[self.points]
        none = np.zeros(0, np.int32)
        by_layer = [
            layer_tables(each) if self._is_wide else (each.fractal_tables, none)
            for each in self._layouts
        ]
        pyramids, terms = zip(*by_layer, strict=True)
        numbers = [
            (len(p.root_points), p.root_origin, p.root_size, *each.finest, each.finest.end)
            for p, each in zip(pyramids, self._layouts, strict=True)
        ]
        tables = [_stacked(parts) for parts in list(zip(*pyramids, strict=True))[:6]]
        layers = StackedLayers._make(
            [*tables, _stacked(terms), diagonal, np.array(numbers, np.int64)]
        )
        stars = self._stars(method.problem.weights)
        support = self.geometry.support.copy()
        return SystemTables(
            layers,
            stars,
            self._outlines,
            self._lattices,
            star_bands=self._bands[0],
            target_bands=self._bands[1],
            support=support,
            stride=self._plane[1],
        )

    def columns(self, shapes: FrameShapes) -> NDArray:
        """Return, as (stars, 2, plane), where a row of all stars has each slope, or -1."""

        def build() -> NDArray:
            maps = stacked_maps(self.geometry.columns(shapes)[0], self._plane[::-1], -1)
            return _planes(maps, np.dtype(np.int32))

        return once_in(self._columns, shapes, build)

    def allocate(self) -> LayerArrays:
        stars = len(self.geometry.stars)
        layers = self._vectors[0]
        plane = int(np.prod(self._plane))
        grids = (
            layers,
            max(planes_size(each) if self._is_wide else each.plane_size for each in self._layouts),
        )
        shapes = {
            **dict.fromkeys(("x", "r", "p"), self._vectors),
            **dict.fromkeys(("w", "z"), grids),
            "carry": (layers, 0 if self._is_wide else grids[1]),
            "data": (stars, 2, plane),
            "cells": (stars, 3, plane),
            "slopes": (stars, 2, plane),
            "phases": (len(self.geometry.target_beams), 1, plane),
            "lattices": (stars, 1, int(np.prod(self._lattice_plane))),
            "scalars": (layers, SCALAR_ROWS, self._lanes),
        }
        ends = np.cumsum([np.prod(shape) for shape in shapes.values()]).tolist()
        parts = np.split(zeros_on_huge_pages((ends[-1],), self.dtype), ends[:-1])
        arrays = {
            name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)
        }
        frame = StarsOfFrame(
            data=arrays.pop("data"),
            cells=arrays.pop("cells"),
            mixing=np.zeros((stars, MODES, MODES)),
            slopes=arrays.pop("slopes"),
            counts=np.zeros(stars),
        )
        return LayerArrays(**arrays, frame=frame, misfits=np.zeros((2, stars)))

    def strips(self) -> Strips:
        sides = [each.finest.side for each in self._layouts]
        longest = max(self._plane[1], self._lattice_plane[1], *sides)
        # An odd number of vectors keeps a strip's rows from meeting in the cache.
        length = self._in_vectors(longest) | self._lanes
        strip, turned = aligned_zeros((2, length, self._lanes), self.dtype)
        return Strips(strip.ravel(), turned)

    def _stars(self, weights: list[StarWeights]) -> StarTables:
        stars = StackedWeights.of(weights, self._plane[::-1])
        return StarTables(
            np.array([star.cells.shape[2] * self._plane[1] for star in weights], np.int64),
            _planes(stars.cells, self.dtype),
            _planes(stars.focus, self.dtype),
            stars.ignored,
            stars.of_mean.astype(self.dtype),
        )

    def _in_vectors(self, count: int) -> int:
        return -(-count // self._lanes) * self._lanes


def _planes(maps: NDArray, dtype: np.dtype) -> NDArray:
    """Transpose and flatten each map of (stars, count, rows, columns)."""
    return aligned(maps.swapaxes(2, 3).reshape(*maps.shape[:2], -1), dtype)


def _stacked(parts: tuple[NDArray, ...]) -> NDArray:
    longest = max(map(len, parts))
    stack = np.zeros((len(parts), longest, *parts[0].shape[1:]), parts[0].dtype)
    for row, part in zip(stack, parts, strict=True):
        row[: len(part)] = part
    return aligned(stack, stack.dtype)
