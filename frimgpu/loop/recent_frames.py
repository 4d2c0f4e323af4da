"""A block of a loop's last frames, and what can be read off it directly."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.loop.probes import GAIN, Probes
from frimgpu.model.timing import response_of

# Lags in readings. A wrong plant correlates only shorter ones, and any short period divides one.
_ECHOES = range(8, 16)
_MARGIN = 1.15  # on the white noise, before any more is put down to the turbulence


class ProbeSpectrum(NamedTuple):
    """The variances of the open-loop readings."""

    white: NDArray  # of each used probe's noise
    step: float  # of the turbulence's first difference in time
    bend: float  # of its second
    roughness: float  # of a second difference over three readings, with the noise
    echo: float  # the largest autocorrelation of the fourth differences, at the lags `_ECHOES`
    noise: NDArray  # (frames, probes): those differences, scaled to the white noise


class DirectFit(NamedTuple):
    """A plain regression of the readings' steps on those of the responses."""

    changes: NDArray  # of each unknown
    spreads: NDArray  # how far each would move if all that is left belonged to it
    left: float  # the sum of the squares that it leaves


class RecentFrames:
    """The probes' `readings` (frames, probes), and the `responses` (unknowns, steps, probes).

    A given reading that is missing or not new is NaN. A probe with any gap is left out, by zeros.
    The `commands` of each mirror are (steps, count), from `lead` steps before the first reading to
    one step before the last.
    """

    def __init__(
        self, probes: Probes, readings: NDArray, commands: list[NDArray], lead: int, exposure: int
    ) -> None:
        self.lead = lead
        self._exposure = exposure
        self._probes = probes
        self.is_new = np.isfinite(readings).mean(axis=1) > 0.5
        self.is_used = np.isfinite(readings[self.is_new]).all(axis=0)
        self.readings = np.where(self.is_new[:, None] & self.is_used, readings, 0).astype("f4")
        by_command = [np.ascontiguousarray(each.T, "f4") for each in commands]
        self.responses = np.empty((len(probes.kinds), len(commands[0]), len(probes.rows)), "f4")
        for out, matrix, n in zip(self.responses, probes.responses, probes.mirrors, strict=True):
            out[:] = (matrix @ by_command[n]).T
        self._tilts = probes.tilts
        if not self.is_used.all():
            self.responses *= self.is_used
            self._tilts = np.linalg.qr(probes.tilts * self.is_used[:, None])[0]

    def tilts_of(self, values: NDArray) -> NDArray:
        """Return each sensor's tilts in `values`. A vibration or a laser's jitter spoils those."""
        return values @ self._tilts @ self._tilts.T

    def spectrum(self, delay: float, changes: Any = 0) -> ProbeSpectrum:
        """Tell the noise from the turbulence, for a plant with that delay and those changes."""
        amounts = ((self._probes.kinds == GAIN) + changes).astype("f4")
        open_loop = self.readings + self._seen(np.tensordot(amounts, self.responses, 1), delay)
        open_loop -= self.tilts_of(open_loop)

        def mean_square(differences: NDArray) -> NDArray:
            return (differences[:, self.is_used] ** 2).sum(axis=0) / (len(differences) or np.nan)

        fourth = self._differences(open_loop, 4, 1) / 70**0.5
        white = mean_square(fourth)
        roughness = float(mean_square(self._differences(open_loop, 2, 3)).mean())
        step = (mean_square(self._differences(open_loop, 1, 3)).mean() - 2 * white.mean()) / 3**2
        bend = (roughness - 6 * _MARGIN * white.mean()) / 3**4
        echoes = [_correlation(fourth[n:], fourth[:-n]) for n in _ECHOES if len(fourth) > n]
        step, bend = np.fmax([step, bend], 0).tolist()
        return ProbeSpectrum(white, step, bend, roughness, max(echoes, default=0.0), fourth)

    def growth(self) -> float:
        """Return the readings' steps in the later half over those in the earlier, in variance."""
        squares = (self._differences(self.readings, 1, 1) ** 2).sum(axis=1, dtype=float)
        half = len(squares) // 2
        return squares[-half:].sum() / (squares[:half].sum() + 1e-30)

    def direct_fit(self, delay: float) -> tuple[DirectFit, float, float]:
        """Fit the plant as if the loop were open, which is right while the commands move the most.

        Also return the sums of the squares before the fit: with the nominal mirrors, and with none.
        """
        series = np.concatenate([self._seen(self.responses, delay), self.readings[None]])
        steps = self._differences(series, 1, 1)
        if not self._probes.is_flat.all():
            steps -= self.tilts_of(steps)
        steps = steps.reshape(len(steps), -1).astype(float)
        is_gain = self._probes.kinds == GAIN
        responses, open_loop = steps[:-1], steps[-1] + is_gain @ steps[:-1]
        normal = responses @ responses.T
        inverse = np.linalg.inv(normal + (1e-9 * normal.max() + 1e-30) * np.eye(len(normal)))
        changes = -inverse @ (responses @ open_loop)
        left = float(np.sum((open_loop + changes @ responses) ** 2))
        fit = DirectFit(changes, np.sqrt(left * inverse.diagonal()), left)
        return fit, float(open_loop @ open_loop), float(steps[-1] @ steps[-1])

    def _seen(self, responses: NDArray, delay: float) -> Any:
        """Delay `responses` (..., steps, probes) into the frames that read them."""
        shares = response_of(delay, self._exposure)
        return sum(
            float(shares[age]) * responses[..., self.lead - age :, :][..., : len(self.readings), :]
            for age in np.flatnonzero(shares)
        )

    def _differences(self, values: NDArray, order: int, apart: int) -> NDArray:
        """Return the differences of (..., frames, probes) that involve only new readings."""
        is_known = self.is_new
        for n in [apart * self._exposure] * order:
            values = values[..., n:, :] - values[..., :-n, :]
            is_known = is_known[n:] & is_known[:-n]
        return values if is_known.all() else values[..., is_known, :]


def _correlation(a: NDArray, b: NDArray) -> float:
    return abs(float(np.vdot(a, b))) / (float(np.linalg.norm(a)) * float(np.linalg.norm(b)) + 1e-30)
