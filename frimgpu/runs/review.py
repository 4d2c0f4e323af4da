"""Checks a run's data against its model: before anything is written, and then frame by frame."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis import estimation
from frimgpu.common.messages import Finding, note, quietly
from frimgpu.model.aliasing import aliasing_of
from frimgpu.model.priors import Prior, turbulence
from frimgpu.model.status import Status
from frimgpu.model.tomography.parts import TiltStar
from frimgpu.model.tomography.weights import StarWeights
from frimgpu.reading.checks import check_sample
from frimgpu.reading.loops.turbulence import static_mirrors
from frimgpu.reading.slopes.frames import Sample
from frimgpu.reading.slopes.source import SlopeSource
from frimgpu.reading.star_order import comparable, misplaced
from frimgpu.reconstructor.expected_error import frames_for, solved_plainly, variance_of
from frimgpu.reconstructor.review import SATURATION
from frimgpu.reconstructor.setup import setup_of
from frimgpu.runs.chunks import ChunkSolver
from frimgpu.runs.instruments import Instrument
from frimgpu.runs.models import Model, Segment, samples_of
from frimgpu.runs.options import RunOptions
from frimgpu.tomography.system import System
from frimgpu.writing.record import Presentation, fills

_HIGH_CHI2 = 5.0
_LOW_CHI2 = 0.25
_UNEXPLAINED_CHI2 = 3.0  # an estimated noise gives 1 at the most, and so does a system's
# Of the data's variance. Pairs of slopes have their own check of the order, so they may be noisier.
_MOST_UNEXPLAINED = 0.3
_MOST_UNEXPLAINED_IN_PAIRS = 0.75
_FAR_OFF = 8.0
# By sampling, the largest share of the slopes' variance that the layers missed in random systems.
_TOO_FINE = {1: 0.04, 2: 0.001}
_FEW_CORNERS = 1500  # of a pupil whose error takes no time to predict
_SHOWN_ALIASING = 0.66  # of its deviation: the rest looks like a wavefront, and not like noise
# What is said of the frames that have each bit of the status.
_ABOUT_FRAMES = {
    Status.NO_DATA: Finding("there are no slopes in {frames}, so the phase there is NaN"),
    Status.GARBAGE: Finding("the slopes are garbage in {frames}, so the phase there is NaN"),
    Status.SATURATED: SATURATION,
    Status.TILT_LOST: Finding("no star measured tilt in {frames}, so the phase there is NaN"),
    Status.NOT_CONVERGED: Finding(
        "{frames} did not converge", "raise --max-iterations, or check --noise"
    ),
    Status.PARTLY_DARK: Finding(
        "a part of the pupil has no slopes in {frames}",
        "the phase there is NaN, and so are the RMS and any Zernikes",
    ),
    Status.COMMANDS_UNKNOWN: note(
        "the mirrors' commands are unknown in {frames}, so the phase there is NaN"
    ),
    Status.OUTLIERS_LEFT_OUT: note("outliers were left out of {frames}"),
    Status.SOLVED_APART: note(
        "the wavefront is far stronger in {frames} than in the rest, and got a weaker prior"
    ),
}


def check_input(instrument: Instrument, samples: dict[int, Sample]) -> list[Finding]:
    """Check each sensor's sample, and then whether the stars' slopes fit their directions."""
    findings = [finding for each in samples.values() for finding in check_sample(each)]
    for each in samples.values():
        findings += static_mirrors(each) if each.file.mirrors else ()
    if (system := instrument.system) and not any(each.is_doubt for each in findings):
        maps = {n: samples[n].screened.maps for n in comparable(system.stars)}
        findings += filter(None, [misplaced(maps, system.stars, system.atmosphere)])
    return findings


def check_zernike_disc(sample: Sample, shown: Presentation) -> Iterator[Finding]:
    """Say which disc the Zernikes are on, and doubt a guessed one that the pupil does not fill."""
    x, y, diameter = (each * shown.pitch for each in shown.disc)
    yield note(f"Zernikes on a disc of diameter {diameter:g}, centred at x {x:g}, y {y:g}")
    lit = np.logical_or.reduce(~np.isnan(sample.maps), axis=(0, 1))
    if lit.any() and shown.zernike_diameter is None and not fills(lit, shown.disc):
        yield Finding(
            "the lit subapertures do not fill the disc of the Zernikes, which are then not the "
            "pupil's",
            "give --zernike-diameter, --zernike-x and --zernike-y, or --mask",
        )


def check_strength(
    instrument: Instrument, sample: Sample, model: Model | None, options: RunOptions, pitch: float
) -> Iterator[Finding]:
    """Doubt a stated r0 if the first sensor's slopes are of quite another size than it implies."""
    if sample.file.is_residual:
        return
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


