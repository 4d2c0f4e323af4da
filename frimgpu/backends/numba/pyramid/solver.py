"""Sets the compiled pyramid up, for batches, streams and a controller's mirrors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import OneSignature, variant
from frimgpu.backends.numba.pyramid import folding, pcg, sensing
from frimgpu.backends.numba.pyramid.sparse_rows import in_pieces
from frimgpu.backends.numba.simd import aligned, aligned_zeros, lane_count
from frimgpu.backends.numba.steps import fixed_step
from frimgpu.backends.numba.threads import readable, share_frames
from frimgpu.backends.pyramid_planes import (
    PlaneSize,
    UnknownsOrder,
    columns_of,
    inverse_of,
    rim_between_planes,
)
from frimgpu.common.pool import BufferPool
from frimgpu.model.sensors.pyramid import Pyramid
from frimgpu.solvers.methods import Iterative
from frimgpu.solvers.protocol import Job, Session, Solution, Solver
from frimgpu.solvers.stopping import Stop

_FRAMES_A_TASK = 16


def kernel_for(dtype: np.dtype) -> Any:
    return variant(pcg.solve, "pyramid", dtype)


def _terms(sensor: Pyramid, dtype: np.dtype) -> tuple[PlaneSize, sensing.SensorTerms]:
    size = PlaneSize.of(sensor, lane_count(dtype))
    quadrant = folding.quadrant_size(size.side, lane_count(dtype))
    *maps, left, right = sensor.terms
    pupil, weight, edge = (aligned(size.padded(each), dtype) for each in maps)
    blocks, transposed = (
        _blocks(quadrant, folding.halves_of(along_y), folding.halves_of(along_x), dtype)
        for along_y, along_x in ((left, right), (left.swapaxes(2, 3), right.swapaxes(2, 3)))
    )
    rim = rim_between_planes(sensor, size)
    return size, sensing.SensorTerms(
        pupil,
        weight,
        edge,
        blocks,
        transposed,
        rim=in_pieces(rim, dtype),
        rim_transposed=in_pieces(rim.T, dtype),
        rank=left.shape[1],
        side=size.side,
        stride=size.stride,
        quadrant=quadrant,
    )


def _blocks(
    size: folding.QuadrantSize, left: NDArray, right: NDArray, dtype: np.dtype
) -> folding.FoldedTerms:
    pair = left, right.swapaxes(-2, -1)
    return folding.FoldedTerms(*(aligned(folding.padded(size, each), dtype) for each in pair))


def _cosine_blocks(
    size: folding.QuadrantSize, cosines: NDArray, dtype: np.dtype
) -> folding.FoldedTerms:
    """Return the cosine transform and its inverse, folded. A cosine has the parity of its order."""
    of_orders = folding.by_parity(cosines)
    half = slice(size.half)
    transforms = np.zeros((2, 2, *cosines.shape))
    for parity, own in enumerate(of_orders):
        transforms[0, parity, half, half] = folding.halves_of(own)[parity]
        transforms[1, parity, :, half] = own.T
    return _blocks(size, transforms, transforms, dtype)


def _with_margin(length: int, dtype: np.dtype) -> NDArray:
    """Return zeros, with room before them for the vector that folding may touch."""
    return aligned_zeros((lane_count(dtype) + length,), dtype)[lane_count(dtype) :]


def _scratch(terms: sensing.SensorTerms, dtype: np.dtype) -> sensing.Scratch:
    lengths = 2 * len(terms.pupil), 5 * terms.quadrant.points, 5 * terms.quadrant.points
    return sensing.Scratch(*(_with_margin(n, dtype) for n in lengths))


def sensing_of(sensor: Pyramid, dtype: np.dtype) -> Callable[[NDArray, NDArray], None]:
    """Return the function that `LoopKernels.sensing` describes."""
    size, terms = _terms(sensor, dtype)
    places = np.flatnonzero(size.padded(sensor.measured)).astype(np.int32)
    scratch = _scratch(terms, dtype)
    work = aligned_zeros((4 * size.points,), dtype)
    kernel = OneSignature(variant(sensing.sense, dtype))
    return lambda phase, out: kernel(terms, phase, places, scratch, work, out)


class NumbaPyramid(Solver):
    def __init__(self, method: Iterative, dtype: np.dtype, threads: int) -> None:
        sensor = method.problem.sensor
        self._dtype = dtype
        self._threads = threads
        self._shape = method.problem.phase_shape
        self._size, self._terms = _terms(sensor, dtype)
        self.order = UnknownsOrder(method, self._size, lane_count(dtype))
        whitening = self.order.whitening()
        self._prior = in_pieces(whitening, dtype), in_pieces(-whitening.T, dtype)
        self._columns = {each: columns_of(sensor, self._size, each) for each in sensor.frame_shapes}
        self.tuned = self.tuned_for(method)
        self._arrays = BufferPool(self.allocate)

    def solve(self, job: Job) -> Solution:
        out = self.empty_solution(job)
        is_warm = job.initial is not None

        def solve_part(frames: slice) -> None:
            with self._arrays() as work:
                if job.initial is not None:
                    work.x[...] = self.order.vectors(job.initial[frames])[0]
                kernel_for(self._dtype)(
                    *self.arguments(job, frames, self.tuned, work, out, is_warm)
                )

        most = 1 if is_warm else _FRAMES_A_TASK
        share_frames(solve_part, job, unit=1, most=most, threads=self._threads)
        return out

    def session(self, stop: Stop) -> Session:
        return _PyramidSession(self, kernel_for(self._dtype))

    def empty_solution(self, job: Job) -> Solution:
        return Solution.empty(job, self._shape, self._dtype)

    def allocate(self) -> pcg.PyramidArrays:
        lengths = 6 * [self.order.length] + 3 * [2 * self._size.points]
        vectors = [_with_margin(n, self._dtype) for n in lengths]
        return pcg.PyramidArrays._make([*vectors, _scratch(self._terms, self._dtype)])

    def tuned_for(self, method: Iterative) -> pcg.TunedPlanes:
        quadrant = self._terms.quadrant
        parts = inverse_of(method)
        by_rows = folding.by_parity(parts.filter)
        filters = np.array([folding.by_parity(each.T).swapaxes(1, 2) for each in by_rows])
        planes = self.order.tuned_planes(method) | {"filter": folding.padded(quadrant, filters)}
        return pcg.TunedPlanes(
            cosines=_cosine_blocks(quadrant, parts.cosines, self._dtype),
            **{name: aligned(each, self._dtype) for name, each in planes.items()},
        )

    def arguments(
        self,
        job: Job,
        frames: slice,
        tuned: pcg.TunedPlanes,
        work: pcg.PyramidArrays,
        out: Solution,
        is_warm: bool,
    ) -> tuple[Any, ...]:
        """Return the arguments of `pcg.solve`."""
        slopes, factors = job.only
        weights = readable(np.zeros((1, 0)) if factors is None else factors, self._dtype)[0]
        given = self._columns[slopes.shape[1:]], readable(slopes[frames], self._dtype), weights
        how = np.array(job.checkpoints, np.int64), job.stop, job.until_converged, is_warm
        return self._terms, self._prior, tuned, work, *given, out, frames.start, *how


class _PyramidSession(Session[Iterative]):
    def __init__(self, solver: NumbaPyramid, kernel: Any) -> None:
        self._solver = solver
        self._kernel = kernel
        self._tuned = solver.tuned
        self._work = solver.allocate()

    def step(self, job: Job) -> Solution:
        out = self._solver.empty_solution(job)
        self._kernel(*self._arguments(job, out))
        return out

    def repeated(
        self, job: Job, before: Callable[[], None], after: Callable[[Solution], None]
    ) -> Callable[[], Solution]:
        if job.until_converged:  # its rule may change from frame to frame
            return super().repeated(job, before, after)
        out = self._solver.empty_solution(job)
        arguments = self._arguments(job, out)
        return fixed_step(self._kernel, arguments, out, before, after)

    def unknowns(self) -> NDArray:
        return self._solver.order.grid(self._work.x)

    def start_from(self, unknowns: NDArray | None) -> None:
        self._work.x.fill(0)
        if unknowns is not None:
            self._work.x[...] = self._solver.order.vectors(unknowns[None])[0]

    def retune(self, method: Iterative, stop: Stop) -> None:
        self._tuned = self._solver.tuned_for(method)

    def _arguments(self, job: Job, out: Solution) -> tuple[Any, ...]:
        return self._solver.arguments(job, slice(0, 1), self._tuned, self._work, out, is_warm=True)
