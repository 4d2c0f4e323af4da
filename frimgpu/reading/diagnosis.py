"""Finds out why a square Shack-Hartmann sensor's slopes are not the gradient of a wavefront.

A gradient has no circulation around a loop of subapertures, so the circulation measures how wrong
the slopes are. Each explanation undoes one possible cause, such as a swap, a flip or a rotation. If
the circulation then falls far enough, it returns a `Finding`. Only the best one is reported,
because one cause often mimics several others.

Maps are (frames, 2, ny, nx) in radians, with NaN where there is no slope.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from frimgpu.common.messages import Finding
from frimgpu.model.outliers import (
    ENORMOUS,
    SAMPLE_POINTS,
    SIGMAS,
    circulation,
    mean_squares,
    robust_deviation,
    screened,
)
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.slopes.source import SlopeSource

Evidence = TypeVar("Evidence")
_CLEARLY = 1.3  # times better, for an explanation to displace a simpler one
SAMPLE_FRAMES = 16
_ENOUGH_LOOPS = 1000  # independent ones, which give a variance to 5 %
_PROMISING = 1.2  # times less twist
_LIKELY_TURN = 0.1  # radians, between the lenslets and the detector
LOOP_SIZES = (1, 3)  # large loops see a smooth wavefront through the noise
LEAST_GAIN = 1.6
_SAMPLE_SIDE = 256
_LEAST_LOOPS = 12
_ROUNDING = 1e-9  # of the slopes' mean square: what float32 leaves in a perfect gradient
_LEAST_IMAGE_SIDE = 32
_HARMLESS_TURN = 1.5  # degrees
_HARMLESS_STRETCH = 1.1
_LEAST_STAGGER = 0.15  # of a pitch; turbulence shows only a part of the true half
_LOUDER = 25.0  # times the variance; elongated spots reach about 16
_RINGS = (2, 3, 4, 5)  # half widths, in subapertures
_NEAR_WHOLE = 0.15  # turns of the phase


def best_explanation(
    explanations: Iterable[Callable[[Evidence], Finding | None]], evidence: Evidence
) -> Finding | None:
    """Return the finding that improves the fit most. The simplest `explanations` come first."""
    best = None
    for explanation in explanations:
        found = explanation(evidence)
        if found and (best is None or found.gain > _CLEARLY * best.gain):
            best = found
    return best


def diagnose_file(file: SlopeSource, rows: NDArray) -> Finding | None:
    """Return the best explanation, if these stored frames do not look like a wavefront's slopes."""
    most = min(SAMPLE_FRAMES, max(1, SAMPLE_POINTS // (16 * file.mask.size)))
    rows = rows[:: -(-len(rows) // most)]
    maps = _maps(file, rows, {})
    if not np.isfinite(maps).any() or np.isinf(maps).any():
        return None
    usable, suspect = screened(maps)
    if not np.isfinite(usable).any():
        usable = np.where(abs(maps) < ENORMOUS, maps, 0)
    if not suspect.all():
        rows = rows[~suspect]
    options = file.options
    is_plain = not (options.turn or options.flip_x)
    explanations: list[Callable[[NDArray], Finding | None]] = [
        partial(not_slopes, has_reference=options.reference is not None),
        lambda _: vortex(np.where(abs(maps) < ENORMOUS, maps, np.nan)),
        lambda _: _misread(file, rows),
    ]
    if stagger := staggered(usable):  # on a smooth wavefront it mimics the other two
        explanations.append(lambda _: stagger)
    else:
        turned_more = partial(turned, already=options.turn or 0.0, may_flip=is_plain)
        explanations += [turned_more, stretched]
    if file.has_inferred_mask:
        explanations.append(unlit)
    best = best_explanation(explanations, usable)
    return best and best._replace(source=file.path.name)


def _misread(file: SlopeSource, rows: NDArray) -> Finding | None:
    """Test whether the `rows` are far more like a gradient in another order or with other signs.

    One measure is the variance of the circulation. The other is its mean, which counts only if it
    is more than any likely rotation of the sensor gives.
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
    """Keep only the readings that improve the typical or the worst frame.

    On a large sensor, those two frames rule most readings out.
    """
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
    """List the other ways to read a file, each as the changes to its options."""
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
    """Describe changes to the options by their flags: "with" some, and "without" others."""
    flags: dict[bool, list[str]] = {True: [], False: []}
    for name, value in changes.items():
        flag = "--" + name.replace("_", "-")
        flags[bool(value)].append(f"{flag} {value}" if isinstance(value, str) else flag)
    words = {True: "with", False: "without"}
    return " and ".join(f"{words[on]} {' '.join(named)}" for on, named in flags.items() if named)


def loops_of(maps: NDArray, size: int) -> NDArray:
    """Return the circulation around each square of `size` corners, as (frames, loops).

    Each frame's mean is removed, since it is only what defocus gives on a slightly rotated sensor.
    A loop with a missing slope is NaN.
    """
    rows = np.flatnonzero(np.isfinite(maps).any(axis=(0, 1, 3)))
    start = rows[len(rows) // 4] if len(rows) > 2 * _SAMPLE_SIDE else 0  # a band is enough
    loops = circulation(maps[:, :, start : start + 2 * _SAMPLE_SIDE])
    if min(loops.shape[1:]) < size:
        return np.zeros((len(maps), 0))
    for axis in (1, 2) if size > 1 else ():
        loops = reduce(np.add, np.moveaxis(sliding_window_view(loops, size, axis), -1, 0))
    flat = loops.reshape(len(loops), -1)
    counts = np.maximum(np.count_nonzero(~np.isnan(flat), axis=1, keepdims=True), 1)
    return flat - np.nansum(flat, axis=1, keepdims=True) / counts


def twist(maps: NDArray, size: int) -> tuple[float, float]:
    """Return the variance of the circulation from `loops_of`, and its degrees of freedom."""
    loops = loops_of(maps, size)
    is_known = ~np.isnan(loops)
    count = np.count_nonzero(is_known)
    loops = np.where(is_known, loops, 0)
    if not loops.any():
        return (0.0 if count else np.nan), 0
    # Loops that overlap count once.
    freedom = independent_frames(loops) * (max(count / len(loops), 1) - 1) / (2 * size)
    return np.sum(loops**2) / count, freedom


def independent_frames(values: NDArray) -> float:
    """Count the independent frames among (frames, numbers). Repeated frames count once."""
    gram = values @ values.T
    gram = gram / (gram.max() or 1)
    return float(np.trace(gram) ** 2 / (np.sum(gram**2) or 1))


def is_significant(gain: float, size: int, freedom: float) -> bool:
    """Tell whether a fall in the circulation by the factor `gain` is beyond chance, and matters."""
    return bool(
        freedom > 4 and gain > max(LEAST_GAIN * size, np.exp(SIGMAS * np.sqrt(4 / freedom)))
    )


def rounding_in(maps: NDArray) -> float:
    return _ROUNDING * float(np.nanmean(np.minimum(abs(maps), 1e100) ** 2))


def mean_turn(maps: NDArray) -> float:
    """Estimate the rotation in radians that would give the mean circulation, less its error."""
    loops = circulation(maps).reshape(len(maps), -1)
    known = ~np.isnan(loops).all(axis=1)
    if np.count_nonzero(~np.isnan(loops)) < _LEAST_LOOPS * max(1, known.sum()):
        return 0.0
    maps = maps[known]
    loops = loops[known]
    uncertainty = np.nanstd(loops, axis=1) / np.sqrt(np.count_nonzero(~np.isnan(loops), axis=1))
    curl = np.sqrt(2) * np.maximum(abs(np.nanmean(loops, axis=1)) - SIGMAS * uncertainty, 0)
    bends = [np.nanmean(np.diff(maps, axis=axis), axis=(2, 3)) for axis in (2, 3)]
    return float(np.sqrt(np.sum(curl**2) / (2 * np.sum(np.square(bends)) + 1e-300)))


def not_slopes(maps: NDArray, has_reference: bool) -> Finding | None:
    if _are_images(maps):
        return Finding(
            "these look like images of spots, which are not supported",
            "measure their centroids",
            gain=math.inf,
        )
    if _are_positions(maps) and not has_reference:
        return Finding(
            "these look like spot positions and not slopes",
            "give the reference positions with --reference (and --y-reference)",
            gain=math.inf,
        )
    return None


def _are_positions(maps: NDArray) -> bool:
    """Tell whether the values are spot positions.

    Positions rise evenly along their own axis, and unlike defocus they keep one sign.
    """
    for values in (maps[:, 0], maps[:, 1].swapaxes(1, 2)):
        steps = np.diff(values)
        known = values[~np.isnan(values)]
        steps = steps[~np.isnan(steps)]
        if steps.size < 4 or not steps.std() < 0.2 * abs(steps.mean()):
            return False
        if min(known.max(), -known.min()) > abs(steps.mean()) / 2:
            return False
    return True


def _are_images(maps: NDArray) -> bool:
    """Tell whether the values are camera images: a flat background with narrow peaks."""
    known = maps[~np.isnan(maps)]
    if min(maps.shape[2:]) < _LEAST_IMAGE_SIDE or known.size == 0:
        return False
    low, background, high = np.quantile(known, [0.005, 0.5, 0.995])
    frame = np.nan_to_num(maps[0, 0], nan=background)
    bright = frame > (background + high) / 2
    runs = np.count_nonzero(bright[:, 1:] & ~bright[:, :-1])
    return bool(high - background > 10 * (background - low) and runs >= 16)


def turned(maps: NDArray, already: float = 0.0, may_flip: bool = True) -> Finding | None:
    """Test whether the detector is rotated on the lenslets, beyond the degrees `already` given."""
    best = None
    x, y = maps.swapaxes(0, 1)
    floor = rounding_in(maps)
    for size in LOOP_SIZES:
        variance, freedom = twist(maps, size)
        if not variance > 100 * floor:
            continue
        for sign in (1, -1) if may_flip else (1,):
            # Turned by θ, the circulation is cos θ times its own plus sin θ times a quarter turn's.
            parts = np.stack([sign * x, y], 1), np.stack([-y, sign * x], 1)
            variances, axes = np.linalg.eigh(_covariance(*parts, size))
            degrees = (math.degrees(math.atan2(axes[1, 0], axes[0, 0])) + 90) % 180 - 90
            gain = variance / (variances[0] + floor)
            is_better = best is None or gain > 1.3 * best.gain
            if is_better and abs(degrees) > _HARMLESS_TURN and is_significant(gain, size, freedom):
                flags = f"{'--flip-x ' if sign < 0 else ''}--turn {degrees + already:.1f}"
                best = Finding(
                    f"the slopes fit a wavefront {min(gain, 1e3):.0f} times better when turned "
                    f"by {degrees:.1f} degrees",
                    f"give {flags}, and check the sign against a known tilt",
                    gain=gain,
                )
    return best


def stretched(maps: NDArray) -> Finding | None:
    """Test whether x and y have unequal pitches or gains.

    In a gradient, the x and the y slopes' contributions to a circulation cancel. Noise, which may
    differ between the two, leaves a range of scale factors that would make them cancel. The test
    succeeds if that range excludes 1.
    """
    only_x, only_y = (maps * np.reshape(kept, (2, 1, 1)) for kept in ((1, 0), (0, 1)))
    for size in (*LOOP_SIZES, 6):
        variance, freedom = twist(maps, size)
        if freedom < 16 or not variance > 100 * rounding_in(maps):
            continue
        (xx, xy), (_, yy) = _covariance(only_x, only_y, size)
        if not xy < -0.5 * math.sqrt(xx * yy):
            continue
        error = math.sqrt(max(xx * yy / xy**2 - 1, 0) / freedom)
        least = -xy / yy * math.exp(-SIGMAS * error)
        most = -xx / xy * math.exp(SIGMAS * error)
        factor = math.sqrt(xx / yy)
        is_harmless = 1 / _HARMLESS_STRETCH < factor < _HARMLESS_STRETCH
        if not (least <= 1 <= most or is_harmless):
            left = 2 * (xx + 2 * factor * xy + factor**2 * yy) / (1 + factor**2)
            return Finding(
                f"the slopes are nearer to a wavefront with y scaled by {factor:.2f}, so x "
                "and y have unequal pitches or gains",
                "scale them alike, as phase across a subaperture, or give --lenslets oblong "
                "and --row-pitch",
                gain=variance / (left + rounding_in(maps)),
            )
    return None


def staggered(maps: NDArray) -> Finding | None:
    """Test whether every other row or column of lenslets is shifted by half a pitch."""
    ways = ("row", "hexagonal", maps), ("column", "hexagonal-columns", maps.swapaxes(2, 3))
    for line, word, turned_maps in ways:
        if _rows_alternate(turned_maps):
            return Finding(
                f"every other {line} seems shifted by half a pitch",
                f"for staggered or hexagonal lenslets give --lenslets {word}",
                gain=LEAST_GAIN,
            )
    return None


def unlit(maps: NDArray) -> Finding | None:
    """Test whether a part of the grid holds only noise, and far more of it than the rest."""
    if min(maps.shape[2:]) < 8:
        return None
    noise = _local_mean(circulation(maps) ** 2)
    power = _local_mean((maps[..., 1:, 1:] ** 2).mean(axis=1))
    known = ~np.isnan(noise)
    if known.sum() < 25:
        return None
    quiet = np.quantile(noise[known], 0.1)
    is_junk = (noise > _LOUDER * quiet) & (noise > 0.5 * power)
    if is_junk.sum() < 0.1 * known.sum() or not quiet > 100 * rounding_in(maps):
        return None
    gain = float(np.median(noise[is_junk]) / quiet)
    return Finding(
        f"a part of the lenslets has {math.sqrt(gain):.0f} times the noise of the "
        "rest and no wavefront, so they look unlit",
        "give --mask",
        gain=gain,
    )


def vortex(maps: NDArray) -> Finding | None:
    """Test for a vortex: two rings around one point that gain the same whole number of waves."""
    loops = circulation(maps)
    if min(maps.shape[2:]) < 2 * _RINGS[1] + 1:
        return None
    noise = robust_deviation(loops, 0.5)[:, None, None]
    inner = None
    for half in (each for each in _RINGS if 2 * each < min(maps.shape[2:])):
        turns = _ring_turns(maps, half)
        is_clear = math.tau > 5 * noise * math.sqrt(8 * half)
        charge = np.where(is_clear & (abs(turns - np.rint(turns)) < _NEAR_WHOLE), np.rint(turns), 0)
        if inner is not None:
            # Lenslets that are outliers throughout would give any number of turns.
            is_found = (charge != 0) & (abs(charge) < 16) & (charge == inner[:, 1:-1, 1:-1])
            if is_found.sum(axis=(1, 2)).max() >= 4:
                frame = is_found.sum(axis=(1, 2)).argmax()
                row, column = np.median(np.argwhere(is_found[frame]), axis=0) + half
                return Finding(
                    f"the phase gains whole turns around row {row:.0f}, column {column:.0f}: a "
                    "vortex, which is no gradient and is lost from the wavefront",
                    gain=math.inf,
                )
        inner = charge
    return None


def _covariance(first: NDArray, second: NDArray, size: int) -> NDArray:
    """Return the 2 x 2 covariance of the circulations of two sets of maps."""
    loops = np.stack([loops_of(first, size).ravel(), loops_of(second, size).ravel()])
    loops = loops[:, ~np.isnan(loops).any(axis=0)]
    return loops @ loops.T / max(1, loops.shape[1])


def _rows_alternate(maps: NDArray) -> bool:
    """Tell whether rows depart from their neighbours' mean as a sideways shift would make them."""
    neighbours = (maps[:, :, :-2] + maps[:, :, 2:]) / 2
    signs = (-1.0) ** np.arange(neighbours.shape[2])[:, None]
    offset = ((maps[:, :, 1:-1] - neighbours) * signs)[..., 1:-1]
    gradient = (neighbours[..., 2:] - neighbours[..., :-2]) / 2
    known = ~np.isnan(offset + gradient)
    offset = np.where(known, offset, 0).reshape(len(maps), -1)
    gradient = np.where(known, gradient, 0).reshape(len(maps), -1)
    count = known.sum() / len(maps)
    if count < 12 or not gradient.any():
        return False
    power = np.sum(gradient**2)
    shift = np.sum(offset * gradient) / power
    count *= max(1.0, independent_frames(gradient))
    uncertainty = np.sqrt(np.sum((offset - shift * gradient) ** 2) / power / count)
    return bool(max(_LEAST_STAGGER, 6 * uncertainty) < abs(shift) < 0.8)


def _local_mean(values: NDArray) -> NDArray:
    """Average (frames, y, x) over the frames and 3 x 3 cells. It is NaN unless most are known."""
    parts = np.stack([np.nansum(values, axis=0), np.count_nonzero(~np.isnan(values), axis=0)])
    total, count = sliding_window_view(parts, (3, 3), (1, 2)).sum(axis=(3, 4))
    return total / np.where(count > 0.6 * count.max(), count, np.nan)


def _ring_turns(maps: NDArray, half: int) -> NDArray:
    """Return the waves of phase gained around a square ring of that half width, about each cell."""
    width = 2 * half
    x, y = maps.swapaxes(0, 1)
    along_x = sliding_window_view(x[:, :, 1:] + x[:, :, :-1], width, axis=2).sum(axis=-1) / 2
    along_y = sliding_window_view(y[:, 1:] + y[:, :-1], width, axis=1).sum(axis=-1) / 2
    gained = along_x[:, :-width] - along_x[:, width:] + along_y[..., width:] - along_y[..., :-width]
    return gained / math.tau
