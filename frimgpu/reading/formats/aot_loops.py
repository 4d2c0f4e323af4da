"""What an AOT file says of one sensor's times and loops."""

import math
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.reading.formats.aot_tables import (
    Row,
    image_at,
    main_telescope,
    positive,
    referred,
    row_named,
    rows_of,
)
from frimgpu.reading.storage.clocks import is_a_date
from frimgpu.reading.storage.contents import Contents, Recording, StatedMirror
from frimgpu.reading.storage.stored import Stored

_SAMPLED_COMMANDS = 16  # rows
_SODIUM = 90e3  # metres


def recording_of(hdus: Any, sensor: Row, detector: Row, frames: int, plain: Contents) -> Recording:
    controls = {row["UID"]: row for row in rows_of(hdus, "AOT_LOOPS_CONTROL")}
    loops = [r | controls[r["UID"]] for r in rows_of(hdus, "AOT_LOOPS") if r["UID"] in controls]
    own = [row for row in loops if referred(row["INPUT_SENSOR_UID"])[1] == sensor["UID"]]
    clocks = {row["UID"]: row for row in rows_of(hdus, "AOT_TIME")}
    linked: list[Path] = []

    def clock_of(image: Any, *fallbacks: Any) -> Row:
        name = referred(image)[1]
        stated = hdus[name].header.get("TIME_UID") if name and name in hdus else None
        return clocks.get(referred(next(filter(None, (stated, *fallbacks)), None))[1], {})

    def mirror(loop: Row) -> StatedMirror:
        def image(column: str) -> Stored | None:
            return image_at(loop.get(column), column.lower(), plain, linked)[0]

        delay = loop.get("DELAY")
        return StatedMirror(
            referred(loop["COMMANDED_UID"])[1],
            _is_closed(loop, plain),
            float(delay) if delay is not None and math.isfinite(delay) and delay >= 0 else None,
            image,
            _numbers(clock_of(loop.get("COMMANDS"), loop.get("TIME_UID")).get("FRAME_NUMBERS")),
        )

    mirrors = tuple(map(mirror, own))
    clock = clock_of(sensor.get("MEASUREMENTS"), *(loop.get("TIME_UID") for loop in own))
    rates = [*(loop.get("FRAMERATE") for loop in own), detector.get("FRAME_RATE")]
    rate = next(filter(None, map(positive, rates)), None)
    numbers = _numbers(clock.get("FRAME_NUMBERS"), frames)
    times = _numbers(clock.get("TIMESTAMPS"), frames)
    start = _start(hdus[0].header)
    if times is None and rate and start:
        times = (np.arange(frames) if numbers is None else numbers - numbers[0]) / rate
    if times is not None and not is_a_date(times[0]) and start:
        times = times - times[0] + start
    telescope = main_telescope(hdus)
    correctors = {referred(loop["COMMANDED_UID"])[1] for loop in loops if _is_closed(loop, plain)}
    others = [
        name
        for name in sorted(correctors - {each.name for each in mirrors})
        if referred(row_named(hdus, "AOT_WAVEFRONT_CORRECTORS", name).get("TELESCOPE_UID"))[1]
        == telescope.get("UID")
    ]
    is_dated = times is not None and is_a_date(times[0])
    elevation = positive(telescope.get("ELEVATION"))
    recording = Recording(times, is_dated, numbers, rate, elevation, mirrors, tuple(others), linked)
    return recording._replace(laser_height=_laser_height(hdus, sensor))


def _is_closed(loop: Row, plain: Contents) -> bool:
    """Tell whether a loop ran. Writers may leave its status at the default, which is closed."""
    kind, name = referred(loop.get("COMMANDS"))
    if kind == "INTREF" and (key := plain.find(name)) and (rows := plain.arrays[key].shape[0]) > 1:
        sample = plain.arrays[key].take(0, slice(None, None, -(-rows // _SAMPLED_COMMANDS)))
        if (sample == sample[0]).all():
            return False
    return str(loop.get("STATUS")).lower() != "open"


def _laser_height(hdus: Any, sensor: Row) -> float | None:
    """Return the star's height, which is NaN for a Rayleigh laser that states none."""
    name = referred(sensor.get("SOURCE_UID"))[1]
    kind = str(row_named(hdus, "AOT_SOURCES", name).get("TYPE")).lower()
    if "rayleigh" in kind:
        stated = row_named(hdus, "AOT_SOURCES_RAYLEIGH_LGS", name).get("DISTANCE")
        return positive(stated) or math.nan
    if "sodium" in kind:
        return positive(row_named(hdus, "AOT_SOURCES_SODIUM_LGS", name).get("HEIGHT")) or _SODIUM
    return math.inf if "natural" in kind else None


def _numbers(values: Any, count: int | None = None) -> NDArray | None:
    found = np.array([] if values is None else values, float).ravel()
    return found if len(found) == (count or len(found)) > 0 and np.isfinite(found).all() else None


def _start(header: Any) -> float | None:
    try:
        begun = datetime.fromisoformat(str(header.get("DATE-BEG")))
    except ValueError:
        return None
    return begun.replace(tzinfo=begun.tzinfo or UTC).timestamp()
