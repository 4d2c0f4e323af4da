"""Estimates the noise and the Fried parameter from the slopes, in O(N)."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from frimgpu._pickles import Picklable
from frimgpu.analysis.low_orders import HIGHEST_DEGREE, USUAL_DEGREE, LowOrders
from frimgpu.common.arrays import real_array, to_host
from frimgpu.common.checks import magnitude
from frimgpu.common.errors import InputError
from frimgpu.model.decoding import fit_their_neighbours, lost_spots
from frimgpu.model.outliers import (
    SIGMAS,
    circulation,
    in_blocks,
    sample_step,
    screened,
    variance_limit,
)
from frimgpu.model.priors import Prior, turbulence
from frimgpu.model.sensors.base import is_single_frame
from frimgpu.model.sensors.shack_hartmann import ShackHartmann, is_packed
from frimgpu.operators.fried import fried

_LAGS = (2, 3)  # neighbours would show the sensor's flaws, and distant pairs the outer scale
_MIN_SIGNAL_SHARE = 0.01  # of the slopes' mean square, for smooth wavefronts and pure noise
_MIN_NOISE_SHARE = 0.02  # of the turbulent slopes' deviation; less would only cost iterations
_LEAST_OF_CIRCULATION = 0.36  # of its variance, so that a bright star's chi2 stays below 2
_LOW_ORDERS_WEIGHT = 4  # they hold this many times their share of the differences
_UNSHRUNK = 70.0  # a mode's prior variance over the noise's, from which its gain is near 1
_MOST_AVERAGING = 4.0
_SHRINKING = 0.25
_LEAST_FAR = 4  # pitches
_SMOOTH = 30.0  # times the rest's strength, from which the low orders dominate
_FRIED_X = {(0, 0): -0.5, (0, 1): 0.5, (1, 0): -0.5, (1, 1): 0.5}


@dataclass(frozen=True)
class Estimate(Picklable):
    """What `estimate_parameters` returns.

    Attributes
    ----------
    noise
        Standard deviation of a slope, in radians.
    r0
        The Fried parameter, in the unit of the pitch.
    """

    noise: float
    r0: float


def estimate_parameters(
    slopes: Any,
    mask: ArrayLike,
    pitch: float = 1.0,
    outer_scale: float | None = None,
    noise: float | None = None,
) -> Estimate:
    """Estimate the noise and r0 from the slopes themselves.

    Parameters
    ----------
    slopes
        The slopes in radians, as `Reconstructor.reconstruct` takes them. From many frames, an
        evenly spaced sample is used.
    mask
        The valid subapertures, (ny, nx).
    pitch
        Width of a subaperture.
    outer_scale
        The outer scale L0, in the unit of the pitch. Without it the turbulence is Kolmogorov.
    noise
        The noise in radians, if it is known. It is returned unchanged, and is needed if the mask is
        too thin to show the noise.

    Returns
    -------
    Estimate
        The `noise` in radians, and `r0` in the unit of the pitch.

    Notes
    -----
    The noise is the part of the slopes that is no gradient, so it includes the sensor's aliasing.
    r0 comes from the differences between nearby slopes, less that noise. Outliers, lost spots
    and garbage frames are left out. If the slopes hold a low-order shape that so faint a turbulence
    would not, r0 is lowered until that shape keeps its size.

    Examples
    --------
    >>> import frimgpu
    >>> mask = frimgpu.annulus(32)
    >>> data = frimgpu.simulate(mask, frimgpu.Kolmogorov(r0=1.0), noise=0.5, frames=50)
    >>> found = frimgpu.estimate_parameters(data.slopes, mask)
    >>> print(f"noise {found.noise:.1f} rad, r0 {found.r0:.0f}")
    noise 0.6 rad, r0 1
    """
    sensor = ShackHartmann.from_mask(mask)
    slopes = real_array("slopes", slopes)
    pitch = magnitude("pitch", pitch)
    frames = slopes[None] if is_single_frame(sensor, slopes.shape) else slopes
    sample = to_host(frames[:: sample_step(len(frames), sensor.order.size)]).astype(float)
    if len(sample) == 0:
        raise InputError("there are no frames to estimate from")
    maps = (
        sensor.unpack(sample, np.nan)
        if is_packed(sample)
        else np.where(sensor.mask, sample, np.nan)
    )
    if np.isinf(maps).any():
        raise InputError("there is an infinite slope; mark unusable slopes with NaN")
    x, y = maps.reshape(len(maps), 2, -1).swapaxes(0, 1)
    lost = lost_spots(x, y).reshape(len(maps), 1, *sensor.shape) & (not fit_their_neighbours(maps))
    return estimate_from(screened(np.where(lost, np.nan, maps)).maps, pitch, outer_scale, noise)


def estimate_from(
    maps: NDArray,
    pitch: float,
    outer_scale: float | None,
    noise: float | None,
    white_variance: float = math.inf,
) -> Estimate:
    """Do as `estimate_parameters` does, for screened maps (frames, 2, ny, nx) with NaN.

    For a closed loop's residual, give the `white_variance` of its slopes. The loop takes the
    aliasing out of the gradient, so there the circulation overstates the noise.
    """
    maps = maps[~np.isnan(maps).all(axis=(1, 2, 3))]
    if len(maps) == 0:
        raise InputError("the frames sampled hold only NaN; give the noise and r0")
    if (nonzero := np.nan_to_num(maps).any(axis=(1, 2, 3))).any():
        maps = maps[nonzero]  # blank frames would dilute the others

    variance = noise_variance(maps)
    if noise is not None:
        noise = magnitude("noise", noise)
        variance = noise**2 if np.isnan(variance) else variance
    elif np.isnan(variance):
        raise InputError("the noise shows only where 2 x 2 subapertures meet; give the noise")
    if not np.nanmax(abs(maps)) > 0:  # any parameters give a flat wavefront
        return Estimate(noise or 1.0, pitch)

    least_variance = _LEAST_OF_CIRCULATION * variance
    variance = min(variance, white_variance)
    unit_law = turbulence(pitch, outer_scale)
    one_slope = slope_variance(unit_law, pitch)
    strength = max(
        _strength(maps, unit_law, pitch)(variance),
        _MIN_SIGNAL_SHARE * np.nanmean(maps**2) / one_slope,
    )
    least_noise = _MIN_NOISE_SHARE * np.sqrt(strength * one_slope)
    noise = noise or _rounded(max(np.sqrt(max(variance, least_variance)), least_noise))
    needed = {}
    if (modes := LowOrders(~np.isnan(maps).all(axis=(0, 1)))).count:
        fit = _LowOrderFit.of(maps, modes, unit_law, pitch)
        needed = _strengths_for_low_orders(fit, variance, noise, unit_law, pitch)
        needed |= _for_higher_orders(maps, strength, variance, noise, unit_law, pitch)
    strength = max([strength, *needed.values()])
    return Estimate(noise, _rounded(pitch * strength**-0.6))


def degree_to_fit_apart(maps: NDArray, prior: Prior | None, pitch: float) -> int:
    """Return the highest degree of polynomial that should be fitted apart, or 0 for none.

    Those are the low orders that far outweigh the rest, or that the prior would shrink. Without a
    `prior`, the turbulence is taken from the slopes' differences.
    """
    maps = maps[(abs(maps) > 0).any(axis=(1, 2, 3))]
    if len(maps) == 0 or (modes := LowOrders(~np.isnan(maps).all(axis=(0, 1)))).count == 0:
        return 0
    law = prior or turbulence(pitch, None)
    fit = _LowOrderFit.of(maps, modes, law, pitch)
    whole = _strength(maps, law, pitch)
    rounding = 1e-9 * _mean_square(maps) / slope_variance(law, pitch)
    is_smooth = modes.count > 2 and whole(0.0) > _SMOOTH * fit.strength_of_rest(0.0) + rounding
    variance = np.nan_to_num(noise_variance(maps))
    strength = 1.0 if prior else whole(variance)
    needed = _for_higher_orders(maps, strength, variance, np.sqrt(variance), law, pitch)
    if not is_smooth:
        needed |= _strengths_for_low_orders(fit, variance, np.sqrt(variance), law, pitch)
    degrees = [n for n, each in needed.items() if each > max(strength, rounding)]
    return max([USUAL_DEGREE * is_smooth, *degrees])


def is_noisy(strength: float, noise: float) -> bool:
    """Tell whether the prior shrinks much of a wavefront. `strength` is (pitch / r0)^(5/3)."""
    return bool(noise**2 > _SHRINKING * strength)


def lacks_large_scales(maps: NDArray, pitch: float, outer_scale: float | None, r0: float) -> bool:
    """Tell whether the slopes differ far less across the pupil than turbulence of that r0 would.

    That is so for the residual of a closed loop, whose r0 is then not the atmosphere's.
    """
    far = min(maps.shape[2:]) // 2
    if far < _LEAST_FAR:
        return False
    law = turbulence(pitch, outer_scale)
    near, distant = (_differences(maps, law, pitch, (lag,)) for lag in (1, far))
    if not (near.pairs and distant.pairs):
        return False
    growth = distant.measured / distant.pairs - near.measured / near.pairs
    by_chance = SIGMAS * near.measured / near.pairs * math.sqrt(4 / distant.pairs)
    expected = distant.expected / distant.pairs - near.expected / near.pairs
    return bool(growth + by_chance < (pitch / r0) ** (5 / 3) * expected / 4)


def noise_variance(maps: NDArray) -> float:
    """Estimate the noise variance in rad² from the circulation. It is NaN if no loop is whole."""
    return _mean_square(circulation(maps))


def white_variance(maps: NDArray) -> float:
    """Estimate the variance in rad² of the noise that is white over these consecutive frames."""
    loops = circulation(maps)
    # Vibrations are quick too, but have no circulation.
    series = loops if np.isfinite(loops).any() else maps
    return _mean_square(np.diff(series, 2, axis=0)) / 6


def roughness(maps: NDArray) -> float:
    """Return the mean square of the differences between nearby slopes, in rad²."""
    return _mean_square(np.concatenate([np.diff(maps, axis=n).ravel() for n in (2, 3)]))


def slope_variance(prior: Prior, pitch: float) -> float:
    """Return the variance of one Fried slope under the prior, in rad²."""
    return _variance_of(_FRIED_X, prior, pitch)


class _Differences(NamedTuple):
    """The sums of squares of the differences between slopes, as measured and for a law."""

    measured: float
    expected: float
    pairs: float


def _differences(
    maps: NDArray, unit_law: Prior, pitch: float, lags: tuple[int, ...]
) -> _Differences:
    measured = expected = pairs = 0.0
    for lag, (component, axis) in itertools.product(lags, np.ndindex(2, 2)):
        later = (*[slice(None)] * (1 + axis), slice(lag, None))
        earlier = (*later[:-1], slice(-lag))
        count = 0
        for block in in_blocks(maps[:, component]):
            differences = block[later] - block[earlier]
            known = differences[~np.isnan(differences)]
            count += known.size
            measured += float(known @ known)
        # Transposed, the y slopes have the geometry of x slopes.
        dy, dx = (0, lag) if axis != component else (lag, 0)
        shifted = {(y + dy, x + dx): -value for (y, x), value in _FRIED_X.items()}
        pairs += count
        expected += count * _variance_of(_FRIED_X | shifted, unit_law, pitch)
    return _Differences(measured, expected, pairs)


def _strength(maps: NDArray, unit_law: Prior, pitch: float) -> Callable[[float], float]:
    """Return (pitch / r0)^(5/3) as a function of the noise variance. `unit_law` has r0 = pitch."""
    measured, expected, pairs = _differences(maps, unit_law, pitch, _LAGS)
    if expected == 0:  # too small a sensor to have such pairs
        return lambda variance: (_mean_square(maps) - variance) / slope_variance(unit_law, pitch)
    return lambda variance: (measured - 2 * pairs * variance) / expected


class _LowOrderFit(NamedTuple):
    modes: LowOrders
    found: NDArray  # (frames, modes)
    slopes: int  # in all frames
    strength_of_rest: Callable[[float], float]

    @classmethod
    def of(cls, maps: NDArray, modes: LowOrders, unit_law: Prior, pitch: float) -> "_LowOrderFit":
        found = modes.fit(maps)
        rest = _strength(maps - fried(modes.phase(found)), unit_law, pitch)
        return cls(modes, found, int(np.count_nonzero(~np.isnan(maps))), rest)


def _strengths_for_low_orders(
    fit: _LowOrderFit, noise_variance: float, noise: float, unit_law: Prior, pitch: float
) -> dict[int, float]:
    """Return, by degree, the least strength of prior that would not shrink a static low order.

    The strength is otherwise found from differences between slopes, which cannot show a tilt and
    hardly show other smooth shapes.
    """
    if noise == 0:
        return {}
    modes, found, slopes, strength_of_rest = fit
    frames = len(found)
    expected = modes.variances(unit_law, pitch)
    left = 1 - modes.count * frames / slopes
    # The fit took its share of the noise. The turbulence is taken at one standard error less
    # than it shows.
    seen, sure = (
        strength_of_rest(noise_variance * (left + sigmas * 2 / np.sqrt(slopes)))
        for sigmas in (1, 6)
    )
    turbulent = max(0.0, seen) / left**_LOW_ORDERS_WEIGHT * expected

    mean = found.mean(axis=0)
    change = np.sum(np.diff(found, axis=0) ** 2)
    scatter = np.sum((found - mean) ** 2)
    renewal = min(1.0, change / (2 * scatter)) if scatter > 0 else 0.0
    independent = max(1.0, frames * renewal / (2 - renewal))  # slow turbulence does not average out
    static = mean**2 / (turbulent / independent + noise**2 / frames)
    moving = np.mean(found**2, axis=0) / (turbulent + noise**2)

    needed = {}
    for degree in np.unique(modes.degrees):
        own = (modes.degrees == degree) & (expected > 0)
        is_plain = sure <= 0 and frames * np.sum(mean[own] ** 2) > _UNSHRUNK * noise**2
        if is_plain or max(static[own].sum(), moving[own].sum()) > own.sum() * variance_limit(
            own.sum()
        ):
            # Frames that repeat a shape will be averaged, and then a smaller bias shows.
            margin = _UNSHRUNK * min(frames**0.5, _MOST_AVERAGING)
            needed[int(degree)] = float(margin * noise**2 / expected[own].min())
    return needed


def _for_higher_orders(
    maps: NDArray,
    strength: float,
    noise_variance: float,
    noise: float,
    unit_law: Prior,
    pitch: float,
) -> dict[int, float]:
    """Do as `_strengths_for_low_orders` does above the usual degree, if the prior shrinks those."""
    if not is_noisy(strength, noise):
        return {}
    modes = LowOrders(~np.isnan(maps).all(axis=(0, 1)), HIGHEST_DEGREE)
    if modes.degrees.max(initial=0) <= USUAL_DEGREE:
        return {}
    fit = _LowOrderFit.of(maps, modes, unit_law, pitch)
    needed = _strengths_for_low_orders(fit, noise_variance, noise, unit_law, pitch)
    return {degree: each for degree, each in needed.items() if degree > USUAL_DEGREE}


def _variance_of(combination: dict[tuple[int, int], float], prior: Prior, pitch: float) -> float:
    """Return the variance of a weighted sum of corner phases, whose weights add up to zero."""
    points = np.array(list(combination))
    weights = np.array(list(combination.values()))
    distances = np.linalg.norm(points[:, None] - points, axis=-1) * pitch
    return float(-weights @ prior.structure_function(distances) @ weights / 2)


def _mean_square(values: NDArray) -> float:
    known = values[~np.isnan(values)]
    return float(known @ known / known.size) if known.size else np.nan


def _rounded(value: float) -> float:
    """Round to the digits that are printed, so that giving the printed value repeats the run."""
    return float(f"{value:.4g}")
