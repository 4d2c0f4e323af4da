"""Keeps the last steps of a loop on the host, for the learning to read."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.loop_kernels import LoopKernels
from frimgpu.common.arrays import Array

_ALIGNMENT = 32  # numbers


class LoopHistory:
    """A step fills the vectors in `parts` and calls `record`. The host then calls `count_step`.

    `widths` has the parts' lengths by name, and the last `length` steps are kept. The host reads
    only the steps before `known`, which `catch_up` moves to where the previous call was. So it
    waits for a GPU only if that is a whole interval behind, and all back ends learn alike.
    """

    def __init__(
        self, kernels: LoopKernels, widths: dict[str, int], length: int, saved: Any = None
    ) -> None:
        self._kernels = kernels
        self._columns = {}
        end = 0
        for name, width in widths.items():
            self._columns[name] = slice(end, end + width)
            end += -(-width // _ALIGNMENT) * _ALIGNMENT
        self._row = kernels.vector(end)
        self.parts: dict[str, Array] = {n: self._row[own] for n, own in self._columns.items()}
        self._ring, self._shared_ring = kernels.host_array((length, end))
        self.steps = self.known = self._fenced = 0
        if saved is not None:
            self.steps, self.known, self._fenced = saved["steps"]
            self._ring[:] = saved["ring"]
            self._row[:] = kernels.vector_of(saved["ring"][(self.steps - 1) % length])
        self._turn = kernels.xp.full(1, self.steps % length, np.int32)
        self._fence = self._fence_of_known = kernels.fence()

    def record(self) -> None:
        self._kernels.record(self._row, self._shared_ring, self._turn)

    def count_step(self) -> None:
        self.steps += 1

    def catch_up(self) -> None:
        self.known, self._fenced = self._fenced, self.steps
        self._fence_of_known, self._fence = self._fence, self._kernels.fence()

    def wait(self) -> None:
        """Wait until all steps have reached the host."""
        self._kernels.fence()()

    def between(self, name: str, first: int, end: int) -> NDArray:
        """Return one part of those steps, as (steps, width). Steps before the first are zero."""
        assert first >= self.steps - len(self._ring)
        self._fence_of_known()
        return self._ring[np.arange(first, end) % len(self._ring), self._columns[name]]

    def saved(self) -> dict[str, Any]:
        self.wait()
        return {"steps": (self.steps, self.known, self._fenced), "ring": self._ring.copy()}

    def __del__(self) -> None:
        """Wait for the steps in flight, which would otherwise write to the ring's next owner."""
        with suppress(Exception):  # at exit the driver may be gone
            self.wait()
