"""Finds the plant from a running loop: its delay, and each mirror's gain, shift and turn.

A reading is y = turbulence + noise - Σ θ v, where each v is a response in `probes.py` to the
commands of a delay before. The commands depend on the earlier noise, so a plain regression of y on
v would be biased. This uses instrumental variables instead. The instrument is the newest bend u of
each response, its second difference in time, and it is multiplied with the readings that follow:

    r(τ) = Σ u(t) · y(t + τ),  for τ = 0, 1, 2, ...

Later noise is independent of u. The turbulence adds to r(τ) only what is smooth in τ, and that is
fitted by a straight line and dropped. The rest is the plant's answer to u. The start of the loop,
and after that its own noise, make u large enough, so nothing has to be added to the commands.

Two biases remain, and count among the errors. The noise of frame t is in u, which spoils r(0). And
turbulence is not quite a straight line, so a closed loop with next to no noise tells little.

A loop that swings by itself is smooth too. But then the commands drown the turbulence and the
noise, and the plain regression is right after all.

A wrong finding shakes the loop once it is allowed for. The open-loop readings are then far smoother
under the stated plant than under the one that was found, which refutes it.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.loop.probes import GAIN, SHARPNESS, Probes
from frimgpu.loop.recent_frames import ProbeSpectrum, RecentFrames
from frimgpu.model.timing import response_of

WINDOW = 9  # readings, from that of the instrument's own step on
_DELAY_REACH = 3  # steps, to each side of the assumed delay
_DELAY_STEP = 0.25
_MEMORIES = np.array([40.0, 1000.0])  # readings: one for sudden changes, and one for precision
_PRIOR_SPREAD = 0.5  # of a gain, and of a shift in cells
_SIGNIFICANT = 3.3, 4.2  # errors, at the first look and at the many later ones
_SURE_OF_DELAY = 7.0  # since each look tries many delays, and a wrong one does the most harm
_LEAST_CHANGE = 0.1, 0.015, 0.015, 0.015, math.inf  # of each kind of unknown
_NONLINEARITY = 0.12  # the error of a change, over its size
_LOPSIDED = 0.05  # the share of a reading's noise that a prediction moves along the wind
_LEAK = 2.0  # scales the turbulence's departure from a parabola; measured on frozen flow
_PARABOLA = 9.0  # the norm of τ² / 2 over the window, less its straight line
_LEAST_BEND = 0.02  # of the turbulence's step, in variance, where the noise hides it
_ODD_SHARE = 0.2  # of the turbulence's bend, that goes with the gradient of its phase
_MUCH_SMOOTHER = 0.7  # in variance
_DROWNED = 0.4  # the most that a direct fit may leave; the first step of an outlier is a half
_GROWING = 1.5  # in variance, within a block
_FAINT_ECHO = 0.05  # as a wrong plant leaves it
_ECHO = 3.0  # the norm of a repeating disturbance over the window
_LIKELY_BIAS = 0.2  # of a direct fit, over the largest that it could have


class Mismatch(NamedTuple):
    """How the plant differs from what the controller takes it for. Doubtful parts are left out."""

    delay: float  # the true one, in steps
    changes: NDArray  # for each unknown: the gain's excess over 1, or a displacement in cells
    errors: NDArray  # of each unknown after that change; zero while it has its stated value


@dataclass
class EchoMoments:
    """The sums over the steps, for each memory and each instrument u."""

    readings: NDArray  # (..., WINDOW): r(τ)
    responses: NDArray  # (..., unknowns, lags): the same with each v in place of y
    covariance: NDArray  # (..., WINDOW): of the error of r, between two τ that far apart
    biases: NDArray  # (..., WINDOW - 1): the size of each of `_bias_shapes` in r
    blocks: NDArray  # (..., 1): how many were added


class Identifier:
    """Gathers the evidence on a plant that is assumed to have that `delay` and `exposure`.

    `errors` are those of the last `Mismatch`, so that better evidence can refine it. `stated` is
    the delay and the changes that would lead back to the stated plant, if another is assumed.
    """

    def __init__(
        self,
        probes: Probes,
        counts: list[int],
        delay: float,
        exposure: int,
        errors: NDArray,
        stated: tuple[float, NDArray] | None,
        saved: Any = None,
    ) -> None:
        self._probes = probes
        self._starts = np.cumsum([0, *counts])
        self._delay = delay
        self._errors = errors
        self._of_swing: Mismatch | None = None  # from the last block
        self.is_refuted = False  # whether the stated plant suits the last block far better
        self.shared_noise = 1.0  # of the last block, as `_shared_noise` gives it
        self._exposure = exposure
        offsets = np.arange(-_DELAY_REACH, _DELAY_REACH + _DELAY_STEP, _DELAY_STEP)
        self._delays = (delay + offsets)[delay + offsets >= 1]
        self._stated = stated if stated and stated[0] <= self._delays[-1] else None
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
        shapes = (WINDOW,), (count, len(self._lags)), (WINDOW,), (WINDOW - 1,), (1,)
        zeros = (np.zeros((len(_MEMORIES), count, *shape)) for shape in shapes)
        self._moments = EchoMoments(**saved) if saved else EchoMoments(*zeros)

    def observe(
        self, readings: NDArray, commands: NDArray, steps: int, is_predicting: bool
    ) -> NDArray:
        """Take a block as `RecentFrames` does, and return each probe's white variance.

        `steps` have passed since the last call.
        """
        by_mirror = np.hsplit(commands, self._starts[1:-1])
        frames = RecentFrames(self._probes, readings, by_mirror, self.lead, self._exposure)
        variances = np.full(len(frames.is_used), np.nan)
        self._of_swing, self.is_refuted, self.shared_noise = None, False, 1.0
        if frames.is_used.mean() < 0.5 or not frames.is_new.any():
            return variances
        spectrum = frames.spectrum(self._delay)
        if self._stated:
            roughness = frames.spectrum(*self._stated).roughness
            self.is_refuted = roughness < _DROWNED * spectrum.roughness
        near = self._delays[np.isin((self._delays - self._delay).round(6), (-2, -1, 0, 1, 2))]
        plants = [(each, 0.0) for each in near if 0 < abs(each - self._delay) < 1.5]
        if len(self._probes.kinds) and not is_predicting:
            plants += self._look_for_a_swing(frames, near)
        # A wrong plant makes the open loop look rough, which must not hide the evidence against it.
        others = [frames.spectrum(*plant) for plant in plants]
        others = [each for each in others if each.roughness < _MUCH_SMOOTHER * spectrum.roughness]
        spectrum = min(others, key=lambda each: each.roughness, default=spectrum)

        origins = np.arange(len(readings) - self.span)
        origins = origins[frames.is_new[origins[:, None] + self._window].all(axis=1)]
        if len(origins) and len(self._probes.kinds) and spectrum.white.mean() > 0:
            self._add(frames, origins, spectrum, steps, is_predicting)
        variances[frames.is_used] = spectrum.white
        return variances

    def _look_for_a_swing(self, frames: RecentFrames, delays: NDArray) -> list[tuple[float, Any]]:
        """Fit the plant directly, and return its delay and changes if its gains are likely."""
        fits = {float(delay): frames.direct_fit(delay) for delay in delays}
        own, of_assumed, of_readings = fits[self._delay]
        delay = min(fits, key=lambda each: fits[each][0].left)
        delay = delay if fits[delay][0].left < _DROWNED * own.left else self._delay
        fit = fits[delay][0]
        # Once a loop is closed its readings keep still, just as if no mirror answered.
        is_first = not frames.responses[:, : self.lead].any()
        # A steady swing may be forced from outside, and then the commands only follow it.
        is_own = is_first or (fit.left < _DROWNED * of_readings and frames.growth() > _GROWING)
        if is_own and fit.left < _DROWNED * of_assumed:
            self._of_swing = Mismatch(delay, fit.changes, _LIKELY_BIAS * fit.spreads)
        is_likely = abs(fit.changes[self._probes.kinds == GAIN]).max() < _PRIOR_SPREAD
        return [(delay, fit.changes)] if is_likely else []

    def _add(
        self,
        frames: RecentFrames,
        origins: NDArray,
        spectrum: ProbeSpectrum,
        steps: int,
        is_predicting: bool,
    ) -> None:
        readings, responses = frames.readings, frames.responses
        count = len(responses)
        at = self.lead + origins
        bends = responses[:, at] - 2 * responses[:, at - 1] + responses[:, at - 2]
        # Tilt is left out, since a vibration is not smooth. A flat mirror has nothing else.
        bends -= frames.tilts_of(bends) * ~self._probes.is_flat[:, None, None]
        flat = bends.reshape(-1, bends.shape[2])
        each = np.arange(len(origins))[:, None]
        with_readings = (flat @ readings.T).reshape(count, len(origins), -1)
        with_responses = flat @ responses.reshape(-1, bends.shape[2]).T
        with_responses = with_responses.reshape(count, len(origins), count, -1).swapaxes(1, 2)
        apart = (origins - origins[:, None]) == self._exposure * np.arange(WINDOW)[:, None, None]
        covariance = np.tensordot(
            bends @ bends.swapaxes(1, 2), apart.astype(np.float32), ((1, 2), (1, 2))
        )
        self.shared_noise = self._shared_noise(bends, spectrum.noise)
        variance = float(spectrum.white.mean())
        samples = len(origins) * len(spectrum.white)
        block = EchoMoments(
            with_readings[:, each, origins[:, None] + self._window].sum(axis=1, dtype=float),
            with_responses[:, :, each, at[:, None] + self._lags].sum(axis=2, dtype=float),
            covariance * self.shared_noise,
            samples * self._biases(np.sqrt(covariance[:, 0] / samples), spectrum, is_predicting),
            np.array([variance]),
        )
        if not all(np.isfinite(part).all() for part in vars(block).values()):
            return
        for n, kept in enumerate(np.exp(-steps / self._exposure / _MEMORIES)):
            for name, part in vars(block).items():
                total = getattr(self._moments, name)[n]
                total *= kept**2 if name == "covariance" else kept
                total += part.astype(float) / variance

    def _shared_noise(self, bends: NDArray, noise: NDArray) -> float:
        """Return the factor by which correlation between the sensors raises the noise's variance.

        `noise` is (frames, probes). It is projected on the `bends`, which are the instruments.
        Simulated cameras often have one seed, and then their noise does not average out.
        """
        sensors = self._probes.sensors
        if sensors[0] == sensors[-1]:
            return 1.0
        # A bend holds the noise so far, and is compared only with later noise.
        middle = len(noise) // 2
        instruments, noise = bends[:, :middle].reshape(-1, len(sensors)), noise[middle:]
        by_sensor = sensors == np.unique(sensors)[:, None]
        parts = np.array([instruments[:, own] @ noise[:, own].T for own in by_sensor], float)
        apart = np.sum(parts**2)
        return max(1.0, np.sum(parts.sum(axis=0) ** 2) / apart) if apart > 0 else 1.0

    def _biases(self, sizes: NDArray, spectrum: ProbeSpectrum, is_predicting: bool) -> NDArray:
        """Bound the biases of one sample, for instruments with those RMS `sizes`."""
        probes = self._probes
        is_gain = probes.kinds == GAIN
        of_gain = sizes[is_gain][np.cumsum(is_gain) - 1]
        relative = sizes / np.maximum(of_gain, 1e-30)
        noise = math.sqrt(spectrum.white.mean())
        # Noise moves the mirror alike to each side, so only its prediction can pass for a shift.
        is_even = np.isin(probes.kinds, (GAIN, SHARPNESS))
        share = np.where(is_even, 1, _LOPSIDED * is_predicting) * (self._window[0] == 0)
        of_noise = share * noise * np.minimum(of_gain, noise)
        frequency = math.sqrt(min(spectrum.bend / max(spectrum.step, 1e-30), 0.1))
        leak = _LEAK * math.sqrt(spectrum.bend) * np.minimum(of_gain, 2 * math.sqrt(spectrum.bend))
        of_turbulence = np.outer(leak, (2 * frequency) ** np.arange(1, WINDOW - 2))
        # While the loop closes, the instruments are all turbulence.
        bend = math.sqrt(max(spectrum.bend, _LEAST_BEND * spectrum.step))
        turbulent = np.maximum(np.minimum(of_gain, 2 * bend), of_gain - 3 * noise)
        of_parabola = _PARABOLA * bend * turbulent * np.where(is_even, 1, _ODD_SHARE)
        # A disturbance that repeats, such as another loop's steps, is not smooth at all.
        of_echo = np.minimum(of_gain, 3 * noise) * noise * max(0.0, spectrum.echo - _FAINT_ECHO)
        of_shapes = np.c_[of_parabola, of_turbulence] + _ECHO * of_echo[:, None]
        return relative[:, None] * np.c_[of_noise, of_shapes]

    def mismatch(self) -> Mismatch | None:
        """Return what differs beyond doubt from the assumed plant, or None if nothing does."""
        estimates = [self._of_swing] if self._of_swing else []
        if self._moments.covariance.any():
            by_memory = zip(*vars(self._moments).values(), strict=True)
            estimates += [self._fit(EchoMoments(*moments)) for moments in by_memory]
        least = np.take(_LEAST_CHANGE, self._probes.kinds)
        is_gain = self._probes.kinds == GAIN
        significant = _SIGNIFICANT[int(self._moments.blocks.max(initial=0) > 1)]
        for estimate in estimates:
            delay, changes, errors = estimate
            scores = abs(changes) / np.maximum(errors, 1e-9) * (abs(changes) > least)
            # Several that are each in doubt may be sure together. A gain vouches for a shift only
            # in a swing, whose one wave loses gain by being shifted.
            is_sure = scores > 2
            is_apart = is_gain & (estimate is not self._of_swing)
            for family in is_apart, ~is_apart:
                is_sure[family] &= np.linalg.norm(scores[family & is_sure]) > significant
            is_better = (scores > 1.5) & (1.5 * errors < self._errors)
            if delay != self._delay or is_sure.any() or is_better.any():
                # A change that has only just passed the test is likely to be overstated.
                shares = is_sure * (1 - 2 / (1 + scores**2))
                refined = is_better * self._errors**2 / (self._errors**2 + errors**2 + 1e-18)
                changes = changes * np.maximum(shares, refined)
                errors = np.hypot(errors, _NONLINEARITY * changes)
                return Mismatch(delay, changes, np.where(changes, errors, self._errors))
        return None

    def _fit(self, moments: EchoMoments) -> Mismatch:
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
        return Mismatch(float(self._delays[best]), changes[best], errors)

    def saved(self) -> dict[str, NDArray]:
        return {name: part.copy() for name, part in vars(self._moments).items()}


@cache
def _bias_shapes() -> tuple[NDArray, NDArray, NDArray]:
    """Describe the window, once the straight lines are dropped.

    Return an orthonormal basis of it, the biases' shapes in that basis, and how far apart its
    places are. The first shape is a spike at τ = 0, and the rest are ever higher polynomials.
    """
    places = np.arange(WINDOW)
    rough = np.linalg.qr(np.vander(places - places.mean(), increasing=True))[0][:, 2:].T
    return rough, np.c_[rough[:, 0], np.eye(len(rough))], abs(places - places[:, None])
