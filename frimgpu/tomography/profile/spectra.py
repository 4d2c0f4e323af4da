"""Measures the cross-spectra of several stars' slopes, a chunk of frames at a time.

Each star's x and y slopes, less their mean over the pupil, are Fourier transformed at the same
spatial frequencies in the pupil, however its sensor is turned or shifted. For each frequency, the
products of those transforms make a small matrix with a row for each star and axis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends import Backend
from frimgpu.common.arrays import Array, namespace, to_host
from frimgpu.model.tomography.lenslets import Lenslets
from frimgpu.model.tomography.parts import GuideStar, TiltStar, finest_star
from frimgpu.model.tomography.weights import StarWeights
from frimgpu.operators.rebinning import rebinned

_HIGHEST = 0.42  # cycles a pitch; nearer to a half, a turned sensor's aliasing is not modelled
_FEWEST_CYCLES = 1.9  # across the pupil; below that lie a laser's focus and static aberrations
_MOST_FREQUENCIES = 1100
_ALIKE = 0.1  # the most that the stars' inverse heights may differ, as a share of the largest
_WILD = 12.0  # times the median size of a slope
_LEAST_LIGHT = 0.7  # of a lenslet whose slope is taken for that of a whole one


def comparable_stars(stars: Sequence[GuideStar]) -> list[int]:
    """Return the numbers of the most stars that have the finest pitch, and one height.

    Only those see a layer at the same scale.
    """
    pitch = finest_star(stars).pitch
    fine = [
        n
        for n, star in enumerate(stars)
        if not isinstance(star, TiltStar) and math.isclose(star.pitch, pitch, rel_tol=1e-3)
    ]
    groups = [
        [n for n in fine if math.isclose(1 / stars[n].height, 1 / stars[k].height, rel_tol=_ALIKE)]
        for k in fine
    ]
    return max(groups, key=len)


class Frequencies(NamedTuple):
    """Some points in one half of a square grid of frequencies, `side` to a cycle a pitch."""

    side: int
    y: NDArray  # whole numbers
    x: NDArray

    @classmethod
    def of(cls, stars: Sequence[GuideStar], outer_scale: float) -> "Frequencies":
        side = max(max(star.grid.shape) for star in stars)
        y, x = np.mgrid[-(side // 2) : side // 2 + 1, : side // 2 + 1]
        lowest = max(_FEWEST_CYCLES, min(2 * side * stars[0].pitch / outer_scale, side / 8))
        radii = np.hypot(y, x)
        is_used = (radii >= lowest) & (radii <= _HIGHEST * side) & ((x > 0) | (y > 0))
        picks = np.sort(np.random.default_rng(0).permutation(is_used.sum())[:_MOST_FREQUENCIES])
        return cls(side, y[is_used][picks], x[is_used][picks])

    @property
    def cycles(self) -> NDArray:
        """The frequencies' x and y in cycles a pitch, (count, 2)."""
        return np.c_[self.x, self.y] / self.side


