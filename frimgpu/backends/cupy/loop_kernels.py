"""The arithmetic of a control step on a GPU. `backends/loop_kernels.py` does the same plainly."""

import cupy
import numpy as np

from frimgpu.backends.cupy.launch import Kernels
from frimgpu.backends.cupy.sources import PLANE_THREADS
from frimgpu.backends.loop_kernels import FrameArrays, LoopKernels
from frimgpu.common.devices import Array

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
    "T command, int32 delay",
    "raw T ring, int32 turn, T out",
    """
    ring[(long long)turn * _ind.size() + i] = command;
    turn = (turn + 1) % delay;
    out = ring[(long long)turn * _ind.size() + i];
    """,
    "shift_delay_line",
)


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

    def shift(self, ring: Array, turns: Array, commands: Array, out: Array) -> None:
        _shift(commands, np.int32(len(ring)), ring, turns, out)
