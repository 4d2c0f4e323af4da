"""Tomography on the device. Each launch covers all layers or stars of all frames."""

import itertools
import math

import cupy
import numpy as np

from frimgpu.backends.cupy.launch import Struct, upload
from frimgpu.backends.cupy.level_path import PARTIAL_ROWS, tiles_for
from frimgpu.backends.cupy.sources import CELL_LANES, PLANE_THREADS, THREADS
from frimgpu.backends.cupy.stepwise import StepwiseWorkspace
from frimgpu.backends.cupy.tomography.tables import LayerTables
from frimgpu.backends.cupy.workspace import Workspace
from frimgpu.common.arrays import Array
from frimgpu.model.tomography.weights import MODES
from frimgpu.solvers.methods import Iterative

_WARP = 32


class LayerPath(StepwiseWorkspace):
    """The buffers and launches of tomography.

    An iteration is `expand` (K), `sense` (the rays and S), the stars' weights, `project_back`
    (their transposes) and `contract` (Kᵀ). Vectors hold all frames of one layer, then the next's:
    `by_layer` parts them.
    """

    def __init__(self, tables: LayerTables, frames: int) -> None:
        super().__init__(tables, frames)
        dtype = self.kernels.dtype
        self._count = len(tables.sensors)
        points = frames * tables.points
        self.x = cupy.empty(points, dtype)
        self.z = cupy.empty(points, dtype)
        self.w = cupy.empty(points, dtype)
        self.gradient = cupy.empty(points, dtype)
        p = cupy.empty(2 * points, dtype)
        self.running = cupy.empty(frames, np.int32)
        self._arrivals = cupy.zeros(frames, np.int32)
        support = tables.geometry.support
        slots = max(tables.slots, self._count)
        in_batch = {
            "weights": None,
            "settings": tables.settings,
            "support": tables.support,
            "state": cupy.empty(frames * self.kernels.layout("State").itemsize, np.uint8),
            "running": self.running,
            "support_size": int(support.sum()),
            "reference": int(support.argmax()),
            "first_corner": 0,
            "phase_rows": support.shape[0],
            "phase_columns": support.shape[1],
        }
        partials = cupy.empty((frames, PARTIAL_ROWS, slots), dtype)
        in_scratch = {"data": None, "weights": None, "partials": partials, "slots": slots}
        vectors = {"x": self.x, "z": self.z, "p": p, "w": self.w, "gradient": self.gradient}
        own = {name: self.by_layer(vector) for name, vector in vectors.items()}
        self._batches = []
        self._scratches = []
        in_batch |= dict.fromkeys(("stencils", "root_forward", "root_backward")) | {"root_cells": 0}
        in_scratch |= {"inner": None, "inner_size": 0}
        for n, layer in enumerate(tables.geometry.layers):
            members = {name: own[name][n] for name in "xzp"} | in_batch
            self._batches.append(
                self.kernels.struct(
                    "Batch", diagonal=tables.diagonals[n], side=layer.grid.side, **members
                )
            )
            members = {name: own[name][n] for name in ("w", "gradient")} | in_scratch
            self._scratches.append(self.kernels.struct("Scratch", **members))
        self._layers = [self.kernels.array_of(each) for each in (self._batches, self._scratches)]
        # The PCG's own kernels need only what all layers share.
        self._batch = self._batches[0]
        self._scratch = self._scratches[0]

        data, cells, self.slopes = (
            cupy.empty((frames, self._count, n, *tables.plane), dtype) for n in (2, 3, 2)
        )
        self._lattices: Array = tables.lattices and cupy.empty(
            (frames, tables.lattices.points), dtype
        )
        self._stars = self.kernels.struct(
            "Stars",
            w=self.w,
            data=data,
            cells=cells,
            mixing=cupy.empty((frames, self._count, MODES, MODES), dtype),
            slopes=self.slopes,
            count=self._count,
            plane=math.prod(tables.plane),
            **tables.stars,
        )
        cupy.cuda.get_current_stream().synchronize()  # it may run on other streams

    def by_layer(self, vector: Array) -> list[Array]:
        starts = (self.tables.geometry.starts * (vector.size // self.tables.points)).tolist()
        return [vector[a:b].reshape(self.frames, -1) for a, b in itertools.pairwise(starts)]

    def set_unknowns(self, values: np.ndarray) -> None:
        grids = self.tables.geometry.split(np.pad(values, ((0, self.frames - len(values)), (0, 0))))
        self.x[...] = upload(np.concatenate(grids, axis=None), self.x.dtype)

    def unknowns(self) -> np.ndarray:
        return np.concatenate([x[0] for x in self.by_layer(self.x.get())])

    def retuned(self, method: Iterative) -> Workspace:
        self.tables.retune(method)
        return self

    def copy_layers(self, target: Array) -> None:
        w = self.w if isinstance(target, cupy.ndarray) else self.w.get()
        if self.frames == 1:
            target[0] = w
            return
        for start, layer in zip(
            self.tables.geometry.starts.tolist(), self.by_layer(w), strict=False
        ):
            target[:, start : start + layer.shape[1]] = layer[: len(target)]

    def copy_misfits(self, targets: list[Array]) -> None:
        """Copy the last run's weighted misfits into these frames of `Job.misfits`."""
        for star, target in enumerate(targets):
            frames, _, ny, nx = target.shape
            target[...] = self.slopes[:frames, star, :, :ny, :nx]

    def expand(self, stepping: bool) -> None:
        """Compute w = K p after setting p to z + β p, or w = K x if this is not a step."""
        stencils = self.tables.stencils
        for sweep in stencils.refining:
            self._sweep("refine_layers", sweep, *stencils.forward, stepping)

    def contract(self, stepping: bool, may_stop: bool = False) -> None:
        """Apply Kᵀ to `gradient`, and update x and z with it. That ends a step."""
        stencils = self.tables.stencils
        for sweep in stencils.gathering:
            arrivals = self._arrivals if stepping and sweep is stencils.gathering[-1] else None
            ending = arrivals, self.tables.slots, may_stop
            self._sweep("gather_layers", sweep, *stencils.backward, stepping, *ending)

    def sense(self, stepping: bool) -> None:
        """Compute the slopes S P w of all stars but the tilt stars."""
        self._trace(
            self.tables.to_stars, self.slopes, (self._count, 2, *self.tables.plane), stepping
        )
        if lattices := self.tables.lattices:
            shape = lattices.count, 1, *lattices.shape
            self._trace(lattices.from_layers, self._lattices, shape, stepping)
            self._gather("lattices_to_slopes", lattices.by_cell, CELL_LANES, stepping)

    def project_back(self, stepping: bool) -> None:
        """Compute the gradient Pᵀ Sᵀ slopes."""
        tables = self.tables
        tiles = len(tables.diagonals) * tiles_for(max(map(len, tables.diagonals)), THREADS)
        self.kernels.launch(
            "project_back",
            self.frames * tiles,
            *self._layers,
            tables.from_stars,
            tables.tilt_transpose,
            self.slopes,
            self._count,
            *tables.plane,
            tiles,
            stepping,
        )
        if lattices := tables.lattices:
            self._gather("slopes_to_lattices", lattices.by_point, 1, stepping)
            self.kernels.launch(
                "project_lattices_back",
                self.frames * tiles,
                *self._layers,
                lattices.to_layers,
                self._lattices,
                lattices.count,
                *lattices.shape,
                tiles,
                stepping,
            )

    def _gather(self, name: str, rows: Struct, lanes: int, stepping: bool) -> None:
        """Launch a sparse product between lattices and slopes, with `lanes` threads a row."""
        tiles = tiles_for(lanes * rows.members["count"], THREADS)
        self.kernels.launch(
            name,
            self.frames * tiles,
            self._batch,
            rows,
            self._lattices,
            self._lattices.shape[1],
            self.slopes,
            self._count,
            math.prod(self.tables.plane),
            tiles,
            stepping,
        )

    def _start(self, source: Struct, warm: bool) -> None:
        self._on_planes("load_stars", self._count, self._stars, self._scratch, source)
        if warm:
            self._weigh_misfit(stepping=False, reporting=False)
        else:
            self.x.fill(0)
        self.project_back(stepping=False)
        self.contract(stepping=False)
        self._launch_per_frame("begin_solve", self._count, self.tables.slots)

    def _steps(self, count: int, may_stop: bool) -> None:
        for _ in range(count):
            self._weigh_misfit(stepping=True, reporting=True)
            self.project_back(stepping=True)
            self.contract(True, may_stop)

    def _finish(self, output: Struct, fixed: int) -> None:
        self._weigh_misfit(stepping=False, reporting=True)
        self._launch_per_frame("report_frames", output, self._count, fixed)
        targets, *plane = self.tables.phase_shape
        self._trace(
            self.tables.to_targets, output.members["phase"], (targets, 1, *plane), stepping=False
        )
        self._on_planes("remove_pistons", targets, self._batch, output, targets)

    def _weigh_misfit(self, stepping: bool, reporting: bool) -> None:
        self.expand(stepping)
        self.sense(stepping)
        self._on_planes(
            "weigh_stars",
            self._count,
            *(self._batch, self._stars, self._scratch, stepping, reporting),
            *(self.tables.slots, self._arrivals),
        )

    def _trace(self, rays: Struct, seen: Array, shape: tuple[int, ...], stepping: bool) -> None:
        """Launch the rays into `seen`, whose `shape` is (beams, components, rows, columns)."""
        tiles = tiles_for(math.prod(shape) // shape[1], _WARP)
        self.kernels.launch(
            "trace_rays", self.frames * tiles, *self._layers, rays, seen, *shape, tiles, stepping
        )

    def _on_planes(self, name: str, planes: int, *arguments: object) -> None:
        self.kernels.launch(name, self.frames * planes, *arguments, threads=PLANE_THREADS)

    def _sweep(self, name: str, sweep: Struct, *arguments: object) -> None:
        blocks = self.frames * sweep.members["count"]
        self.kernels.launch(name, blocks, *self._layers, sweep, *arguments)

    def _launch_per_frame(self, name: str, *arguments: object) -> None:
        self.kernels.launch(name, self.frames, self._batch, self._scratch, *arguments)
