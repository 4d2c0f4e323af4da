"""The commands that have been sent, and that the sensors have not yet seen."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.loop_kernels import LoopKernels
from frimgpu.common.devices import Array, to_host


class DelayLine:
    """Holds each step's commands back until the frame that sees them, `delay` steps later.

    `delayed` is (delay, commands), the oldest first. Its first row is the mirrors' shape during the
    next frame, and is kept in `applied`.
    """

    def __init__(self, kernels: LoopKernels, delayed: NDArray) -> None:
        self._kernels = kernels
        self._ring = kernels.xp.array(delayed, kernels.dtype, order="C")
        self._turns = kernels.xp.zeros(delayed.shape[1], np.int32)
        self.applied = kernels.vector_of(delayed[0])

    def push(self, commands: Array) -> Array:
        """Take this step's commands. Returns those that the next frame will see."""
        self._kernels.shift(self._ring, self._turns, commands, out=self.applied)
        return self.applied

    def clear(self) -> None:
        self._ring.fill(0)
        self.applied.fill(0)

    def delayed(self) -> NDArray:
        """On the host, as the constructor takes them."""
        return np.roll(to_host(self._ring), -to_host(self._turns)[0], axis=0)
