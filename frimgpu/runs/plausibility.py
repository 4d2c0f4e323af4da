"""Warns of results that are probably not what the user meant."""

import warnings

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis import estimation, lookalikes
from frimgpu.common.errors import DataWarning
from frimgpu.common.wording import first_few
from frimgpu.model.priors import Prior

_HIGH_CHI2 = 5.0
_LOW_CHI2 = 0.25
_FAR_OFF = 8.0
_UNEXPLAINED_CHI2 = 3.0  # an estimated noise gives 1 at the most
_ODD_FRAME = 4.0  # times the median chi2
_ODD_UNFINISHED_FRAME = 30.0
_MOST_LISTED = 8


def check_lookalikes(maps: NDArray, has_reference: bool) -> None:
    """Warn if `maps` look like something other than the slopes of a square grid."""
    if lookalikes.are_images(maps):
        warn("these look like images of spots, which are not supported; measure their centroids")
    elif lookalikes.are_positions(maps) and not has_reference:
        warn(
            "these look like spot positions and not slopes; give the reference positions with "
            "--reference (and --y-reference)"
        )
    elif lookalikes.is_staggered(maps):
        warn(
            "every other row seems shifted by half a pitch; staggered or hexagonal lenslets are "
            "not supported, and the wavefront will be distorted"
        )


def check_noise(maps: NDArray, noise: float, chi2: float, is_estimated: bool) -> None:
    """Warn if the median `chi2` says that the model does not fit `maps`."""
    if is_estimated:
        if chi2 > _UNEXPLAINED_CHI2:
            warn(
                f"chi2 is {chi2:.2g} a slope, where 0.5 to 1 is right: no wavefront has these "
                "slopes. Check --flip-x, --flip-y, --swap-xy and --mask, that x and y have one "
                "scale, and that the lenslets are square and not turned"
            )
        return
    measured = np.sqrt(estimation.noise_variance(maps))
    size = _deviation(maps)
    # A perfect gradient is a synthetic test, and fits whatever noise it is given.
    too_quiet = 1e-3 * size < measured < noise / _FAR_OFF or 0 < size < noise / 3
    if chi2 > _HIGH_CHI2 or (chi2 < _LOW_CHI2 and too_quiet):
        warn(
            f"chi2 is {chi2:.2g} a slope, where 0.5 to 1 is right: a noise of {noise:g} rad is "
            f"far too {'small' if chi2 > 1 else 'large'}, or the scale is wrong; check --noise, "
            "--scale and --units"
        )


def check_frames(
    statistics: NDArray, suspect: NDArray, chosen: range, slopes: int, may_reject: bool = True
) -> None:
    """Name the frames that fit far worse than the others, or are `suspect` already, or blank."""
    chi2 = statistics["chi2"]
    nonzero = statistics["chi2"] > 0
    if not nonzero.any():
        return
    ratio = np.where(statistics["converged"], _ODD_FRAME, _ODD_UNFINISHED_FRAME) * (1 + 60 / slopes)
    typical = np.sort(chi2[nonzero])[(nonzero.sum() - 1) // 2]
    odd = chi2 > np.maximum(ratio * typical, 2.0)
    was_cleaned = "rejected" in (statistics.dtype.names or ())
    odd[suspect] |= statistics["rejected"][suspect] == 0 if was_cleaned else True
    if odd.any():
        fix = ". --reject 5 leaves wild slopes out" if may_reject and not was_cleaned else ""
        warn(
            f"wild slopes or garbage make the wavefront unreliable in "
            f"{listed(chosen, np.flatnonzero(odd))}; the other frames are unharmed{fix}"
        )
    if not nonzero.all():
        warn(f"no slopes but NaN or zero in {listed(chosen, np.flatnonzero(~nonzero))}, left flat")


def listed(chosen: range, frames: NDArray) -> str:
    """Such as "frames 0, 7 and 3 more", by their numbers in the input."""
    noun = "frames" if len(frames) > 1 else "frame"
    return f"{noun} {first_few([chosen[n] for n in frames], _MOST_LISTED)}"


def check_strength(maps: NDArray, prior: Prior, pitch: float, noise: float) -> None:
    """Warn if the slopes are of quite another size than the prior and the noise imply."""
    expected = np.sqrt(estimation.slope_variance(prior, pitch))
    size = _deviation(maps)
    is_measured = estimation.noise_variance(maps) > (1e-3 * size) ** 2
    too_strong = size**2 > (_FAR_OFF * expected) ** 2 + 2 * noise**2
    if is_measured and (too_strong or size < expected / (2 * _FAR_OFF)):
        warn(
            f"the slopes are {size:.2g} rad where r0 and the pitch imply {expected:.2g}; check "
            "--scale, --units, and that --r0 and --pitch share a unit"
        )


def _deviation(maps: NDArray) -> float:
    return float(np.sqrt(np.nanmean(maps**2))) if np.isfinite(maps).any() else 0.0


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
