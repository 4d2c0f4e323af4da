"""Warns of results that are probably not what the user meant."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis import estimation
from frimgpu.analysis.pupil import fills
from frimgpu.analysis.screening import ENORMOUS, mean_squares
from frimgpu.common.errors import DataWarning
from frimgpu.common.wording import first_few
from frimgpu.model.outliers import circulation, wild_subapertures
from frimgpu.model.priors import Prior
from frimgpu.writing.presentation import Presentation

logger = logging.getLogger("frimgpu")

_LEAST_COVERAGE = 2 / 3
_HIGH_CHI2 = 5.0
_LOW_CHI2 = 0.25
_FAR_OFF = 8.0
_UNEXPLAINED_CHI2 = 3.0  # an estimated noise gives 1 at the most
_ODD_FRAME = 4.0  # times the median chi2
_ODD_UNFINISHED_FRAME = 30.0
_MOST_ALIASING = 0.25  # of the roughness; turbulence has about half that, and white noise 0.5
_STRONG_FRAME = 3.0  # times the median RMS
_MOST_LISTED = 8
_MOST_READ_AGAIN = 256  # frames
_prefix = ContextVar("prefix", default="")


@contextmanager
def about(prefix: str) -> Iterator[None]:
    """Warnings inside start with that."""
    token = _prefix.set(prefix)
    try:
        yield
    finally:
        _prefix.reset(token)


def check_noise(
    sample: Callable[[], NDArray], noise: float, chi2: float, is_estimated: bool
) -> None:
    """Warn if the median `chi2` says that the model does not fit the maps that `sample` gives."""
    if is_estimated:
        if chi2 > _UNEXPLAINED_CHI2:
            warn(
                f"chi2 is {chi2:.2g} a slope, where 0.5 to 1 is right: no wavefront has these "
                "slopes. Check --flip-x, --flip-y, --swap-xy and --mask, that x and y have one "
                "scale, and that the lenslets are square and not turned"
            )
        return
    if _LOW_CHI2 <= chi2 <= _HIGH_CHI2:
        return
    maps = sample()
    measured = np.sqrt(estimation.noise_variance(maps))
    size = _deviation(maps)
    # A perfect gradient is a synthetic test, and fits whatever noise it is given.
    too_quiet = 1e-3 * size < measured < noise / _FAR_OFF or 0 < size < noise / 3
    if chi2 > _HIGH_CHI2 or too_quiet:
        warn(
            f"chi2 is {chi2:.2g} a slope, where 0.5 to 1 is right: a noise of {noise:g} rad is "
            f"far too {'small' if chi2 > 1 else 'large'}, or the scale is wrong; check --noise, "
            "--scale and --units"
        )


def are_gradients(maps: NDArray, noise: float) -> NDArray:
    """Boolean (frames,): those that a wavefront of any strength explains, with its aliasing."""
    tame = np.where(abs(maps) < ENORMOUS, maps, np.nan)
    curl = mean_squares(circulation(tame))
    roughness = np.array([estimation.roughness(frame[None]) for frame in tame])
    is_whole = ~(wild_subapertures(tame) | (abs(maps) >= ENORMOUS).any(axis=1)).any(axis=(1, 2))
    return is_whole & (curl < 2 * noise**2 + _MOST_ALIASING * roughness) & (roughness > noise**2)


def check_frames(
    statistics: NDArray,
    suspect: NDArray,
    chosen: range,
    slopes: int,
    judge: Callable[[NDArray], NDArray] | None = None,
    may_reject: bool = True,
) -> None:
    """Name the frames that fit far worse than the others, or are `suspect` already, or blank.

    `judge` says which of some frames `are_gradients`. It is the prior that fails those.
    """
    chi2 = statistics["chi2"]
    nonzero = statistics["chi2"] > 0
    if not nonzero.any():
        return
    ratio = np.where(statistics["converged"], _ODD_FRAME, _ODD_UNFINISHED_FRAME) * (1 + 60 / slopes)
    typical = np.sort(chi2[nonzero])[(nonzero.sum() - 1) // 2]
    odd = chi2 > np.maximum(ratio * typical, 2.0)
    was_cleaned = "rejected" in (statistics.dtype.names or ())
    odd[suspect] |= _rejected_in(statistics)[suspect] == 0
    if judge and odd.any():
        frames = np.flatnonzero(odd)
        are_strong = judge(frames[:_MOST_READ_AGAIN])
        if are_strong.any():
            odd[frames if are_strong.all() else frames[: len(are_strong)][are_strong]] = False
            rms = statistics["rms"]
            strong = (rms > _STRONG_FRAME * np.median(rms)) & (chi2 > 1.3 * typical)
            strong[frames] = True
            warn(
                f"the wavefront is far stronger in {listed(chosen, np.flatnonzero(strong & ~odd))} "
                "than in the rest, so r0 does not suit it and it comes out too small; reconstruct "
                "those apart with --frames, or give their --r0"
            )
    if odd.any():
        fix = ". --reject 5 leaves wild slopes out" if may_reject and not was_cleaned else ""
        warn(
            f"wild slopes or garbage make the wavefront unreliable in "
            f"{listed(chosen, np.flatnonzero(odd))}; the other frames are unharmed{fix}"
        )
    if not nonzero.all():
        warn(f"no slopes but NaN or zero in {listed(chosen, np.flatnonzero(~nonzero))}, left flat")


def fitted_chi2(statistics: NDArray, suspect: NDArray) -> float | None:
    """The median of the frames in which χ² speaks of the noise, if there are any.

    It does not before convergence, nor in a `suspect` frame whose wild slopes are still in.
    """
    fitted = statistics["converged"] & (statistics["chi2"] > 0)
    fitted[suspect] &= _rejected_in(statistics)[suspect] > 0
    return float(np.median(statistics["chi2"][fitted])) if fitted.any() else None


def check_coverage(valid: NDArray, expected: int, chosen: range, has_zernikes: bool) -> None:
    """Name the frames that have far fewer `valid` subapertures than `expected`, but some."""
    lacking = np.flatnonzero((valid > 0) & (valid < _LEAST_COVERAGE * expected))
    if len(lacking):
        also = ", and so are their Zernikes" if has_zernikes else ""
        warn(
            f"over a third of the pupil has no slopes in {listed(chosen, lacking)}; the phase "
            f"there is a guess{also}. The output's `valid` counts each frame's subapertures"
        )


def check_disc(maps: NDArray, shown: Presentation) -> None:
    """Say which disc the Zernikes have, and warn if it was a guess that the pupil belies."""
    x, y, diameter = (each * shown.pitch for each in shown.disc)
    logger.info("Zernikes on a disc of diameter %g, centred at x %g, y %g", diameter, x, y)
    lit = [each for each in ~np.isnan(maps).all(axis=1) if each.any()][:: max(1, len(maps) // 16)]
    is_chosen = shown.zernike_diameter is not None
    if lit and not is_chosen and np.mean([fills(each, shown.disc) for each in lit]) < 0.75:
        warn(
            "the lit subapertures do not fill the disc of the Zernikes, which are then not the "
            "pupil's; give --zernike-diameter, --zernike-x and --zernike-y, or --mask"
        )


def _rejected_in(statistics: NDArray) -> NDArray:
    has_rejected = "rejected" in (statistics.dtype.names or ())
    return statistics["rejected"] if has_rejected else np.zeros(len(statistics), int)


def listed(chosen: range, frames: NDArray) -> str:
    """Such as "frames 0, 7 and 3 more", by their numbers in the input."""
    noun = "frames" if len(frames) > 1 else "frame"
    return f"{noun} {first_few([chosen[n] for n in frames], _MOST_LISTED)}"


def check_strength(maps: NDArray, prior: Prior, pitch: float, noise: float) -> None:
    """Warn if the slopes are of quite another size than the prior and the noise imply."""
    expected = np.sqrt(estimation.slope_variance(prior, pitch))
    size = _deviation(maps)
    too_strong = size**2 > (_FAR_OFF * expected) ** 2 + 2 * noise**2
    is_far_off = too_strong or size < expected / (2 * _FAR_OFF)
    if is_far_off and estimation.noise_variance(maps) > (1e-3 * size) ** 2:  # or it is synthetic
        warn(
            f"the slopes are {size:.2g} rad where r0 and the pitch imply {expected:.2g}; check "
            "--scale, --units, and that --r0 and --pitch share a unit"
        )


def _deviation(maps: NDArray) -> float:
    known = maps[~np.isnan(maps)]
    return float(np.sqrt(known @ known / known.size)) if np.isfinite(known).any() else 0.0


def warn(message: str) -> None:
    warnings.warn(_prefix.get() + message, DataWarning, stacklevel=3)
