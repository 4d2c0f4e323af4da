"""Checks a run's data against its model: first on a sample, and then on every solved frame."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from frimgpu.analysis import estimation
from frimgpu.common.messages import Finding, note
from frimgpu.model.outliers import ENORMOUS, circulation, mean_squares, outlying_subapertures
from frimgpu.model.priors import Prior, turbulence
from frimgpu.model.tomography.parts import TiltStar
from frimgpu.model.tomography.weights import StarWeights
from frimgpu.reading.checks import check_sample
from frimgpu.reading.slopes.frames import Sample
from frimgpu.reading.slopes.source import SlopeSource
from frimgpu.reading.star_order import comparable, misplaced
from frimgpu.runs.instruments import Instrument
from frimgpu.runs.models import Model, Segment, maps_of, samples_of
from frimgpu.runs.options import RunOptions
from frimgpu.tomography.system import System
from frimgpu.writing.record import Presentation, fills

_LEAST_COVERAGE = 2 / 3
_HIGH_CHI2 = 5.0
_LOW_CHI2 = 0.25
_HIGH_CHI2_OF_STARS = 1.5
_UNEXPLAINED_CHI2 = 3.0  # an estimated noise gives 1 at the most
_MOST_UNEXPLAINED = 0.3  # of the data's variance
_FAR_OFF = 8.0
_ODD_FRAME = 4.0  # times the median χ²
_ODD_UNFINISHED_FRAME = 30.0
_MOST_ALIASING = 0.25  # of the roughness; turbulence has about half that, and white noise 0.5
_STRONG_FRAME = 3.0  # times the median RMS
_MOST_READ_AGAIN = 256  # frames
# By sampling, the largest share of the slopes' variance that the layers missed in random systems.
_TOO_FINE = {1: 0.04, 2: 0.001}


def check_input(instrument: Instrument, samples: dict[int, Sample]) -> list[Finding]:
    """Check each sensor's sample, and then whether the stars' slopes fit their directions."""
    findings = [finding for each in samples.values() for finding in check_sample(each)]
    if (system := instrument.system) and not any(each.is_doubt for each in findings):
        maps = {n: samples[n].screened.maps for n in comparable(system.stars)}
        findings += filter(None, [misplaced(maps, system.stars, system.atmosphere)])
    return findings


def check_zernike_disc(sample: Sample, shown: Presentation) -> Iterator[Finding]:
    """Say which disc the Zernikes are on, and doubt a guessed one that the pupil does not fill."""
    x, y, diameter = (each * shown.pitch for each in shown.disc)
    yield note(f"Zernikes on a disc of diameter {diameter:g}, centred at x {x:g}, y {y:g}")
    maps = sample.maps
    lit = [each for each in ~np.isnan(maps).all(axis=1) if each.any()][:: max(1, len(maps) // 16)]
    is_chosen = shown.zernike_diameter is not None
    if lit and not is_chosen and np.mean([fills(each, shown.disc) for each in lit]) < 0.75:
        yield Finding(
            "the lit subapertures do not fill the disc of the Zernikes, which are then not the "
            "pupil's",
            "give --zernike-diameter, --zernike-x and --zernike-y, or --mask",
        )


def check_strength(
    instrument: Instrument, sample: Sample, model: Model | None, options: RunOptions, pitch: float
) -> Iterator[Finding]:
    """Doubt a stated r0 if the first sensor's slopes are of quite another size than it implies."""
    if system := instrument.system:
        star = system.stars[0]
        maps = np.where(np.isinf(sample.maps), np.nan, sample.maps) / star.gain
        if "tilt" in star.ignore:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                maps -= np.nanmean(maps, axis=(2, 3), keepdims=True)
        if star.noise.ndim == 0:
            noise = float(star.noise) / star.gain
            yield from _strength(maps, system.atmosphere.prior, star.pitch, noise)
    elif model and options.r0 and instrument.has_square_lenslets and not model.low_orders:
        prior = turbulence(model.r0, options.outer_scale)
        yield from _strength(sample.screened.maps, prior, pitch, model.noise)


def _strength(maps: NDArray, prior: Prior, pitch: float, noise: float) -> Iterator[Finding]:
    expected = np.sqrt(estimation.slope_variance(prior, pitch))
    size = _deviation(maps)
    too_strong = size**2 > (_FAR_OFF * expected) ** 2 + 2 * noise**2
    is_far_off = too_strong or size < expected / (2 * _FAR_OFF)
    if is_far_off and estimation.noise_variance(maps) > (1e-3 * size) ** 2:  # or it is synthetic
        yield Finding(
            f"the slopes are {size:.2g} rad where r0 and the pitch imply {expected:.2g}",
            "check --scale, --units, and that --r0 and --pitch share a unit",
        )


