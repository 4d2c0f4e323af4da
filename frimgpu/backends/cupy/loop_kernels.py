"""The arithmetic of a control step on a GPU. `backends/loop_kernels.py` does the same plainly."""

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.backends.cupy.launch import Kernels, pinned_zeros, upload
from frimgpu.backends.cupy.sources import PLANE_THREADS, THREADS
from frimgpu.backends.cupy.tables import uploaded_rows
from frimgpu.backends.loop_kernels import (
    DelayArrays,
    FrameArrays,
    LoopKernels,
    PredictorArrays,
    ReadingArrays,
)
from frimgpu.common.arrays import Array

_take_phase = cupy.ElementwiseKernel(
    "T phase, raw T chi2", "T out", "if (isfinite(chi2[0])) out = phase", "take_phase"
)
_integrate = cupy.ElementwiseKernel(
    "T fit, raw T law, raw T chi2",
    "T command",
    "if (isfinite(chi2[0])) command = law[_ind.size()] * (command + law[i] * (fit - command))",
    "integrate",
)
_fill_gaps = cupy.ElementwiseKernel(
    "int32 position, T of_mirrors",
    "raw T open_loop, raw T flag",
    "if (isnan(open_loop[position])) { open_loop[position] = of_mirrors; flag[0] = 1; }",
    "fill_gaps",
)
_record = cupy.ElementwiseKernel(
    "T value, raw int32 turn",
    "raw T ring",
    "ring[(long long)turn[0] * _ind.size() + i] = value",
    "record_row",
)
_advance = cupy.ElementwiseKernel("int32 rows", "int32 turn", "turn = (turn + 1) % rows", "advance")
_shift = cupy.ElementwiseKernel(
    "T command, raw int32 starts, raw int32 lags, raw T shares, int32 responses, int32 steps, "
    "int32 advance",
    "raw T ring, int32 turn, raw T out",
    """
    long long count = _ind.size();
    turn = (turn + advance) % steps;
    if (isfinite(command)) ring[(turn + steps - 1) % steps * count + i] = command;
    for (int r = 0; r < responses; r++) {
      T seen = 0;
      for (int k = starts[r]; k < starts[r + 1]; k++) {
        seen += shares[k] * ring[(turn + steps - lags[k]) % steps * count + i];
      }
      out[r * count + i] = seen;
    }
    """,
    "shift_delay_line",
)


_ENTRIES_A_THREAD = 4  # in a row of the mean length
_MOST_ENTRIES_A_THREAD = 32


