"""Tests whether a recording's slopes, commands, matrix and delay make a closed loop.

Let s be the measured slopes and m those of the mirrors. In a closed loop, s - m is turbulence and
noise, and is as easy to predict from its own past as s is. With the other sign, s + m is harder to
predict, because that would be a loop with positive feedback, which is unstable. That holds for any
controller that has a gain above one at low frequencies.

So the test compares the two prediction errors. Their difference, relative to the size of the
mirrors' own steps, is called the closure. It is 0.2 to 0.5 in a working loop. It is near zero if
the sensor does not see the mirror, or if the commands are not those that the mirror took.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.messages import Finding, note
from frimgpu.model.outliers import SIGMAS, robust_deviation
from frimgpu.reading.loops.mirrors import Mirrors

_BURSTS = 16  # of consecutive frames, spread over the file
_BURST_FRAMES = 64
_FOLLOWED = 32  # subapertures of each sensor
_ORDER = 6  # past frames in a prediction
_WILD = 10.0  # deviations
_LEAST_CLOSURE = 0.05
_CLEAR_CLOSURE = 0.15
_GAINS = (0.003, 2.0)  # the loop gains that a working loop can have
_ALIKE = 0.7  # the correlation between the measured slopes and those of a mirror behind the sensor
_LEAST_SHARE = 0.05  # of the residual's variance, that the mirrors must hold
_BETTER_DELAY = 0.95  # times the prediction error
_MOST_LAG = 3  # rows, by which a delay or a recorder's stream may be off
_REACH = 12  # rows, within which the commands' response to the slopes is looked for
_LEAST_DELAY = 0.5  # frames
_MOST_SIGNS = 5  # mirrors whose signs are tried in every combination


class LoopSample(NamedTuple):
    """Bursts of one sensor's loop. Each array ends in the axes (bursts, frames, series).

    The first two series are the x and y tilt, and the others are some slopes less their tilt.

    Attributes
    ----------
    firsts
        The row at which each burst starts.
    measured
        The measured slopes in radians.
    sent
        Each mirror's slopes for the commands stored with each frame, before any delay. Their bursts
        have a margin of `_REACH` frames on each side, beyond that for the delay.
    delays
        Each mirror's delay in frames.
    """

    firsts: NDArray
    measured: NDArray
    sent: list[NDArray]
    delays: list[float]

    @classmethod
    def of(cls, mirrors: Mirrors, frames: int, read: Callable[[slice], NDArray]) -> "LoopSample":
        """Sample a file of that many frames. `read` gives its packed slopes in radians."""
        length = min(_BURST_FRAMES, frames)
        firsts = np.linspace(0, frames - length, min(_BURSTS, -(-frames // length))).astype(int)
        measured = np.stack([read(slice(first, first + length)) for first in firsts.tolist()])
        is_usable = ~np.isnan(mirrors.response).any(axis=0) & np.isfinite(measured).any(axis=(0, 1))
        measured = _without_outliers(np.where(is_usable, measured, np.nan))
        to_series = _series_of(is_usable)
        numbers = mirrors.numbers_of(firsts[:, None] + np.arange(length))
        sent = []
        for commands, response in zip(mirrors.commands, mirrors.responses(), strict=True):
            of_commands = np.nan_to_num(response) @ to_series
            # One read serves the delay, and all the delays near it.
            margin = _margin(commands.delay)
            rows = numbers[:, :1] + np.arange(-margin, length + _REACH)
            sent.append(commands.sent(rows.ravel()).reshape(*rows.shape, -1) @ of_commands)
        measured[numbers != numbers[:, :1] + np.arange(length)] = np.nan  # a gap ends its burst
        return cls(
            firsts, _as_series(measured, to_series), sent, [c.delay for c in mirrors.commands]
        )

    def of_mirrors(self, signs: Sequence[int] | NDArray, later: float | None = 0) -> NDArray:
        """Return the slopes of all mirrors, with delays longer by `later`. None takes no delay."""
        total = np.zeros_like(self.measured)
        for sign, sent, delay in zip(signs, self.sent, self.delays, strict=True):
            whole, late = divmod(0 if later is None else delay + later, 1)
            start = _margin(delay) - int(whole)
            total += sign * (1 - late) * sent[:, start : start + total.shape[1]]
            if late:
                total += sign * late * sent[:, start - 1 : start - 1 + total.shape[1]]
        return total


class Closure(NamedTuple):
    """The closure's `value` and standard `error`, and the loop `gain` that the steps imply."""

    value: float
    error: float
    gain: float

    def is_below(self, level: float) -> bool:
        return self.value + SIGMAS * self.error < level


