"""Makes turbulent phase screens by Fourier transforms, independently of K."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.once import computed_once
from frimgpu.model.priors import Kolmogorov, Prior, VonKarman

_SPECTRUM_FACTOR = 0.0229  # phase power spectrum at r0 = 1, frequency in cycles per unit length
_SUBHARMONIC_LEVELS = 12  # Kolmogorov tilt converges only as the cube root of the longest wave
EVERY_WAVE = 0.0, math.inf


class Screens:
    """Makes `count` endless screens in radians, sampled `pitch` apart, from the prior's spectrum.

    The transform is at least twice as wide as `side` points. Subharmonics add the longer waves, and
    the spectrum is folded, since point samples alias the waves shorter than two pitches. With no
    outer scale, the structure function comes out up to a tenth low at long distances.

    With a `band` of wavelengths along x or y, in the pitch's unit, the others are left out.
    """

    def __init__(
        self,
        side: int,
        prior: Prior,
        pitch: float,
        count: int,
        random: np.random.Generator,
        band: tuple[float, float] = EVERY_WAVE,
    ) -> None:
        if not isinstance(prior, Kolmogorov | VonKarman):
            raise InputError(f"Fourier screens need a Kolmogorov or VonKarman prior, not {prior!r}")
        width = _width_for(side)
        cutoff = pitch / getattr(prior, "outer_scale", math.inf)
        deviation = math.sqrt(_SPECTRUM_FACTOR * (pitch / prior.r0) ** (5 / 3))

        def draw(variance: NDArray) -> NDArray:
            size = (count, *variance.shape)
            return (
                deviation
                * np.sqrt(variance)
                * (random.normal(size=size) + 1j * random.normal(size=size))
            )

        lowest, highest = pitch / band[1], pitch / band[0] if band[0] else math.inf
        self._periodic = np.fft.fft2(draw(_folded_spectrum(width, cutoff, lowest, highest))).real
        self._long_waves = []
        for level in range(1, _SUBHARMONIC_LEVELS + 1):
            f = np.array([0.0, 1.0, -1.0]) / (width * 3**level)
            variance = _spectrum(f, f, cutoff) * f[1] ** 2 * math.isinf(band[1])
            variance[0, 0] = 0
            self._long_waves.append((f, draw(variance)))

    def window(self, y: NDArray, x: NDArray) -> NDArray:
        """Sample the screens on rows `y` and columns `x`, as (count, len(y), len(x)).

        Both are in pitches, and rise in steps of one from any start.
        """
        rows = []
        columns = []
        for f, amplitude in self._long_waves:
            rows.append(np.exp(2j * np.pi * y[:, None] * f) @ amplitude)
            columns.append(np.exp(2j * np.pi * x[:, None] * f))
        long_waves = (np.concatenate(rows, -1) @ np.concatenate(columns, -1).T).real
        return self._periodic_at(y, x) + long_waves

    def _periodic_at(self, y: NDArray, x: NDArray) -> NDArray:
        """Sample the periodic part, which is shifted in Fourier space between its own points.

        Interpolation would smooth it, and so make a moving screen easier to reconstruct.
        """
        width = self._periodic.shape[-1]
        rows, columns = (math.floor(at[0]) + np.arange(len(at)) for at in (y, x))
        if rows[0] == y[0] and columns[0] == x[0]:
            return self._periodic[:, (rows % width)[:, None], columns % width]
        from scipy import fft

        def ramp(frequencies: NDArray, shift: float) -> NDArray:
            return np.exp(2j * np.pi * frequencies * shift).astype(np.complex64)

        shifted = self._transform * ramp(fft.fftfreq(width), y[0] - rows[0])[:, None]
        shifted = fft.ifft(shifted, axis=1, overwrite_x=True)[:, rows % width]
        shifted *= ramp(fft.rfftfreq(width), x[0] - columns[0])
        return fft.irfft(shifted, width)[..., columns % width]

    @computed_once
    def _transform(self) -> NDArray:
        return np.fft.rfft2(self._periodic).astype(np.complex64)


def screen_bytes(sides: Sequence[int]) -> int:
    """Return the peak memory of one screen of each of these sides, made one after another."""
    points = [_width_for(side) ** 2 for side in sides]
    return 20 * sum(points) + 80 * max(points)


def _width_for(side: int) -> int:
    return 1 << (2 * side - 3).bit_length()


def _spectrum(fy: NDArray, fx: NDArray, cutoff: float) -> NDArray:
    squared = fy[:, None] ** 2 + fx**2 + cutoff**2
    return np.where(squared > 0, squared, math.inf) ** (-11 / 6)


@lru_cache(maxsize=4)
def _folded_spectrum(width: int, cutoff: float, lowest: float, highest: float) -> NDArray:
    f = np.fft.fftfreq(width)
    folded = np.zeros((width, width))
    for fy, fx in itertools.product((f - 1, f, f + 1), repeat=2):
        along = np.maximum(abs(fy[:, None]), abs(fx))
        folded += _spectrum(fy, fx, cutoff) * ((along >= lowest) & (along < highest))
    folded[0, 0] = 0
    return folded / width**2
