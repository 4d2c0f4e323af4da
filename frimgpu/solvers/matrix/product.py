"""Reconstructs a batch on a CPU, by one product for each block of frames."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from frimgpu.common.arrays import Array
from frimgpu.common.once import once_in
from frimgpu.common.pool import BufferPool
from frimgpu.model.problem import is_fried
from frimgpu.model.sensors.base import FrameShapes, packed_places
from frimgpu.solvers.equations import Operators
from frimgpu.solvers.matrix.method import Matrix
from frimgpu.solvers.matrix.tables import misfit_matrix
from frimgpu.solvers.protocol import Job, Session, Solution, Solver, ignore_progress
from frimgpu.solvers.stopping import Stop

_LEAST_BLOCK = 512  # frames; BLAS rearranges the whole matrix for each product
_MOST_BLOCK = 1 << 16
_LEAST_SHARE = 64  # frames that are worth a thread


class _SensorColumns(NamedTuple):
    """Where one sensor's slopes go in the product, for frames of one shape."""

    columns: Any  # to the product's slopes; None if they are those already
    dead: Array  # places in a flattened frame


class MatrixSolver(Solver):
    """Applies the matrix.

    A frame that does not lack exactly its dead slopes gets NaN, for another solver to take.
    """

    def __init__(self, method: Matrix, backend: Operators) -> None:
        problem = self._problem = method.problem
        rows = method.built(backend, ignore_progress)
        self._dead = method.dead
        self._sources: dict[FrameShapes, list[_SensorColumns]] = {}
        kernels = self._kernels = backend.lane_kernels(method.dtype)
        slopes = rows.shape[1]
        self._block = min(max(kernels.block_numbers // slopes, _LEAST_BLOCK), _MOST_BLOCK)
        self._buffers: BufferPool[dict[str, Array]] = BufferPool(dict)
        corners = np.flatnonzero(np.broadcast_to(problem.sensors[0].support, problem.phase_shape))
        tiles = self._tiles = method.tiles(backend)
        self._place_of_slope = tiles.place_of_slope if tiles else np.arange(slopes)
        place_of_row = tiles.place_of_row if tiles else np.arange(len(rows))
        self._rows = kernels.array(rows)
        self._misfit = kernels.sparse(misfit_matrix(problem)) if is_fried(problem) else None
        self._to_phase = kernels.columns(place_of_row[: len(corners)], corners)

    def solve(self, job: Job) -> Solution:
        kernels = self._kernels
        threads = min(kernels.threads, job.threads or kernels.threads)
        count = math.ceil(job.frames / self._block / threads) * threads
        size = max(_LEAST_SHARE, 16 * math.ceil(job.frames / count / 16))
        blocks = [slice(n, min(n + size, job.frames)) for n in range(0, job.frames, size)]
        out = Solution.empty(job, self._problem.phase_shape, kernels.dtype)
        out.iterations.fill(1)
        out.converged.fill(True)
        shapes = job.frame_shapes
        sources = once_in(self._sources, shapes, partial(self._sources_for, shapes))
        for done in kernels.map(partial(self._solve, job, sources, out), blocks, threads):
            job.progress(done)
        return out

    def session(self, stop: Stop) -> Session:
        raise NotImplementedError("a stream never takes the matrix")

    def _solve(self, job: Job, sources: list[_SensorColumns], out: Solution, frames: slice) -> int:
        kernels = self._kernels
        count = frames.stop - frames.start
        with self._buffers() as buffers, np.errstate(invalid="ignore", over="ignore"):

            def buffer(name: str, length: int) -> Array:
                if len(buffers.get(name, ())) < count:
                    buffers[name] = kernels.zeros(count, length)
                return buffers[name][:count]

            unlike = []
            for source, measurements in zip(sources, job.measurements, strict=True):
                given = kernels.array(measurements.slopes[frames]).reshape(count, -1)
                if source.columns is None:
                    slopes = given
                else:  # nothing is ever written to the dead ones
                    slopes = buffer("slopes", self._rows.shape[1])
                    kernels.copy_columns(source.columns, given, slopes)
                if len(source.dead):
                    unlike.append(~np.isnan(given.take(source.dead, axis=1)).all(axis=1))

            product = buffer("product", len(self._rows))
            if self._tiles:
                self._tiles.multiply(slopes, product, buffer)
            else:
                np.matmul(slopes, self._rows.T, out=product)
            if self._misfit is None:
                chi2 = (product[:, self._problem.matrix_shape[0] :] ** 2).sum(axis=1)
            else:
                chi2 = kernels.energy(self._misfit, slopes, product)
            for each in unlike:
                chi2 = np.where(each, np.nan, chi2)
            out.chi2[0, frames] = chi2

            phase = out.phase[0, frames].reshape(count, -1)
            phase.fill(0)
            kernels.copy_columns(self._to_phase, product, phase)
        return count

    def _sources_for(self, shapes: FrameShapes) -> list[_SensorColumns]:
        sources = []
        start = 0
        for sensor, shape in zip(self._problem.sensors, shapes, strict=True):
            places = packed_places(sensor, shape)
            own = start + np.arange(len(places))
            is_dead = np.isin(own, self._dead)
            is_ready = len(shapes) == len(shape) == 1 and not is_dead.any() and not self._tiles
            pairs = places[~is_dead], self._place_of_slope[own[~is_dead]]
            columns = None if is_ready else self._kernels.columns(*pairs)
            sources.append(_SensorColumns(columns, places[is_dead]))
            start += len(places)
        return sources
