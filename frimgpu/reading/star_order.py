"""Tests whether the stars' slopes fit their stated directions, or another order of them.

A layer at distance h shows in star j's slopes as in star i's, shifted by s = h (θj - θi). So the
odd part of their cross-spectrum is the sum over layers of fraction · sin(k · s), times the power
spectrum. The ground layer and the noise have no share in it. Matching it takes a few FFTs, and no
reconstruction.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.messages import Finding
from frimgpu.model.tomography.parts import ARCSEC, Atmosphere, GuideStar, TiltStar

_MOST_STARS = 12
_WIDEST = 48  # subapertures; of a larger sensor the middle is enough
_EVIDENCE = 16.0  # the rise in the match's square, in standard errors
_BETTER = 1.08  # and the least rise in the match itself
_FRAMES = {
    "x and y swapped": ((0, 1), (1, 0)),
    "x negated": ((-1, 0), (0, 1)),
    "y negated": ((1, 0), (0, -1)),
    "x and y negated": ((-1, 0), (0, -1)),
    "(x, y) replaced by (-y, x)": ((0, -1), (1, 0)),
    "(x, y) replaced by (y, -x)": ((0, 1), (-1, 0)),
    "(x, y) replaced by (-y, -x)": ((0, -1), (-1, 0)),
}


def comparable(stars: Sequence[GuideStar]) -> list[int]:
    """Return the numbers of the largest set of stars with one height and equal, upright sensors."""
    sets: dict[tuple, list[int]] = {}
    for number, star in enumerate(stars):
        if not isinstance(star, TiltStar) and min(star.grid.shape) >= 6 and not star.rotation:
            kind = star.grid.shape, star.pitch, star.height, star.offset, star.gain
            sets.setdefault(kind, []).append(number)
    return max(sets.values(), key=len, default=[])[:_MOST_STARS]


def misplaced(
    maps: dict[int, NDArray], stars: Sequence[GuideStar], air: Atmosphere
) -> Finding | None:
    """Test whether another order or frame of the directions fits the slopes far better.

    `maps` has the same frames, (frames, 2, ny, nx), of each of the `comparable` stars.
    """
    numbers = list(maps)
    if len(numbers) < 2:
        return None
    spectra = _CrossSpectra(list(maps.values()), stars[numbers[0]], air)
    directions = np.array([stars[n].direction for n in numbers])
    stated = spectra.match(directions)
    others = {words: spectra.match(each) for words, each in _arrangements(directions, numbers)}
    best = max(others.values())
    if best**2 < _EVIDENCE + max(stated, 0) ** 2 or best < _BETTER * stated:
        return None
    ties = [words for words, match in others.items() if match > 0.98 * best]
    return Finding(
        f"the stars' slopes fit their directions far better with {' or with '.join(ties[:2])}",
        "check the stars' order, and that their directions have the sensors' x and y",
        gain=best / max(stated, 1.0),
    )


def _arrangements(directions: NDArray, numbers: list[int]) -> Iterator[tuple[str, NDArray]]:
    for words, matrix in _FRAMES.items():
        yield words, directions @ np.transpose(matrix)
    count = len(numbers)
    for i, j in itertools.combinations(range(count), 2):
        swapped = directions.copy()
        swapped[[i, j]] = directions[[j, i]]
        yield f"stars {numbers[i]} and {numbers[j]} swapped", swapped
    for step, shift in itertools.product((1, -1), range(count)):
        order = np.roll(np.arange(count)[::step], shift)
        listed = ", ".join(str(numbers[n]) for n in order)
        yield f"the directions in the order {listed}", directions[order]


class _CrossSpectra:
    """The odd part of each pair's cross-spectrum, in standard errors."""

    def __init__(self, maps: list[NDArray], star: GuideStar, air: Atmosphere) -> None:
        window = [slice(max(0, (n - _WIDEST) // 2), (n + _WIDEST) // 2) for n in star.grid.shape]
        slopes = np.stack(maps)[..., window[0], window[1]]
        # Differences are nearly white, so the pupil's edge leaks little, and they have no tilt.
        across_x = np.diff(slopes[:, :, 0], axis=-1)
        across_y = np.diff(slopes[:, :, 1], axis=-2)
        curvature = across_x[..., 1:, :] + across_x[..., :-1, :] + across_y[..., 1:]
        curvature = curvature + across_y[..., :-1]
        spectra = np.fft.rfft2(np.nan_to_num(curvature))
        ky = math.tau * np.fft.fftfreq(curvature.shape[-2])
        kx = math.tau * np.fft.rfftfreq(curvature.shape[-1])
        k = np.stack(np.meshgrid(kx, ky), axis=-1)
        # Beyond, aliasing and noise take over.
        used = (np.hypot(k[..., 0], k[..., 1]) < 0.7 * math.pi) & (k[..., 0] > 0)
        spectra = spectra[..., used]
        self._k = k[used]
        # What all stars share has no odd part, and would only add to its scatter.
        own = spectra - spectra.mean(axis=0)
        scale = np.sqrt(
            np.mean(abs(spectra) ** 2, axis=(0, 1)) * np.mean(abs(own) ** 2, axis=(0, 1))
        )
        self._pairs = np.triu_indices(len(maps), 1)
        cross = np.einsum("ifk,jfk->ijk", spectra.conj(), spectra)[self._pairs]
        self._odd = cross.imag / np.where(scale > 0, scale, np.inf)
        cone = 1 - air.heights / star.height
        is_seen = cone > 0
        self._shifts = (air.heights * air.airmass * ARCSEC)[is_seen] / (star.pitch * cone[is_seen])
        self._fractions = air.fractions[is_seen]
        # Pairs share their stars, and neighbouring frequencies share the pupil.
        self._redundancy = len(maps) / 2 / max(np.mean(~np.isnan(curvature)), 0.1)
        self._templates: dict[bytes, NDArray] = {}

    def match(self, directions: NDArray) -> float:
        """Return how strongly the cross-spectra match these directions, in standard errors."""
        first, second = self._pairs
        template = np.array(
            [self._template(each) for each in directions[second] - directions[first]]
        )
        size = np.linalg.norm(template) * np.linalg.norm(self._odd)
        correlation = np.sum(self._odd * template) / size if size > 0 else 0.0
        freedom = template.size / self._redundancy
        return float(correlation * math.sqrt(freedom / max(1 - correlation**2, 1e-6)))

    def _template(self, offset: NDArray) -> NDArray:
        key = offset.round(6).tobytes()
        if key not in self._templates:
            angles = np.outer(self._shifts, self._k @ offset)
            self._templates[key] = self._fractions @ np.sin(angles)
        return self._templates[key]
