"""Fits the layers' winds to the cross-spectra between frames some time apart.

It starts from the winds of `wind_search.py`, and takes Gauss-Newton steps on the exact model, which
has the aliasing, the edge of the pupil and boiling. A few seconds hold little of a slow layer, so
the misfits at all lags rise and fall together. They are whitened across the lags for that. The fit
then rests on how fast the spectra change, and a false, fast wind loses its share.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.tomography.profile.fitting import Profile, non_negative
from frimgpu.tomography.profile.layer_spectra import LayerSpectra
from frimgpu.tomography.profile.wind_search import FAINTEST, search_winds

_TRAVEL = 0.04, 0.1, 0.22  # seconds for each metre of pitch: the times between the frames
_DAMPINGS = 0.02, 1e6  # of the winds in each step; the last step fits only the strengths
_LARGEST_STEP = 3.0  # metres a second


class _Flow(NamedTuple):
    """Parts of the layers, each of which moves with one of the winds."""

    layers: NDArray  # the number of each part's layer
    of_part: NDArray  # the number of its wind
    strengths: NDArray  # as those of a `Profile`
    winds: NDArray  # (winds, 2), in metres a second
    boiling: float  # the rate at which all turbulence forgets itself, in 1/s


def lags_for(rate: float, pitch: float) -> list[int]:
    """Return the numbers of frames between those that are compared."""
    return sorted({max(n, round(each * pitch * rate)) for n, each in enumerate(_TRAVEL, 1)})


def fit_winds(profile: Profile, model: LayerSpectra, lagged: NDArray, seconds: NDArray) -> NDArray:
    """Return each layer's x and y wind in metres a second, or NaN if nothing is seen to move.

    `lagged` has the spectra of frames that are those `seconds` apart, of which the first is zero.
    """
    lagged = lagged - profile.static
    lagged[0] -= profile.of_noise
    lagged = profile.whiten(lagged)
    # The radians by which 1 m/s turns each frequency in a second, (layers, frequencies, 2).
    widths = model.cones(profile.distances) * model.pitch
    turns = -2 * np.pi * model.frequencies.cycles / widths[:, None, None]
    winds, shares = search_winds(profile, lagged[1:], seconds[1:], turns, model)
    strengths = shares * profile.strengths[:, None]
    layers, of_part = np.nonzero(strengths > FAINTEST * profile.strengths.sum())
    flow = _Flow(layers, of_part, strengths[layers, of_part], winds, 0.0)
    for damping in _DAMPINGS:
        if not len(flow.layers):
            break
        flow = _improved(flow, profile, model, lagged, seconds, turns, damping)
    if flow.strengths.sum() < profile.strengths.sum() / 2:
        return np.full((len(profile.distances), 2), np.nan)

    of_parts, distances = flow.winds[flow.of_part], profile.distances[flow.layers]
    nearest = distances[abs(profile.distances[:, None] - distances).argmin(axis=1)]
    winds = np.array(
        [mean_wind(of_parts[distances == d], flow.strengths[distances == d]) for d in nearest]
    )
    speed = _mean_speed(winds, profile.strengths)
    return winds * _mean_speed(of_parts, flow.strengths) / speed if speed else winds


def mean_wind(winds: NDArray, strengths: NDArray) -> NDArray:
    """Return a wind along the layers' mean, with the coherence time of them all."""
    angle = np.arctan2(*(strengths @ winds)[::-1])
    return _mean_speed(winds, strengths) * np.array([np.cos(angle), np.sin(angle)])


def _mean_speed(winds: NDArray, strengths: NDArray) -> float:
    return np.average(np.hypot(*winds.T) ** (5 / 3), weights=strengths) ** 0.6


def _improved(
    flow: _Flow,
    profile: Profile,
    model: LayerSpectra,
    lagged: NDArray,
    seconds: NDArray,
    turns: NDArray,
    damping: float,
) -> _Flow:
    """Take one step, in which no strength falls below zero. Parts that reach it are dropped."""
    times = seconds.astype("f4")[:, None, None, None]
    distances, count = profile.distances[flow.layers], len(flow.layers)
    # There is a column for each part, the boiling, the noise, and each wind's x and y.
    misfit = _channels(lagged)
    columns = np.zeros((count + 2 + flow.winds.size, *misfit.shape), "f4")
    for n, (layer, wind, strength) in enumerate(zip(*flow[:3], strict=True)):
        moves = np.outer(seconds, flow.winds[wind])
        moved = profile.whiten(model.of_layers(np.full(len(moves), distances[n]), moves))
        moved *= np.exp(-flow.boiling * times)
        columns[n] = _channels(moved)
        misfit -= strength * columns[n]
        moved *= strength * times
        columns[count] -= _channels(moved)
        for axis, rates in enumerate(turns[layer].T.astype("f4")):
            columns[count + 2 + 2 * wind + axis] += _channels(1j * rates[:, None, None] * moved)
    columns[count + 1] = _channels(profile.whiten(profile.of_noise) * (times == 0))

    covariance = (misfit @ misfit.T).astype(float)
    covariance += 1e-6 * covariance.trace() * np.eye(len(misfit))
    weights = np.linalg.inv(np.linalg.cholesky(covariance)).astype("f4")
    for column in columns:
        column[...] = weights @ column
    rows = columns.reshape(len(columns), -1)
    equations = np.c_[rows @ rows.T, rows @ (weights @ misfit).ravel()].astype(float)

    # The noise and the winds may change either way, so they are eliminated first.
    bounded, free = slice(count + 1), slice(count + 1, len(rows))
    sizes = equations[free, free].diagonal()
    restraint = np.r_[0, damping * sizes[1:]] + 1e-9 * sizes.max()
    of_free = np.linalg.solve(equations[free, free] + np.diag(restraint), equations[free])
    reduced = equations[bounded] - equations[bounded, free] @ of_free
    before = np.r_[flow.strengths, flow.boiling]
    after = non_negative(reduced[:, bounded], reduced[:, -1] + reduced[:, bounded] @ before)
    steps = (of_free[:, -1] - of_free[:, bounded] @ (after - before))[1:].reshape(-1, 2)
    is_left = after[:-1] > 0
    winds = flow.winds + steps.clip(-_LARGEST_STEP, _LARGEST_STEP)
    layers, of_part, strengths = (each[is_left] for each in (*flow[:2], after[:-1]))
    return _Flow(layers, of_part, strengths, winds, float(after[-1]))


def _channels(spectra: NDArray) -> NDArray:
    """Split spectra at each lag into real rows: the parts that are even in time, then the odd."""
    mirrored = spectra.conj().swapaxes(-1, -2)
    both = np.concatenate([spectra + mirrored, 1j * (spectra - mirrored)[1:]])
    return (both.real + both.imag).reshape(len(both), -1)
