"""Computes the cross-spectra that `spectra.py` would measure under one thin layer.

Lengths are in pitches in the pupil, and k and f are spatial frequencies. A star's transform at f
takes in the layer's wave k with the weight

    H(k) exp(2πi k · Δ) (V(k - f) - β V(k)).

H is a lenslet's response, and Δ is how far the star's view is shifted on the layer. V is the
transform of the lenslets' window, and the term with β = V(-f) / V(0) takes the mean slope away. The
sum over k of the products of two such weights is a convolution, which FFTs do. V repeats with the
lattice of lenslets, so the aliased waves k + m are folded onto k first.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from frimgpu.model.tomography.parts import ARCSEC, GuideStar
from frimgpu.tomography.profile.spectra import Frequencies, lattice_of

KOLMOGOROV = 0.0229  # of the phase's spectrum, in rad² over r0^(5/3) and cycles^(11/3)
_ORDERS = np.array(list(itertools.product(range(-2, 3), repeat=2)))  # of the aliasing


class LayerSpectra:
    """The model for those stars, whose lenslets have those `windows`. Lengths are in metres."""

    def __init__(
        self,
        stars: Sequence[GuideStar],
        windows: Sequence[NDArray],
        frequencies: Frequencies,
        outer_scale: float,
        airmass: float,
    ) -> None:
        self.stars = stars
        self.frequencies = frequencies
        self.pitch = stars[0].pitch
        self._star_distance = airmass * np.mean([star.height for star in stars])
        self._cutoff = self.pitch / outer_scale
        self._k = fft.fftfreq(2 * frequencies.side)
        self._at = frequencies.y % frequencies.side, frequencies.x
        self._middles = []
        self._windows = []
        for star, window in zip(stars, windows, strict=True):
            middle, places = lattice_of(star)
            along_x, along_y = np.exp(2j * np.pi * places.T[:, None] * self._k[:, None])
            self._middles.append(middle)
            self._windows.append((along_y * window @ along_x.T).astype(np.complex64))
        self.noise_scales = np.array([window @ window for window in windows])
        self._folds: dict[tuple[float, float], tuple[NDArray, NDArray]] = {}

    def cones(self, distances: NDArray) -> NDArray:
        """Return the width of the stars' beams at those distances, over that of the pupil."""
        return 1 - distances / self._star_distance

    def of_layers(self, distances: NDArray, moves: NDArray | None = None) -> NDArray:
        """Return (layers, frequencies, rows, rows), for layers with an r0 of 1 m.

        With `moves`, each layer's x and y travel, it is that of a later frame with an earlier one.
        """
        cones = self.cones(distances)[:, None]
        count = len(self.stars)
        spectra = np.zeros((len(distances), len(self._at[0]), count, 2, count, 2), np.complex64)
        for i, j in itertools.product(range(count), repeat=2):
            if moves is None and j < i:
                spectra[:, :, i, :, j] = spectra[:, :, j, :, i].conj().swapaxes(2, 3)
                continue
            angle = ARCSEC * np.subtract(self.stars[i].direction, self.stars[j].direction)
            apart = np.outer(distances, angle) - (0 if moves is None else moves)
            shifts = apart / (cones * self.pitch) + self._middles[i] - self._middles[j]
            spectra[:, :, i, :, j] = self._of_pair(i, j, shifts)
        scales = ((cones * self.pitch) ** (5 / 3)).astype(np.float32)[..., None, None]
        return scales * spectra.reshape(len(distances), -1, 2 * count, 2 * count)

    def _of_pair(self, i: int, j: int, shifts: NDArray) -> NDArray:
        """Return two stars' (layers, frequencies, 2, 2)."""
        orders, folds = self._folds_of(self.stars[i], self.stars[j])
        side = len(self._k)
        phases = np.exp(2j * np.pi * shifts @ orders.T).astype(np.complex64)
        waves = (phases @ folds).reshape(len(shifts), 4, side, side)
        along_x, along_y = np.exp(2j * np.pi * shifts.T[..., None] * self._k).astype(np.complex64)
        waves *= (along_y[:, :, None] * along_x[:, None])[:, None]

        first, second = self._windows[i], self._windows[j].conj()
        y, x = -2 * self.frequencies.y, -2 * self.frequencies.x
        of_first, of_second = (window[y, x] / window[0, 0] for window in (first, second))
        spectra = self._correlated(waves, first * second)
        spectra -= of_second * self._correlated(waves * second, first)
        spectra -= of_first * self._correlated(waves * first, second)
        both = waves.reshape(len(shifts), 4, -1) @ (first * second).ravel()
        spectra += of_first * of_second * both[..., None]
        return spectra.swapaxes(1, 2).reshape(len(shifts), -1, 2, 2)

    def _correlated(self, waves: NDArray, window: NDArray) -> NDArray:
        """Return the sum over k of waves(k) window(k - f), at the frequencies f."""
        half = self.frequencies.side
        product = fft.fft2(waves)
        product *= fft.ifft2(window) * half**2
        product = product[..., :half, :] + product[..., half:, :]
        product = product[..., :half] + product[..., half:]  # which leaves every other frequency
        return fft.ifft2(product, overwrite_x=True)[..., *self._at]

    def _folds_of(self, first: GuideStar, second: GuideStar) -> tuple[NDArray, NDArray]:
        """Return the orders m that two lattices share, and the spectrum times H H* at k + m."""
        key = first.rotation, second.rotation
        if key not in self._folds:
            is_one_lattice = abs((first.rotation - second.rotation + 45) % 90 - 45) < 1
            orders = _ORDERS @ first.axes if is_one_lattice else np.zeros((1, 2))
            k = np.stack(np.meshgrid(self._k, self._k), axis=-1).reshape(-1, 2) + orders[:, None]
            squares = (k**2).sum(axis=-1)
            spectrum = KOLMOGOROV * np.where(squares, squares + self._cutoff**2, np.inf) ** (
                -11 / 6
            )
            one, other = (_response(k @ star.axes.T) for star in (first, second))
            folds = (spectrum / len(self._k) ** 2)[:, None, None] * one[:, :, None] * other[:, None]
            self._folds = {key: (orders, folds.reshape(len(orders), -1).astype(np.complex64))}
        return self._folds[key]


def _response(k: NDArray) -> NDArray:
    """Return a lenslet's x and y slope for the waves k (orders, count, 2), less the factor i."""
    return (2 * np.pi * k * np.sinc(k).prod(axis=-1, keepdims=True)).swapaxes(1, 2)
