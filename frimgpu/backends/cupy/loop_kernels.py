"""The arithmetic of a control step on a GPU. `backends/loop_kernels.py` does the same plainly."""

import cupy
import numpy as np

from frimgpu.backends.loop_kernels import LoopKernels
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

    def add_at(self, given: Array, positions: Array, values: Array, out: Array) -> bool:
        out[...] = given
        _add_at(positions, values, out)
        return False

    def take_phase(self, phase: Array, chi2: Array, out: Array) -> None:
        _take_phase(phase.ravel(), chi2, out)

    def integrate(self, commands: Array, fit: Array, law: Array, chi2: Array) -> None:
        _integrate(fit, law, chi2, commands)

    def shift(self, ring: Array, turns: Array, commands: Array, out: Array) -> None:
        _shift(commands, np.int32(len(ring)), ring, turns, out)
