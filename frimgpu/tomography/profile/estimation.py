"""Estimates the atmosphere from several stars' open-loop slopes."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import real_array, to_host
from frimgpu.common.checks import magnitude
from frimgpu.common.errors import InputError
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.base import is_single_frame, packed_places
from frimgpu.model.tomography.parts import Atmosphere, GuideStar, checked_stars
from frimgpu.reconstructor.setup import best_backend_for
from frimgpu.tomography.profile.fitting import fit_profile, widest_angle
from frimgpu.tomography.profile.layer_spectra import LayerSpectra
from frimgpu.tomography.profile.spectra import Frequencies, StarSpectra, comparable_stars
from frimgpu.tomography.profile.winds import fit_winds, lags_for, mean_wind

OUTER_SCALE = 25.0  # metres
CHUNK = 64  # frames
_FEWEST_SAMPLES = 250  # frequencies times independent frames
_FEWEST_FREQUENCIES = 8
_FEWEST_FRAMES = 4
_LEAST_SHEAR = 0.5  # pitches at 10 km, between the widest pair
_WIND_SECONDS = 1.5  # the shortest recording that tells the winds
MOST_LAYERS = 10
_THICKNESS = 0.1  # pitches of shear, as the RMS over the merged layers


class TooLittleToTell(InputError):
    """The stars or the frames are too few to show the profile."""


def estimate_atmosphere(
    slopes: Sequence[Any],
    stars: Sequence[GuideStar],
    rate: float | None = None,
    *,
    outer_scale: float | None = OUTER_SCALE,
    zenith_angle: float = 0.0,
    backend: str = "auto",
) -> Atmosphere:
    """Estimate r0, the Cn² profile and the winds from several stars' open-loop slopes.

    It uses the stars that have the finest pitch and one height, and needs at least two of them.
    Their noise is measured too, so the stars' own need only be rough.

    Parameters
    ----------
    slopes
        An array for each star, as `Tomograph.reconstruct` takes it. The frames are read a few at a
        time, so the arrays may be on disk. NaN means missing.
    stars
        The GuideStars, and any TiltStars.
    rate
        The frame rate in Hz. With it the winds are estimated too, which takes 1.5 s of frames.
    outer_scale
        The outer scale to assume, in metres, or None for none. The fit hardly depends on it.
    zenith_angle
        The zenith angle in degrees. The result is for the zenith, as an `Atmosphere` always is.
    backend
        Where the frames are transformed. By default that is a GPU, if there is one.

    Returns
    -------
    Atmosphere
        It has at most ten layers, and r0 at the slopes' wavelength. Without a `rate`, its winds are
        zero. With one, they are NaN if the frames cannot tell them.

    Raises
    ------
    InputError
        If the stars or the frames are too few to tell.

    Examples
    --------
    >>> import frimgpu
    >>> from frimgpu.tomography import Atmosphere, GuideStar, estimate_atmosphere, simulate
    >>> air = Atmosphere(frimgpu.VonKarman(0.2, 25.0), heights=[0, 8000], fractions=[0.7, 0.3])
    >>> ring = [(15, 0), (-8, 13), (-8, -13)]
    >>> lasers = [GuideStar(frimgpu.annulus(12), 0.5, 0.3, xy, height=90e3) for xy in ring]
    >>> found = estimate_atmosphere(simulate(air, lasers, frames=60).slopes, lasers)
    >>> print(f"{found.prior.r0:.1f} m, {found.fractions[found.heights > 4000].sum():.1f} aloft")
    0.2 m, 0.3 aloft
    """
    assumed = Atmosphere(turbulence(1.0, outer_scale), [0], [1], zenith_angle)
    stars = checked_stars(assumed, stars)
    if not isinstance(slopes, list | tuple) or len(slopes) != len(stars):
        raise InputError(f"slopes must be a list with an array for each of the {len(stars)} stars")
    numbers = comparable_stars(stars)
    arrays = {
        n: slopes[n] if hasattr(slopes[n], "shape") else np.asarray(slopes[n]) for n in numbers
    }
    for n, array in arrays.items():
        if is_single_frame(stars[n].sensor, tuple(array.shape), f"slopes of star {n}"):
            raise TooLittleToTell("one frame cannot show the profile; give more")
    if len(counts := {len(array) for array in arrays.values()}) > 1:
        raise InputError(f"every star must give the same frames, not {sorted(counts)}")

    def chunks() -> Iterator[list[NDArray]]:
        for first in range(0, min(counts), CHUNK):
            parts = (real_array("slopes", each[first : first + CHUNK]) for each in arrays.values())
            yield [by_axis(stars[n], to_host(part)) for n, part in zip(arrays, parts, strict=True)]

    return measure_atmosphere(chunks(), stars, assumed, rate, backend)


def by_axis(star: GuideStar, frames: NDArray) -> NDArray:
    """Turn a star's frames, as maps or packed, into (frames, 2, valid) row by row."""
    places = packed_places(star.sensor, frames.shape[1:])
    return frames.reshape(len(frames), -1)[:, places].reshape(len(frames), 2, -1)


