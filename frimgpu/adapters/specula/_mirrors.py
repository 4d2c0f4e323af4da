"""What frimgpu needs of SPECULA's mirrors, and the latency of their commands."""

import math
from collections import deque
from typing import Any

import numpy as np
from scipy import sparse
from specula import cpuArray

from frimgpu.adapters._descriptions import MirrorDescription
from frimgpu.common.arrays import Array, placed_like
from frimgpu.common.errors import InputError


class SpeculaMirror:
    """This delays a mirror's commands as an Integrator would, and knows what it will clip."""

    def __init__(self, dm: Any, name: str) -> None:
        layer = dm.layer
        moved = {
            "shiftXYinPixel": np.any(cpuArray(layer.shiftXYinPixel)),
            "rotInDeg": layer.rotInDeg != 0,
            "magnification": layer.magnification != 1,
        }
        for setting, is_set in moved.items():
            if is_set:
                raise InputError(
                    f"the layer of {name} has a {setting}; put that in its influence functions"
                )
        self.dm = dm
        self.is_limited = dm.stroke is not None or dm.max_force is not None
        self._sent: deque[Array] = deque()
        self._to_modes = None
        if dm.stroke is not None and dm.m2c is not None:
            self._to_actuators = dm.m2c[:, dm.selected_modes]
            self._to_modes = dm.xp.asarray(np.linalg.pinv(cpuArray(self._to_actuators)))

    def description(self, wavelength: float) -> MirrorDescription:
        dm = self.dm
        lit = cpuArray(dm.mask) > 0
        modes = cpuArray(dm.modal_ifunc().influence_function).T
        spread = sparse.eye_array(lit.size, dtype=modes.dtype, format="csr")[:, np.flatnonzero(lit)]
        scale = -dm.sign * 2e-9 * np.pi / wavelength
        return MirrorDescription(spread @ modes, lit, len(lit) / 2, scale, dm.layer.height)

    def delayed(self, commands: Array, steps: float) -> Array:
        """Take this step's commands, and return those of `steps` steps ago."""
        self._sent.appendleft(commands)
        while len(self._sent) <= math.ceil(steps):
            self._sent.append(0 * commands)
        if len(self._sent) > math.ceil(steps) + 1:
            self._sent.pop()
        whole, part = divmod(steps, 1)
        newer = self._sent[int(whole)]
        return (1 - part) * newer + part * self._sent[-1] if part else newer

    def applied(self, commands: Array) -> Array:
        """Return what the limits on stroke and force leave of the commands, in its own modes."""
        dm = self.dm
        own = dm.xp.asarray(commands if dm.xp is not np else cpuArray(commands))
        if dm.max_force is not None:
            own, _ = dm._limit_forces(own)
        if self._to_modes is not None:
            own = self._to_modes @ (self._to_actuators @ own).clip(-dm.stroke, dm.stroke)
        elif dm.stroke is not None:
            own = own.clip(-dm.stroke, dm.stroke)
        return placed_like(commands, own)
