"""Tells a loop that diverges from one that is only disturbed."""

import math
import warnings

from frimgpu.common.errors import DataWarning

_GROWTH = 4.0
_RISES = 4


class DivergenceWatch:
    """Watches the mean square of the residual slopes, in rad².

    A disturbance or an outlying frame raises it once, however far. Only a diverging loop raises it
    by the factor `_GROWTH` again and again, without ever returning to the open-loop level. That
    level is the first frame's, or the `expected` one if that is higher. Frames may be skipped.
    """

    def __init__(self, expected: float) -> None:
        self._expected = expected
        self.clear()

    def clear(self) -> None:
        self._open_loop: float | None = None
        self._record = 0.0
        self._rises = 0
        self._has_warned = False

    def observe(self, power: float) -> None:
        if not 0 < power < math.inf:
            return
        if self._open_loop is None:
            self._open_loop = max(power, self._expected)
        if power <= self._open_loop:
            self._record = self._open_loop
            self._rises = 0
        elif power > _GROWTH * self._record:
            self._record = power
            self._rises += 1
            if self._rises >= _RISES and not self._has_warned:
                self._has_warned = True
                self._warn(power / self._open_loop)

    def _warn(self, ratio: float) -> None:
        warnings.warn(
            f"the loop diverges: its residual slopes are {math.sqrt(ratio):.0f} times those of an "
            "open loop, and growing. Check the mirror's sign and scale, the sensor's gain and the "
            "delay; give `applied` if the mirror clips; or lower the gain",
            DataWarning,
            stacklevel=4,
        )