def close_the_loop(
    samples: Sequence[LoopSample], stated_sign: int | None, is_delay_given: bool
) -> tuple[tuple[int, ...], list[Finding]]:
    """Find each mirror's sign from all sensors' samples, and say if they make no closed loop.

    A sign of 1 means that the measured slopes are the turbulence's plus matrix x commands.
    """
    signs = _best_signs(samples, stated_sign)
    findings = []
    for finding in _doubts(samples, signs, stated_sign is not None, is_delay_given):
        findings.append(finding)
        if finding.is_doubt:  # the later ones would only follow from it
            break
    return signs, findings


def _best_signs(samples: Sequence[LoopSample], stated: int | None) -> tuple[int, ...]:
    """Give all mirrors one sign, unless another choice is better beyond chance."""
    count = len(samples[0].sent)
    if stated is not None:
        return (stated,) * count
    alike = [(1,) * count, (-1,) * count]
    others = list(itertools.product((1, -1), repeat=count)) if 1 < count <= _MOST_SIGNS else []
    costs = {signs: _cost(samples, signs) for signs in dict.fromkeys(alike + others)}
    best_alike, best = min(alike, key=costs.__getitem__), min(costs, key=costs.__getitem__)
    return best if costs[best_alike] - costs[best] > SIGMAS**2 else best_alike


def _doubts(
    samples: Sequence[LoopSample], signs: tuple[int, ...], is_sign_given: bool, is_delay_given: bool
) -> Iterator[Finding]:
    """Yield the ways in which the loop fails to close, with the plainest first."""
    pairs = [pair for each in samples for pair in _groups(each.measured, each.of_mirrors(signs))]
    closure = _closure(pairs)
    if (closure.gain and not _GAINS[0] < closure.gain < _GAINS[1]) or _is_idle(pairs):
        size = "large" if closure.gain > 1 else "small"
        yield Finding(
            f"the commands times the matrix are far too {size} for these slopes, and imply a loop "
            f"gain of {closure.gain:.2g}",
            "give both in one unit",
        )
    if closure.value < -_LEAST_CLOSURE - SIGMAS * closure.error:
        yield Finding(
            "with that sign the loop would be unstable", f"give --mirror-sign {-signs[0]}"
        )
    as_stored = (
        g for each in samples for g in _groups(each.measured, each.of_mirrors(signs, None))
    )
    for pair, (measured, sent) in zip(pairs, as_stored, strict=True):
        if abs(_correlation(measured, sent)) > _ALIKE and _closure([pair]).is_below(_CLEAR_CLOSURE):
            yield Finding(
                "the commands only repeat the measured slopes, so the sensor did not see the "
                "mirror, or they are increments from before the integrator",
                "give the commands that the mirror took, or treat the recording as an open loop",
            )
    if not is_sign_given and SIGMAS * closure.error > max(closure.value, _CLEAR_CLOSURE):
        yield Finding(
            "the mirrors move in too few frames to tell the sign of their matrix",
            "give --mirror-sign",
        )
    by_burst = [
        _closure([(measured[[burst]], mirror[[burst]]) for measured, mirror in pairs])
        for burst in range(len(samples[0].firsts))
    ]
    best = max(each.value - SIGMAS * each.error for each in by_burst)
    for first, own in zip(samples[0].firsts.tolist(), by_burst, strict=True):
        if best > _CLEAR_CLOSURE and own.gain > _GAINS[0] and own.is_below(best / 2):
            yield Finding(
                f"the commands do not follow the slopes from about row {first}, as when one of the "
                "two streams drops rows",
                "cut the recording there, or bring them back into step",
            )
    if closure.value < _LEAST_CLOSURE and closure.is_below(_CLEAR_CLOSURE):
        yield Finding(
            "the commands do not follow the slopes, as a closed loop's would",
            "check that they are this recording's and in step with it, and that the matrix's rows "
            "are in the slopes' order",
        )
    yield from _delay_doubts(samples, signs, is_delay_given)


