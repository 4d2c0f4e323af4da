"""The linear response of a modulated pyramid, as a convolution.

Lengths are in pixels of one pupil image, which is `size` across. The `modulation` is the radius of
its circle in λ/D, with D = size. docs/sensors.md has the equations.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import grey_closing
from scipy.special import j0

_REACH = 1.5  # cycles a pixel, up to which the focal plane is summed
_STEPS = 4  # of frequency, in one λ/D
_ALIASES = 9
_GAP = 4  # corners; a shadow narrower than this is a spider's
_MODULATION_POINTS = 16  # on a quarter of the circle
# A convolution knows nothing of the pupil's edges. These, fitted to OOPAO, stand for them.
_RIM_POWER = 0.75  # between the light and its amplitude
_SHADOW_POWER = 1.75  # more gives a truer signal of a petal, but a worse loop
_LOST_SIGNAL = 0.12  # at 1 λ/D


def impulse_response(size: int, modulation: float) -> NDArray:
    """Return h for x, from a corner to the pixels at ½ - size … size - ½. For y, transpose it."""
    step = 1 / (_STEPS * size)
    f = np.arange(-_REACH / step, _REACH / step + 0.5) * step
    k = (f[1:] + f[:-1]) / 2  # no sample lies on an edge of the prism

    # S(k): the modulated spot, from its autocorrelation in the pupil.
    r = np.arange(-3 * size, 3 * size + 1) / 3
    to_spot = np.cos(2 * np.pi * k[:, None] * r) / len(k)
    spot = to_spot @ j0(2 * np.pi * modulation / size * np.hypot(r[:, None], r)) @ to_spot.T

    # T(f), times i: the light at k interferes with that which the phase throws to k + f.
    side = np.sign(f[:, None] + k)
    transfer = (1 + side * np.sign(k)) @ spot @ side.T / 2

    # b(f): a pixel's mean, of turbulence that is interpolated between the corners.
    aliases = (abs(f + np.arange(-_ALIASES, _ALIASES + 1)[:, None]) + 1e-6) ** (-8 / 3)
    blur = np.sinc(f) * aliases[_ALIASES] / aliases.sum(axis=0) * step
    angles = 2 * np.pi * (np.arange(-size, size)[:, None] + 0.5) * f
    return -(np.cos(angles) * blur) @ transfer @ (np.sin(angles) * blur).T


def separable_terms(response: NDArray, rank: int) -> tuple[NDArray, NDArray]:
    """Return L and R, each (2, rank, pixels, corners), such that h ∗ a = Σ L a Rᵀ for x and y."""
    size = len(response) // 2
    u, strengths, v = np.linalg.svd(response)
    lags = np.arange(size)[:, None] - np.arange(size + 1) + size
    along_edge, across_edge = (u * strengths).T[:rank, lags], v[:rank, lags]
    return np.stack([along_edge, across_edge]), np.stack([across_edge, along_edge])


def hilbert_matrix(samples: int) -> NDArray:
    """Return what one edge of the prism does to a row of the field, up to a factor i."""
    lags = np.arange(samples)[:, None] - np.arange(samples)
    return 2 / np.pi * (lags % 2) / np.where(lags, lags, 1)


def flat_parts(illumination: NDArray, modulation: float) -> NDArray:
    """Return four maps (4, n, n) whose mean is the sum of a flat wavefront's four images.

    The prism's edges throw light out of the pupil by a Hilbert transform. The maps are the light
    with no transform, with one along y, with one along x, and with both.
    """
    size = len(illumination)
    at = np.arange(2 * size)  # two samples a pixel
    hilbert = hilbert_matrix(len(at))
    amplitude = np.kron(np.sqrt(illumination), np.ones((2, 2)))
    total = np.zeros((4, *amplitude.shape))
    for angle in np.pi / 2 * (np.arange(_MODULATION_POINTS) + 0.5) / _MODULATION_POINTS:
        tilt = np.pi * modulation / size * (np.cos(angle) * at + np.sin(angle) * at[:, None])
        for part in (amplitude * np.cos(tilt), amplitude * np.sin(tilt)):
            across = hilbert @ part
            total += np.square([part, across, part @ hilbert, across @ hilbert])
    return total.reshape(4, size, 2, size, 2).mean(axis=(2, 4)) / _MODULATION_POINTS


def light_on_corners(illumination: NDArray) -> NDArray:
    """Return the light P on the corners.

    A corner on the rim gets more than the mean of its pixels, and one in a spider's shadow gets
    less. The plain mean would bridge the shadow with light that is not there, and the model would
    see a phase step across it that the real sensor hardly sees.
    """
    light = mean_of_four(np.pad(illumination, 1))
    around = grey_closing(np.pad(light, _GAP), _GAP)[_GAP:-_GAP, _GAP:-_GAP]
    return around**_RIM_POWER * (light / np.where(around > 0, around, 1)) ** _SHADOW_POWER


def light_on_pixels(illumination: NDArray, thrown: NDArray) -> NDArray:
    """Return Q for x and y, up to a scale.

    Light that is `thrown` along an edge fills the shadows.
    """
    return np.maximum(illumination, thrown)


def kept_signal(modulation: float) -> float:
    """Return the share of an infinite prism's signal that is left when the images lie close."""
    return 1 - _LOST_SIGNAL / max(modulation, 1)


def mean_of_four(corners: NDArray) -> NDArray:
    """Apply M: average the corners (..., n + 1, n + 1) onto the pixels between them."""
    rows = corners[..., 1:, :] + corners[..., :-1, :]
    return (rows[..., 1:] + rows[..., :-1]) / 4
