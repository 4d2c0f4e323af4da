"""Reads a recording's time stamps, and finds from them which frames were dropped."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from frimgpu.reading.storage.contents import Contents, Recording

_LOOP_RATES = (10.0, 1e5)  # Hz
_TICKS = (1e-3, 1e-6, 1e-9)  # seconds, in which clocks count from 1970
_CATCHING_UP = 8  # frames, within which a late time stamp is followed by a punctual one
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d):(\d\d)(?:[.,:](\d+))?")
_DATE = re.compile(r"(\d{4})[-/.](\d\d)[-/.](\d\d)")


def is_a_date(seconds: float) -> bool:
    """Tell whether a time falls between 1990 and 2100, if it counts from 1970."""
    return bool(6.3e8 < seconds < 4.1e9)


def seconds_in_text(stamps: Iterable[str | bytes]) -> NDArray | None:
    """Convert time stamps such as "2025-03-01 21:04:05.25" to seconds since 1970, in UTC.

    Without a date that starts with the year, they count from the first midnight. The result is None
    unless each holds a time of day.
    """
    seconds = np.array([_seconds_of(each) for each in stamps], float)
    if np.isnan(seconds).any() or len(seconds) == 0:
        return None
    return seconds if is_a_date(seconds[0]) else np.unwrap(seconds, period=86400)


def with_times(contents: Contents, clock: str) -> Recording:
    """Return the recording with the times that the array called `clock` holds."""
    recording = contents.recording
    times = np.asarray((contents.arrays | contents.clocks)[clock].whole(), float)
    unit = "s" if clock in contents.clocks else contents.units.get(clock)
    tick = _tick_of(times) if unit is None else _seconds_in(unit)
    if tick is None:
        return recording._replace(times=times, has_time_unit=False)
    from_1970 = unit is None or " since" not in unit or " since 1970-01-01" in unit
    return recording._replace(times=times * tick, is_dated=from_1970 and is_a_date(times[0] * tick))


def frame_interval(times: NDArray) -> float | None:
    """Return the time from one frame to the next, or None if the stamps do not rise."""
    steps = np.diff(times)
    if not (len(steps) and np.isfinite(steps).all() and times[-1] > times[0]):
        return None
    if np.median(steps) <= 0:  # the clock is coarser than the frames
        ticks = np.flatnonzero(steps > 0)
        return float(np.ptp(times[ticks]) / np.ptp(ticks)) if len(ticks) > 1 else None
    # A median over several frames is spoilt neither by gaps nor by late stamps.
    span = int(np.clip(len(times) // 8, 1, _CATCHING_UP))
    return float(np.median(times[span:] - times[:-span]) / span)


def loop_frames(recording: Recording, own: NDArray | None = None) -> NDArray | None:
    """Number the rows by the loop's own frames, or return None if they are simply counted.

    The numbers are the recording's, or another stream's `own` on the same counter. Without such
    numbers, the time stamps show any frames that were dropped.
    """
    numbers, times = recording.frame_numbers, recording.times
    interval = None if times is None else frame_interval(times)
    if numbers is None or not (np.diff(numbers) > 0).all():  # a counter may wrap or stand still
        return None if own is not None or times is None else _counted(times, interval)
    if own is not None and not (np.diff(own) > 0).all():
        return None
    # A slow loop may be numbered by the counter of a faster one.
    is_every_frame = interval and recording.rate and abs(interval * recording.rate - 1) < 0.1
    step = np.median(np.diff(numbers)) if is_every_frame else 1
    return np.rint(((numbers if own is None else own) - numbers[0]) / step)


def _counted(times: NDArray, interval: float | None) -> NDArray | None:
    if interval is None or not (np.diff(times) > 0).all():
        return None
    lateness = (times - times[0]) / interval - np.arange(len(times))
    padded = np.r_[lateness, np.full(_CATCHING_UP - 1, np.inf)]
    dropped = np.rint(np.diff(sliding_window_view(padded, _CATCHING_UP).min(axis=1))).clip(0)
    return np.r_[0, np.cumsum(1 + dropped)] if dropped.any() else None


def _tick_of(times: NDArray) -> float | None:
    """Return the seconds in one unit of times that state none, or None if that cannot be told."""
    if is_a_date(times[0]):
        return 1.0
    interval = frame_interval(times) or np.inf
    ticks = [each for each in _TICKS if is_a_date(times[0] * each)] or [1.0]
    return ticks[0] if _LOOP_RATES[0] <= 1 / (interval * ticks[0]) <= _LOOP_RATES[1] else None


def _seconds_in(unit: str) -> float | None:
    """Return the seconds in a unit, such as netCDF's "milliseconds since 2025-03-01", or None."""
    if unit == "s":
        return 1.0
    from astropy import units

    word = unit.partition(" since")[0].strip()
    parsed = units.Unit(word.removesuffix("s") if len(word) > 3 else word, parse_strict="silent")
    return float(parsed.to("s")) if parsed.is_equivalent("s") else None


def _seconds_of(stamp: str | bytes) -> float:
    text = stamp.decode(errors="replace") if isinstance(stamp, bytes) else str(stamp)
    if not (found := _TIME_OF_DAY.search(text)):
        return np.nan
    hours, minutes, seconds = map(int, found.groups()[:3])
    rest = text[found.end() :].strip().lower()
    if rest in ("am", "pm"):
        hours = hours % 12 + 12 * (rest == "pm")
    total = 3600 * hours + 60 * minutes + seconds + float(f"0.{found[4] or 0}")
    if zone := re.fullmatch(r"([-+])(\d\d):?(\d\d)", rest):
        total -= int(f"{zone[1]}1") * (3600 * int(zone[2]) + 60 * int(zone[3]))
    if date := _DATE.search(text):
        try:
            total += datetime(int(date[1]), int(date[2]), int(date[3]), tzinfo=UTC).timestamp()
        except ValueError:
            return np.nan
    return total
