"""The frames' times, in a format that has no place of its own for them."""

import numpy as np

from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.storage.recording import Recording, is_a_date

_NAMES = ("time", "times", "timestamp", "timestamps")


def with_times(contents: Contents, key: str, frames: int) -> Recording:
    """From an array of such a name beside `key`. It is in seconds, unless it says otherwise."""
    recording = contents.recording
    if recording.times is not None:
        return recording
    group = key.rpartition("/")[0].lower()
    for other, stored in contents.arrays.items():
        own_group, _, name = other.lower().rpartition("/")
        if name in _NAMES and own_group in (group, "") and stored.shape == (frames,):
            unit = contents.units.get(other, "s")
            if (seconds := _seconds_in(unit)) and stored.written == frames:
                times = np.asarray(stored.whole(), float) * seconds
                from_1970 = " since" not in unit or " since 1970-01-01" in unit
                return recording._replace(times=times, is_dated=from_1970 and is_a_date(times[0]))
    return recording


def _seconds_in(unit: str) -> float | None:
    """netCDF writes units such as "milliseconds since 2025-03-01"."""
    if unit == "s":
        return 1.0
    from astropy import units

    word = unit.partition(" since")[0].strip()
    parsed = units.Unit(word.removesuffix("s") if len(word) > 3 else word, parse_strict="silent")
    return float(parsed.to("s")) if parsed.is_equivalent("s") else None