def review(
    instrument: Instrument, segments: list[Segment], statistics: NDArray, options: RunOptions
) -> Iterator[Finding]:
    """Check the statistics of every solved frame, which have the dtype of `Record.statistics`."""
    chosen = instrument.frames[0].chosen
    if "commands_known" in (statistics.dtype.names or ()):
        is_known = statistics["commands_known"]
        if not is_known.all():
            cause = "the mirrors' commands are unknown in {frames}, so the phase there is NaN"
            yield note(cause, frames=_numbers(chosen, ~is_known))
        # A typical frame stands in for those, so that no check below finds fault with them.
        known = np.sort(statistics[is_known], order="chi2") if is_known.any() else statistics
        statistics = np.where(is_known, statistics, known[len(known) // 2])
    failed = _numbers(chosen, ~statistics["converged"])
    if failed and options.iterations is None:
        cause = f"{len(failed)} of {len(statistics)} frames did not converge ({{frames}})"
        yield Finding(cause, "raise --max-iterations, or check --noise", failed)
    for segment in segments:
        solved = _SolvedSegment(instrument, segment, statistics[segment.place], options)
        for check in (_coverage, _outlying_frames, _unmeasured_tilt, _chi2):
            yield from (each._replace(source=segment.source) for each in check(solved))


class _SolvedSegment(NamedTuple):
    """One segment, with the statistics of its frames."""

    instrument: Instrument
    segment: Segment
    statistics: NDArray
    options: RunOptions

    def numbers(self, is_meant: ArrayLike) -> list[int]:
        return _numbers(self.segment.frames.chosen, is_meant)

    @property
    def measurements(self) -> int:
        """How many a frame has, over all sensors."""
        if system := self.instrument.system:
            return sum(star.sensor.count for star in system.stars)
        return self.instrument.sensor.count

    @property
    def rejected(self) -> NDArray:
        """How many subapertures were left out of each frame."""
        if self.options.reject is None:
            return np.zeros(len(self.statistics), int)
        return self.statistics["rejected"]


def _coverage(solved: _SolvedSegment) -> Iterator[Finding]:
    """Name the frames that have slopes, but lack them over much of the pupil."""
    has_pairs = isinstance(solved.instrument.files[0], SlopeSource)
    expected = solved.measurements // 2 if has_pairs else solved.measurements
    valid = solved.statistics["valid"].reshape(len(solved.statistics), -1).sum(axis=1)
    if lacking := solved.numbers((valid > 0) & (valid < _LEAST_COVERAGE * expected)):
        also = ", and so are their Zernikes" if solved.options.zernikes else ""
        yield Finding(
            "over a third of the pupil has no slopes in {frames}",
            f"the phase there is a guess{also}. The output's `valid` counts each frame's "
            "subapertures",
            lacking,
        )


def _outlying_frames(solved: _SolvedSegment) -> Iterator[Finding]:
    """Name the frames that fit far worse than the others, had outliers, or are blank."""
    instrument, segment, statistics, options = solved
    chi2 = statistics["chi2"]
    nonzero = chi2 > 0
    if not nonzero.any() or any(each.explains_outliers for each in segment.findings):
        return
    ratio = np.where(statistics["converged"], _ODD_FRAME, _ODD_UNFINISHED_FRAME)
    typical = np.sort(chi2[nonzero])[(nonzero.sum() - 1) // 2]
    is_odd = chi2 > np.maximum(ratio * (1 + 60 / solved.measurements) * typical, 2.0)
    is_odd[segment.suspect] |= solved.rejected[segment.suspect] == 0
    if segment.model and instrument.has_square_lenslets and is_odd.any():
        # If a frame's slopes are a good gradient, then it is the prior that fails it.
        frames = np.flatnonzero(is_odd)
        maps = [
            maps_of(segment.frames, slice(n, n + 1)) for n in frames[:_MOST_READ_AGAIN].tolist()
        ]
        are_strong = _are_gradients(np.concatenate(maps), segment.model.noise)
        if are_strong.any():
            is_odd[frames if are_strong.all() else frames[: len(are_strong)][are_strong]] = False
            rms = statistics["rms"]
            is_strong = (rms > _STRONG_FRAME * np.median(rms)) & (chi2 > 1.3 * typical)
            is_strong[frames] = True
            yield Finding(
                "the wavefront is far stronger in {frames} than in the rest, so r0 does not suit "
                "it and it comes out too small",
                "reconstruct those apart with --frames, or give their --r0",
                solved.numbers(is_strong & ~is_odd),
            )
    if is_odd.any():
        may_reject = instrument.has_square_lenslets and options.reject is None
        yield Finding(
            "outliers or garbage make the wavefront unreliable in {frames}",
            "the other frames are unharmed" + ". --reject 5 leaves outliers out" * may_reject,
            solved.numbers(is_odd),
        )
    if not nonzero.all():
        cause = "no slopes but NaN or zero in {frames}, left flat"
        yield Finding(cause, frames=solved.numbers(~nonzero))


def _are_gradients(maps: NDArray, noise: float) -> NDArray:
    """Mark the frames that a wavefront of any strength explains, with its aliasing."""
    finite = np.where(abs(maps) < ENORMOUS, maps, np.nan)
    curl = mean_squares(circulation(finite))
    roughness = np.array([estimation.roughness(frame[None]) for frame in finite])
    is_whole = ~(outlying_subapertures(finite) | (abs(maps) >= ENORMOUS).any(axis=1)).any(
        axis=(1, 2)
    )
    return is_whole & (curl < 2 * noise**2 + _MOST_ALIASING * roughness) & (roughness > noise**2)


def _unmeasured_tilt(solved: _SolvedSegment) -> Iterator[Finding]:
    if system := solved.instrument.system:
        valid = solved.statistics["valid"]
        sees_tilt = np.array(["tilt" not in star.ignore for star in system.stars])
        frames = solved.numbers(~valid[:, sees_tilt].any(axis=1) & valid.any(axis=1))
        if sees_tilt.any() and frames:
            cause = "no star measured tilt in {frames}, so the tilt there is a guess"
            yield Finding(cause, frames=frames)


def _chi2(solved: _SolvedSegment) -> Iterator[Finding]:
    """Doubt the noise if the median χ² belies it, and no earlier finding explains that.

    χ² says nothing of the noise before convergence, or while a frame's outliers are still in it.
    """
    instrument, segment, statistics, options = solved
    is_fitted = statistics["converged"] & (statistics["chi2"] > 0)
    is_fitted[segment.suspect] &= solved.rejected[segment.suspect] > 0
    if not is_fitted.any() or any(each.is_doubt for each in segment.findings):
        return
    chi2 = float(np.median(statistics["chi2"][is_fitted]))
    if instrument.system:
        if chi2 > _highest_chi2(instrument.system):
            yield Finding(
                f"chi2 is {chi2:.2g} a slope, where 0.3 to 1 is right: the slopes have more noise "
                "than the system states. Check its noise, and the slopes' units"
            )
    elif instrument.has_square_lenslets:
        yield from _chi2_of_lenslets(solved, chi2)
    elif chi2 > _HIGH_CHI2:
        yield Finding(
            f"chi2 is {chi2:.2g} a measurement, where up to 1 is right: --noise is far too small, "
            "or the sensor is not as described"
        )
    elif options.noise is None and segment.model:
        data = instrument.sensor.pack(samples_of(instrument, segment.place, options)[0].data)
        if segment.model.noise**2 > _MOST_UNEXPLAINED * np.nanmean(data**2):
            yield Finding(
                "much of the data is taken as noise, since no wavefront explains it",
                f"check their order against {instrument.name}, or give --noise if the star is that "
                "faint",
            )


def _chi2_of_lenslets(solved: _SolvedSegment, chi2: float) -> Iterator[Finding]:
    noise = solved.options.noise
    found = f"chi2 is {chi2:.2g} a slope, where 0.5 to 1 is right"
    if noise is None and chi2 > _UNEXPLAINED_CHI2:
        yield Finding(
            f"{found}: no wavefront has these slopes. Check --flip-x, --flip-y, --swap-xy and "
            "--mask, that x and y have one scale, and that the lenslets are square and not turned"
        )
    if noise is None or _LOW_CHI2 <= chi2 <= _HIGH_CHI2:
        return
    maps = samples_of(solved.instrument, solved.segment.place, solved.options)[0].screened.maps
    measured = np.sqrt(estimation.noise_variance(maps))
    size = _deviation(maps)
    # A perfect gradient is a synthetic test, and fits whatever noise it is given.
    too_quiet = 1e-3 * size < measured < noise / _FAR_OFF or 0 < size < noise / 3
    if chi2 > _HIGH_CHI2 or too_quiet:
        yield Finding(
            f"{found}: a noise of {noise:g} rad is far too {'small' if chi2 > 1 else 'large'}, or "
            "the scale is wrong",
            "check --noise, --scale and --units",
        )


def _highest_chi2(system: System) -> float:
    """Return the highest χ² that correctly read slopes give.

    On a bright star, turbulence that is too fine for the layers adds to it.
    """
    air = system.atmosphere
    signal = 0.0  # the sum of each slope's variance over that of its noise
    for star in system.stars:
        if not isinstance(star, TiltStar):
            weights = StarWeights.of(star, star.noise, least=0.0, strength=1.0).cells[::2]
            variance = air.airmass * estimation.slope_variance(air.prior, star.pitch)
            signal += variance * weights.sum() * star.gain**2
    slopes = sum(star.sensor.count for star in system.stars)
    return max(_HIGH_CHI2_OF_STARS, 1 + _TOO_FINE[min(system.sampling, 2)] * signal / slopes)


def _numbers(chosen: range, is_meant: ArrayLike) -> list[int]:
    """Return the marked frames' numbers in the input."""
    return (chosen.start + chosen.step * np.flatnonzero(is_meant)).tolist()


def _deviation(maps: NDArray) -> float:
    known = maps[~np.isnan(maps)]
    return float(np.sqrt(known @ known / known.size)) if np.isfinite(known).any() else 0.0
