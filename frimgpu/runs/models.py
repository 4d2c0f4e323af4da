"""Finds the noise and the turbulence for each segment of a run, unless the user gave them.

With square lenslets, a segment is usually one input file. Any other run is a single segment.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis import estimation
from frimgpu.analysis.evidence import likeliest
from frimgpu.analysis.low_orders import HIGHEST_DEGREE, LowOrders
from frimgpu.common.checks import whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.messages import Finding, encodable, logger, note, report
from frimgpu.model.aliasing import aliasing_of
from frimgpu.model.fractal import build_fractal
from frimgpu.model.outliers import MOST_SAMPLED, SIGMAS, circulation, screened, variance_limit
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.base import refuse_infinite
from frimgpu.model.sensors.pyramid import Pyramid
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.model.tomography.parts import TiltStar
from frimgpu.operators.fried import fried
from frimgpu.reading.checks import trial_solver
from frimgpu.reading.slopes.frames import Frames, Sample
from frimgpu.reconstructor import Reconstructor
from frimgpu.runs.instruments import TRIAL_FRAMES, Instrument
from frimgpu.runs.options import RunOptions
from frimgpu.simulation import simulate
from frimgpu.tomography.system import recorded_system

_GRAIN = 1e-6
_LONG_ENOUGH = 16  # frames; a shorter file joins the one before, unless it is plainly unlike it
_UNLIKE = 1.5  # a ratio of variances
_CHECKED_POINTS = 1 << 16  # in a sample that is only checked, because nothing is estimated
_FEWEST_CHECKED = 16  # frames in such a sample
_FRAMES_OF_A_STAR = 32
_ENOUGH_DATA = 1 << 15  # measurements, for estimates that solve their sample many times
_FEWEST_AVERAGED = 4  # frames
_SHOWN = 1.3  # times a given noise, that the likeliest one must be for aliasing to be added
_BURSTS = 8
_BURST = 16  # consecutive frames


class Model(NamedTuple):
    """One sensor's noise in its own unit, and r0 in the unit of the pitch."""

    noise: float
    r0: float
    low_orders: int = 0  # the degree up to which polynomials are fitted apart from the prior
    aliasing: float = 0.0  # the deviation that the slopes show beyond a given noise
    is_turbulence: bool = True  # or else an estimated r0 describes only the prior

    @property
    def total_noise(self) -> float:
        return math.hypot(self.noise, self.aliasing)


class Segment(NamedTuple):
    """Consecutive frames of a run that share one model.

    Attributes
    ----------
    place
        Where they lie among the run's frames.
    frames
        Those of the first sensor.
    source
        The name of their file, if the run has several segments.
    model
        It is None in tomography, where the system gives the model.
    static
        The phase of a static shape that is taken out before the prior could shrink it, if any.
    """

    place: slice
    frames: Frames
    source: str
    model: Model | None
    static: NDArray | None = None


def segment_places(instrument: Instrument) -> list[slice]:
    """Split a run at each new file, except where a short file is like the one before."""
    frames = instrument.frames[0]
    places = frames.places()
    if len(places) == 1 or instrument.system or not instrument.has_square_lenslets:
        return [slice(0, len(frames))]
    starts = [0]
    leader = None
    for place in places:
        is_short = place.stop - place.start < _LONG_ENOUGH
        own = _FileVariances.of(Sample(frames.part(place))) if is_short else None
        if place.start and not (own and leader and own.are_like(leader)):
            starts.append(place.start)
            leader = None
        leader = leader or own
    return list(map(slice, starts, [*starts[1:], len(frames)]))


