"""Searches all winds for those that the cross-spectra between frames some time apart show.

Turbulence that has moved by d multiplies its spectrum by exp(-2πi f · d). The search adds the wind
that best fits what the others leave, until none helps. Each layer is shared among the winds,
because the stars cannot part two layers that lie close.
"""

import numpy as np
from numpy.typing import NDArray

from frimgpu.tomography.profile.fitting import Profile, non_negative
from frimgpu.tomography.profile.layer_spectra import LayerSpectra

FAINTEST = 0.008  # of the turbulence, in a part whose wind can be told
_SPEEDS = np.arange(-60.0, 61)  # along each axis, in metres a second
_BAND = 0.1, 0.38  # cycles a pitch, where a ramp is a good model
_MOST_WINDS = 12


def search_winds(
    profile: Profile, lagged: NDArray, seconds: NDArray, turns: NDArray, model: LayerSpectra
) -> tuple[NDArray, NDArray]:
    """Return some winds (count, 2), and the share (layers, count) of each layer that each moves."""
    radii = np.hypot(*model.frequencies.cycles.T)
    band = (radii > _BAND[0]) & (radii < _BAND[1])
    layers, lagged = (
        each.reshape(*each.shape[:2], -1).swapaxes(0, 1)[band]
        for each in (profile.whiten(profile.spectra), lagged)
    )
    turns = turns[:, band]
    count = len(turns)
    overlaps = layers.conj() @ layers.swapaxes(1, 2)  # (frequencies, layers, layers)
    seen = layers.conj() @ lagged.swapaxes(1, 2)  # (frequencies, layers, lags)
    at_rest = overlaps.sum(axis=0).real
    is_told = np.flatnonzero(profile.strengths > FAINTEST * profile.strengths.sum())
    winds, shares, left = np.zeros((0, 2)), np.zeros((count, 0)), seen
    for _ in range(_MOST_WINDS):
        maps = [_scores(left[:, k], turns[k], seconds) / at_rest[k, k] ** 0.5 for k in is_told]
        best, *at = np.unravel_index(np.argmax(maps), np.shape(maps))
        k = is_told[best]
        share = maps[best][tuple(at)] / at_rest[k, k] ** 0.5 / len(seconds)
        if len(winds) and share * profile.strengths[k] < FAINTEST * profile.strengths.sum() / 4:
            break
        winds = np.vstack([winds, _SPEEDS[at]])
        # (frequencies, layers, winds, lags). The last "wind" is for what has boiled away.
        ramps = np.exp(1j * (turns @ winds.T).swapaxes(0, 1)[..., None] * seconds)
        ramps = np.pad(ramps, ((0, 0), (0, 0), (0, 1), (0, 0))).astype(np.complex64)
        flat = ramps.reshape(len(ramps), -1, len(seconds))
        products = (flat.conj() @ flat.swapaxes(1, 2) + 1).reshape(*ramps.shape[:3], count, -1)
        normal = np.einsum("fkalb,fkl->kalb", products, overlaps).real.reshape(flat.shape[1], -1)
        right = np.einsum("fkat,fkt->ka", ramps.conj(), seen).real + at_rest.sum(axis=1)[:, None]
        shares = non_negative(normal, right.ravel()).reshape(count, -1)
        left = seen - overlaps @ np.einsum("fkat,ka->fkt", ramps, shares)
    return winds, shares[:, :-1]


def _scores(left: NDArray, turns: NDArray, seconds: NDArray) -> NDArray:
    """Correlate `left` (frequencies, lags) with the ramp of each wind, as a map over x and y."""
    angles = (turns.T[:, :, None, None] * np.outer(seconds, _SPEEDS)).astype("f4")
    along_x, along_y = (np.cos(angles) - 1j * np.sin(angles)).reshape(2, -1, len(_SPEEDS))
    return ((along_x * left.reshape(-1, 1).astype(np.complex64)).T @ along_y).real
