"""Fits the polynomial part of a wavefront, from tilt on, to its slopes."""

import itertools

import numpy as np
from numpy.typing import ArrayLike, NDArray

from frimgpu.common.arrays import Array, device_of, namespace, placed_like, to_host
from frimgpu.model.outliers import outlying_subapertures
from frimgpu.model.priors import Prior
from frimgpu.model.sensors.shack_hartmann import ShackHartmann, corners_of
from frimgpu.operators.fried import fried, fried_transpose

USUAL_DEGREE = 4  # up to spherical aberration
HIGHEST_DEGREE = 8
_SLOPES_A_MODE = 4
_COARSE_SIDE = 64  # such smooth modes need no more points to show their variance


class LowOrders:
    """Modes whose slopes are orthonormal over `mask`, up to `degree`; `count` may be zero.

    They are kept as products of polynomials in y and in x, so nothing grows with the modes.
    """

    def __init__(self, mask: NDArray, degree: int = USUAL_DEGREE) -> None:
        self._mask = mask
        self._support = corners_of(mask)
        self._size = max(degree, USUAL_DEGREE) + 1  # polynomials along each axis
        along_y, along_x = (
            _polynomials(self._support.any(axis=axis), self._size) for axis in (1, 0)
        )
        self._corners = along_y, along_x
        means, steps = (
            [combine(each[1:], each[:-1]) for each in self._corners]
            for combine in (lambda a, b: (a + b) / 2, np.subtract)
        )
        self._slopes = (means[0], steps[1]), (steps[0], means[1])
        self._modes, self.degrees = self._orthonormal_modes(degree)
        self.count = self._modes.shape[1]

    def fit(self, maps: Array) -> Array:
        """Fit coefficients (frames, count) by least squares to maps (frames, 2, ny, nx) with NaN.

        This and `phase` work where their arrays are, on the host or on a GPU.
        """
        xp = namespace(maps)
        known = ~xp.isnan(maps) & placed_like(maps, self._mask)
        values = xp.where(known, maps, 0)
        products = sum(_on_both_sides(y, values[:, n], x) for n, (y, x) in enumerate(self._slopes))
        coefficients = xp.reshape(products, (len(maps), -1)) @ placed_like(maps, self._modes)
        frames = np.flatnonzero(to_host(known.sum(axis=(1, 2, 3))) < 2 * self._mask.sum())
        if len(frames):
            grams = self._modes.T @ to_host(self._grams(known[frames])) @ self._modes
            # A mode that the remaining slopes barely see is left to the prior.
            inverses = placed_like(maps, np.linalg.pinv(grams, 1e-3, hermitian=True))
            coefficients[frames] = (inverses * coefficients[frames][:, None]).sum(axis=2)
        return coefficients

    def phase(self, coefficients: Array) -> Array:
        """Return the phase (frames, ny + 1, nx + 1), with no piston and zero off the support."""
        y, x = self._corners
        terms = coefficients @ placed_like(coefficients, self._modes.T)
        phase = _on_both_sides(y.T, terms.reshape(len(terms), y.shape[1], x.shape[1]), x.T)
        support = placed_like(phase, self._support)
        piston = (phase * support).sum(axis=(1, 2), keepdims=True) / int(self._support.sum())
        return (phase - piston) * support

    def split(self, slopes: Array) -> tuple[Array, Array]:
        """Split a batch of slopes into the phase of its low orders and maps of the other slopes.

        Mid-point interpolation misses a curved surface, and by different amounts on the two
        chequerboards of corners. The sensor cannot see their difference, so the prior would add a
        waffle in proportion to the curvature. Fitting the low orders apart avoids that.
        """
        xp = namespace(slopes)
        with device_of(slopes):
            values = xp.asarray(slopes, float)
            maps = (
                ShackHartmann.from_mask(self._mask).unpack(values) if values.ndim == 2 else values
            )
            maps = xp.where(placed_like(maps, self._mask), maps, np.nan)
            usable = xp.where(abs(maps) < np.finfo(np.float32).max, maps, np.nan)
            usable = xp.where(outlying_subapertures(usable)[:, None], np.nan, usable)
            smooth = self.phase(self.fit(usable))
            return smooth, maps - fried(smooth)

    def variances(self, prior: Prior, pitch: float) -> NDArray:
        """Return the variance of each coefficient under `prior`, in rad²."""
        step = -(-max(self._support.shape) // _COARSE_SIDE)
        edges = [np.arange(0, n, step) for n in self._support.shape]
        y, x = (abs(np.fft.fftfreq(2 * len(each), 1 / (2 * len(each)))) for each in edges)
        structure = np.fft.fft2(prior.structure_function(np.hypot(y[:, None], x) * step * pitch))
        found = []
        for unit in np.eye(self.count):
            weights = fried_transpose(fried(self.phase(unit[None])[0]) * self._mask)
            weights = np.add.reduceat(np.add.reduceat(weights, edges[0], 0), edges[1], 1)
            power = abs(np.fft.fft2(weights, structure.shape)) ** 2
            found.append(-np.mean(power * structure.real) / 2)
        return np.array(found)

    def _grams(self, known: Array) -> Array:
        """Return each frame's Gram matrix of the slopes of all products, over `known` slopes."""
        size = self._size
        total: Array = 0
        for axis, (y, x) in enumerate(self._slopes):
            yy, xx = ((each[:, :, None] * each[:, None]).reshape(len(each), -1) for each in (y, x))
            total = total + _on_both_sides(yy, known[:, axis].astype(float), xx)
        return total.reshape(-1, *(size,) * 4).swapaxes(2, 3).reshape(-1, size**2, size**2)

    def _orthonormal_modes(self, degree: int) -> tuple[NDArray, NDArray]:
        """Return the modes as columns over the products, and their degrees.

        Any mode that the mask cannot tell from the others is left out.
        """
        (gram,) = self._grams(np.stack([self._mask] * 2)[None])
        size = self._size
        modes = np.zeros((size**2, 0))
        degrees = []
        for a, b in sorted(itertools.product(range(size), repeat=2), key=sum):
            up_to_here = (a + b + 1) * (a + b + 2) // 2 - 1
            if 0 < a + b <= degree and up_to_here * _SLOPES_A_MODE <= 2 * self._mask.sum():
                term = a * size + b
                mode = np.eye(size**2)[term] - modes @ (modes.T @ gram[term])
                if (norm := mode @ gram @ mode) > 1e-6 * gram[term, term] + 1e-12:
                    modes = np.column_stack([modes, mode / np.sqrt(norm)])
                    degrees.append(a + b)
        return modes, np.array(degrees)


def _on_both_sides(y: NDArray, maps: Array, x: NDArray) -> Array:
    """Return yᵀ map x for each of the maps (frames, rows, columns), where they are."""
    return placed_like(maps, y.T) @ maps @ placed_like(maps, x)


def _polynomials(lit: ArrayLike, count: int) -> NDArray:
    """Return the Legendre polynomials as (points, count), over the span of the `lit` points."""
    first, last = np.flatnonzero(lit)[[0, -1]]
    position = np.clip(2 * (np.arange(np.size(lit)) - first) / (last - first) - 1, -1, 1)
    return np.polynomial.legendre.legvander(position, count - 1)
