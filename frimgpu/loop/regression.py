"""Fits a linear filter's weights by least squares, near a prior and within limits on its gain."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

_SPREADS = 1e-3, 3.0  # the limits of the weights' spread about their prior
_RIDGES = 1e-3 * 2.0 ** np.arange(16)  # added white noise, over the variance of a typical change
_ROUNDS = 20  # the most that a search within bounds takes
_TOLERANCE = 0.01  # by which a bound may be passed


class Filter(NamedTuple):
    """A family of linear filters over some taps: tap `newest`, plus weights times `features`."""

    features: NDArray  # (weights, taps)
    newest: NDArray  # (taps,)
    spreads: NDArray  # (weights,): the relative size that each weight is expected to have
    noise: NDArray  # (weights, weights): the features' covariance when the input is white
    responses: NDArray  # complex (taps, frequencies)

    def taps(self, weights: NDArray) -> NDArray:
        return self.newest + weights @ self.features


class Bounds(NamedTuple):
    """The inequalities `rows` @ weights ≤ `limits`."""

    rows: NDArray
    limits: NDArray

    def nearest(self, weights: NDArray, covariance: NDArray) -> NDArray:
        """Return the most likely weights within the bounds, by least-distance programming.

        Few of the bounds bind, so each round takes in only some of those that are still broken.
        """
        variances, axes = np.linalg.eigh(covariance)
        factor = axes * np.sqrt(abs(variances))  # rounding can leave one of them negative
        excess = self.rows @ weights - self.limits
        last = np.eye(len(weights) + 1)[-1]
        bounded, binding = weights, np.zeros(0, int)
        for _ in range(_ROUNDS):
            broken = np.flatnonzero(self.rows @ bounded - self.limits > _TOLERANCE)
            if not len(broken):
                break
            binding = np.r_[binding, broken[:: 1 + len(broken) // len(last)]]
            system = np.vstack([-(self.rows[binding] @ factor).T, excess[binding]])
            multipliers = nnls(system, last, maxiter=100 * len(last))[0]
            left = system @ multipliers - last
            bounded, binding = weights - factor @ left[:-1] / left[-1], binding[multipliers > 0]
        return bounded


@dataclass
class Regression:
    """The moments of the features and the target, and the two penalties on the weights.

    The first penalty keeps the weights near a prior, with the `spread` that the data make most
    likely (MacKay's rule). The second is the white noise that their departure from it would let
    through. It is the least of `_RIDGES` that keeps the filter's gain within a limit at every
    frequency.
    """

    moments: NDArray  # (weights + 1, weights + 1), with the target last
    samples: float = 0.0
    spread: float = 0.3
    ridge: int = 0

    def keep(self, share: float) -> None:
        self.moments = share * self.moments
        self.samples *= share

    def add(self, moments: NDArray, samples: float, kept: float) -> None:
        """Add a block. It counts by its `samples` whatever its power, so no outlier can swamp."""
        if moments[-1, -1] > 0 and np.isfinite(moments).all():
            self.keep(kept)
            self.moments += moments * (samples / float(moments[-1, -1]))
            self.samples += samples

    def solve(
        self, family: Filter, prior: NDArray, largest_gain: float, bounds: Bounds | None = None
    ) -> NDArray:
        gram, right = self.moments[:-1, :-1], self.moments[:-1, -1]
        misfit = right - gram @ prior
        of_prior = self.moments[-1, -1] - prior @ (right + misfit)
        variance = max(of_prior / max(self.samples, 1e-9), 1e-3)
        penalty = variance / (self.spread * family.spreads) ** 2
        for self.ridge in range(max(self.ridge - 1, 0), len(_RIDGES)):  # noqa: B020
            noise = _RIDGES[self.ridge] * self.samples * family.noise
            inverse = np.linalg.inv(gram + noise + np.diag(penalty))
            change = inverse @ misfit
            if bounds:
                change = bounds.nearest(prior + change, inverse) - prior
            if abs(family.taps(prior + change) @ family.responses).max() <= largest_gain:
                break
        determined = max(len(prior) - inverse.diagonal() @ penalty, 1e-9)
        self.spread = np.clip(np.linalg.norm(change / family.spreads) / determined**0.5, *_SPREADS)
        return prior + change
