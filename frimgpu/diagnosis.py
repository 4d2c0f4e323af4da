"""Looks for the mistakes that would otherwise give a wrong wavefront in silence."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu import estimation
from frimgpu.errors import DataWarning
from frimgpu.model.priors import Prior
from frimgpu.reading.slope_file import SlopeFile

_SAMPLE_FRAMES, _SAMPLE_SIDE = 16, 256
_LOOP_SIZES = (1, 3)  # large loops see a smooth wavefront through the noise
_LEAST_RATIO, _SIGMAS = 1.6, 4.5
_ROUNDING = 1e-9  # of the slopes' mean square: what float32 leaves in a perfect gradient
_HIGH_CHI2, _LOW_CHI2, _FAR_OFF = 5.0, 0.25, 8.0


def check_layout(file: SlopeFile, frames: slice = slice(None)) -> None:
    """Warn if a sample of `frames` is far more like a gradient when read another way.

    The measure is the circulation, less its mean: defocus on a slightly rotated sensor has a
    constant circulation that swapping x and y would remove.
    """
    chosen = range(len(file))[frames]
    chosen = chosen[:: estimation.sample_step(len(chosen), 16 * file.mask.size, _SAMPLE_FRAMES)]
    maps, others = file._readings(slice(chosen.start, chosen.stop, chosen.step))
    if not np.isfinite(maps).any() or np.isinf(maps).any():
        return
    floor = _ROUNDING * np.nanmean(maps**2)
    tests = [(size, *_twist(maps, size)) for size in _LOOP_SIZES]
    tests = [test for test in tests if test[1] > 100 * floor and test[2] > 4]
    scores = []
    for changes, read in others if tests else ():
        other = read()
        for size, variance, freedom in tests:
            ratio = variance / (_twist(other, size)[0] + floor)
            if ratio > max(_LEAST_RATIO * size, np.exp(_SIGMAS * np.sqrt(4 / freedom))):
                scores.append((ratio, changes))
    if scores:
        best = max(ratio for ratio, _ in scores)
        ties = [changes for ratio, changes in scores if ratio > 0.9 * best]
        fewest = min(map(len, ties))
        fixes = dict.fromkeys(_flags(changes) for changes in ties if len(changes) == fewest)
        _warn(
            f"{file.path.name}: the slopes fit a wavefront {min(best, 1e3):.0f} times better "
            f"{' or '.join(fixes)}; check their order and sign against a known tilt"
        )


def check_noise(maps: NDArray, noise: float, chi2: float) -> None:
    """Warn if the median `chi2` says that the noise, or the scale of `maps`, is far off."""
    measured, size = np.sqrt(estimation.noise_variance(maps)), _deviation(maps)
    # A perfect gradient is a synthetic test, and fits whatever noise it is given.
    too_quiet = 1e-3 * size < measured < noise / _FAR_OFF or 0 < size < noise / 3
    if chi2 > _HIGH_CHI2 or (chi2 < _LOW_CHI2 and too_quiet):
        _warn(
            f"chi2 is {chi2:.2g} a slope, where 0.5 to 1 is right: a noise of {noise:g} rad is "
            f"far too {'small' if chi2 > 1 else 'large'}, or the scale is wrong; check --noise, "
            "--scale and --units"
        )


def check_strength(maps: NDArray, prior: Prior, pitch: float, noise: float) -> None:
    """Warn if the slopes are of quite another size than the prior and the noise imply."""
    expected, size = np.sqrt(estimation.slope_variance(prior, pitch)), _deviation(maps)
    is_measured = estimation.noise_variance(maps) > (1e-3 * size) ** 2
    too_strong = size**2 > (_FAR_OFF * expected) ** 2 + 2 * noise**2
    if is_measured and (too_strong or size < expected / (2 * _FAR_OFF)):
        _warn(
            f"the slopes are {size:.2g} rad where r0 and the pitch imply {expected:.2g}; check "
            "--scale, --units, and that --r0 and --pitch share a unit"
        )


def _deviation(maps: NDArray) -> float:
    return float(np.sqrt(np.nanmean(maps**2))) if np.isfinite(maps).any() else 0.0


def _twist(maps: NDArray, size: int) -> tuple[float, float]:
    """Variance of the circulation around size x size corners, and its degrees of freedom."""
    rows = np.flatnonzero(np.isfinite(maps).any(axis=(0, 1, 3)))
    start = rows[len(rows) // 4] if len(rows) > 2 * _SAMPLE_SIDE else 0  # a band is enough
    loops = estimation.circulation(maps[:, :, start : start + 2 * _SAMPLE_SIDE])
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
