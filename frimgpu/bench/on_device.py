"""Times frimgpu on a GPU beside dense products by cuBLAS, with all arrays on the device.

The peer is a bare product: its slopes are packed, aligned and already in its precision, and its
result stays packed. frimgpu's time is that of the whole call, from maps of slopes to maps of phase.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.metrics import phase_variance
from frimgpu.backends.cupy import blas, device
from frimgpu.backends.cupy.blas import Strided
from frimgpu.backends.cupy.launch import upload
from frimgpu.bench.case import JudgedFrames
from frimgpu.bench.timing import durations
from frimgpu.common.arrays import to_host
from frimgpu.common.compiling import compiling
from frimgpu.common.errors import BackendError
from frimgpu.loop import Controller
from frimgpu.model.sensors.base import packed_places
from frimgpu.reconstructor.setup import setup_of

PRECISIONS = "float32", "tf32", "float16"
OURS = "frimgpu"
BUILDING, FRAME, CONTROL_STEP = "building", "frame", "control step"
_QUEUED_STEPS = 20  # between two waits, so that neither side is timed by its waiting
_SETTLING_STEPS = 10  # on one frame, for a controller that iterates
_LEAK = 0.3  # recorded frames do not answer to the mirror, and this keeps its commands bounded
_ALIGNMENT = 64  # numbers
_MEMORY_SHARE = 0.15  # that a batch's slopes may take


@dataclass(frozen=True)
class DeviceRow:
    """Times are microseconds a frame, and the error variance is over the exact solution's.

    The floor is the time in which the card's peak bandwidth moves what the method must read and
    write: the slopes and the result, and for a dense product its matrix too.
    """

    size: int
    job: str
    method: str
    precision: str
    microseconds: float
    floor_microseconds: float | None
    error_ratio: float | None


class DenseProduct:
    """This holds a float32 `matrix` on the device in one of the `PRECISIONS`, with aligned rows."""

    def __init__(self, matrix: NDArray, precision: str) -> None:
        self._precision = precision
        self._type = np.dtype(np.float16 if precision == "float16" else np.float32)
        # A power of two keeps the small entries among float16's normal numbers.
        self._scale = 2.0 ** math.floor(math.log2(2**14 / max(matrix.max(), -matrix.min())))
        self.rows = len(matrix)
        self._matrix = self._padded(matrix * np.float32(self._scale), _aligned(self.rows))

    def bound(self, slopes: NDArray, frames: int, rows: int) -> tuple[Callable[[], Any], int]:
        """Return a call for that many frames and result rows, and the bytes that it must move.

        The `slopes` and the matrix's rows are repeated as needed.
        """
        operands, matrix = (
            each.take(cupy.arange(count) % len(each), axis=0)
            for each, count in (
                (self._padded(slopes, len(slopes)), frames),
                (self._matrix, _aligned(rows)),
            )
        )
        out = cupy.empty((frames, len(matrix)), np.float32)
        width = matrix.shape[1]

        def call() -> Any:
            blas.multiply(
                Strided(operands.data.ptr, width),
                Strided(matrix.data.ptr, width, is_transposed=True),
                Strided(out.data.ptr, len(matrix)),
                (frames, width, len(matrix)),
                self._precision,
                factor=1 / self._scale,
            )
            return out

        return call, operands.nbytes + matrix.nbytes + out.nbytes

    def _padded(self, values: NDArray, rows: int) -> Any:
        """Upload it as integers of the same bits, for which CuPy needs no header."""
        padded = np.zeros((rows, _aligned(values.shape[1])), self._type)
        padded[: len(values), : values.shape[1]] = values
        bits = padded.view(f"u{self._type.itemsize}")
        return upload(bits, bits.dtype)


def measure_on_device(
    case: JudgedFrames, batches: list[int], seconds: float, **options: Any
) -> Iterator[DeviceRow]:
    """Time batches, one frame and a control step. `options` are for the reconstructor."""
    make = partial(case.reconstructor, backend="cupy", **options)
    ours = make()
    problem = setup_of(ours).problem
    bandwidth = 1e3 * device.card_of(cupy.cuda.runtime.getDevice()).bandwidth  # a microsecond
    exact_error = phase_variance(case.exact - case.truth, ours.support).mean()

    def row(
        job: str, names: tuple[str, str], call: Any, frames: int, moved: int, phase: Any
    ) -> DeviceRow:
        error = phase_variance(phase - case.truth, ours.support).mean() / exact_error
        taken = _microseconds(call, _QUEUED_STEPS if frames == 1 else 1, seconds)
        return DeviceRow(
            case.size, job, *names, taken / frames, moved / bandwidth / frames, float(error)
        )

    def named(result: Any) -> tuple[str, str]:
        return f"{OURS} {result.preconditioner}", result.precision

    def given(arrays: list[Any]) -> Any:
        return arrays if problem.takes_lists else arrays[0]

    there = [upload(each, ours.dtype) for each in case.slopes]
    judged = len(case.truth)
    frames = [given([each[n] for each in there]) for n in range(judged)]
    frame_bytes = sum(each[0].nbytes for each in there)
    phase_bytes = case.truth[0].size * ours.dtype.itemsize
    fitting = max(1, int(_MEMORY_SHARE * device.free_bytes() / frame_bytes))
    batches = sorted({min(batch, fitting) for batch in batches})

    for batch in batches:
        slopes = given([each.take(cupy.arange(batch) % judged, axis=0) for each in there])
        call: Callable[[], Any] = partial(ours.reconstruct, slopes)
        result = call() if batch >= judged else ours.reconstruct(given(there), total_frames=batch)
        moved = batch * (frame_bytes + phase_bytes)
        yield row(
            f"batch of {batch}", named(result), call, batch, moved, to_host(result.phase[:judged])
        )
        del slopes, call, result

    stream = ours.stream(None)
    results = list(map(stream.step, frames))
    phase = np.array([to_host(each.phase) for each in results])
    in_turn = itertools.cycle(frames)
    yield row(
        FRAME,
        named(results[0]),
        lambda: stream.step(next(in_turn)),
        1,
        frame_bytes + phase_bytes,
        phase,
    )

    mirrors = case.mirrors(ours)
    commands = sum(mirror.count for mirror in mirrors)
    controller = Controller(ours, mirrors, leak=_LEAK)
    # The default law expects to average frames, so the solver is judged under a fixed gain.
    judged_law = Controller(ours, mirrors, gain=1, leak=_LEAK)
    results = [_settled(judged_law, frame, cupy.zeros(commands, ours.dtype)) for frame in frames]
    phase = np.array([to_host(each.phase) for each in results])
    moved = frame_bytes + commands * ours.dtype.itemsize
    yield row(
        CONTROL_STEP, named(results[0]), lambda: controller.step(next(in_turn)), 1, moved, phase
    )

    peer = make()
    start = time.perf_counter() - compiling.seconds
    matrix = peer.matrix().astype(np.float32, copy=False)
    taken = 1e6 * (time.perf_counter() - compiling.seconds - start)
    yield DeviceRow(case.size, BUILDING, f"{OURS} matrix", peer.dtype.name, taken, None, None)
    del peer

    pairs = zip(problem.sensors, case.slopes, strict=True)
    packed = np.hstack([s.reshape(judged, -1)[:, packed_places(n, s.shape[1:])] for n, s in pairs])
    jobs = [(f"batch of {batch}", batch, len(matrix)) for batch in batches]
    for precision in PRECISIONS:
        if 3 * matrix.nbytes > device.free_bytes():
            raise BackendError(f"its dense matrix of {matrix.nbytes / 2**30:.1f} GiB does not fit")
        product = DenseProduct(matrix, precision)
        found = to_host(product.bound(packed, judged, len(matrix))[0]())[:, : len(matrix)]
        phase = np.zeros(case.truth.shape)
        phase[..., ours.support] = found.reshape(*phase.shape[:-2], -1)
        for job, count, rows in (*jobs, (FRAME, 1, len(matrix)), (CONTROL_STEP, 1, commands)):
            call, moved = product.bound(packed, count, rows)
            yield row(job, ("dense", precision), call, count, moved, phase)


def _settled(controller: Controller, frame: Any, flat: Any) -> Any:
    """Return the controller's reconstruction of a frame that was taken with flat mirrors."""
    for _ in range(_SETTLING_STEPS):
        controller.step(frame, applied=flat)
        result = controller.result
        assert result is not None
        if to_host(result.converged):
            break
    return result


def _microseconds(call: Callable[[], object], queued: int, seconds: float) -> float:
    def some() -> None:
        for _ in range(queued):
            call()
        cupy.cuda.get_current_stream().synchronize()

    some()  # it may compile, or capture a graph
    return 1e6 * float(np.median(durations(some, seconds))) / queued


def _aligned(count: int) -> int:
    return count + -count % _ALIGNMENT
