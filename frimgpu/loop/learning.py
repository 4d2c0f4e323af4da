"""Learns the predictor's weights from the reconstructions, by least squares that forgets.

The target of the regression is the reconstruction some steps later. Its noise is independent of the
past, so the weights that predict it best also predict the turbulence best. All features are
differences, so the weights sum to one. This runs on the host, on a sample of the phase's points.
"""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.loop_kernels import LAGS, MAPS, POLES
from frimgpu.loop.predictor import QUICKEST_CAREFUL, PhaseGrid
from frimgpu.loop.regression import Bounds, Filter, Regression

_STEPS_A_BLOCK = 128  # the most that the stencil learns from, before any thinning
_FEWEST_STEPS = 16
_FULL_AGE = math.ceil(1 / (1 - max(POLES)))  # steps, in the memory of the slowest mean
_POINTS_A_SAMPLE = 8  # whose errors count as one independent sample
_STENCIL_MEMORY = 300  # steps
_TILT_MEMORY = 1500
_KEPT_OF_TILTS = 0.1  # of their moments, at a new start
_BLENDS = np.arange(QUICKEST_CAREFUL, MAPS - 0.9, 0.125)  # of the maps, in eighths
_WAVES = np.pi * np.array([0, 0.08, 0.2, 0.35, 0.55, 0.75, 1])  # radians a pitch
_FREQUENCIES = np.pi * np.linspace(0, 1, 25)[1:] ** 2  # radians a step