class _FileVariances(NamedTuple):
    """The statistics by which short files are compared."""

    variances: NDArray  # of the noise, and of the slopes' differences
    slopes: int
    is_residual: bool

    @classmethod
    def of(cls, sample: Sample) -> "_FileVariances":
        maps = sample.screened.maps
        variances = np.array([estimation.noise_variance(maps), estimation.roughness(maps)])
        return cls(variances, int(np.sum(~np.isnan(maps))), sample.file.is_residual)

    def are_like(self, other: "_FileVariances") -> bool:
        """Tell whether two files could have one model. A blank file is like any other."""
        by_chance = math.exp(SIGMAS * math.sqrt(8 / max(1, min(self.slopes, other.slopes))))
        low, high = np.sort([self.variances, other.variances], axis=0)
        is_apart = (low > 0) & (high > max(_UNLIKE, by_chance) * low)
        return self.is_residual == other.is_residual and not is_apart.any()


def samples_of(instrument: Instrument, place: slice, options: RunOptions) -> dict[int, Sample]:
    """Sample a segment of each sensor, by the sensor's number. Tilt stars are left out."""
    frames = [each.part(place) for each in instrument.frames]
    if instrument.system:
        numbers = [n for n, s in enumerate(instrument.system.stars) if not isinstance(s, TiltStar)]
        return {n: Sample(frames[n], _FRAMES_OF_A_STAR) for n in numbers}
    if not instrument.has_square_lenslets:
        return {0: Sample(frames[0], TRIAL_FRAMES, instrument.sensor)}
    most = MOST_SAMPLED
    if options.noise is not None and options.r0 is not None:
        most = max(_FEWEST_CHECKED, _CHECKED_POINTS // instrument.files[0].points)
    sample = Sample(frames[0], most, instrument.sensor)
    if options.reject is None:
        for number, frame in zip(frames[0].chosen[:: sample.step], sample.packed, strict=True):
            refuse_infinite(sample.sensor, frame, number)
    return {0: sample}


def estimate_model(sample: Sample, options: RunOptions, pitch: float, source: str) -> Model:
    """Estimate what the options leave out of one sensor's model, and tell the user."""
    tell = partial(report, source=source)
    if not isinstance(sample.sensor, ShackHartmann):
        model = _model_of_any_sensor(sample, options, pitch)
        unit = ""
    else:
        try:
            model = _model_of_lenslets(sample, options, pitch, tell)
        except _NoEstimate as error:
            about = f"{encodable(source)}: " if source else ""
            raise InputError(f"{about}{error} (--noise, --r0)") from None
        unit = " rad"
    recording = sample.file.recording
    is_laser = recording.laser_height not in (None, math.inf)  # its cone weakens the turbulence
    if sample.file.is_residual or (is_laser and options.r0 is None):
        model = model._replace(is_turbulence=False)
    estimated = [f"noise {model.noise:g}{unit}"] if options.noise is None else []
    if options.r0 is None:
        of_prior = "the strength of the prior, since the slopes do not show the atmosphere's r0"
        estimated += [f"r0 {model.r0:g} (pitch {pitch:g})" if model.is_turbulence else of_prior]
    if estimated:
        tell([note(f"estimated {' and '.join(estimated)}")])
    if model.aliasing:
        shown = f"{model.aliasing:g}{unit}"
        tell([note(f"the slopes show {shown} of aliasing, which is added to the noise")])
    return model


class _NoEstimate(Exception):
    """The sample cannot give the noise or r0."""


def _model_of_lenslets(
    sample: Sample, options: RunOptions, pitch: float, tell: Callable[[list[Finding]], None]
) -> Model:
    """Estimate the noise from the slopes' curl, and r0 from their differences."""
    noise, r0, maps = options.noise, options.r0, sample.screened.maps
    if options.low_orders is not None:
        degree = whole_number("low_orders", options.low_orders, 0, HIGHEST_DEGREE)
    else:
        prior = None if r0 is None else turbulence(r0, options.outer_scale)
        if degree := estimation.degree_to_fit_apart(maps, prior, pitch):
            cause = f"low orders stand out, and are fitted apart (--low-orders {degree})"
            tell([note(cause, "r0 is the rest's")])
    if noise is not None and r0 is not None:
        return _with_aliasing(Model(float(noise), float(r0), degree), maps, options, pitch)
    maps = _without_low_orders(sample, degree)
    white = _white_variance(sample.frames) if sample.file.is_residual else math.inf
    try:
        found = estimation.estimate_from(maps, pitch, options.outer_scale, noise, white)
    except InputError as error:
        raise _NoEstimate(error) from None
    model = Model(float(found.noise), float(r0 or found.r0), degree)
    if r0 is None and not degree:
        is_residual = estimation.lacks_large_scales(maps, pitch, options.outer_scale, model.r0)
        model = model._replace(is_turbulence=not is_residual)
    return model if noise is None else _with_aliasing(model, maps, options, pitch)


def _without_low_orders(sample: Sample, degree: int) -> NDArray:
    maps = sample.screened.maps
    if not degree:
        return maps
    modes = LowOrders(sample.sensor.mask, degree)
    rest = maps - fried(modes.phase(modes.fit(maps)))
    # Rounding is no signal, but a perfect polynomial leaves nothing else.
    grain = _GRAIN * np.sqrt(np.nanmean(maps**2))
    return rest + grain * np.random.default_rng(0).normal(size=rest.shape)


def _with_aliasing(model: Model, maps: NDArray, options: RunOptions, pitch: float) -> Model:
    """Add to a given noise as much of the prior's aliasing as the circulation shows."""
    shown = estimation.noise_variance(maps)
    loops = np.count_nonzero(~np.isnan(circulation(maps)))
    if options.aliasing is False or not shown > variance_limit(loops / 2) * model.noise**2:
        return model
    implied = aliasing_of(turbulence(model.r0, options.outer_scale), pitch)
    return model._replace(aliasing=float(f"{min(implied, (shown - model.noise**2) ** 0.5):.3g}"))


def static_shape(sample: Sample, model: Model, options: RunOptions, pitch: float) -> NDArray | None:
    """Reconstruct the sample's mean frame, if that holds most of a signal that the prior shrinks.

    A single frame shows such a shape poorly. Their mean has far less noise, and keeps its size.
    """
    if options.r0 or not estimation.is_noisy((pitch / model.r0) ** (5 / 3), model.total_noise):
        return None
    maps = _without_low_orders(sample, model.low_orders)
    counts = np.count_nonzero(~np.isnan(maps), axis=0)
    frames = int(counts.max())
    if frames < _FEWEST_AVERAGED:
        return None
    mean = np.nansum(maps, axis=0) / np.where(2 * counts > frames, counts, np.nan)
    moving = np.nanmean((maps - mean) ** 2) * frames / (frames - 1)
    static, slopes = np.nanmean(mean**2), np.isfinite(mean).sum()
    is_significant = static > 2 * variance_limit(slopes) * moving / frames
    if not (is_significant and static > moving - model.total_noise**2):
        return None
    found = estimation.estimate_from(
        mean[None], pitch, options.outer_scale, (moving / frames) ** 0.5
    )
    prior = turbulence(found.r0, options.outer_scale)
    return trial_solver(sample.sensor, prior, found.noise, pitch, 1.0)(mean[None])[0][0]


def _white_variance(frames: Frames) -> float:
    """Estimate the noise variance from bursts of consecutive frames; infinite if too few."""
    firsts = range(0, len(frames), max(_BURST, len(frames) // _BURSTS))
    bursts = (screened(maps_of(frames, slice(n, n + _BURST))).maps for n in firsts)
    found = [each for each in map(estimation.white_variance, bursts) if each > 0]
    return float(np.median(found)) if found else math.inf


def maps_of(frames: Frames, part: slice) -> NDArray:
    """Read square lenslets' frames as (frames, 2, ny, nx), with NaN for all that is not finite."""
    packed = frames.read(part, float)
    sensor = ShackHartmann.from_mask(frames.files[0].decoder.mask)
    return sensor.unpack(np.where(np.isinf(packed), np.nan, packed), np.nan)


def _model_of_any_sensor(sample: Sample, options: RunOptions, pitch: float) -> Model:
    """Find the noise and r0 under which the sample is likeliest."""
    noise, r0, sensor = options.noise, options.r0, sample.sensor
    prior = turbulence(pitch, outer_scale_of(options))
    finest = build_fractal(max(sensor.shape), prior, pitch, "auto").finest_deviation
    implied = sensor.aliasing(prior, pitch, finest) if options.aliasing is not False else 0.0
    if noise is not None and r0 is not None and not implied:
        return Model(float(noise), float(r0))
    data = sample.data[:: -(-sample.data.size // _ENOUGH_DATA) or 1]
    count = min(TRIAL_FRAMES, -(-_ENOUGH_DATA // sensor.measured.size))
    screens = simulate(sensor, prior, 0, pitch, frames=count, aliasing=False, dtype=float).phase

    def solver_for(noise: float) -> Callable[[NDArray], NDArray]:
        solve = trial_solver(sensor, prior, noise, pitch)
        return lambda data: solve(data)[0]

    given = r0 and (pitch / r0) ** (5 / 6)
    found, strength = likeliest(
        sensor, data, screens, solver_for, None if implied else noise, given
    )
    r0 = float(r0 or f"{pitch * strength**-1.2:.3g}")
    if noise is None:  # the error of a pyramid's model counts as noise
        least = strength * implied if isinstance(sensor, Pyramid) else 0.0
        return Model(float(f"{max(found, least):.3g}"), r0)
    total = min(found, float(sensor.total_noise(np.array(noise), strength * implied)))
    aliasing = (total**2 - noise**2) ** 0.5 if total > _SHOWN * noise else 0.0
    return Model(float(noise), r0, aliasing=float(f"{aliasing:.3g}"))


def outer_scale_of(options: RunOptions) -> float | None:
    """Return the outer scale, or None for Kolmogorov turbulence."""
    given = options.outer_scale
    return None if given is None or given == math.inf else float(given)


def note_length_unit(instrument: Instrument, options: RunOptions) -> None:
    has_lengths = options.r0 or outer_scale_of(options)
    if has_lengths and instrument.has_square_lenslets and instrument.files[0].pitch is None:
        logger.info("no --pitch given, so r0 and the outer scale are counted in subapertures")


def recorded_model(
    instrument: Instrument, segments: list[Segment], options: RunOptions, pitch: float
) -> dict[str, Any]:
    """Return the model as the output records it: that of most frames, and that of each input."""
    if instrument.system:
        return recorded_system(instrument.system)

    def of(segment: Segment) -> dict[str, Any]:
        assert segment.model
        model = segment.model
        found: dict[str, Any] = {"noise": model.noise, "r0": model.r0}
        if instrument.has_square_lenslets:
            found["low_orders"] = model.low_orders
        if not model.is_turbulence:  # the prior's r0 must not pass for the atmosphere's
            found |= {"r0": None, "prior_r0": model.r0}
        optional = {"aliasing": model.aliasing, "static_shape": segment.static is not None}
        return found | {name: value for name, value in optional.items() if value}

    def by_input() -> Iterator[dict[str, Any]]:
        numbers = {file: n for n, file in enumerate(instrument.files)}
        for segment in segments:
            parts = zip(segment.frames.by_file(), segment.frames.places(), strict=True)
            for (file, _), place in parts:
                first = segment.place.start + place.start
                yield {"input": numbers[file], "first_frame": first} | of(segment)

    recorded = instrument.described | {
        "pitch": pitch,
        "length_unit": "m" if instrument.files[0].pitch else "subaperture",
        **of(max(segments, key=lambda each: len(each.frames))),
        "r0_estimated": options.r0 is None,
        "outer_scale": outer_scale_of(options),
        "noise_estimated": options.noise is None,
        **options.passed_to(Reconstructor, "space", "root", "path"),
    }
    if instrument.has_square_lenslets and len(instrument.files) > 1:
        recorded["by_input"] = list(by_input())
    return recorded
