"""Holds each sensor's last reading, for the steps in which it has no new one.

An old reading saw an earlier mirror. Adding the present mirror's slopes to it would count the same
error again in every step, and the loop would diverge. So its open-loop slopes are held instead.
"""

from typing import Any

import numpy as np

from frimgpu.backends.loop_kernels import NEVER_READ, FrameArrays, LoopKernels, ReadingArrays
from frimgpu.common.arrays import Array, to_host

_STATE = "last", "held", "ages", "have_varied"


class HeldReadings:
    """The readings of sensors with those `counts` of measurements, from any `saved` state."""

    def __init__(
        self, kernels: LoopKernels, counts: list[int], exposures: list[int], saved: Any
    ) -> None:
        xp = kernels.xp
        kernels.prepare_for(counts)
        self._kernels = kernels
        self._arrays = ReadingArrays(
            starts=xp.asarray(np.cumsum([0, *counts]).astype(np.int32)),
            exposures=xp.asarray(np.array(exposures, np.int32)),
            last=xp.zeros(sum(counts), kernels.dtype),
            held=xp.zeros(sum(counts), kernels.dtype),
            ages=xp.zeros(len(counts), np.int32),
            have_varied=xp.zeros(len(counts), np.int32),
            kinds=xp.zeros(len(counts), np.int32),
        )
        self.clear()
        for name, values in (saved or {}).items():
            getattr(self._arrays, name)[...] = xp.asarray(values)

    def hold(self, frame: FrameArrays, mirror_slopes: Array) -> None:
        self._kernels.hold_readings(self._arrays, frame, mirror_slopes)

    def clear(self) -> None:
        self._arrays.last.fill(np.nan)
        self._arrays.ages.fill(NEVER_READ)
        self._arrays.have_varied.fill(0)

    def saved(self) -> dict[str, Any]:
        return {name: to_host(getattr(self._arrays, name).copy()) for name in _STATE}
