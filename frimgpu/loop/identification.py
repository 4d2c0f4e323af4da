"""Finds the plant from a running loop: its delay, and each mirror's gain, shift and turn.

A reading is y = turbulence + noise - Σ θ v, where each v is a response in `probes.py` to the
commands of a delay before. The commands depend on the earlier noise, so a plain regression of y on
v would be biased. This uses instrumental variables instead. The instrument is the newest bend u of
each response, its second difference in time, and it is multiplied with the readings that follow:

    r(τ) = Σ u(t) · y(t + τ),  for τ = 0, 1, 2, ...

Later noise is independent of u. The turbulence adds to r(τ) only what is smooth in τ, and that is
fitted by a parabola and dropped. The rest is the plant's answer to u. The start of the loop, and
after that its own noise, make u large enough, so nothing has to be added to the commands.

Two biases remain, and count among the errors. The noise of frame t is in u, which spoils r(0). And
fast turbulence is not quite a parabola, so a loop with next to no noise tells little once it is
closed.
"""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.loop.probes import GAIN, SHARPNESS, Probes
from frimgpu.model.timing import response_of

WINDOW = 9  # readings, from that of the instrument's own step on
_DELAY_REACH = 3  # steps, to each side of the assumed delay
_DELAY_STEP = 0.25
_MEMORIES = np.array([40.0, 1000.0])  # readings: one for sudden changes, and one for precision
_PRIOR_SPREAD = 0.5  # of a gain, and of a shift in cells
_SIGNIFICANT = 3.5  # standard deviations, which include the bounds of the biases
_SURE_OF_DELAY = 7.0  # since each look tries many delays, and a wrong one does the most harm
_LEAST_CHANGE = 0.1, 0.015, 0.015, 0.015, math.inf  # of each kind of unknown
_NONLINEARITY = 0.25  # the error of a change, over its size
_LOPSIDED = 0.05  # the share of a reading's noise that a prediction moves along the wind
_LEAK = 2.0  # scales the turbulence's departure from a parabola; measured on frozen flow
_MUCH_SMOOTHER = 0.7
_MARGIN = 1.15  # on the white noise, before any more is put down to the turbulence


class Mismatch(NamedTuple):
    """How the plant differs from what the controller takes it for. Doubtful parts are left out."""

    delay: float  # the true one, in steps
    changes: NDArray  # for each unknown: the gain's excess over 1, or a displacement in cells
    errors: NDArray  # of each unknown after that change; zero while it has its stated value


@dataclass
class Moments:
    """The sums over the steps, for each memory and each instrument u."""

    readings: NDArray  # (..., WINDOW): r(τ)
    responses: NDArray  # (..., unknowns, lags): the same with each v in place of y
    covariance: NDArray  # (..., WINDOW): of the error of r, between two τ that far apart
    biases: NDArray  # (..., WINDOW - 2): the size of each of `_bias_shapes` in r


class _Spectrum(NamedTuple):
    """The variances of the open-loop readings, in rad²."""

    white: NDArray  # of each probe's noise
    step: float  # of the turbulence's first difference in time
    bend: float  # of its second
    roughness: float  # of a second difference over three readings, with the noise