def _delay_doubts(
    samples: Sequence[LoopSample], signs: tuple[int, ...], is_delay_given: bool
) -> Iterator[Finding]:
    delay = min(samples[0].delays)
    lag = _lag(samples, signs)
    rows = f"{abs(lag)} row{'s' * (abs(lag) > 1)} {'after' if lag > 0 else 'before'}"
    stored = f"the commands are stored {rows} the slopes that gave them"
    if lag > _MOST_LAG or (lag < 0 and delay + lag < _LEAST_DELAY):
        yield Finding(
            f"{stored}, which would make the loop's delay {delay + lag:g} frames",
            "bring them into step, or count those rows in --delay",
        )
    if lag and not is_delay_given:
        yield Finding(
            stored,
            f"if the file's delay of {delay:g} counts from those slopes, give --delay "
            f"{max(delay - lag, 0):g}, and otherwise --delay {delay:g}",
        )
    elif lag:
        yield note(f"{stored}, so --delay {delay:g} means a loop's delay of {delay + lag:g} frames")
    samples = [  # all delays are judged on the same frames
        each._replace(measured=each.measured + 0 * each.of_mirrors(signs, _MOST_LAG))
        for each in samples
    ]
    costs = {n: _cost(samples, signs, n) for n in range(-min(int(delay), _MOST_LAG), _MOST_LAG + 1)}
    best = min(costs, key=costs.__getitem__)
    count = sum(np.isfinite(each.measured).sum() for each in samples)
    if costs[0] - costs[best] > max(-count * np.log(_BETTER_DELAY), SIGMAS**2):
        yield Finding(
            f"the loop closes far better with a delay of about {delay + best:g} frames than with "
            f"{delay:g}",
            "check --delay",
        )


def _lag(samples: Sequence[LoopSample], signs: tuple[int, ...]) -> int:
    """Return the rows from a frame's slopes to the first commands that respond to them.

    Only the part of the slopes that their past does not predict counts, since no earlier command
    can know of it. Later commands echo it too, with either sign.
    """
    lags = range(-_REACH, _REACH + 1)
    responses = np.zeros(len(lags))
    for sample in samples:
        parts = zip(signs, sample.sent, sample.delays, strict=True)
        sent = sum(sign * each[:, _margin(delay) - _REACH :] for sign, each, delay in parts)
        for pair in _groups(sample.measured, np.asarray(sent)):
            news, steps = map(_unpredicted, pair)
            for n in range(len(lags)):
                responses[n] -= news.size * _correlation(news, steps[:, n : n + news.shape[1]])
    count = sum(each.measured.size for each in samples)
    least = max(abs(responses).max() / 2, _CLEAR_CLOSURE * count, SIGMAS * count**0.5)
    # Commands that are far out of step may have got the wrong sign.
    is_clear = (responses > least) | (-responses >= max(least, abs(responses).max()))
    return lags[int(is_clear.argmax())] if is_clear.any() else 0


def _closure(pairs: Sequence[tuple[NDArray, NDArray]]) -> Closure:
    """Pool the evidence of several groups of series, each as measured slopes and mirrors'."""
    difference = weight = variance = total = 0.0
    for measured, mirror in pairs:
        measured = measured + 0 * mirror  # so that all predictions use the same frames
        own, count = _prediction_error(measured)
        right, wrong, steps = (
            _prediction_error(each)[0]
            for each in (measured - mirror, measured + mirror, mirror + 0 * measured)
        )
        if own > 0 and right > 0 and wrong > 0:
            gain = np.sqrt(steps / own)
            difference += count * np.log(wrong / right) / 4
            weight += count * gain
            variance += count * gain**2
            total += count
    if not weight > 0:
        return Closure(0.0, np.inf, 0.0)
    return Closure(difference / weight, np.sqrt(variance) / weight, np.sqrt(variance / total))


def _cost(samples: Sequence[LoopSample], signs: tuple[int, ...], later: int = 0) -> float:
    """Return minus twice the log-likelihood of the turbulence that these signs and delays give."""
    cost = 0.0
    for sample in samples:
        known = sample.measured + 0 * sample.of_mirrors(signs)
        for measured, mirror in _groups(known, sample.of_mirrors(signs, later)):
            error, _ = _prediction_error(measured - mirror)
            cost += np.isfinite(measured).sum() * np.log(error) if error > 0 else 0.0
    return cost


