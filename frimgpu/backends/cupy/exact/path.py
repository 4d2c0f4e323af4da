"""The exact solver on the device: one graph for frames that have all their slopes."""

from typing import Any

import cupy
import numpy as np

from frimgpu.backends.cupy.exact.tables import ExactTables
from frimgpu.backends.cupy.launch import Kernels, Struct, upload
from frimgpu.backends.cupy.sources import TASK_ITEMS, THREADS
from frimgpu.backends.cupy.workspace import IterationRange, Workspace
from frimgpu.solvers.methods import Cholesky

_WARP = 32
_SUMS = 4
_STEPS_BETWEEN_CHECKS = 2
_MAX_STEPS_IN_GRAPH = 32


def _groups(items: int, size: int = TASK_ITEMS) -> int:
    return -(-items // size)


def frames_struct(kernels: Kernels, frames: int) -> Struct:
    """Build the kernels' Frames struct, for threads that each take one frame."""
    tile_bits = (min(frames, _WARP) - 1).bit_length()
    stride = _groups(frames, 1 << tile_bits) << tile_bits
    return kernels.struct("Frames", count=frames, stride=stride, tile_bits=tile_bits)


def launch_tasks(
    kernels: Kernels, name: str, tasks: int, subject: Struct, frames: Struct, *arguments: Any
) -> None:
    blocks = _groups(tasks * _groups(frames.members["stride"], _WARP), THREADS // _WARP)
    kernels.launch(name, blocks, subject, frames, *arguments)


class ExactPath(Workspace[Cholesky]):
    """The buffers and launches of the exact solver, for a batch of `frames`.

    All arrays have the frames innermost, so that a warp's threads each take one frame. A solve
    projects the slopes onto the unknowns, goes up and down the factor's tree, and measures the fit.
    Frames that lack slopes then iterate as `solvers/exact/iteration.py` describes.
    """

    def __init__(self, tables: ExactTables, frames: int) -> None:
        super().__init__(tables, frames)
        self._lanes = frames_struct(self.kernels, frames)
        self._stride = stride = self._lanes.members["stride"]
        self._warps = self.kernels.struct("Frames", count=frames, stride=stride, tile_bits=0)
        self._unknowns = tables.factor.size
        self._slopes = 2 * tables.problem.sensor.valid
        self._points = tables.problem.sensor.support.size
        dtype = self.kernels.dtype

        work = cupy.zeros((tables.work_rows, stride), dtype)
        self.x, z = cupy.split(work[tables.x_row :], 2)
        p = cupy.empty((self._unknowns, stride), dtype)
        data, r, m, sensed = (cupy.empty((self._slopes, stride), dtype) for _ in range(4))
        self.running = cupy.empty(stride, np.int32)
        self._fit_tasks = _groups(self._slopes // 2) + _groups(_groups(self._points, 4))
        tasks = max(self._fit_tasks, _groups(self._slopes))
        members = tables.members | {
            "data": data,
            "r": r,
            "m": m,
            "sensed": sensed,
            "x": self.x,
            "y": work,
            "z": z,
            "p": p,
            "partials": cupy.empty((_SUMS * tasks, stride), dtype),
            "state": cupy.empty(stride * self.kernels.layout("State").itemsize, np.uint8),
            "running": self.running,
        }
        # Only a stream has factors, and it has one frame.
        self._exact = {
            weighted: self.kernels.struct("Exact", factors=factors, **members)
            for weighted, factors in ((False, None), (True, cupy.empty_like(data[:, :1].ravel())))
        }
        self._into_x, self._into_z = (
            self.kernels.struct("Sweeps", work=work, **members)
            for members in (tables.into_x, tables.into_z)
        )
        cupy.cuda.get_current_stream().synchronize()  # it may run on other streams

    def run(self, run: IterationRange, source: Struct, output: Struct) -> None:
        exact = self._exact[source.members["factors"] is not None]
        steps = run.iterations
        if run.total == run.iterations:  # none has been done, and the first is a plain solve
            steps = max(0, steps - 1)
            in_graph = 0 if run.until_converged or steps > _MAX_STEPS_IN_GRAPH else steps
            self.replay(self._start, exact, source, output, run, in_graph)
            steps -= in_graph
            if steps == 0 or (run.until_converged and not self.any_running()):
                return
        while steps > 0:
            count = min(steps, _STEPS_BETWEEN_CHECKS)
            self.replay(self._steps, exact, count, run.until_converged)
            steps = 0 if run.until_converged and not self.any_running() else steps - count
        self._finish(exact, output, done=2, fixed=run.fixed)

    def set_unknowns(self, values: np.ndarray) -> None:
        x = np.zeros(self.x.shape)
        x[:, : len(values)] = self.tables.factor.unknowns_of(values)
        self.x[...] = upload(x, self.x.dtype)

    def unknowns(self) -> np.ndarray:
        return self.tables.factor.phase_of(self.x.get()[:, :1])[0]

    def retuned(self, method: Cholesky) -> Workspace:
        successor = ExactPath(ExactTables(method, self.kernels.dtype), self.frames)
        successor.set_unknowns(self.unknowns()[None])
        return successor

    def _start(
        self, exact: Struct, source: Struct, output: Struct, run: IterationRange, steps: int
    ) -> None:
        """Enqueue the first iteration, if the range has it, and that many `steps` more."""
        if run.starting:
            squares = _groups(self._slopes, _WARP) * _groups(self._stride, _WARP)
            self.kernels.launch("exact_load", squares, exact, self._lanes, source, run.warm)
        if run.iterations > 0:
            self._solve(exact, first=True)
        elif run.starting and not run.warm:
            self.x.fill(0)
        if steps:
            self._report(exact, output, done=1, fixed=run.fixed)
            self._steps(exact, steps, may_stop=False)
        self._finish(exact, output, 2 if steps else min(1, run.iterations), run.fixed)

    def _steps(self, exact: Struct, count: int, may_stop: bool) -> None:
        slope_tasks = _groups(self._slopes)
        for _ in range(count):
            self._solve(exact, first=False)
            for for_direction in (False, True):
                self._launch("exact_dot", slope_tasks, exact, for_direction)
                self._launch_per_frame("exact_decide", exact, for_direction, may_stop)
            self._launch("exact_advance", slope_tasks + _groups(self._unknowns), exact)

    def _solve(self, exact: Struct, first: bool) -> None:
        sweeps, running = (self._into_x, None) if first else (self._into_z, self.running)
        self._launch("exact_project", _groups(self._unknowns), exact, first)
        for start, count in self.tables.launches:
            self._launch("sweep", count, sweeps, running, start, count)

    def _report(self, exact: Struct, output: Struct, done: int, fixed: int) -> None:
        self._launch("exact_fit", self._fit_tasks, exact, done == 1)
        self._launch_per_frame("exact_report", exact, output, done, fixed)

    def _finish(self, exact: Struct, output: Struct, done: int, fixed: int) -> None:
        self._report(exact, output, done, fixed)
        squares = _groups(self._points, _WARP) * _groups(self._stride, _WARP)
        self.kernels.launch("exact_store", squares, exact, self._lanes, output)

    def _launch(self, name: str, tasks: int, subject: Struct, *arguments: Any) -> None:
        launch_tasks(self.kernels, name, tasks, subject, self._lanes, *arguments)

    def _launch_per_frame(self, name: str, exact: Struct, *arguments: Any) -> None:
        blocks = _groups(self._stride, THREADS // _WARP)
        self.kernels.launch(name, blocks, exact, self._warps, *arguments)