class Identifier:
    """Gathers the evidence on a plant that is assumed to have that `delay` and `exposure`.

    `errors` are those of the last `Mismatch`, so that better evidence can refine it.
    """

    def __init__(
        self,
        probes: Probes,
        counts: list[int],
        delay: float,
        exposure: int,
        errors: NDArray,
        saved: Any = None,
    ) -> None:
        self._probes = probes
        self._starts = np.cumsum([0, *counts])
        self._delay = delay
        self.errors = errors
        self._exposure = exposure
        offsets = np.arange(-_DELAY_REACH, _DELAY_REACH + _DELAY_STEP, _DELAY_STEP)
        self._delays = (delay + offsets)[delay + offsets >= 1]
        skipped = max(0, (math.floor(delay) - 1 - _DELAY_REACH) // exposure)
        self._window = exposure * (skipped + np.arange(WINDOW))  # τ, in steps
        longest = math.ceil(self._delays[-1]) + exposure - 1
        self._lags = np.arange(self._window[0] - longest, self._window[-1])
        self.span = int(self._window[-1])  # the steps that must follow an instrument
        self.lead = longest + 2  # and those whose commands must come before it
        # For each delay, the share of v(t + lag) in the reading at t + τ.
        ages = (self._window - self._lags[:, None]).clip(0)
        self._shares = np.array(
            [np.pad(response_of(each, exposure), (0, ages.max()))[ages] for each in self._delays]
        )
        self._assumed = int(np.argmin(abs(self._delays - delay)))
        count = len(probes.kinds)
        shapes = (WINDOW,), (count, len(self._lags)), (WINDOW,), (WINDOW - 2,)
        zeros = (np.zeros((len(_MEMORIES), count, *shape)) for shape in shapes)
        self._moments = Moments(**saved) if saved else Moments(*zeros)

    def observe(
        self, readings: NDArray, commands: NDArray, steps: int, is_predicting: bool
    ) -> NDArray:
        """Take the probes' `readings` (frames, probes), and return each one's white variance.

        A reading that is missing or not new is NaN. The `commands` are those from `lead` steps
        before the first reading to one step before the last. `steps` have passed since the last
        call.
        """
        probes = self._probes
        is_new = np.isfinite(readings).mean(axis=1) > 0.5
        is_used = np.isfinite(readings[is_new]).all(axis=0)
        if not is_used.all() and is_used.mean() < 0.5:
            return np.full(len(is_used), np.nan)
        readings = np.where(is_new[:, None] & is_used, readings, 0).astype(np.float32)
        by_command = np.ascontiguousarray(commands.T, np.float32)
        responses = np.empty((len(probes.kinds), len(commands), len(is_used)), np.float32)
        for out, matrix, mirror in zip(responses, probes.responses, probes.mirrors, strict=True):
            out[:] = (matrix @ by_command[self._starts[mirror] : self._starts[mirror + 1]]).T
        responses *= is_used

        tilts = probes.tilts if is_used.all() else np.linalg.qr(probes.tilts * is_used[:, None])[0]
        spectrum = self._open_loop_spectrum(readings, responses, tilts, is_new, is_used)
        origins = np.arange(len(readings) - self.span)
        origins = origins[is_new[origins[:, None] + self._window].all(axis=1)]
        if len(origins) and len(responses) and spectrum.white.mean() > 0:
            self._add(readings, responses, origins, tilts, spectrum, steps, is_predicting)
        variances = np.full(len(is_used), np.nan)
        variances[is_used] = spectrum.white
        return variances

    def _open_loop_spectrum(
        self,
        readings: NDArray,
        responses: NDArray,
        tilts: NDArray,
        is_new: NDArray,
        is_used: NDArray,
    ) -> _Spectrum:
        """Measure the open loop without its tilts, which a laser's jitter or a vibration spoils.

        A wrong plant makes it look rough, and that must not hide the evidence against that plant.
        So a delay one step off, or in a short block any likely plant, is taken if it is much
        smoother.
        """
        is_gain = self._probes.kinds == GAIN
        nominal = np.tensordot(is_gain.astype(np.float32), responses, 1)
        candidates = []
        for delay in self._delays[np.isin((self._delays - self._delay).round(6), (-1, 0, 1))]:
            shares = response_of(delay, self._exposure)
            seen = partial(self._seen, shares=shares, frames=len(readings))
            open_loop = readings + seen(nominal)
            trials = [open_loop]
            if len(readings) < 3 * self.span and is_new.all() and len(responses):
                bends = np.diff(seen(responses), 2, axis=1).reshape(len(responses), -1)
                right = bends @ np.diff(open_loop, 2, axis=0).ravel()
                changes = -np.linalg.lstsq(bends @ bends.T, right)[0]
                if abs(changes[is_gain]).max() < _PRIOR_SPREAD:
                    trials.append(open_loop + np.tensordot(changes, seen(responses), 1))
            for n, trial in enumerate(trials):
                spectrum = self._spectrum(trial - trial @ tilts @ tilts.T, is_new, is_used)
                is_assumed = n == 0 and delay == self._delay
                candidates.append(
                    (spectrum.roughness * (_MUCH_SMOOTHER if is_assumed else 1), spectrum)
                )
        return min(candidates, key=lambda each: each[0])[1]

    def _seen(self, responses: NDArray, shares: NDArray, frames: int) -> Any:
        """Delay `responses` (..., steps, probes) into the frames that read them."""
        return sum(
            float(shares[age]) * responses[..., self.lead - age :, :][..., :frames, :]
            for age in np.flatnonzero(shares)
        )

    def _spectrum(self, open_loop: NDArray, is_new: NDArray, is_used: NDArray) -> _Spectrum:
        """Tell the noise from the turbulence, by differences over one reading and over three."""

        def mean_square(order: int, apart: int) -> NDArray:
            differences, is_known = open_loop, is_new
            for n in [apart * self._exposure] * order:
                differences = differences[n:] - differences[:-n]
                is_known = is_known[n:] & is_known[:-n]
            squares = is_known.astype(np.float32) @ differences**2
            return (
                squares[is_used] / is_known.sum() if is_known.any() else np.nan * squares[is_used]
            )

        white = mean_square(4, 1) / 70
        step = (mean_square(1, 3).mean() - 2 * white.mean()) / 3**2
        roughness = float(mean_square(2, 3).mean())
        bend = (roughness - 6 * _MARGIN * white.mean()) / 3**4
        return _Spectrum(white, float(np.fmax(step, 0)), float(np.fmax(bend, 0)), roughness)

    def _add(
        self,
        readings: NDArray,
        responses: NDArray,
        origins: NDArray,
        tilts: NDArray,
        spectrum: _Spectrum,
        steps: int,
        is_predicting: bool,
    ) -> None:
        count, frames, _ = responses.shape
        at = self.lead + origins
        bends = responses[:, at] - 2 * responses[:, at - 1] + responses[:, at - 2]
        # Tilt is left out, since a vibration is not smooth. A flat mirror has nothing else.
        bends -= bends @ tilts @ tilts.T * ~self._probes.is_flat[:, None, None]
        flat = bends.reshape(-1, bends.shape[2])
        each = np.arange(len(origins))[:, None]
        with_readings = (flat @ readings.T).reshape(count, len(origins), -1)
        with_responses = flat @ responses.reshape(count * frames, -1).T
        with_responses = with_responses.reshape(count, len(origins), count, -1).swapaxes(1, 2)
        apart = (origins - origins[:, None]) == self._exposure * np.arange(WINDOW)[:, None, None]
        covariance = np.tensordot(
            bends @ bends.swapaxes(1, 2), apart.astype(np.float32), ((1, 2), (1, 2))
        )
        samples = len(origins) * len(spectrum.white)
        block = Moments(
            with_readings[:, each, origins[:, None] + self._window].sum(axis=1, dtype=float),
            with_responses[:, :, each, at[:, None] + self._lags].sum(axis=2, dtype=float),
            covariance,
            samples * self._biases(np.sqrt(covariance[:, 0] / samples), spectrum, is_predicting),
        )
        variance = float(spectrum.white.mean())
        if not all(np.isfinite(part).all() for part in vars(block).values()):
            return
        for n, kept in enumerate(np.exp(-steps / self._exposure / _MEMORIES)):
            for name, part in vars(block).items():
                total = getattr(self._moments, name)[n]
                total *= kept**2 if name == "covariance" else kept
                total += part.astype(float) / variance

    def _biases(self, sizes: NDArray, spectrum: _Spectrum, is_predicting: bool) -> NDArray:
        """Bound the biases of one sample, for instruments with those RMS `sizes`."""
        probes = self._probes
        is_gain = probes.kinds == GAIN
        of_gain = sizes[is_gain][np.cumsum(is_gain) - 1]
        relative = sizes / np.maximum(of_gain, 1e-30)
        noise = math.sqrt(spectrum.white.mean())
        # Noise moves the mirror alike to each side, so only its prediction can pass for a shift.
        share = np.where(np.isin(probes.kinds, (GAIN, SHARPNESS)), 1, _LOPSIDED * is_predicting) * (
            self._window[0] == 0
        )
        of_noise = share * noise * np.minimum(of_gain, noise)
        frequency = math.sqrt(min(spectrum.bend / max(spectrum.step, 1e-30), 0.1))
        leak = _LEAK * math.sqrt(spectrum.bend) * np.minimum(of_gain, 2 * math.sqrt(spectrum.bend))
        of_turbulence = np.outer(leak, (2 * frequency) ** np.arange(1, WINDOW - 2))
        return relative[:, None] * np.c_[of_noise, of_turbulence]

    def mismatch(self) -> Mismatch | None:
        """Return what differs beyond doubt from the assumed plant, or None if nothing does."""
        if not self._moments.covariance.any():
            return None
        least = np.take(_LEAST_CHANGE, self._probes.kinds)
        for moments in zip(*vars(self._moments).values(), strict=True):
            delay, changes, errors = self._fit(Moments(*moments))
            is_sure = abs(changes) > np.maximum(_SIGNIFICANT * errors, least)
            is_better = (abs(changes) > np.maximum(errors, least)) & (2 * errors < self.errors)
            if delay != self._delay or is_sure.any() or is_better.any():
                # A change that has only just passed the test is likely to be overstated.
                changes *= 1 - 4 * (is_sure & ~is_better) * errors**2 / (changes**2 + errors**2)
                is_sure |= is_better
                errors = np.where(is_sure, np.hypot(errors, _NONLINEARITY * changes), self.errors)
                return Mismatch(delay, changes * is_sure, errors)
        return None

    def _fit(self, moments: Moments) -> Mismatch:
        """Fit the unknowns at each delay, by least squares on the whitened moments."""
        kinds = self._probes.kinds
        count = len(kinds)
        rough, shapes, apart = _bias_shapes()
        covariance = rough @ moments.covariance[:, apart] @ rough.T
        covariance += shapes * moments.biases[:, None] ** 2 @ shapes.T
        floor = 1e-9 * covariance.max(axis=(1, 2), keepdims=True) + 1e-14 * covariance.max()
        factors = np.linalg.cholesky(covariance + floor * np.eye(len(rough)))
        whitening = np.linalg.solve(factors, rough[None])
        model = whitening @ (moments.responses @ self._shares[:, None]).swapaxes(2, 3)
        model = model.reshape(len(self._delays), -1, count)  # (delays, equations, unknowns)
        misfit = -(whitening @ moments.readings[..., None]).ravel() - model @ (kinds == GAIN)
        inverses = np.linalg.inv(model.swapaxes(1, 2) @ model + np.eye(count) / _PRIOR_SPREAD**2)
        right = (misfit[:, None] @ model)[:, 0]
        changes = (inverses @ right[..., None])[..., 0]
        costs = (misfit**2).sum(axis=1) - (right * changes).sum(axis=1)
        excesses = np.maximum(1, costs / misfit.shape[1])  # what the model cannot explain

        best = int(costs.argmin())
        if costs[self._assumed] - costs[best] < _SURE_OF_DELAY**2 * excesses[best]:
            best = self._assumed
        errors = np.sqrt(excesses[best] * inverses[best].diagonal())
        self.debug = changes[best], errors, excesses[best], self._delays[best]
        return Mismatch(float(self._delays[best]), changes[best], errors)

    def saved(self) -> dict[str, NDArray]:
        return {name: part.copy() for name, part in vars(self._moments).items()}


@cache
def _bias_shapes() -> tuple[NDArray, NDArray, NDArray]:
    """Describe the window, once the parabolas are dropped.

    Return an orthonormal basis of it, the biases' shapes in that basis, and how far apart its
    places are. The first shape is a spike at τ = 0, and the rest are ever higher polynomials.
    """
    places = np.arange(WINDOW)
    rough = np.linalg.qr(np.vander(places - places.mean(), increasing=True))[0][:, 3:].T
    return rough, np.c_[rough[:, 0], np.eye(len(rough))], abs(places - places[:, None])
