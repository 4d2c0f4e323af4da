"""Measures what float16 adds to the error, and limits it to the frames that can afford it.

Rounding is relative, so what it adds grows with the squares of a frame's slopes and of its phase.
It is measured once, on frames that are drawn from the model. The kernels then hold each frame's own
squares to the multiple of the model's at which it would reach the allowed share.
"""

import math

import cupy
import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy.launch import upload
from frimgpu.backends.cupy.products.estimates import HEADROOM
from frimgpu.backends.cupy.products.path import ProductPath
from frimgpu.backends.cupy.products.tables import ProductTables, StoredReconstructor
from frimgpu.backends.cupy.workspace import OutputBuffer
from frimgpu.common.arrays import Array
from frimgpu.solvers.matrix.lanes import LaneKernels
from frimgpu.solvers.matrix.model_frames import model_frames, without_planes

_FRAMES = 32
_SLOPE_RMS = 16.0  # in float16, this leaves room for the phase above it, and for faint frames below
_FAINTEST = 1e-9  # of the model's squares; below that, the operands would be subnormal
_PHASE_SQUARES = 1  # among each tile's sums


class HalfTables(ProductTables):
    """Tables in float16. `excess` is the share that they add to the model's error variance."""

    def __init__(self, stored: StoredReconstructor, kernels: LaneKernels) -> None:
        dtype = kernels.dtype
        super().__init__(stored, dtype, is_half=True)
        problem = stored.problem
        slopes, truth = model_frames(problem, stored.dead, kernels, _FRAMES)
        rms = float(np.sqrt(np.mean(np.square(slopes, dtype=float))))
        self._scale = 2.0 ** round(math.log2(_SLOPE_RMS / rms)) if 1e-30 < rms < 1e30 else 1.0
        self.limits.set(np.array([self._scale, 0, np.inf, np.inf], dtype))

        given = slopes.copy()
        given[:, stored.dead] = np.nan
        ends = np.cumsum([sensor.count for sensor in self.sensors])[:-1]
        maps = [np.zeros((_FRAMES, *sensor.data_shape), dtype) for sensor in self.sensors]
        for own, sensor, packed in zip(maps, self.sensors, np.hsplit(given, ends), strict=True):
            own.reshape(_FRAMES, -1)[:, sensor.pack(sensor.positions(sensor.data_shape))] = packed
        there = [upload(each, dtype) for each in maps]
        found, path = _solved(self, there)
        self._slope_squares = float(path.slope_squares.get().sum(dtype=float)) / _FRAMES
        self._phase_squares = float(path.sums.get()[:, _PHASE_SQUARES].sum(dtype=float)) / _FRAMES

        exact, _ = _solved(ProductTables(stored, dtype, is_half=False), there)
        support = self.sensors[0].support
        with np.errstate(all="ignore"):  # an overflow is an excess of NaN, which nothing allows
            added = (found - exact).var(axis=2).mean(axis=0)
            error = (without_planes(exact - truth, support) ** 2).mean(axis=(0, 2))
            self.excess = float((added / error).max())
        self._allowed = math.inf

    def can_keep_to(self, allowed: float) -> bool:
        """Tell whether nearly all frames like the model's would add less than that share."""
        return HEADROOM * self.excess <= allowed

    def allow(self, allowed: float) -> None:
        """Have the kernels refuse the frames that would add more than that share."""
        if allowed != self._allowed:
            most = allowed / max(self.excess, 1e-12)
            of_slopes, of_phase = self._slope_squares, self._phase_squares
            limits = self._scale, _FAINTEST * of_slopes, most * of_slopes, most * of_phase
            with np.errstate(over="ignore"):
                self.limits.set(np.array(limits).astype(self.limits.dtype))
            cupy.cuda.get_current_stream().synchronize()  # it may run on other streams
            self._allowed = allowed


def _solved(tables: ProductTables, slopes: list[Array]) -> tuple[NDArray, ProductPath]:
    """Return the phase (frames, targets, corners) on the host, and the buffers that made it."""
    path, output = ProductPath(tables, _FRAMES), OutputBuffer(tables, _FRAMES)
    path.enqueue(slopes, output.struct)
    support = tables.sensors[0].support
    phase = output.split(output.bytes.get()).phase[..., support]
    return phase.reshape(_FRAMES, -1, support.sum()), path