def measure_atmosphere(
    chunks: Iterable[Sequence[NDArray]],
    stars: Sequence[GuideStar],
    assumed: Atmosphere,
    rate: float | None,
    backend: str,
) -> Atmosphere:
    """Estimate from consecutive `chunks` of the `comparable_stars`, each as `by_axis` gives it.

    `assumed` gives the outer scale and the zenith angle.
    """
    used = [stars[n] for n in comparable_stars(stars)]
    outer_scale = getattr(assumed.prior, "outer_scale", math.inf)
    pitch, airmass = used[0].pitch, assumed.airmass
    if 10e3 * widest_angle(used) < _LEAST_SHEAR * pitch:
        raise TooLittleToTell(
            "a profile takes two stars of the finest pitch, at one height and some arcseconds apart"
        )
    frequencies = Frequencies.of(used, outer_scale)
    if len(frequencies.x) < _FEWEST_FREQUENCIES:
        raise TooLittleToTell("a profile takes sensors of at least 7 subapertures across")
    lags = [] if rate is None else lags_for(magnitude("rate", rate), pitch)
    measured = StarSpectra(used, frequencies, lags, best_backend_for(backend))
    for chunk in chunks:
        measured.add(chunk)
    too_few = TooLittleToTell(
        f"{measured.frames} frames hold too little independent turbulence to show the profile"
    )
    if measured.frames < _FEWEST_FRAMES or not measured.has_changed:
        raise too_few
    model = LayerSpectra(used, measured.windows, frequencies, outer_scale, airmass)
    profile = fit_profile(measured, model, airmass)
    if profile.independent_frames * len(frequencies.x) < _FEWEST_SAMPLES or not len(
        profile.strengths
    ):
        raise too_few

    winds = np.full((len(profile.strengths), 2), 0.0 if rate is None else np.nan)
    if rate is not None and measured.frames >= _WIND_SECONDS * rate:
        winds = fit_winds(profile, model, measured.products(), np.divide(measured.lags, rate))
    groups = _groups(profile.distances * widest_angle(used) / pitch, profile.strengths)
    distances, strengths, winds = zip(
        *(_merged(profile.distances[own], profile.strengths[own], winds[own]) for own in groups),
        strict=True,
    )
    total = sum(strengths)
    return Atmosphere(
        turbulence((total / airmass) ** -0.6, outer_scale),
        np.divide(distances, airmass),
        np.divide(strengths, total),
        assumed.zenith_angle,
        winds,
    )


def _groups(shears: NDArray, strengths: NDArray) -> list[NDArray]:
    """Merge neighbouring layers, the closest first, while the stars could hardly tell."""
    groups = [np.array([n]) for n in range(len(shears))]

    def spread(own: NDArray) -> float:
        middle = np.average(shears[own], weights=strengths[own])
        return float(strengths[own] @ (shears[own] - middle) ** 2 / strengths.sum())

    while len(groups) > 1:
        pairs = itertools.pairwise(groups)
        added = [spread(np.r_[low, high]) - spread(low) - spread(high) for low, high in pairs]
        n = int(np.argmin(added))
        if len(groups) <= MOST_LAYERS and sum(map(spread, groups)) + added[n] > _THICKNESS**2:
            break
        groups[n : n + 2] = [np.concatenate(groups[n : n + 2])]
    return groups


def _merged(distances: NDArray, strengths: NDArray, winds: NDArray) -> tuple[float, float, NDArray]:
    """Return one layer with the same strength, isoplanatic angle and coherence time as these."""
    distance = np.average(distances ** (5 / 3), weights=strengths) ** 0.6
    return distance, strengths.sum(), mean_wind(winds, strengths)