def _is_idle(pairs: Sequence[tuple[NDArray, NDArray]]) -> bool:
    """Tell whether the mirrors move, but hold almost none of a signal that they could follow."""
    variances = np.array([[_variance(each) for each in pair] for pair in pairs])
    unpredictable = np.array([_prediction_error(measured)[0] for measured, _ in pairs])
    measured, mirror = variances.T
    is_small = (mirror < _LEAST_SHARE * measured).all() and mirror.any()
    return bool(is_small and (measured > 2 * unpredictable).any())


def _unpredicted(series: NDArray) -> NDArray:
    """Subtract from each value its prediction from the last few, which the first frames lack.

    One filter serves all series and bursts. The result is NaN where it cannot be had.
    """
    bursts, frames, count = series.shape
    length = max(frames - _ORDER, 0)
    centred = _centred(series)
    lagged = np.stack([centred[:, _ORDER - n :][:, :length].ravel() for n in range(_ORDER + 1)])
    is_whole = np.isfinite(lagged).all(axis=0)
    is_whole &= is_whole.sum() > 4 * _ORDER
    lagged[:, ~is_whole] = 0
    gram = lagged @ lagged.T
    errors = lagged[0] - np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0] @ lagged[1:]
    return np.where(is_whole, errors, np.nan).reshape(bursts, length, count)


def _prediction_error(series: NDArray) -> tuple[float, int]:
    """Return the mean square of what is `_unpredicted`, and how many values that has."""
    errors = _unpredicted(series)
    count = int(np.isfinite(errors).sum())
    return float(np.nansum(errors**2)) / max(count, 1), count


def _groups(measured: NDArray, mirror: NDArray) -> list[tuple[NDArray, NDArray]]:
    """Split the series into the tilt and the rest, which change at different speeds."""
    parts = (slice(2), slice(2, None)) if measured.shape[2] > 2 else (slice(2),)
    return [(measured[..., part], mirror[..., part]) for part in parts]


def _centred(series: NDArray) -> NDArray:
    is_known = np.isfinite(series)
    counts = np.maximum(is_known.sum(axis=(0, 1)), 1)
    return series - np.where(is_known, series, 0).sum(axis=(0, 1)) / counts


def _variance(series: NDArray) -> float:
    return float(np.nansum(_centred(series) ** 2) / max(1, np.isfinite(series).sum()))


def _correlation(first: NDArray, second: NDArray) -> float:
    first, second = (
        np.nan_to_num(_centred(first + 0 * second)),
        np.nan_to_num(_centred(second + 0 * first)),
    )
    return float(np.sum(first * second) / (np.linalg.norm(first) * np.linalg.norm(second) or 1))


def _margin(delay: float) -> int:
    return int(delay) + 1 + _REACH


def _without_outliers(measured: NDArray) -> NDArray:
    measured = np.where(np.isfinite(measured), measured, np.nan)
    about_middle = measured - np.sort(measured, axis=1)[:, [measured.shape[1] // 2]]
    limit = _WILD * robust_deviation(about_middle.reshape(1, -1)[:, :: 1 + measured.size // 9973])
    return np.where(abs(about_middle) > limit, np.nan, measured) if limit > 0 else measured


def _series_of(is_usable: NDArray) -> NDArray:
    """Return the matrix from packed slopes to the series: the tilts, and some slopes less those."""
    halves = np.kron(np.eye(2), np.ones((len(is_usable) // 2, 1))) * is_usable[:, None]
    tilts = halves / np.maximum(halves.sum(axis=0), 1)
    usable = np.flatnonzero(is_usable)
    picked = usable[:: -(-len(usable) // (2 * _FOLLOWED)) or 1] if len(usable) > 2 else usable[:0]
    rest = -tilts @ halves[picked].T
    rest[picked, np.arange(len(picked))] += 1
    return np.hstack([tilts, rest])


def _as_series(measured: NDArray, to_series: NDArray) -> NDArray:
    """Apply `to_series`. A series is NaN where the slopes that make most of it are missing."""
    is_missing = np.isnan(measured)
    weights = to_series**2
    is_spoilt = is_missing @ weights > 0.25 * weights.sum(axis=0)
    return np.where(is_spoilt, np.nan, np.nan_to_num(_centred(measured)) @ to_series)
