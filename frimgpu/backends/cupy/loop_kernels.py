"""The arithmetic of a control step on a GPU. `backends/loop_kernels.py` does the same plainly."""

from typing import Any

import cupy
import numpy as np
from scipy import sparse

from frimgpu.backends.cupy.launch import Kernels
from frimgpu.backends.cupy.sources import PLANE_THREADS
from frimgpu.backends.loop_kernels import DelayArrays, FrameArrays, LoopKernels, ReadingArrays
from frimgpu.common.devices import Array
from frimgpu.operators.linear_map import LinearMap

_add_at = cupy.ElementwiseKernel(
    "int32 position, T value", "raw T out", "out[position] += value", "add_at"
)
_take_phase = cupy.ElementwiseKernel(
    "T phase, raw T chi2", "T out", "if (isfinite(chi2[0])) out = phase", "take_phase"
)
_integrate = cupy.ElementwiseKernel(
    "T fit, raw T law, raw T chi2",
    "T command",
    "if (isfinite(chi2[0])) command = law[1] * (command + law[0] * (fit - command))",
    "integrate",
)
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


_PIECE = 64  # entries; a thread takes a row, so a row of many more is cut into pieces


class _CutMatrix:
    """A matrix with a few long rows, such as a tip-tilt mirror's fit, as two with short ones."""

    def __init__(self, matrix: sparse.csr_array, dtype: np.dtype) -> None:
        starts = np.union1d(matrix.indptr, np.arange(0, matrix.nnz, _PIECE))
        count = len(starts) - 1
        pieces = sparse.csr_array((matrix.data, matrix.indices, starts), (count, matrix.shape[1]))
        of_rows = np.ones(count), np.arange(count), starts.searchsorted(matrix.indptr)
        self._pieces = LinearMap(pieces)
        self._sums = LinearMap(sparse.csr_array(of_rows, (matrix.shape[0], count)))
        self._between = cupy.empty(count, dtype)

    def __call__(self, vector: Array, out: Array) -> None:
        self._sums(self._pieces(vector, out=self._between), out=out)


class CupyLoopKernels(LoopKernels):
    """A frame that is not finite leaves the commands as they are, and those on their way go on."""

    xp = cupy

    def __init__(self, dtype: np.dtype) -> None:
        super().__init__(dtype)
        # A kernel writes straight into pinned memory, so the host can look with no copy or wait.
        pinned = cupy.cuda.alloc_pinned_memory(dtype.itemsize)
        self.power = np.frombuffer(pinned, dtype, 1)
        self.power[0] = 0
        self._kernels = Kernels(dtype)
        memory = cupy.cuda.UnownedMemory(pinned.ptr, dtype.itemsize, pinned, self._kernels.device)
        self._power = cupy.ndarray(1, dtype, cupy.cuda.MemoryPointer(memory, 0))

    def matrix(self, matrix: Any) -> Any:
        is_long = np.diff(matrix.indptr).max() > 8 * _PIECE
        return _CutMatrix(matrix, self.dtype) if is_long else LinearMap(matrix)

    def sweep_matrix(self, matrix: Any) -> Any:
        return LinearMap(matrix)

    def sensing(self, sensor: Any) -> Any:
        from frimgpu.backends.cupy.pyramid import sensing_of

        return sensing_of(sensor, self._kernels)

    def hold_readings(
        self, readings: ReadingArrays, frame: FrameArrays, mirror_slopes: Array
    ) -> None:
        shared = (
            self._kernels.struct("Readings", **readings._asdict()),
            frame.residual,
            frame.positions,
        )
        sensors = len(readings.kinds)
        self._kernels.launch("compare_readings", sensors, *shared, threads=PLANE_THREADS)
        self._kernels.launch(
            "hold_readings", sensors, *shared, mirror_slopes, threads=PLANE_THREADS
        )

    def open_the_loop(self, frame: FrameArrays, mirror_slopes: Array) -> None:
        frame.open_loop[...] = frame.residual
        _add_at(frame.positions, mirror_slopes, frame.open_loop)
        self._kernels.launch(
            "inspect_frame",
            1,
            frame.residual,
            frame.factors,
            frame.positions,
            len(frame.positions),
            frame.least,
            frame.open_loop,
            self._power,
            threads=PLANE_THREADS,
        )

    def take_phase(self, phase: Array, chi2: Array, out: Array) -> None:
        _take_phase(phase.ravel(), chi2, out)

    def integrate(self, commands: Array, fit: Array, law: Array, chi2: Array) -> None:
        _integrate(fit, law, chi2, commands)

    def shift(self, line: DelayArrays, commands: Array, advance: bool, out: Array) -> None:
        ring, turns, starts, lags, shares = line
        numbers = map(np.int32, (len(starts) - 1, len(ring), advance))
        _shift(commands, starts, lags, shares, *numbers, ring, turns, out)
