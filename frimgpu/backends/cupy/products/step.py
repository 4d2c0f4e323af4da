"""One frame of a stream by a chain of products."""

import math
from collections.abc import Callable

import cupy
import numpy as np

from frimgpu.backends.cupy import device
from frimgpu.backends.cupy.graphs import Replay
from frimgpu.backends.cupy.launch import pinned_zeros
from frimgpu.backends.cupy.products.path import ProductPath
from frimgpu.backends.cupy.products.tables import ProductTables
from frimgpu.backends.cupy.workspace import InputBuffer, OutputBuffer, output_struct
from frimgpu.common.arrays import Array, on_device
from frimgpu.solvers.protocol import DirectStep, HalfSolution, Job, Solution


class ProductStep(DirectStep):
    """A stream's step by products. The last kernel writes χ² to pinned memory for the host."""

    def __init__(self, tables: ProductTables, gpu: int) -> None:
        self._tables = tables
        self._gpu = gpu
        self._in_order = device.StreamOrder(gpu)
        self._kind = HalfSolution if tables.precision == "float16" else Solution
        with self._in_order():
            self._path = ProductPath(tables, 1)
            self._inputs = InputBuffer(tables, 1)
            self._outputs = OutputBuffer(tables, 1)
            self._chi2, self._verdict = pinned_zeros((1,), tables.kernels.dtype)

    @property
    def needs_more_bits(self) -> bool:
        return math.isinf(self._chi2[0])

    def step(self, job: Job) -> Solution | None:
        slopes = [each.slopes for each in job.measurements]
        with self._in_order():
            if not on_device(slopes[0]):
                return self._step_from_host(job, slopes)
            for each in slopes:
                device.require_on(self._gpu, each)
            kernels = self._tables.kernels
            solution = self._kind.empty(job, self._tables.phase_shape, kernels.dtype, cupy)
            self._path.enqueue(slopes, output_struct(kernels, solution), self._verdict)
            return solution if self._is_solved() else None

    def repeated(
        self, job: Job, before: Callable[[], None], after: Callable[[Solution], None]
    ) -> Callable[[], Solution | None]:
        solution = self._solution_in(self._outputs.bytes)
        slopes = [each.slopes for each in job.measurements]
        first_half, second_half = Replay(), Replay()

        def solve() -> None:
            before()
            self._path.enqueue(slopes, self._outputs.struct, self._verdict)

        def step() -> Solution | None:
            with self._in_order():
                first_half(solve)
                if not self._is_solved():
                    return None
                second_half(lambda: after(solution))
            return solution

        return step

    def unchecked(
        self, job: Job, before: Callable[[], None], after: Callable[[Solution], None]
    ) -> Callable[[], Solution]:
        solution = self._solution_in(self._outputs.bytes)
        slopes = [each.slopes for each in job.measurements]
        replay = Replay()

        def whole() -> None:
            before()
            self._path.enqueue(slopes, self._outputs.struct)
            after(solution)

        def step() -> Solution:
            with self._in_order():
                replay(whole)
            return solution

        return step

    def _step_from_host(self, job: Job, slopes: list[Array]) -> Solution | None:
        flat = self._inputs.slopes
        row = np.concatenate(slopes, axis=None, dtype=flat.dtype, casting="unsafe")
        flat[: len(row)].set(row)
        self._path.enqueue(
            self._inputs.source(job.frame_shapes), self._outputs.struct, self._verdict
        )
        solution = self._solution_in(self._outputs.bytes.get())
        return solution if self._is_solved() else None

    def _solution_in(self, block: Array) -> Solution:
        return self._kind(*(part[None] for part in self._outputs.split(block)))

    def _is_solved(self) -> bool:
        cupy.cuda.get_current_stream().synchronize()
        return math.isfinite(self._chi2[0])
