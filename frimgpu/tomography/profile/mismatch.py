"""Estimates what it costs to reconstruct with the wrong profile.

At each spatial frequency, tomography is a small problem with one number for each star. A layer
shifts each star's view, and it is left that much less of the pupil in common with the others.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.tomography.parts import ARCSEC, Atmosphere, GuideStar
from frimgpu.tomography.profile.layer_spectra import KOLMOGOROV

_BEYOND_THE_PITCH = 0.23  # rad² for an r0 of one pitch
_ALIASING = 0.3  # of a slope's variance, likewise


def cost_of(
    assumed: Atmosphere,
    true: Atmosphere,
    stars: Sequence[GuideStar],
    noise: float,
    targets: NDArray,
) -> float:
    """Return the error variance with the `assumed` profile over that with the `true` one.

    The stars have one pitch and height, and that `noise` in radians. Tilt is left out.
    """
    pitch, side = stars[0].pitch, max(stars[0].grid.shape)
    along = (np.arange(24) - 11.5) / 24
    f = np.stack(np.meshgrid(along, along[12:]), axis=-1).reshape(-1, 2)  # cycles a pitch
    f = f[np.hypot(*f.T) > 1 / side]
    directions = ARCSEC * np.array([*(star.direction for star in stars), *targets[:9]])
    count = len(stars)

    def covariance(air: Atmosphere) -> tuple[NDArray, float]:
        scale = (pitch / getattr(air.prior, "r0", pitch)) ** (5 / 3) * air.airmass
        cutoff = pitch / getattr(air.prior, "outer_scale", np.inf)
        spectrum = scale * KOLMOGOROV * ((f**2).sum(axis=1) + cutoff**2) ** (-11 / 6)
        shifts = (
            air.airmass
            * air.heights[:, None, None, None]
            * (directions[:, None] - directions)
            / pitch
        )
        shared = np.exp(-np.linalg.norm(shifts, axis=-1) / side)
        waves = np.exp(2j * np.pi * np.einsum("fa,hija->fhij", f, shifts))
        total = spectrum[:, None, None] * np.einsum("h,hij,fhij->fij", air.fractions, shared, waves)
        of_noise = (noise**2 + _ALIASING * scale / 4) / (4 * np.sin(np.pi * f) ** 2).sum(axis=1)
        total[:, range(count), range(count)] += of_noise[:, None]
        return total, scale

    (wrong, _), (right, scale) = covariance(assumed), covariance(true)

    def error_with(model: NDArray) -> float:
        weights = np.linalg.solve(model[:, :count, :count], model[:, :count, count:])
        of_targets = np.tile(-np.eye(len(directions) - count), (len(f), 1, 1))
        left = np.concatenate([weights, of_targets], axis=1)
        errors = np.einsum("fit,fij,fjt->t", left.conj(), right, left).real
        return 2 * float(errors.mean()) / len(along) ** 2 + _BEYOND_THE_PITCH * scale

    return error_with(wrong) / error_with(right)