def check_fit(
    instrument: Instrument, segment: Segment, chi2: float, options: RunOptions
) -> Iterator[Finding]:
    """Doubt the noise if the typical χ² of a segment's sample belies it."""
    if options.iterations is not None or options.max_iterations is not None:
        return  # before convergence, χ² says nothing of the noise
    if instrument.system:
        if chi2 > _highest_chi2(instrument.system):
            yield Finding(
                f"chi2 is {chi2:.2g} a slope, where 0.3 to 1 is right: the slopes have more noise "
                "than the system states",
                "check its noise, and the slopes' units",
            )
    elif instrument.has_square_lenslets:
        yield from _chi2_of_lenslets(instrument, segment, chi2, options)
    elif chi2 > _HIGH_CHI2:
        yield Finding(
            f"chi2 is {chi2:.2g} a measurement, where up to 1 is right: --noise is far too small, "
            "or the sensor is not as described"
        )
    elif options.noise is None and segment.model:
        data = instrument.sensor.pack(samples_of(instrument, segment.place, options)[0].data)
        has_pairs = isinstance(instrument.files[0], SlopeSource)
        most = _MOST_UNEXPLAINED_IN_PAIRS if has_pairs else _MOST_UNEXPLAINED
        if data.size and segment.model.noise**2 > most * np.nanmean(data**2):
            yield Finding(
                "much of the data is taken as noise, since no wavefront explains it",
                f"check their order against {instrument.name}, or give --noise if the star is that "
                "faint",
            )


def expected_errors(
    instrument: Instrument, segments: list[Segment], task: ChunkSolver, options: RunOptions
) -> dict[str, Any]:
    """Return the error variance in rad², and each Zernike's deviation in the output's unit.

    They are left out where the prior does not describe the wavefronts, where the frames have
    several models or do not converge, and where finding them would cost more than the run.
    """
    models = [each.model for each in segments if each.model]
    is_turbulence = not any(file.is_residual for file in instrument.files) and all(
        each.is_turbulence and not each.low_orders for each in models
    )
    converges = options.iterations is None and options.max_iterations is None
    support, shown = instrument.sensor.support, task.presentation
    is_cheap = frames_for(support) <= len(instrument.frames[0]) or support.sum() <= _FEW_CORNERS
    if not (is_turbulence and converges and is_cheap and len(task.models) == 1):
        return {}
    # This process may have no GPU, though its workers do.
    backend = "auto" if options.backend == "cupy" else task.arguments.get("backend", "auto")
    kept = {k: v for k, v in task.arguments.items() if k not in ("device", "path")}
    arguments = kept | {"backend": backend, "preconditioner": "auto"}
    with quietly():
        used = source = task.reconstructor_type(**arguments)
        if models and instrument.has_square_lenslets and options.aliasing is not False:
            source = task.reconstructor_type(**_with_true_aliasing(models[0], arguments))
        slopes, phase = source.simulated_frames()
    errors = solved_plainly(setup_of(used), slopes) - phase
    found = {"error_variance": variance_of(errors, support, () if shown.has_tilt else "tilt")}
    if shown.zernikes:
        coefficients = errors.reshape(*errors.shape[:-2], -1) @ shown.zernike_fit().T
        found["zernike_errors"] = np.sqrt((coefficients**2).mean(axis=0))
    rounded = np.frompyfunc(lambda x: float(f"{x:.3g}") if np.isfinite(x) else None, 1, 1)
    return {name: np.asarray(rounded(values)).tolist() for name, values in found.items()}


def _with_true_aliasing(model: Model, arguments: dict[str, Any]) -> dict[str, Any]:
    """Part the aliasing from a run's noise, so that it is simulated with the fine turbulence."""
    shown = _SHOWN_ALIASING * aliasing_of(arguments["prior"], arguments["pitch"])
    if model.total_noise < 0.8 * shown:  # so the sensor is nearly ideal
        return arguments
    rest = math.sqrt(max(model.total_noise**2 - shown**2, (0.1 * shown) ** 2))
    return arguments | {"noise": rest, "aliasing": True}


def review(chosen: range, status: NDArray) -> Iterator[Finding]:
    """Name the frames that have no wavefront or were mended, by their numbers in the input."""
    for bit, finding in _ABOUT_FRAMES.items():
        if len(frames := np.flatnonzero(status & bit)):
            yield finding._replace(frames=(chosen.start + chosen.step * frames).tolist())


def _chi2_of_lenslets(
    instrument: Instrument, segment: Segment, chi2: float, options: RunOptions
) -> Iterator[Finding]:
    noise = options.noise
    found = f"chi2 is {chi2:.2g} a slope, where 0.5 to 1 is right"
    if noise is None and chi2 > _UNEXPLAINED_CHI2:
        yield Finding(
            f"{found}: no wavefront has these slopes",
            "check --flip-x, --flip-y, --swap-xy and --mask, that x and y have one scale, and that "
            "the lenslets are square and not turned",
        )
    if noise is None or _LOW_CHI2 <= chi2 <= _HIGH_CHI2:
        return
    maps = samples_of(instrument, segment.place, options)[0].screened.maps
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
    return max(_UNEXPLAINED_CHI2, 1 + _TOO_FINE[min(system.sampling, 2)] * signal / slopes)


def _deviation(maps: NDArray) -> float:
    known = maps[~np.isnan(maps)]
    return float(np.sqrt(known @ known / known.size)) if np.isfinite(known).any() else 0.0
