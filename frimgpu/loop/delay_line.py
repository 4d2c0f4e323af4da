"""The commands that have been sent, and that the sensors may still see."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.loop_kernels import DelayArrays, LoopKernels
from frimgpu.common.arrays import Array, to_host


class DelayLine:
    """Holds each step's commands back until the frames that see them.

    `delayed` is (steps, commands), the oldest first. For each of the `responses` that
    `Timing.kinds` gives, `seen` has the mirrors' mean commands during the next reading, end to end.
    """

    def __init__(self, kernels: LoopKernels, delayed: NDArray, responses: list[NDArray]) -> None:
        xp = kernels.xp
        lags = list(map(np.flatnonzero, responses))
        self._kernels = kernels
        self._arrays = DelayArrays(
            ring=xp.array(delayed, kernels.dtype, order="C"),
            turns=xp.zeros(delayed.shape[1], np.int32),
            starts=xp.asarray(np.cumsum([0, *map(len, lags)]).astype(np.int32)),
            lags=xp.asarray(np.concatenate(lags).astype(np.int32)),
            shares=kernels.vector_of(np.concatenate([each[each != 0] for each in responses])),
        )
        self.seen = kernels.vector(len(responses) * delayed.shape[1])
        self.amend(kernels.vector_of(delayed[-1]))

    def push(self, commands: Array) -> None:
        """Take this step's commands."""
        self._kernels.shift(self._arrays, commands, advance=True, out=self.seen)

    def amend(self, applied: Array) -> None:
        """Put these in the place of the last step's."""
        self._kernels.shift(self._arrays, applied, advance=False, out=self.seen)

    def clear(self) -> None:
        self._arrays.ring.fill(0)
        self.seen.fill(0)

    def delayed(self) -> NDArray:
        """Return the delayed commands on the host, as the constructor takes them."""
        return np.roll(to_host(self._arrays.ring), -to_host(self._arrays.turns)[0], axis=0)
