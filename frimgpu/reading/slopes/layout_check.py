"""Looks for slopes that are read in the wrong order, or with the wrong sign."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.screening import sample_step, screened
from frimgpu.common.errors import DataWarning
from frimgpu.model.outliers import circulation
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.slopes.source import Source

_SAMPLE_FRAMES = 16
_SAMPLE_SIDE = 256
_LOOP_SIZES = (1, 3)  # large loops see a smooth wavefront through the noise
_LEAST_RATIO = 1.6
_SIGMAS = 4.5
_LIKELY_TURN = 0.1  # radians, between the lenslets and the detector
_LEAST_LOOPS = 12
_ROUNDING = 1e-9  # of the slopes' mean square: what float32 leaves in a perfect gradient


def warn_of_layout(file: Source, frames: slice) -> None:
    """Warn if a sample of `frames` is far more like a gradient when read another way.

    One measure is the circulation, less its mean: defocus on a slightly rotated sensor has a
    constant circulation that swapping x and y would remove. The other is that mean, if it is more
    than any likely rotation gives.
    """
    chosen = range(len(file))[frames]
    chosen = chosen[:: sample_step(len(chosen), 16 * file.mask.size, _SAMPLE_FRAMES)]
    rows = file.rows(slice(chosen.start, chosen.stop, chosen.step))
    maps = _maps(file, rows, {})
    if not np.isfinite(maps).any() or np.isinf(maps).any():
        return
    suspect = screened(maps).suspect
    if not suspect.all():
        rows = rows[~suspect]
        maps = maps[~suspect]
    floor = _ROUNDING * np.nanmean(np.minimum(abs(maps), 1e100) ** 2)
    tests = [(size, *_twist(maps, size)) for size in _LOOP_SIZES]
    own_variance = tests[0][1]
    turn = _turn(maps)
    tests = [test for test in tests if test[1] > 100 * floor and test[2] > 4]
    scores = []
    for changes in _other_readings(file) if tests or turn > _LIKELY_TURN else ():
        other = _maps(file, rows, changes)
        for size, variance, freedom in tests:
            ratio = variance / (_twist(other, size)[0] + floor)
            if ratio > max(_LEAST_RATIO * size, np.exp(_SIGMAS * np.sqrt(4 / freedom))):
                scores.append((ratio, changes))
        straightens = turn > _LIKELY_TURN and _turn(other) < turn / 5
        if straightens and _twist(other, 1)[0] < _LEAST_RATIO * own_variance + floor:
            before, after = (np.nanmean(circulation(each) ** 2) for each in (maps, other))
            scores.append((max(2.0, before / (after + floor)), changes))
    if scores:
        best = max(ratio for ratio, _ in scores)
        ties = [changes for ratio, changes in scores if ratio > 0.9 * best]
        fewest = min(map(len, ties))
        fixes = dict.fromkeys(_flags(changes) for changes in ties if len(changes) == fewest)
        _warn(
            f"{file.path.name}: the slopes fit a wavefront {min(best, 1e3):.0f} times better "
            f"{' or '.join(fixes)}; check their order and sign against a known tilt"
        )


def _maps(file: Source, rows: NDArray, changes: dict[str, Any]) -> NDArray:
    decoder = file.decoder_for(replace(file.options, **changes))
    return ShackHartmann.from_mask(decoder.mask).unpack(
        decoder.decode(rows, np.dtype(float)), np.nan
    )


def _other_readings(file: Source) -> list[dict[str, Any]]:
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


def _turn(maps: NDArray) -> float:
    """The mean circulation, less its uncertainty, as the angle it would turn the curvature by."""
    loops = circulation(maps).reshape(len(maps), -1)
    known = ~np.isnan(loops).all(axis=1)
    if np.count_nonzero(~np.isnan(loops)) < _LEAST_LOOPS * max(1, known.sum()):
        return 0.0
    maps = maps[known]
    loops = loops[known]
    uncertainty = np.nanstd(loops, axis=1) / np.sqrt(np.count_nonzero(~np.isnan(loops), axis=1))
    curl = np.sqrt(2) * np.maximum(abs(np.nanmean(loops, axis=1)) - _SIGMAS * uncertainty, 0)
    bends = [np.nanmean(np.diff(maps, axis=axis), axis=(2, 3)) for axis in (2, 3)]
    return float(np.sqrt(np.sum(curl**2) / (2 * np.sum(np.square(bends)) + 1e-300)))


def _twist(maps: NDArray, size: int) -> tuple[float, float]:
    """Variance of the circulation around size x size corners, and its degrees of freedom."""
    rows = np.flatnonzero(np.isfinite(maps).any(axis=(0, 1, 3)))
    start = rows[len(rows) // 4] if len(rows) > 2 * _SAMPLE_SIDE else 0  # a band is enough
    loops = circulation(maps[:, :, start : start + 2 * _SAMPLE_SIDE])
    if min(loops.shape[1:]) < size:
        return np.nan, 0
    loops = np.lib.stride_tricks.sliding_window_view(loops, (size, size), (1, 2)).sum(axis=(3, 4))
    flat = loops.reshape(len(loops), -1)
    known = ~np.isnan(flat)
    counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
    flat = np.where(known, flat - np.nansum(flat, axis=1, keepdims=True) / counts, 0)
    gram = flat @ flat.T
    if not gram.any():
        return (0.0 if known.any() else np.nan), 0
    # Frames that repeat each other count once, and so do loops that overlap.
    independent = np.trace(gram) ** 2 / np.sum(gram**2)
    return np.trace(gram) / known.sum(), independent * (counts.mean() - 1) / (2 * size)


def _flags(changes: dict[str, Any]) -> str:
    """Such as "with --order column and --flip-x"."""
    flags: dict[bool, list[str]] = {True: [], False: []}
    for name, value in changes.items():
        flag = "--" + name.replace("_", "-")
        flags[bool(value)].append(f"{flag} {value}" if isinstance(value, str) else flag)
    words = {True: "with", False: "without"}
    return " and ".join(f"{words[on]} {' '.join(named)}" for on, named in flags.items() if named)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