class Learner:
    """Takes reconstructions in blocks, and gives the weights that look `horizon` steps ahead."""

    def __init__(self, grid: PhaseGrid, horizon: float, thinning: int, saved: Any = None) -> None:
        self.horizon = horizon
        self._thinning = thinning
        # The predictor replaces each target's modes, so the stencil is not judged on them.
        of_target, y, x = grid.samples
        own = grid.modes[:, y * grid.support.shape[1] + x].T
        own = np.hstack([own, of_target[:, None] == np.arange(1, grid.targets)])
        self._ignored = np.linalg.qr(own)[0].astype(np.float32)[:, : len(own) // 4]
        self._stencil = Regression(np.zeros((9 * MAPS,) * 2))
        self._tilts = [Regression(np.zeros((MAPS + LAGS,) * 2)) for _ in "xy"]
        self._waiting: dict[str, NDArray] = {}
        self._age = 0  # the steps that the running means have taken in
        if saved is not None:
            self._stencil, *self._tilts = (Regression(**each) for each in saved["regressions"])
            self._waiting, self._age = saved["waiting"], saved["age"]

    @property
    def has_learnt(self) -> bool:
        return self._stencil.samples > 0

    def keep(self, share: float) -> None:
        """Forget all but a share of what has been learnt."""
        for each in self._stencil, *self._tilts:
            each.keep(share)

    def start_again(self) -> None:
        """Take the next reconstructions as a new series, and let them outweigh the earlier ones."""
        self._waiting, self._age = {}, 0
        self.keep(_KEPT_OF_TILTS)
        self._stencil = Regression(np.zeros_like(self._stencil.moments))

    def learn(self, rest: NDArray, tilts: NDArray) -> None:
        """Take what the predictor has logged as "samples" and as "tilts", each as (steps, ...)."""
        if not len(rest):
            return
        rest, tilts = rest.astype(np.float32, copy=False), tilts.astype(np.float32, copy=False)
        if not self._waiting:
            self._waiting = {
                "rest": rest[[0] * len(POLES)],
                "tilts": tilts[[0] * len(POLES)],
                "lagged": tilts[[0] * LAGS],
            }
        # Each series is the running means so far, and then the values that are not in them yet.
        series = zip(self._waiting.values(), (rest, tilts, tilts), strict=True)
        rest, tilts, lagged = map(np.vstack, series)
        steps = len(rest) - len(POLES) - math.ceil(self.horizon)
        if steps > 0:
            features, remaining = _block_filter(steps, self.horizon, self._age)
            self._age = min(self._age + steps, _FULL_AGE)
            self._learn_stencil(features, rest)
            self._learn_tilts((features @ tilts).reshape(MAPS, steps, 2, -1), lagged)
            rest, tilts, lagged = remaining @ rest, remaining @ tilts, lagged[steps:]
        self._waiting = {"rest": rest, "tilts": tilts, "lagged": lagged}

    def _learn_stencil(self, features: NDArray, series: NDArray) -> None:
        passed = features.shape[1]
        stride = math.ceil(passed / max(_STEPS_A_BLOCK / self._thinning, _FEWEST_STEPS))
        features = features[:, ::stride]
        steps, samples = features.shape[1], len(self._ignored)
        in_time = (features.reshape(MAPS * steps, -1) @ series).reshape(MAPS, steps, 9, samples)
        now = series[len(POLES) :][:passed:stride].reshape(steps, 9, samples).swapaxes(0, 1)
        rows = np.empty((9 * MAPS, steps, samples), np.float32)
        np.subtract(now[[0, 1, 2, 3, 5, 6, 7, 8]], now[4], out=rows[:8])
        rows[8:-1].reshape(-1, 9, steps, samples)[:] = in_time[:-1].swapaxes(1, 2)
        rows[-1] = in_time[-1, :, 4]
        ignored = (rows.reshape(-1, samples) @ self._ignored).reshape(len(rows), -1)
        flat = rows.reshape(len(rows), -1)
        moments = (flat @ flat.T - ignored @ ignored.T).astype(float)
        independent = passed * samples / _POINTS_A_SAMPLE / max(self.horizon, stride)
        self._stencil.add(moments, independent, math.exp(-passed / _STENCIL_MEMORY))

    def _learn_tilts(self, in_time: NDArray, lagged: NDArray) -> None:
        steps = in_time.shape[1]
        now = LAGS + np.arange(steps)
        differences = lagged[now - np.arange(1, LAGS + 1)[:, None]] - lagged[now]
        rows = np.concatenate([in_time[:-1], differences.reshape(LAGS, steps, 2, -1), in_time[-1:]])
        for axis, regression in enumerate(self._tilts):
            own = rows[:, :, axis].reshape(len(rows), -1).astype(float)
            regression.add(own @ own.T, steps / self.horizon, math.exp(-steps / _TILT_MEMORY))

    def best_mean(self) -> float:
        """Return the map that predicts best by itself, from `QUICKEST_CAREFUL` on.

        A fraction stands for a blend of two neighbours.
        """
        errors = _errors_of_blends()
        return float(_BLENDS[np.argmin((errors @ self._stencil.moments * errors).sum(axis=1))])

    def weights(self, largest_gain: float, may_saturate: bool) -> tuple[NDArray, NDArray]:
        """Return the stencil (MAPS, 3, 3) and the tilts' filters (2, MAPS + LAGS).

        If the sensor `may_saturate`, the stencil is kept passive.
        """
        of_maps, of_modes = _families()
        bounds = _passive(self.horizon) if may_saturate else None
        weights = self._stencil.solve(of_maps, _as_weights(self.best_mean()), largest_gain, bounds)
        # Until they know better, the tilts do what the stencil does to the largest scales.
        prior = np.r_[weights[8:].reshape(-1, 9).sum(axis=1), np.zeros(LAGS)]
        filters = [of_modes.taps(each.solve(of_modes, prior, largest_gain)) for each in self._tilts]
        return of_maps.taps(weights).reshape(MAPS, 3, 3), np.array(filters)

    def saved(self) -> dict[str, Any]:
        regressions = [dict(vars(each)) for each in (self._stencil, *self._tilts)]
        return {"regressions": regressions, "waiting": self._waiting, "age": self._age}


@cache
def _as_weights(mean: float) -> NDArray:
    """Return the stencil's weights that give one of the maps as it is, or a blend of two."""
    of_means = np.zeros((len(POLES), 9))
    of_means[:, 4] = (mean - np.arange(len(POLES))).clip(0, 1)
    return np.r_[np.zeros(8), of_means.ravel()]


@cache
def _errors_of_blends() -> NDArray:
    """Return the prediction error of each of `_BLENDS`, as weights on the features and target."""
    return np.array([np.r_[_as_weights(each), -1] for each in _BLENDS])


@lru_cache(maxsize=256)
def _block_filter(steps: int, horizon: float, age: int) -> tuple[NDArray, NDArray]:
    """Return two matrices on a series of the running means and then the newer values.

    The first gives (MAPS, steps) rows: the difference of each running mean from the next quicker
    one at each step, and last the change over the horizon. The second gives the next block's start.

    A mean that is younger than its memory is the plain average of its `age` values. Otherwise the
    noise of the first would linger in the slow means, and make them seem worse than they are.
    """
    means, values = np.split(np.eye(len(POLES) + steps + math.ceil(horizon)), [len(POLES)])
    late = math.ceil(horizon) - horizon
    rows = []
    for step, value in enumerate(values[:steps]):
        poles = np.minimum(POLES, 1 - 1 / (age + step + 1))[:, None]
        means = poles * means + (1 - poles) * value
        last = step + math.ceil(horizon)
        change = (1 - late) * values[last] + late * values[last - 1] - value
        rows.append([*np.diff([value, *means], axis=0), change])
    features = np.swapaxes(rows, 0, 1)
    return features.astype(np.float32), np.vstack([means, values[steps:]]).astype(np.float32)


@cache
def _passive(horizon: float) -> Bounds:
    """Return the bounds on the stencil that keep a loop stable, whatever its gain from 0 to 1.

    Where a sensor saturates, the mirror's own shape is reconstructed and predicted again and again.
    By the circle criterion that cannot grow if the delayed prediction's response has a real part of
    at most 1, for every wave and frequency. So the stencil may move a shape, but not extrapolate.
    """
    of_maps, _ = _families()
    poles = np.array([0, *POLES])[:, None]
    lag = np.exp(-1j * np.r_[-_FREQUENCIES, 0, _FREQUENCIES])
    in_time = lag**horizon * (1 - poles) / (1 - poles * lag)
    waves = np.reshape(np.meshgrid(np.r_[-_WAVES[1:-1], _WAVES], _WAVES), (2, -1))
    in_space = np.exp(1j * (np.indices((3, 3)).reshape(2, 9).T - 1) @ waves)
    responses = np.kron(in_time, in_space).real
    return Bounds((of_maps.features @ responses).T, 1.0001 - of_maps.newest @ responses)


@cache
def _families() -> tuple[Filter, Filter]:
    """Describe the stencil, and a tilt's filter."""
    poles = np.array([0, *POLES])[:, None]
    lags = np.arange(256)
    impulses = np.vstack([(1 - poles) * poles**lags, lags == np.arange(1, LAGS + 1)[:, None]])

    def family(features: NDArray, newest: NDArray, spreads: Any, white: Any, at: Any) -> Filter:
        return Filter(features, newest, spreads, features @ white @ features.T, at)

    def responses(frequencies: NDArray) -> NDArray:
        return impulses @ np.exp(-1j * np.outer(lags, frequencies))

    taps = np.eye(MAPS + LAGS)
    of_modes = family(
        np.vstack([np.diff(taps[:MAPS], axis=0), taps[MAPS:] - taps[0]]),
        taps[0],
        np.r_[np.ones(len(POLES)), np.arange(1, LAGS + 1) ** -0.5],
        impulses @ impulses.T,
        responses(np.linspace(0, np.pi, 4 * LAGS)),
    )
    taps = np.eye(9 * MAPS)
    waves = np.mgrid[-3:4, :4].reshape(2, -1) * np.pi / 4
    of_maps = family(
        np.vstack([np.delete(taps[:9], 4, axis=0) - taps[4], taps[9:] - taps[:-9]]),
        taps[4],
        np.ones(9 * MAPS - 1),
        np.kron(impulses[:MAPS] @ impulses[:MAPS].T, np.eye(9)),
        np.kron(
            responses(np.r_[-_FREQUENCIES[::2], _FREQUENCIES[1::2]])[:MAPS],
            np.exp(1j * np.indices((3, 3)).reshape(2, 9).T @ waves),
        ),
    )
    return of_maps, of_modes
