"""Statistical laws of the wavefront, each given by its structure function."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.checks import magnitude, positive
from frimgpu.common.errors import InputError

_KOLMOGOROV_FACTOR = 6.88  # rounded as in the paper
_ORDER = 5 / 6
_VON_KARMAN_VARIANCE = (
    (24 / 5 * math.gamma(6 / 5)) ** _ORDER
    * math.gamma(11 / 6)
    * math.gamma(_ORDER)
    / (2 * math.pi ** (8 / 3))
)
_SERIES_LIMIT = 2.0
_SERIES_TERMS = 16


class Prior(ABC):
    """A stationary, isotropic law of the phase."""

    @property
    def variance(self) -> float | None:
        """The phase variance at a point in rad², or None if the law leaves it free."""
        return None

    @abstractmethod
    def structure_function(self, distance: ArrayLike) -> NDArray:
        """Give the mean squared difference between the phases at two points.

        Parameters
        ----------
        distance
            The distances between the points, of any shape, in the unit of the pitch.

        Returns
        -------
        ndarray
            The structure function in rad², of the same shape.
        """


@dataclass(frozen=True)
class Kolmogorov(Prior, Picklable):
    """Kolmogorov turbulence, whose structure function is 6.88 (r / r0)^(5/3).

    Parameters
    ----------
    r0
        The Fried parameter at the sensing wavelength, in the unit of the pitch.

    Examples
    --------
    >>> import frimgpu
    >>> print(f"{frimgpu.Kolmogorov(r0=0.15).structure_function(0.15):.2f} rad²")
    6.88 rad²
    """

    r0: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "r0", magnitude("r0", self.r0))

    def structure_function(self, distance: ArrayLike) -> NDArray:
        return _KOLMOGOROV_FACTOR * (np.asarray(distance, float) / self.r0) ** (5 / 3)


@dataclass(frozen=True)
class VonKarman(Prior, Picklable):
    """Von Kármán turbulence: Kolmogorov's at short distances, levelling off at long ones.

    Parameters
    ----------
    r0
        The Fried parameter at the sensing wavelength, in the unit of the pitch.
    outer_scale
        The distance at which it levels off, in the same unit.
    """

    r0: float
    outer_scale: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "r0", magnitude("r0", self.r0))
        scale = magnitude("outer_scale", self.outer_scale, allow_infinite=True)
        object.__setattr__(self, "outer_scale", scale)

    @property
    def variance(self) -> float | None:
        if math.isinf(self.outer_scale):
            return None
        return _VON_KARMAN_VARIANCE * (self.outer_scale / self.r0) ** (5 / 3)

    def structure_function(self, distance: ArrayLike) -> NDArray:
        if self.variance is None:
            return Kolmogorov(self.r0).structure_function(distance)
        x = 2 * np.pi * np.asarray(distance, float) / self.outer_scale
        return 2 * self.variance * _one_minus_correlation(x)


def _one_minus_correlation(x: NDArray) -> NDArray:
    """Return 1 - 2 (x/2)^v K_v(x) / Γ(v) for v = 5/6.

    Near zero the two terms cancel, so there the series is summed with its leading 1 left out.
    """
    half = np.minimum(x, _SERIES_LIMIT) / 2
    series = np.zeros_like(half)
    for k in reversed(range(_SERIES_TERMS)):
        series += half ** (2 * (k + _ORDER)) / (math.factorial(k) * math.gamma(k + 1 + _ORDER))
        series -= half ** (2 * (k + 1)) / (math.factorial(k + 1) * math.gamma(k + 2 - _ORDER))
    series *= math.gamma(1 - _ORDER)
    if np.all(x <= _SERIES_LIMIT):
        return series

    from scipy.special import kv

    far = np.maximum(x, _SERIES_LIMIT)
    direct = 1 - 2 * (far / 2) ** _ORDER * kv(_ORDER, far) / math.gamma(_ORDER)
    return np.where(x <= _SERIES_LIMIT, series, direct)


class StructureFunction(Prior, Picklable):
    """Any stationary, isotropic statistics, given by their structure function.

    Whether `f` belongs to a valid covariance is checked on the grid where it is used.

    Parameters
    ----------
    f
        The function from an array of distances, in the unit of the pitch, to mean squared phase
        differences in rad².
    variance
        The variance of the phase at one point in rad², if it is finite.

    Examples
    --------
    >>> import frimgpu
    >>> rough = frimgpu.StructureFunction(lambda r: 2 * r**1.2)
    >>> frimgpu.simulate(frimgpu.annulus(8), rough).phase.shape
    (1, 9, 9)
    """

    _stored_as: ClassVar = {"_function": "function", "_variance": "variance"}

    def __init__(self, f: Callable[[NDArray], ArrayLike], variance: float | None = None) -> None:
        if not callable(f):
            raise InputError(f"StructureFunction needs a function of distance, not {f!r}")
        self._function = f
        self._variance = None if variance is None else positive("variance", variance)

    @property
    def variance(self) -> float | None:
        return self._variance

    def structure_function(self, distance: ArrayLike) -> NDArray:
        distance = np.asarray(distance, float)
        apart = distance > 0  # f(0) is 0 by definition, and many formulas give NaN there
        values = np.zeros(distance.shape)
        try:
            values[apart] = self._function(distance[apart])
        except (TypeError, ValueError):  # written for one number at a time
            values[apart] = np.vectorize(self._function, otypes=[float])(distance[apart])
        return values

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", repr(self._function))
        return f"StructureFunction({name}, variance={self._variance})"


@dataclass(frozen=True)
class LayerPrior(Prior):
    """A `fraction` of another law's variance, as one layer has of the whole atmosphere."""

    whole: Prior
    fraction: float

    @property
    def variance(self) -> float | None:
        return self.whole.variance and self.fraction * self.whole.variance

    def structure_function(self, distance: ArrayLike) -> NDArray:
        return self.fraction * self.whole.structure_function(distance)


def strength_at(prior: Prior, r0: float | None) -> float:
    """Return the variance of turbulence with this `r0` over the prior's, or 1 for None."""
    if r0 is None:
        return 1.0
    if not isinstance(prior, Kolmogorov | VonKarman):
        raise InputError(f"{prior!r} has no r0 to change")
    return (prior.r0 / magnitude("r0", r0)) ** (5 / 3)


def turbulence(r0: float, outer_scale: float | None) -> Kolmogorov | VonKarman:
    """Return von Kármán turbulence if there is an outer scale, and otherwise Kolmogorov's."""
    return Kolmogorov(r0) if outer_scale is None else VonKarman(r0, outer_scale)


def r0_of_seeing(seeing: float, wavelength: float) -> float:
    """Convert a seeing in arcseconds to the Fried parameter r0 in metres, at that wavelength."""
    return 0.976 * wavelength / math.radians(magnitude("seeing", seeing) / 3600)
