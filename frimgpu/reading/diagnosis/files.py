"""Diagnoses one file of slopes.

The explanation that is its own is that the slopes are read in the wrong order, or with the wrong
sign. The modules beside it have the others.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.screening import ENORMOUS, SAMPLE_POINTS, mean_squares, screened
from frimgpu.common.messages import Finding
from frimgpu.model.outliers import circulation
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.diagnosis import best_explanation, one_sensor
from frimgpu.reading.diagnosis.circulation import (
    LEAST_GAIN,
    LOOP_SIZES,
    is_significant,
    loops_of,
    mean_turn,
    rounding_in,
    twist,
)
from frimgpu.reading.diagnosis.lookalikes import not_slopes
from frimgpu.reading.slopes.source import SlopeSource

SAMPLE_FRAMES = 16
_ENOUGH_LOOPS = 1000  # independent ones, which give a variance to 5 %
_PROMISING = 1.2  # times less twist
_LIKELY_TURN = 0.1  # radians, between the lenslets and the detector


def diagnose_file(file: SlopeSource, rows: NDArray) -> Finding | None:
    """Return the best explanation, if these stored frames do not look like a wavefront's slopes."""
    most = min(SAMPLE_FRAMES, max(1, SAMPLE_POINTS // (16 * file.mask.size)))
    rows = rows[:: -(-len(rows) // most)]
    maps = _maps(file, rows, {})
    if not np.isfinite(maps).any() or np.isinf(maps).any():
        return None
    tame, suspect = screened(maps)
    if not np.isfinite(tame).any():
        tame = np.where(abs(maps) < ENORMOUS, maps, 0)
    if not suspect.all():
        rows = rows[~suspect]
    options = file.options
    is_plain = not (options.turn or options.flip_x)
    explanations: list[Callable[[NDArray], Finding | None]] = [
        partial(not_slopes, has_reference=options.reference is not None),
        lambda _: one_sensor.vortex(np.where(abs(maps) < ENORMOUS, maps, np.nan)),
        lambda _: _misread(file, rows),
    ]
    if stagger := one_sensor.staggered(tame):  # on a smooth wavefront it mimics the other two
        explanations.append(lambda _: stagger)
    else:
        turned = partial(one_sensor.turned, already=options.turn or 0.0, may_flip=is_plain)
        explanations += [turned, one_sensor.stretched]
    if file.has_inferred_mask:
        explanations.append(one_sensor.unlit)
    best = best_explanation(explanations, tame)
    return best and best._replace(source=file.path.name)


def _misread(file: SlopeSource, rows: NDArray) -> Finding | None:
    """Whether the `rows` are far more like a gradient when read another way.

    One measure is the twist. The other is the mean circulation, which that leaves out, if it is
    more than any likely rotation gives.
    """
    maps = _maps(file, rows, {})
    floor = rounding_in(maps)
    tests = [(size, *twist(maps, size)) for size in LOOP_SIZES]
    own_variance = tests[0][1]
    turn = mean_turn(maps)
    tests = [test for test in tests if test[1] > 100 * floor and test[2] > 4]
    scores = []
    readings = _other_readings(file) if tests or turn > _LIKELY_TURN else []
    if turn <= _LIKELY_TURN and readings:
        readings = _promising(file, rows, maps, readings)
    for changes in readings:
        other = _maps(file, rows, changes)
        for size, variance, freedom in tests:
            gain = variance / (twist(other, size)[0] + floor)
            if is_significant(gain, size, freedom):
                scores.append((gain, changes))
        straightens = turn > _LIKELY_TURN and mean_turn(other) < turn / 5
        if straightens and twist(other, 1)[0] < LEAST_GAIN * own_variance + floor:
            before, after = (np.nanmean(circulation(each) ** 2) for each in (maps, other))
            scores.append((max(2.0, before / (after + floor)), changes))
    if not scores:
        return None
    best = max(gain for gain, _ in scores)
    ties = [changes for gain, changes in scores if gain > 0.9 * best]
    fewest = min(map(len, ties))
    fixes = dict.fromkeys(_flags(changes) for changes in ties if len(changes) == fewest)
    return Finding(
        f"the slopes fit a wavefront {min(best, 1e3):.0f} times better {' or '.join(fixes)}",
        "check their order and sign against a known tilt",
        gain=best,
    )


def _promising(
    file: SlopeSource, rows: NDArray, maps: NDArray, readings: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """On a large sensor, two frames rule most of them out: the typical one, and the worst."""
    twists = [twist(frame[None], 1) for frame in maps]
    ranked = [n for n in np.argsort([each[0] for each in twists]) if twists[n][1]]
    frames = [ranked[(len(ranked) - 1) // 2], ranked[-1]] if len(ranked) > 2 else []
    if not frames or min(twists[n][1] for n in frames) < _ENOUGH_LOOPS:
        return readings

    def twists_of(two: NDArray) -> NDArray:
        return np.array([mean_squares(loops_of(two, size)) for size in LOOP_SIZES])

    own = twists_of(maps[frames])

    def may_be_better(changes: dict[str, Any]) -> bool:
        return not (_PROMISING * twists_of(_maps(file, rows[frames], changes)) > own).all()

    return list(filter(may_be_better, readings))


def _maps(file: SlopeSource, rows: NDArray, changes: dict[str, Any]) -> NDArray:
    decoder = file.decoder_for(replace(file.options, **changes))
    return ShackHartmann.from_mask(decoder.mask).unpack(
        decoder.decode(rows, np.dtype(float)), np.nan
    )


def _other_readings(file: SlopeSource) -> list[dict[str, Any]]:
    """Each as the changes to the options that give it."""
    now = file.options
    possible = file.frames.template.layouts
    by_index = now.order is None and not file.sensor.is_row_major
    layouts = [{"layout": name} for name in possible if name != (now.layout or possible[0])]
    orders = [{"order": n} for n in ("row", "column") if n != (now.order or "row") or by_index]
    every = [
        {**layout, **order, **swap, **flip}
        for layout in ({}, *layouts)
        for order in ({}, *orders)
        for swap in ({}, {"swap_xy": not now.swap_xy})
        for flip in ({}, {"flip_x": not now.flip_x}, {"flip_y": not now.flip_y})
    ]
    return every[1:]


def _flags(changes: dict[str, Any]) -> str:
    """Such as "with --order column and --flip-x"."""
    flags: dict[bool, list[str]] = {True: [], False: []}
    for name, value in changes.items():
        flag = "--" + name.replace("_", "-")
        flags[bool(value)].append(f"{flag} {value}" if isinstance(value, str) else flag)
    words = {True: "with", False: "without"}
    return " and ".join(f"{words[on]} {' '.join(named)}" for on, named in flags.items() if named)
