"""Tells a loop that diverges from one that is only disturbed, and names the cause."""

import math
import warnings

from frimgpu.common.errors import DataWarning
from frimgpu.loop.compensation import Plant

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

    def has_diverged(self, power: float) -> bool:
        """Take a step's power. Return True, only once, if the loop diverges."""
        if not 0 < power < math.inf:
            return False
        if self._open_loop is None:
            self._open_loop = max(power, self._expected)
        if power <= self._open_loop:
            self._record = self._open_loop
            self._rises = 0
        elif power > _GROWTH * self._record:
            self._record = power
            self._rises += 1
        return self._rises >= _RISES and not self._has_warned

    def warn(self, stated_delay: float, found: Plant | None) -> None:
        """Say that the loop diverges, and name what differs in the plant that was `found`."""
        assert self._open_loop is not None
        self._has_warned = True
        causes = _causes(stated_delay, found) if found else []
        advice = (
            "Check the mirror's sign, scale and registration, the sensor's gain and the delay; "
            "give `applied` if the mirror clips; or lower the gain"
        )
        ratio = math.sqrt(self._record / self._open_loop)
        warnings.warn(
            f"the loop diverges: its residual slopes are {ratio:.0f} times those of an open loop, "
            "and growing. "
            + (f"Its last steps show that {'; '.join(causes)}" if causes else advice),
            DataWarning,
            stacklevel=4,
        )


def _causes(stated_delay: float, found: Plant) -> list[str]:
    causes = []
    if abs(found.delay - stated_delay) >= 0.5:
        causes.append(f"the delay is {found.delay:g} steps, not {stated_delay:g}")
    for n, (gain, (x, y), turn) in enumerate(zip(*found[1:], strict=True)):
        mirror = f"mirror {n}" if len(found.gains) > 1 else "the mirror"
        if gain < -0.15:
            causes.append(f"{mirror} has the wrong sign")
        elif not 0.6 < gain < 1.5:
            causes.append(f"the sensors see {mirror} with a gain of {gain:.2g}")
        if math.hypot(x, y) > 0.1:
            causes.append(
                f"{mirror} is misregistered, by a shift of about ({x:.2f}, {y:.2f}) cells"
            )
        if abs(turn) > 0.3:
            causes.append(f"{mirror} is misregistered, by a turn of about {turn:.1f}°")
    return causes
