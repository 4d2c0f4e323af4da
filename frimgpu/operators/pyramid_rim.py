"""What a convolution misses of a pyramid's response: the pixels on the rim of the pupil.

There the prism's exact linear optics are computed, one pixel at a time. What they have beyond the
convolution is then estimated from a few corners, as Kolmogorov turbulence allows, so that the
correction is sparse. docs/sensors.md has the equations.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage, sparse

from frimgpu.operators.pyramid import hilbert_matrix

_EDGE = 0.2  # of the most light; a pixel is on the rim if the light around it varies by more
# An edge is felt as far as the modulated light is coherent, which goes as D over the modulation.
_DEPTH = 0.11
_MOST_DEPTH = 3  # pixels; each takes a second to set up at ELT size
_DARK = 1e-9
_RINGS = 2, 4, 8, 16  # pixels away, beyond the nearest 4 x 4 corners


def rim_correction(
    illumination: NDArray,
    modulation: float,
    light: NDArray,
    support: NDArray,
    convolved: Callable[[int, int], NDArray],
) -> sparse.csr_array:
    """Compute the rim correction E, of shape (2 n², (n + 1)²).

    `light` is Q but for its scale, (2, n, n). `convolved` gives the two rows that Q multiplies in
    the pixel at y and x, as maps of the corners.
    """
    is_lit = light > _DARK
    depth = min(math.ceil(_DEPTH * len(illumination) / max(modulation, 1)), _MOST_DEPTH)
    pixels = np.argwhere(_rim_of(illumination, depth) & is_lit.any(axis=0))
    optics = PrismOptics(illumination, modulation, pixels)
    inverse_light = is_lit / np.maximum(light, _DARK)

    def missed(index: int) -> NDArray:
        y, x = pixels[index]
        return optics.response(index) * inverse_light[:, y, x, None, None] - convolved(y, x)

    return _sparse_estimates(missed, pixels, support)


def _rim_of(illumination: NDArray, depth: int) -> NDArray:
    """Mark the pixels (n, n) near an edge of the pupil, of its obstruction or of a spider."""
    disc = np.hypot(*np.mgrid[-depth : depth + 1, -depth : depth + 1]) < depth + 0.5
    variation = ndimage.morphological_gradient(illumination, footprint=disc, mode="constant")
    return variation > _EDGE * illumination.max()


class PrismOptics:
    """The response of some `pixels`, given as rows of y and x, behind an endless prism.

    At each point of the modulation, the field E in the pupil has four parts in each image: E,
    Hx E, Hy E and Hx Hy E, where H is a Hilbert transform. A slope along x is the interference of
    the parts that differ by Hx, and a phase w changes E by i w E.
    """

    def __init__(self, illumination: NDArray, modulation: float, pixels: NDArray) -> None:
        size = len(illumination)
        self._pixels = pixels
        self._samples = samples = 2 if 4 * modulation <= size else 4  # across a pixel
        at = np.arange(samples * size)
        points = math.ceil(np.pi * modulation) + 3  # on half the circle; the other is its conjugate
        angles = np.pi * (np.arange(points)[:, None] + 0.5) / points
        tilt = 2j * np.pi * modulation / len(at) * at
        self._tilt_y = np.exp(tilt * np.sin(angles))
        self._tilt_x = np.exp(tilt * np.cos(angles))
        self._transforms = np.array([np.eye(len(at)), hilbert_matrix(len(at))])
        self._amplitude = np.sqrt(_light_on_samples(illumination, samples)).astype(np.float32)
        distances = abs((at + 0.5) / samples - np.arange(size + 1)[:, None])
        self._tents = sparse.csr_array(np.maximum(1 - distances, 0).astype(np.float32))
        self._parts = np.stack([self._parts_at(point) for point in range(points)], axis=3)

    def response(self, index: int) -> NDArray:
        """Return a pixel's x and y slopes for a bilinear poke of each corner, (2, n + 1, n + 1)."""
        y, x = self._samples * self._pixels[index]
        parts = self._parts[index].conj()  # Hy, Hx, point, y, x
        partners = np.array([parts[:, ::-1], parts[::-1]])
        partners[0, :, 1] *= -1
        partners[1, 1] *= -1
        along_y = self._transforms[:, None, y : y + self._samples] * self._tilt_y[:, None]
        along_x = self._transforms[:, None, x : x + self._samples] * self._tilt_x[:, None]
        left = np.einsum("aijpyx,ipyv->avjpx", partners, along_y, optimize=True)
        left = left.reshape(2 * len(self._amplitude), -1)
        right = along_x.reshape(left.shape[1], -1)
        # Only the product's real part is needed.
        fine = np.hstack([left.real, -left.imag], dtype=np.float32) @ np.vstack(
            [right.real, right.imag], dtype=np.float32
        )
        fine = self._amplitude * fine.reshape(2, *self._amplitude.shape)
        on_corners = np.array([(self._tents @ (self._tents @ each).T).T for each in fine])
        return on_corners / (2 * len(self._tilt_x) * self._samples**2)

    def _parts_at(self, point: int) -> NDArray:
        """Return the field's four parts at each pixel's samples, as (pixels, Hy, Hx, y, x)."""
        hilbert = self._transforms[1]
        field = self._amplitude * np.outer(self._tilt_y[point], self._tilt_x[point])
        along_x = field @ hilbert.T
        parts = np.array([[field, along_x], [hilbert @ field, hilbert @ along_x]])
        size = len(field) // self._samples
        by_pixel = parts.reshape(2, 2, size, self._samples, size, self._samples)
        return by_pixel[:, :, self._pixels[:, 0], :, self._pixels[:, 1]]


