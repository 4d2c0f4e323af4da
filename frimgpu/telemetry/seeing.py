"""Estimates r0 from a series of open-loop slopes.

It compares their variance, less that of the noise, with theory. Two things on a telescope would
pass for turbulence: a static shape, and a tilt from vibration or a laser's jitter. Each is removed
where it stands out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from frimgpu.common.errors import InputError
from frimgpu.common.messages import Finding, note
from frimgpu.model.priors import Prior, turbulence
from frimgpu.model.tomography.parts import STANDARD_PROFILE

_FEWEST_INNER = 12  # subapertures
_FOLLOWED = 64  # slopes whose whole series is kept
_EDGE_POINTS = 8
_OUTLYING = 10.0  # times the median frame's mean square
_BY_CHANCE = 5.0  # times a static shape's expected variance
_BEYOND_DOUBT = 12.0  # likewise
_LEAST_INDEPENDENT = 8.0  # frames, to tell a static shape from slow turbulence
_MOST_TILT_LEEWAY = 0.6
# These two are fitted to HCIPy's loops.
_SENSOR_SCATTER = 0.008  # of r0, between recordings of any length
_UNSEEN = 0.27  # of the scatter of a row's variance: what the slopes miss of its own turbulence


class Strength(NamedTuple):
    r0: float  # in metres, at the sensor's wavelength and along its line of sight
    scatter: float  # its relative standard uncertainty
    findings: list[Finding]
    tilt_variance: float  # that such turbulence gives the mean slope, in rad²


def without_cone(strength: Strength, height: float) -> Strength:
    """Turn a laser's r0 into a natural star's, for a standard Cn² profile.

    The real profile may lose half as much again to the cone, or half as little.
    """
    heights, fractions = STANDARD_PROFILE
    seen = float(np.clip(1 - np.array(heights) / height, 0, 1) ** (5 / 3) @ fractions)
    said = note(
        f"a laser at {height / 1e3:g} km: its tilt is left out, and r0 is corrected for its cone"
    )
    return strength._replace(
        r0=strength.r0 * seen**0.6,
        scatter=float(np.hypot(strength.scatter, 0.6 * (1 - seen) / 2 / seen)),
        findings=[*strength.findings, said],
    )


class SlopeMoments:
    """Collects what `strength` needs, block by block. The pupil's edge is left out."""

    def __init__(self, mask: NDArray) -> None:
        inner = ndimage.binary_erosion(mask)
        self.inner = inner if inner.sum() >= _FEWEST_INNER else mask
        self._step = -(-2 * int(self.inner.sum()) // _FOLLOWED)
        self._blocks: list[NDArray] = []
        self._sums = np.zeros((2, 2, self.inner.sum()))  # of each slope less the tilt; its count

    def add(self, maps: NDArray) -> None:
        """Add a block of maps (frames, 2, ny, nx) in radians, with NaN for missing slopes."""
        slopes = maps[:, :, self.inner]
        is_known = ~np.isnan(slopes)
        counts = np.where(is_known.any(axis=2), is_known.sum(axis=2), np.nan)
        tilt = np.where(is_known, slopes, 0).sum(axis=2) / counts
        rest = np.where(is_known, slopes - tilt[..., None], 0)
        variance = ((rest**2).sum(axis=2) / counts).mean(axis=1)
        is_usual = are_usable(variance)
        self._sums += rest[is_usual].sum(axis=0), is_known[is_usual].sum(axis=0)
        followed = rest.reshape(len(rest), -1)[:, :: self._step]
        self._blocks.append(np.c_[variance, tilt, followed].astype(np.float32))

    def strength(
        self,
        is_good: NDArray,
        noise_variance: float,
        pitch: float,
        outer_scale: float,
        has_tilt: bool,
    ) -> Strength:
        """Estimate r0 and its uncertainty from the frames that are good."""
        series = np.vstack(self._blocks)[is_good].astype(float)
        series = series[~np.isnan(series[:, 0])]
        if len(series) == 0:
            raise InputError("it has no frame with slopes inside the pupil")
        variance, tilt, followed = series[:, 0], series[:, 1:3], series[:, 3:]
        of_rest, of_tilt = _expected(self.inner, turbulence(pitch, outer_scale), pitch)
        count = self.inner.sum()
        findings = []

        rest = variance.mean() - noise_variance * (1 - 1 / count)
        static, maybe_static = self._static_variance(variance.mean(), independent_frames(followed))
        if static:
            rest -= static
            findings.append(note("a static shape was left out of r0"))
        if not rest > 0:
            raise InputError("its slopes show no turbulence above their noise")

        usual = rest / of_rest * of_tilt
        independent = independent_frames(tilt)
        leeway = min(_MOST_TILT_LEEWAY, 2 / np.sqrt(independent))
        seen = np.mean(tilt**2) - noise_variance / count
        if not has_tilt:
            seen = usual
        elif static or seen > _BY_CHANCE * usual:  # a steady offset is no turbulence
            moving = tilt.var(axis=0).mean() - noise_variance / count
            seen = moving if independent >= _LEAST_INDEPENDENT else max(moving, usual)
        kept = float(np.clip(seen, (1 - leeway) * usual, (1 + leeway) * usual))
        if seen > 4 * usual:
            findings.append(
                note(f"the tilt has {seen / usual:.0f} times the turbulence's variance")
            )

        doubts = (
            _UNSEEN * variance.std() / np.sqrt(independent_frames(variance[:, None])),
            maybe_static / np.sqrt(2),  # it is there or not
            min(abs(seen - kept), leeway * usual),
            noise_variance * np.sqrt(4 / (count * len(variance))),
        )
        total = rest + kept
        scatter = np.hypot(_SENSOR_SCATTER, 0.6 * np.linalg.norm(doubts) / total)
        return Strength(
            pitch * (total / (of_rest + of_tilt)) ** -0.6, float(scatter), findings, usual
        )

    def _static_variance(self, variance: float, independent: float) -> tuple[float, float]:
        """Return the variance of the slopes' time averages beyond chance, as (certain, doubtful).

        In a short recording a few slow modes can look static, so certainty takes a larger excess.
        """
        sums, counts = self._sums
        static = np.sum(sums**2 / np.maximum(counts, 1)) / max(1, counts.sum())
        by_chance = (variance - static) / independent
        if independent < _LEAST_INDEPENDENT or static <= _BY_CHANCE * by_chance:
            return 0.0, 0.0
        excess = float(static - by_chance)
        return (excess, 0.0) if static > _BEYOND_DOUBT * by_chance else (0.0, excess)


def independent_frames(series: NDArray) -> float:
    """Count the independent frames in (frames, quantities), from their autocorrelation."""
    moving = series - series.mean(axis=0)
    sums = signal.fftconvolve(moving, moving[::-1], axes=0)[len(moving) - 1 :].sum(axis=1)
    if not sums[0] > 0:
        return 1.0
    correlated = sums[: np.argmax(np.r_[sums, 0] <= 0)]
    return float(len(series) / (2 * correlated.sum() / sums[0] - 1))


def are_usable(power: NDArray) -> NDArray:
    """Mark the frames that are neither blank nor garbage, from their mean squares."""
    is_lit = power > 0
    return is_lit & (power < _OUTLYING * np.median(power[is_lit])) if is_lit.any() else is_lit


def _expected(mask: NDArray, law: Prior, pitch: float) -> tuple[float, float]:
    """Return the theoretical variances of a slope less the tilt, and of the tilt, in rad²."""
    pairs = np.rint(signal.fftconvolve(mask * 1.0, mask[::-1, ::-1] * 1.0))
    y, x = np.indices(pairs.shape) - (np.array(mask.shape) - 1)[:, None, None]
    of_tilt = sum(np.sum(pairs * _covariance(law, pitch, a, b)) for a, b in ((y, x), (x, y)))
    of_tilt /= 2 * pairs.sum()
    return float(_covariance(law, pitch, np.zeros(()), np.zeros(())) - of_tilt), float(of_tilt)


def _covariance(law: Prior, pitch: float, across: NDArray, along: NDArray) -> NDArray:
    """Return the covariance of two slopes that many pitches apart.

    Each slope is the difference between the mean phases of two edges.
    """
    offsets = np.arange(1 - _EDGE_POINTS, _EDGE_POINTS) / _EDGE_POINTS
    weights = (1 - abs(offsets)) / _EDGE_POINTS

    def between_edges(shift: int) -> NDArray:
        distances = np.hypot(across[..., None] + offsets, along[..., None] + shift)
        return law.structure_function(distances * pitch) @ weights

    return (between_edges(1) + between_edges(-1)) / 2 - between_edges(0)
