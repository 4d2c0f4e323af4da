"""Fits layers at many heights, and each star's noise, to the measured cross-spectra.

It is non-negative least squares, in which both sides are whitened by the spectra of the last fit.
That is the likelihood's own weighting. It rests on the small differences between the stars, which
are what shows the heights.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from frimgpu.model.tomography.parts import ARCSEC, GuideStar
from frimgpu.tomography.profile.layer_spectra import LayerSpectra
from frimgpu.tomography.profile.spectra import StarSpectra

_HIGHEST_LAYER = 24e3  # metres above the telescope
_SHEAR_STEP = 0.35  # pitches, by which the widest pair's shear grows from one height to the next
_MOST_HEIGHTS = 36
_MODEL_ERROR = 0.01  # of the turbulence's spectrum; the whitening trusts nothing that is fainter
_ROUNDS = 3
# An elongated spot's noise is a sum of those along four directions.
_NOISE_AXES = np.array([[1, 0], [0, 1], [0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]])


class Profile(NamedTuple):
    """The layers that have any turbulence, and what goes with them."""

    distances: NDArray  # along the line of sight, in metres
    strengths: NDArray  # each layer's r0^(-5/3), with r0 in metres
    spectra: NDArray  # of each layer at its strength, (layers, frequencies, rows, rows)
    of_noise: NDArray  # the cross-spectra of the sensors' noise
    static: NDArray  # the cross-spectra of the sensors' own offsets
    whiten: Callable[[NDArray], NDArray]
    independent_frames: float


def widest_angle(stars: Sequence[GuideStar]) -> float:
    """Return the largest angle between two of the stars, in radians."""
    directions = np.array([star.direction for star in stars])
    return ARCSEC * float(np.linalg.norm(directions[:, None] - directions, axis=-1).max())


def fit_profile(measured: StarSpectra, model: LayerSpectra, airmass: float) -> Profile:
    distances = _distances(model, airmass)
    layers = model.of_layers(distances)
    count = len(model.stars)
    noises: NDArray = np.zeros((count, len(_NOISE_AXES), count, 2, count, 2), np.complex64)
    for n, scale in enumerate(model.noise_scales):
        noises[n, :, n, :, n] = scale * _NOISE_AXES[:, :, None] * _NOISE_AXES[:, None]
    noises = noises.reshape(-1, 1, 2 * count, 2 * count)

    total, of_means = measured.products()[0], measured.product_of_means()
    # The frames less their mean hold no offsets, and so tell which part of the mean is turbulence.
    spectra = total - of_means
    amounts = np.r_[np.ones(len(layers)), np.zeros(len(noises))]
    amounts *= _power(spectra).sum() / _power(layers).sum()
    for number in range(_ROUNDS + 1):
        turbulence = np.tensordot(amounts[: len(layers)].astype("f4"), layers, 1)
        noise = np.tensordot(amounts[len(layers) :], noises, 1)
        whiten = _whitening(turbulence + noise, (0.3 if number == 0 else _MODEL_ERROR) * turbulence)
        if number == _ROUNDS - 1:
            of_turbulence, share = _turbulence_in(of_means, turbulence, model.noise_scales)
            spectra = spectra + of_turbulence
        columns = np.concatenate([whiten(layers), whiten(noises)])
        columns = columns.reshape(len(columns), -1).view(np.float32)
        right = whiten(spectra).ravel().view(np.float32)
        amounts = non_negative(_gram(columns), columns @ right)

    strengths = amounts[: len(layers)]
    has_any = strengths > 0
    return Profile(
        distances=distances[has_any],
        strengths=strengths[has_any],
        spectra=layers[has_any] * strengths[has_any, None, None, None].astype("f4"),
        of_noise=np.tensordot(amounts[len(layers) :], noises, 1),
        static=of_means - of_turbulence,
        whiten=whiten,
        independent_frames=min(measured.frames, 1 + 1 / max(share, 1e-9)),
    )


def non_negative(normal: NDArray, right: NDArray) -> NDArray:
    """Solve a least-squares problem from its normal equations, with no unknown below zero."""
    sizes = np.sqrt(normal.diagonal(), dtype=float)
    root = np.linalg.cholesky(normal / np.outer(sizes, sizes) + 1e-5 * np.eye(len(sizes)))
    return optimize.nnls(root.T, np.linalg.solve(root, right / sizes))[0] / sizes


def _distances(model: LayerSpectra, airmass: float) -> NDArray:
    """Return the distances to try. They lie closest near the ground, as the turbulence does."""
    highest = airmass * min(_HIGHEST_LAYER, 0.6 * model.stars[0].height)
    step = min(_SHEAR_STEP * model.pitch / widest_angle(model.stars), 1500.0)
    count = int(np.clip(highest / step, 8, _MOST_HEIGHTS))
    along = np.linspace(0, 1, count + 1)
    first = min(0.6, count * step / highest)
    return highest * along * (first + (1 - first) * along)


def _power(spectra: NDArray) -> NDArray:
    return np.einsum("...ii", spectra).real / spectra.shape[-1]


def _gram(columns: NDArray) -> NDArray:
    """Return the products of nearly parallel rows in double precision, a stretch at a time."""
    stretches = (each.astype(float) for each in np.array_split(columns, 16, axis=1))
    return np.sum([each @ each.T for each in stretches], axis=0)


def _whitening(spectra: NDArray, floor: NDArray) -> Callable[[NDArray], NDArray]:
    """Return a function that divides spectra on both sides by the root of these, above a floor."""
    raised = spectra + (_power(floor) + 1e-30)[:, None, None] * np.eye(spectra.shape[-1])
    left = np.linalg.inv(np.linalg.cholesky(raised)).astype(np.complex64)
    right = np.ascontiguousarray(left.conj().swapaxes(1, 2))
    return lambda others: left @ others.astype(np.complex64, copy=False) @ right


def _turbulence_in(
    of_means: NDArray, turbulence: NDArray, scales: NDArray
) -> tuple[NDArray, float]:
    """Take each sensor's own offsets out of the product of the means.

    Return the expected rest, and its share of the `turbulence`. Offsets that all sensors share
    cannot be told from a layer on the ground that does not move.
    """
    white = np.diag(scales.repeat(2))
    weights = 1 / (_power(turbulence) + 1e-30)[:, None, None]
    shapes = np.array([weights * turbulence, weights * white]).reshape(2, -1).view(float).T
    share, offsets = optimize.nnls(shapes, (weights * of_means).ravel().view(float))[0]
    expected = share * turbulence
    floor = (1e-6 * _power(expected) + 1e-30)[:, None, None] * np.eye(len(white))
    gain = expected @ np.linalg.inv(expected + offsets * white + floor)
    return gain @ of_means @ gain.conj().swapaxes(1, 2) + expected - gain @ expected, share