def lattice_of(star: GuideStar) -> tuple[NDArray, NDArray]:
    """Return the x and y in pitches of a lenslet near the middle, and of the others from it."""
    y, x = (each / star.pitch for each in Lenslets(star, None).corners(2))
    centres = np.stack([x[1::2, 1::2], y[1::2, 1::2]], axis=-1)
    middle = centres[len(centres) // 2, centres.shape[1] // 2]
    return middle, centres[star.grid.mask] - middle


class StarSpectra:
    """Sums the products of the transforms, between frames that are each of the `lags` apart."""

    def __init__(
        self,
        stars: Sequence[GuideStar],
        frequencies: Frequencies,
        lags: Sequence[int],
        backend: Backend,
    ) -> None:
        self.stars = stars
        self.frequencies = frequencies
        self.lags = [0, *lags]
        self._guard = backend.guard()
        self._transfers = backend.transfers()
        self._weights = list(map(_trust_in, stars))
        self._waves: dict[bytes, Array] = {}
        size, count = 2 * len(stars), len(frequencies.x)
        self._products = np.zeros((len(self.lags), count, size, size), complex)
        self._pairs = np.zeros(len(self.lags))
        self._sum = np.zeros((count, size), complex)
        self._presences = [np.zeros(star.grid.valid) for star in stars]
        self._last = np.zeros((count, size, max(self.lags)), np.complex64)
        self._were_whole = np.zeros(max(self.lags), bool)

    def add(self, slopes: Sequence[NDArray]) -> None:
        """Take the next frames: each star's (frames, 2, valid), row by row, with NaN for a gap."""
        are_present = []
        for own in slopes:
            sample = abs(own[:, :, :: own.shape[2] // 50 + 1])
            sample = sample[np.isfinite(sample) & (sample > 0)]
            are_present.append(
                (abs(own) < _WILD * np.median(sample if len(sample) else 0)).all(axis=1)
            )
        is_whole = np.all([each.mean(axis=1) > 0.5 for each in are_present], axis=0)
        is_whole &= np.all([np.nan_to_num(own).any(axis=(1, 2)) for own in slopes], axis=0)
        transforms = []
        for n, (own, is_present) in enumerate(zip(slopes, are_present, strict=True)):
            is_present = is_present & is_whole[:, None]
            self._presences[n] += is_present.sum(axis=0)
            transforms.append(
                self._transformed(n, np.where(is_present[:, None], own, 0), is_present)
            )
        new = np.concatenate(transforms, axis=1).T  # (frequencies, rows, frames)
        self._sum += new.sum(axis=2)

        kept = len(self._were_whole)
        series = np.concatenate([self._last, new], axis=2)
        are_whole = np.r_[self._were_whole, is_whole]
        earlier = np.ascontiguousarray(series.conj().swapaxes(1, 2))
        for n, lag in enumerate(self.lags):
            before = slice(kept - lag, len(are_whole) - lag)
            self._products[n] += series[..., kept:] @ earlier[:, before]
            self._pairs[n] += np.sum(is_whole & are_whole[before])
        self._last, self._were_whole = (
            series[..., len(is_whole) :].copy(),
            are_whole[len(is_whole) :],
        )

    def _transformed(self, number: int, slopes: NDArray, is_present: NDArray) -> NDArray:
        """Return one star's transforms, as (frames, 2, frequencies)."""
        star = self.stars[number]
        weights = (is_present * self._weights[number])[:, None].astype(np.float32)
        totals = np.maximum(weights.sum(axis=2, keepdims=True), 1e-9)
        slopes = weights * (slopes - (weights * slopes).sum(axis=2, keepdims=True) / totals)
        rows = (slopes / star.gain).astype(np.float32).reshape(-1, slopes.shape[2])
        places = lattice_of(star)[1]
        with self._guard():
            if (key := places.round(6).tobytes()) not in self._waves:
                angles = (-2 * np.pi * places @ self.frequencies.cycles.T).astype(np.float32)
                waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
                self._waves[key] = self._transfers.table(waves.reshape(len(places), -1))
            waves = self._waves[key]
            product = to_host(self._transfers.product(namespace(waves).asarray(rows), waves))
        return product.view(np.complex64).reshape(len(slopes), 2, -1)

    @property
    def frames(self) -> int:
        """The number of frames that every star had most of its slopes in."""
        return int(self._pairs[0])

    @property
    def has_changed(self) -> bool:
        """Whether the frames differ from their mean by more than rounding."""
        total, still = (
            np.einsum("fii->", a).real for a in (self.products()[0], self.product_of_means())
        )
        return bool(total > 1.0001 * still)

    @property
    def windows(self) -> list[NDArray]:
        """The mean weight that each star's valid lenslets have had."""
        return [w * p / self.frames for w, p in zip(self._weights, self._presences, strict=True)]

    def products(self) -> NDArray:
        """Return the mean of each lag's later times earlier, (lags, frequencies, rows, rows)."""
        return self._products / np.maximum(self._pairs, 1)[:, None, None, None]

    def product_of_means(self) -> NDArray:
        """Return the part of each product that does not change, (frequencies, rows, rows)."""
        mean = self._sum / self.frames
        return mean[:, :, None] * mean[:, None].conj()


def _trust_in(star: GuideStar) -> NDArray:
    """Return a weight for each valid lenslet, which is low where it is noisy or partly lit."""
    weights = StarWeights.of(star, star.noise, 0.0, 1.0).cells[::2].max(axis=0)[star.grid.mask]
    trust = np.minimum(1, 2 * weights / np.median(weights))
    if star.illumination is None:
        return trust
    return trust * (rebinned(star.illumination, star.grid.shape)[star.grid.mask] >= _LEAST_LIGHT)
