"""The arithmetic of a control step, in NumPy and SciPy. The other back ends do the same, faster."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from frimgpu.common.devices import Array
from frimgpu.operators.linear_map import LinearMap


class FrameArrays(NamedTuple):
    """Vectors with one frame of all sensors end to end, and where the measurements are in them."""

    residual: Array
    factors: Array | None  # of the weights
    open_loop: Array
    positions: Array  # int32: the place of each row of the interaction matrix
    least: int  # with fewer measurements than this, the frame is lost


class LoopKernels:
    """Each method writes into vectors that are made beforehand, by `vector`.

    So a GPU neither allocates nor waits during a step, and can capture it as one graph. For the
    same reason it cannot refuse a frame whose `chi2` is not finite: two of its kernels take `chi2`,
    and leave such a frame out. On the host that frame has been refused before they are called.
    """

    xp: Any = np

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.power = np.zeros(1)  # see `open_the_loop`

    def vector(self, length: int) -> Array:
        """Zeros. It must stay finite."""
        return self.xp.zeros(length, self.dtype)

    def vector_of(self, values: ArrayLike) -> Array:
        vector = self.vector(np.size(values))
        vector[...] = self.xp.asarray(values, self.dtype)
        return vector

    def matrix(self, matrix: Any) -> Any:
        """A SciPy sparse array, as `multiply` and `sweep` want it."""
        return LinearMap(matrix)

    def multiply(self, matrix: Any, source: Array, out: Array) -> None:
        """out ← M source."""
        matrix(source, out=out)

    def sweep(self, matrix: Any, weights: Array, offset: Array, x: Array, previous: Array) -> None:
        """One sweep of `operators/chebyshev.py` on `x`, with `previous` as its second vector.

        Its `weights` are on the host.
        """
        for weight in weights.tolist():
            matrix.blend(x, offset, previous, weight, out=previous)
            x, previous = previous, x

    def open_the_loop(self, frame: FrameArrays, mirror_slopes: Array) -> float | None:
        """open_loop ← residual, plus the mirrors' slopes.

        `power` gets the mean square of the residual slopes that are present, or NaN if the frame is
        lost. That is returned too. A GPU returns None and fills `power` later, and it makes a lost
        frame one that is not finite.
        """
        frame.open_loop[:] = frame.residual
        frame.open_loop[frame.positions] += mirror_slopes
        slopes = frame.residual[frame.positions]
        is_present = ~np.isnan(slopes)
        if frame.factors is not None:
            is_present &= frame.factors[frame.positions] != 0
        slopes = slopes[is_present].astype(float)
        with np.errstate(over="ignore"):
            power = slopes @ slopes / len(slopes) if len(slopes) >= frame.least else np.nan
        self.power[0] = power
        return float(power)

    def take_phase(self, phase: Array, chi2: Array, out: Array) -> None:
        """out ← phase, flattened."""
        out[:] = phase.ravel()

    def integrate(self, commands: Array, fit: Array, law: Array, chi2: Array) -> None:
        """commands ← (1 - leak) (commands + gain (fit - commands)); `law` is gain and 1 - leak."""
        gain, kept = law
        commands[:] = kept * (commands + gain * (fit - commands))

    def shift(self, ring: Array, turns: Array, commands: Array, out: Array) -> None:
        """Put `commands` in the ring's present row, move on by one row, and copy that to `out`.

        `turns` holds the present row once for each command, since a GPU's threads each count alone.
        """
        ring[turns[0]] = commands
        turns[:] = (turns[0] + 1) % len(ring)
        out[:] = ring[turns[0]]
