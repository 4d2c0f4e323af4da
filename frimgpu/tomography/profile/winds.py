"""Finds the layers' winds from the cross-spectra between frames some time apart.

Turbulence that has moved by d multiplies its spectrum by exp(-2πi f · d). A search over all winds
adds the one that best fits what the others leave, until none helps. Each layer is shared among the
winds, because the stars cannot part two layers that lie close. Gauss-Newton steps on the exact
model then allow for the aliasing and for the edge of the pupil.
"""

import numpy as np
from numpy.typing import NDArray

from frimgpu.tomography.profile.fitting import Profile, non_negative
from frimgpu.tomography.profile.layer_spectra import LayerSpectra

_SPEEDS = np.arange(-60.0, 61)  # along each axis, in metres a second
_TRAVEL = 0.03, 0.06, 0.12  # seconds for each metre of pitch: the times between the frames
_BAND = 0.1, 0.38  # cycles a pitch, where a ramp is a good model
_FAINTEST = 0.008  # of the turbulence, in a part whose wind can be told
_MOST_WINDS = 12
_STEPS = 3


def lags_for(rate: float, pitch: float) -> list[int]:
    """Return the numbers of frames between those that are compared."""
    return sorted({max(n, round(each * pitch * rate)) for n, each in enumerate(_TRAVEL, 1)})


def fit_winds(profile: Profile, model: LayerSpectra, lagged: NDArray, seconds: NDArray) -> NDArray:
    """Return each layer's x and y wind in metres a second, from spectra those `seconds` apart."""
    lagged = profile.whiten(lagged - profile.static)
    # The radians by which 1 m/s turns each frequency in a second, (layers, frequencies, 2).
    widths = model.cones(profile.distances) * model.pitch
    turns = -2 * np.pi * model.frequencies.cycles / widths[:, None, None]
    winds, shares = _searched(profile, lagged, seconds, turns, model)
    strengths = shares * profile.strengths[:, None]
    layers, of_part = np.nonzero(strengths > _FAINTEST * profile.strengths.sum())
    if not len(layers):  # it all boils
        return np.zeros((len(profile.distances), 2))
    strengths, distances = strengths[layers, of_part], profile.distances[layers]
    is_part = (of_part == np.unique(of_part)[:, None]).astype(float)  # (winds, parts)
    winds = winds[np.unique(of_part)]

    middle = (len(seconds) - 1) // 2
    for _ in range(_STEPS):
        moved = profile.whiten(model.of_layers(distances, is_part.T @ winds * seconds[middle]))
        moved = moved.reshape(*moved.shape[:2], -1) * strengths[:, None, None].astype("f4")
        rates = (1j * seconds[middle] * turns[layers].swapaxes(1, 2)).astype(np.complex64)
        # Each wind has its x, its y, and a factor for what has boiled away.
        columns = np.concatenate([rates[..., None] * moved[:, None], moved[:, None]], axis=1)
        columns = is_part @ columns.reshape(len(layers), -1).view(np.float32)
        columns = columns.reshape(3 * len(winds), -1)
        normal = columns @ columns.T
        misfit = (lagged[middle].ravel() - moved.sum(axis=0).ravel()).view(np.float32)
        step = np.linalg.solve(normal + np.diag(0.01 * normal.diagonal()), columns @ misfit)
        step = step.reshape(-1, 3)
        winds += (step[:, :2] / np.maximum(1 + step[:, 2:], 0.5)).clip(-2, 2)

    nearest = distances[abs(profile.distances[:, None] - distances).argmin(axis=1)]
    of_parts = is_part.T @ winds
    return np.array(
        [mean_wind(of_parts[distances == d], strengths[distances == d]) for d in nearest]
    )


def mean_wind(winds: NDArray, strengths: NDArray) -> NDArray:
    """Return a wind along that of the strongest layer, with the coherence time of them all."""
    speed = np.average(np.hypot(*winds.T) ** (5 / 3), weights=strengths) ** 0.6
    x, y = winds[strengths.argmax()]
    return speed * np.array([np.cos(np.arctan2(y, x)), np.sin(np.arctan2(y, x))])


def _searched(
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
    is_told = np.flatnonzero(profile.strengths > _FAINTEST * profile.strengths.sum())
    winds, shares, left = np.zeros((0, 2)), np.zeros((count, 0)), seen
    for _ in range(_MOST_WINDS):
        maps = [_scores(left[:, k], turns[k], seconds) / at_rest[k, k] ** 0.5 for k in is_told]
        best, *at = np.unravel_index(np.argmax(maps), np.shape(maps))
        k = is_told[best]
        share = maps[best][tuple(at)] / at_rest[k, k] ** 0.5 / len(seconds)
        if len(winds) and share * profile.strengths[k] < _FAINTEST * profile.strengths.sum() / 4:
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
