"""What the two processing objects share."""

from typing import Any

import numpy as np
from specula.base_processing_obj import BaseProcessingObj
from specula.base_value import BaseValue

from frimgpu.adapters._gain import given_gains
from frimgpu.adapters.specula._mirrors import SpeculaMirror
from frimgpu.adapters.specula._sensors import SpeculaSensor
from frimgpu.common.arrays import Array


class LoopObject(BaseProcessingObj):
    """A subclass's `setup` makes a `loop` with the `_options`.

    `_outputs` has each mirror's commands.
    """

    def __init__(
        self, sensors: list[tuple[Any, Any]], dms: list[Any], r0: float, options: Any, **place: Any
    ) -> None:
        super().__init__(**place)
        index = self.target_device_idx
        self._options = ({"device": index} if index >= 0 else {"backend": "numba"}) | (
            options or {}
        )
        gains = given_gains(self._options.pop("sensor_gain", None), len(sensors))
        self._sensors = [
            self._sensor_kind(sh)(sh, slopec, gains[n], f"sensor {n}")
            for n, (sh, slopec) in enumerate(sensors)
        ]
        self._mirrors = [SpeculaMirror(dm, f"mirror {n}") for n, dm in enumerate(dms)]
        self._r0 = r0
        self._outputs = [
            BaseValue(value=self.xp.zeros(dm.nmodes, self.dtype), **place) for dm in dms
        ]
        self._applied: list[Array] | None = None

    def _sensor_kind(self, sensor: Any) -> Any:
        return SpeculaSensor

    def _readings(self, slopes: list[Any]) -> list[Array]:
        finest = max(sensor.across for sensor in self._sensors)
        pairs = zip(self._sensors, slopes, strict=True)
        return [sensor.reading(own, self._r0, finest) for sensor, own in pairs]

    def _send(self, commands: list[Array]) -> None:
        """Pass the commands on. SPECULA's own `dm.out_layer:-1` is the first step of the delay."""
        steps = float(np.min(self._options.get("delay", 1))) - 1
        for mirror, own, output in zip(self._mirrors, commands, self._outputs, strict=True):
            output.value[:] = mirror.delayed(own, steps)
            output.generation_time = self.current_time
        if any(mirror.is_limited for mirror in self._mirrors):
            self._applied = list(map(SpeculaMirror.applied, self._mirrors, commands))