def _light_on_samples(illumination: NDArray, samples: int) -> NDArray:
    """Spread each pixel's light over its samples, first to those with the most light nearby."""
    size = len(illumination)
    nearby = ndimage.zoom(illumination, samples, order=1, mode="grid-constant", grid_mode=True)
    nearby = nearby.reshape(size, samples, size, samples).swapaxes(1, 2).reshape(size, size, -1)
    gaps = (nearby[..., None, :] - nearby[..., None]).round(9)
    brighter = (gaps > 0).sum(axis=-1)
    equals = (gaps == 0).sum(axis=-1)
    full = ndimage.maximum_filter(illumination, 3)[..., None]
    own = illumination[..., None]
    filled = np.clip((samples**2 * own - brighter * full) / equals, 0, full)
    light = np.where(_rim_of(illumination, 1)[..., None], filled, own)
    return light.reshape(size, size, samples, samples).swapaxes(1, 2).reshape(samples * size, -1)


def _sparse_estimates(
    missed: Callable[[int], NDArray], pixels: NDArray, support: NDArray
) -> sparse.csr_array:
    """Build a sparse matrix (2 n², (n + 1)²) in which the rows of those `pixels` are filled.

    `missed` gives a pixel's two dense rows as maps. Each sparse row is the kriging estimate of the
    dense one's signal from the `support` around its pixel, and like it gives nothing for a piston.
    """
    side = len(support)
    size = side - 1
    lags = np.arange(-size, side)
    structure = (np.hypot(lags[:, None], lags) ** (5 / 3)).astype(np.float32)
    from_corner = sliding_window_view(structure, support.shape)[::-1, ::-1]
    offsets = _offsets()
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for index, pixel in enumerate(pixels):
        corners = pixel + offsets
        corners = corners[((corners >= 0) & (corners < side)).all(axis=1)]
        y, x = corners[support[*corners.T]].T
        to_all = from_corner[y, x]
        system = np.pad(to_all[:, y, x].astype(float), (0, 1), constant_values=1)
        system[-1, -1] = 0
        dense = missed(index).reshape(2, -1).astype(np.float32)
        wanted = np.pad(to_all.reshape(len(y), -1) @ dense.T, ((0, 1), (0, 0)))
        for axis, weights in enumerate(np.linalg.solve(system, wanted)[:-1].T):
            rows.append(np.full(len(y), np.ravel_multi_index((axis, *pixel), (2, size, size))))
            columns.append(y * side + x)
            values.append(weights)
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), shape=(2 * size**2, side**2))


def _offsets() -> NDArray:
    """Return the offsets of the corners that a pixel's correction reads, from its first corner."""
    nearest = [(y, x) for y in range(-1, 3) for x in range(-1, 3)]
    further = [
        (y, x) for r in _RINGS for y in (-r, 0, r + 1) for x in (-r, 0, r + 1) if (y, x) != (0, 0)
    ]
    return np.array(nearest + further)