class _SharedRows:
    """A sparse matrix on the device, with each row shared among threads by its length."""

    def __init__(self, matrix: sparse.csr_array, kernels: Kernels) -> None:
        lengths = np.diff(matrix.indptr)
        wanted = max(1, int(lengths.mean() / _ENTRIES_A_THREAD))
        lanes = min(32, 1 << wanted.bit_length() - 1)
        longest = _MOST_ENTRIES_A_THREAD * lanes
        long_rows = np.flatnonzero(lengths > longest)
        self.blocks = len(long_rows) + -(-len(lengths) * lanes // THREADS)
        self.rows = kernels.struct("Rows", **uploaded_rows(matrix, kernels.dtype))
        self.shares = kernels.struct(
            "RowShares",
            long_rows=upload(long_rows, np.int32),
            long_count=len(long_rows),
            longest_short=longest,
            lanes=lanes,
            rows=len(lengths),
        )


class CupyLoopKernels(LoopKernels):
    """The control step's kernels.

    A frame that is not finite leaves the commands as they are, while the delayed ones move on.
    """

    xp = cupy

    def __init__(self, dtype: np.dtype) -> None:
        super().__init__(dtype)
        self.power, self._power = pinned_zeros((1,), dtype)
        self._kernels = Kernels(dtype)

    def prepare_for(self, counts: list[int]) -> None:
        self._tiles = -(-max(counts) // THREADS)  # of each sensor
        self._partials = self.vector(3 * self._tiles * len(counts))
        self._arrivals = cupy.zeros(len(counts), np.int32)

    def forget_power(self) -> None:
        cupy.cuda.get_current_stream().synchronize()  # a step in flight would write it again
        super().forget_power()

    def host_array(self, shape: tuple[int, ...]) -> tuple[NDArray, Array]:
        return pinned_zeros(shape, self.dtype)

    def gather(self, source: Array, places: Array, out: Array) -> None:
        source.take(places, out=out)

    def record(self, row: Array, ring: Array, turn: Array) -> None:
        _record(row, turn, ring)
        _advance(np.int32(len(ring)), turn)

    def fence(self) -> Callable[[], None]:
        event = cupy.cuda.Event(disable_timing=True)
        event.record()
        return lambda: None if event.done else event.synchronize()

    def matrix(self, matrix: Any) -> _SharedRows:
        return _SharedRows(sparse.csr_array(matrix), self._kernels)

    def multiply(self, matrix: _SharedRows, source: Array, out: Array) -> None:
        self._blend(matrix, source, None, None, 1.0, out)

    def sweep(self, matrix: Any, weights: Array, offset: Array, x: Array, previous: Array) -> None:
        for weight in weights.tolist():
            self._blend(matrix, x, offset, previous, weight, previous)
            x, previous = previous, x

    def _blend(self, matrix: _SharedRows, *arguments: Any) -> None:
        self._kernels.launch("blend_rows", matrix.blocks, matrix.rows, matrix.shares, *arguments)

    def sensing(self, sensor: Any) -> Any:
        from frimgpu.backends.cupy.pyramid import sensing_of

        return sensing_of(sensor, self._kernels)

    def hold_readings(
        self, readings: ReadingArrays, frame: FrameArrays, mirror_slopes: Array
    ) -> None:
        sensors = len(readings.kinds)
        described = self._kernels.struct("Readings", **readings._asdict())
        shared = sensors * self._tiles, described, frame.residual, frame.positions, self._tiles
        self._kernels.launch("compare_readings", *shared, self._partials, self._arrivals)
        self._kernels.launch("hold_readings", *shared, mirror_slopes)

    def open_the_loop(self, frame: FrameArrays, mirror_slopes: Array) -> None:
        count = len(frame.positions)
        frame.open_loop[...] = frame.residual
        self._kernels.launch(
            "open_the_loop",
            -(-count // THREADS),
            *(frame.residual, frame.factors, frame.positions, count, frame.least, mirror_slopes),
            *(frame.open_loop, self._power, self._partials, self._arrivals),
        )

    def fill_gaps(self, frame: FrameArrays, mirror_slopes: Array, flag: Array) -> None:
        _fill_gaps(frame.positions, mirror_slopes, frame.open_loop, flag)

    def take_phase(self, phase: Array, chi2: Array, out: Array) -> None:
        _take_phase(phase.ravel(), chi2, out)

    def integrate(self, commands: Array, fit: Array, law: Array, chi2: Array) -> None:
        _integrate(fit, law, chi2, commands)

    def predict(self, arrays: PredictorArrays, chi2: Array) -> None:
        targets, points = arrays.phase.shape
        padded = len(arrays.nearest)
        members = {name: each for name, each in arrays._asdict().items() if name != "work"}
        shared = self._kernels.struct("Predictor", **members, points=points, padded=padded), chi2
        launch = self._kernels.launch
        launch("follow_modes", targets, *shared, self._power, threads=PLANE_THREADS)
        launch("follow_maps", targets * -(-padded // THREADS), *shared)
        launch("apply_stencil", targets * -(-points // THREADS), *shared)
        launch("restore_modes", targets, *shared, threads=PLANE_THREADS)

    def shift(self, line: DelayArrays, commands: Array, advance: bool, out: Array) -> None:
        ring, turns, starts, lags, shares = line
        numbers = map(np.int32, (len(starts) - 1, len(ring), advance))
        _shift(commands, starts, lags, shares, *numbers, ring, turns, out)
