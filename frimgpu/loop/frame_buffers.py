"""The arrays in which a controller holds the present frame."""

import math

import numpy as np

from frimgpu.backends.loop_kernels import FrameArrays, LoopKernels
from frimgpu.common.arrays import Array, on_device
from frimgpu.model.sensors.base import FrameShapes, Sensor, views_by_sensor
from frimgpu.solvers.protocol import Measurements

# A frame with less than this share of its measurements is lost. The prior would fill in the rest,
# and flatten the mirror. A tilt star alone is far below it.
_LEAST_SHARE = 0.05


class FrameBuffers:
    """One frame of all sensors, in the caller's `shapes`. The arrays never move, as a graph needs.

    `measurements` views the open-loop slopes of `arrays`, for the stream.
    """

    def __init__(
        self, kernels: LoopKernels, sensors: tuple[Sensor, ...], shapes: FrameShapes, weighted: bool
    ) -> None:
        self._xp = kernels.xp
        self._shapes = shapes
        positions = []
        size = 0
        for sensor, shape in zip(sensors, shapes, strict=True):
            positions.append(size + sensor.positions(shape)[sensor.measured])
            size += math.prod(shape)
        places = kernels.xp.asarray(np.concatenate(positions).astype(np.int32))
        self._residual = kernels.vector(size)
        self._factors = kernels.vector(size) if weighted else None
        open_loop = kernels.vector(size)
        least = math.ceil(_LEAST_SHARE * len(places))
        self.arrays = FrameArrays(self._residual, self._factors, open_loop, places, least)
        factors = self._views(self._factors) if weighted else [None] * len(shapes)
        self.measurements = tuple(map(Measurements, self._views(open_loop), factors))
        self._only = None
        if len(shapes) == 1 and not weighted and not on_device(self._residual):
            self._only = self._residual.reshape(shapes[0])

    def fill_unchecked(self, slopes: object) -> bool:
        """Take one sensor's plain NumPy frame at once, and return whether `slopes` was one."""
        if self._only is None or type(slopes) is not np.ndarray:
            return False
        if slopes.shape != self._only.shape or slopes.dtype.kind != "f":
            return False
        self._only[...] = slopes
        return True

    def fill(self, measurements: tuple[Measurements, ...]) -> None:
        self._copy([each.slopes for each in measurements], self._residual)
        if self._factors is not None:
            self._copy([each.factors for each in measurements], self._factors)

    def _copy(self, parts: list[Array], vector: Array) -> None:
        if any(map(on_device, parts)):
            for part, view in zip(parts, self._views(vector), strict=True):
                view[...] = self._xp.asarray(part)
        elif on_device(vector):
            vector.set(np.concatenate(parts, axis=None, dtype=vector.dtype, casting="unsafe"))
        else:
            np.concatenate(parts, axis=None, out=vector, casting="unsafe")

    def _views(self, vector: Array) -> list[Array]:
        return views_by_sensor(vector, self._shapes, frames=1)
