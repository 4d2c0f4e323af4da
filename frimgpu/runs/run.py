"""From files of slopes to a file of wavefronts. `Run.complete` has the steps in order."""

import functools
import hashlib
import json
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu._pickles import Picklable
from frimgpu._version import __version__
from frimgpu.analysis import plotting
from frimgpu.common.arrays import float_type
from frimgpu.common.checks import whole_number
from frimgpu.common.errors import FrameError, InputError
from frimgpu.common.messages import Doubts, logger, note, report
from frimgpu.common.signatures import defaults_of, with_keywords
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.base import MATRIX
from frimgpu.reading.options import DESCRIBED, SlopeOptions
from frimgpu.reading.slopes.source import Source
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.batch import Request
from frimgpu.reconstructor.planning import Plan
from frimgpu.runs import models, review
from frimgpu.runs.chunks import ChunkSolver, SegmentModel, recorded_plans
from frimgpu.runs.cluster.connecting import cluster_workers
from frimgpu.runs.finished import EXPECTED, NAMING, check_age, finished_run
from frimgpu.runs.instruments import open_instrument
from frimgpu.runs.models import Model, Segment
from frimgpu.runs.options import RUN_OPTION_NAMES, PathLike, RunOptions
from frimgpu.runs.pipeline import LocalWorker
from frimgpu.runs.profile import with_chosen_profile
from frimgpu.solvers.matrix.method import BuiltMatrix
from frimgpu.tomography import Tomograph
from frimgpu.tomography.system import System
from frimgpu.writing.atomic import check_target, replacing
from frimgpu.writing.containers import container_for
from frimgpu.writing.partial import (
    PartialOutput,
    advising_on_room,
    begun_with,
    check_unfinished,
    discard_finished,
)
from frimgpu.writing.pictures import check_can_plot, save_figure
from frimgpu.writing.record import DATED, UNKNOWN_UNIT, Presentation, Record

_MOST_WORKERS = 4096
_WRITE_ANOTHER = "write .fits, .npz, .h5, .zarr or .csv"
_OF_THE_SOLVER = (
    "backend",
    "dtype",
    "space",
    "preconditioner",
    "root",
    "threads",
    "device",
    "path",
)
_OF_EACH_BATCH = ("iterations", "tolerance", "max_iterations", "reject")


@dataclass(frozen=True, eq=False)
class Summary(Picklable):
    """What `reconstruct_file` returns.

    A resumed run that finds a finished .npy has empty arrays, since that format keeps only the
    phase.

    Attributes
    ----------
    iterations, converged, status, chi2, chi2_estimate, rejected
        One value for each frame, as in `Result`.
    parameters
        Every setting of the run, with the estimated noise and r0, as the output records them.
    solved
        How many frames this call solved. A resumed run found the others done.
    seconds
        How long that took, with reading and writing.
    compiling
        How many of those seconds went to compiling kernels, which only a first run needs.
    zernikes
        The Zernike coefficients (frames, modes), as RMS in the output's unit, if they were asked
        for.
    valid
        The number of subapertures that had both slopes, (frames,) or with a system (frames, stars).
    rms
        The RMS of the phase in the output's unit, (frames,) or with a system (frames, directions).
    """

    iterations: NDArray
    converged: NDArray
    chi2: NDArray
    parameters: dict[str, Any]
    solved: int
    seconds: float
    zernikes: NDArray | None = None
    rejected: NDArray | None = None
    compiling: float = 0.0
    valid: NDArray | None = None
    rms: NDArray | None = None
    status: NDArray | None = None
    chi2_estimate: NDArray | None = None


@with_keywords(dict.fromkeys(RUN_OPTION_NAMES) | defaults_of(SlopeOptions), DESCRIBED)
def reconstruct_file(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    system: PathLike | System | None = None,
    overwrite: bool = False,
    resume: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    chunk: int | None = None,
    plot: PathLike | None = None,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> Summary:
    """Turn files of slopes into one file of wavefronts, as `frimgpu reconstruct` does.

    Each flag of that command is a keyword here. Those that are left out, or None, take the same
    defaults.

    Parameters
    ----------
    inputs
        A file, or several to be joined end to end. With `system` they may be one for each star.
    output
        A .fits, .npz, .h5, .npy or .csv file, or a .zarr folder. It appears only when it is whole.
    system
        The system for tomography: a preset's name, a TOML file, or what `load_system` gave.
    overwrite
        Replace an existing output.
    resume
        Continue an interrupted run.
    scheduler, workers
        "local" starts a Dask cluster of that many workers, and an address joins one.
    chunk
        How many frames are read, solved and saved at a time.
    plot
        A .png file for a picture of the first frame.
    progress
        Called with the frames done so far and their total.
    frames
        A slice, counted across all inputs.
    noise
        Standard deviation of a slope, in radians. By default it is estimated.
    r0, outer_scale
        The Fried parameter and the outer scale, in the unit of the pitch. By default r0 is
        estimated, and the turbulence is Kolmogorov.
    low_orders
        Fit polynomials up to this degree, 0 to 8, without the prior. By default the degree is found
        from the data.
    profile
        With a `system`: "learn" learns the Cn² profile from the slopes, and "stated" never does.
        "auto" learns it if the system has none, or is a preset whose own is plainly worse.
    aliasing
        By default, as much aliasing as the slopes show is added to a given noise. False adds none.
    sensor_matrix
        For any linear sensor: a `LinearSensor`, its matrix, or a file of that. `mask` may then map
        the corners.
    lenslets
        For lenslets off a square grid: "hexagonal", "hexagonal-columns", "oblong", "own" for the
        input's x and y, or an array or file of their x and y.
    row_pitch, row_shift
        The distance between such a grid's rows in the unit of the pitch, and the shift of its odd
        rows in pitches.
    modulation, illumination
        A pyramid's modulation and illumination, as `Pyramid` takes them. The illumination may be a
        file.
    output_units
        "rad" (the default), "waves", "nm" or "um".
    no_phase
        Write only each frame's numbers: its RMS, chi2 and any Zernikes.
    samples
        "corners" (the default) or "centres" of the subapertures.
    zernikes
        Also fit this many Zernike modes, from tip on.
    zernike_x, zernike_y, zernike_diameter
        The disc of the Zernike modes, in the unit of the pitch and from the middle of the grid. By
        default it spans the valid subapertures.
    iterations, tolerance, max_iterations, reject
        As for `Reconstructor.reconstruct`.
    backend, dtype, space, preconditioner, root, threads, device, path
        As for `Reconstructor`.
    {options}

    Returns
    -------
    Summary
        The statistics of each frame, and of the run. `read_result` loads the wavefronts.

    Examples
    --------
    >>> import numpy as np
    >>> import frimgpu
    >>> mask, prior = frimgpu.annulus(16), frimgpu.Kolmogorov(r0=1.0)
    >>> data = frimgpu.simulate(mask, prior, noise=0.3, frames=4)
    >>> np.savez("slopes.npz", slopes=data.slopes, mask=mask)
    >>> summary = frimgpu.reconstruct_file("slopes.npz", "phase.fits", zernikes=3)
    >>> summary.zernikes.shape, frimgpu.read_result("phase.fits").phase.shape
    ((4, 3), (4, 17, 17))
    """
    typed = RunOptions.from_keywords(
        system=system,
        overwrite=overwrite,
        resume=resume,
        scheduler=scheduler,
        workers=workers,
        chunk=chunk,
        plot=None if plot is None else Path(plot),
        progress=progress,
        **options,
    )
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    return Run(paths, Path(output), typed).complete()


class Run:
    """One run from files to a file. Making it opens the input, and checks the output's place."""

    def __init__(self, paths: list[Path], output: Path, options: RunOptions) -> None:
        self.output = output
        self.options = options
        self._container = container_for(output)
        if options.plot:
            check_can_plot(options.plot)
        if options.workers is not None and options.scheduler != "local":
            raise InputError("--workers goes with --scheduler local")
        self._solver_type = Reconstructor if options.system is None else Tomograph
        self._solver_options = options.passed_to(self._solver_type, *_OF_THE_SOLVER)
        self._batch_options = options.passed_to(self._solver_type.reconstruct, *_OF_EACH_BATCH)
        self._dtype = float_type(self._solver_options["dtype"])

        self.doubts = Doubts(options.reading.force)
        self.instrument = open_instrument(paths, options, self.doubts)
        sensor, first = self.instrument.sensor, self.instrument.files[0]
        system = self.instrument.system
        self._chosen = self.instrument.frames[0].chosen
        self._pitch = float(first.pitch or defaults_of(Reconstructor)["pitch"])
        self._shown = Presentation(
            sensor.mask,
            sensor.support,
            first.wavelength,
            self._pitch,
            **options.passed_to(Presentation),
            has_tilt=not system or any("tilt" not in star.ignore for star in system.stars),
        )
        self._may_be_done = options.resume and not options.overwrite and output.exists()
        self._check_targets()

    def complete(self) -> Summary:
        """Sample, check and estimate each segment. Then plan, try out, stream and review."""
        options = self.options
        segments = self.examine()
        task = self.task_for(segments)
        fingerprints = task.fingerprints()
        record = self.record_of(segments, {"input_digest": _input_digest(fingerprints)})
        if self._may_be_done:
            return self._confirm(task, record)

        with self._workers(task) as workers:
            begun = begun_with(self.output) if options.resume else None
            plan, record = self._plan(workers, record, begun)
            typical = workers.try_out(plan)
            for segment, chi2 in zip(segments, typical, strict=False):
                found = review.check_fit(self.instrument, segment, chi2, options)
                self.doubts.heed(found, segment.source)
            if self.doubts.messages:
                record = replace(
                    record, settings=record.settings | {"doubts": self.doubts.messages}
                )
            expected = review.expected_errors(self.instrument, segments, task, options)
            record = replace(record, settings=record.settings | expected)
            summary, statistics = self._stream(workers, task, plan, record, fingerprints, begun)
        report(review.review(self._chosen, statistics["status"]))
        self._draw(task)
        return summary

    def examine(self) -> list[Segment]:
        """Sample each segment once, check the sample, and estimate the model from it."""
        instrument, options = self.instrument, self.options
        models.note_length_unit(instrument, options)
        places = models.segment_places(instrument)
        segments = []
        for place in places:
            samples = models.samples_of(instrument, place, options)
            first = samples[0]
            source = first.file.path.name if len(places) > 1 else ""
            heed = functools.partial(self.doubts.heed, source=source)
            heed(review.check_input(instrument, samples))
            if instrument.has_square_lenslets and options.zernikes:
                heed(review.check_zernike_disc(first, self._shown))
            model = static = None
            if not instrument.system:
                model = models.estimate_model(first, options, self._pitch, source)
                if instrument.has_square_lenslets:
                    static = models.static_shape(first, model, options, self._pitch)
            if static is not None:
                heed([note("a static shape is taken from the mean of the frames sampled")])
            heed(review.check_strength(instrument, first, model, options, self._pitch))
            segments.append(Segment(place, first.frames, source, model, static))
        if instrument.system:  # once the slopes are known to be read rightly
            self.instrument = with_chosen_profile(instrument, options, samples)
        return segments

    def task_for(self, segments: list[Segment]) -> ChunkSolver:
        """Describe the work in the form that goes to each worker."""
        by_segment = [SegmentModel(0, {})]
        if system := self.instrument.system:
            model = {n: getattr(system, n) for n in ("atmosphere", "stars", "targets", "sampling")}
            model["aliasing"] = self.options.aliasing is not False
        else:
            found = [(each, each.model) for each in segments if each.model]
            distinct = {own for _, own in found}
            is_one = len(distinct) == 1 and all(each.static is None for each in segments)
            is_estimated = self.options.r0 is None
            by_segment = [
                SegmentModel(
                    each.place.start,
                    self._arguments_for(own),
                    own.low_orders,
                    each.static,
                    is_estimated,
                )
                for each, own in (found[:1] if is_one else found)
            ]
            # A method that suits the brightest segment will do for the others.
            brightest = min(
                sorted(distinct), key=lambda each: each.total_noise * each.r0 ** (5 / 6)
            )
            sensor = self.instrument.sensor
            mask = sensor.mask if self.instrument.has_square_lenslets else sensor
            model = {
                "mask": mask,
                "pitch": self._pitch,
                "illumination": self.instrument.illumination,
            }
            model |= self._arguments_for(brightest)
        return ChunkSolver(
            self.instrument.frames,
            self._solver_type,
            self._solver_options | model,
            by_segment,
            Request(**self._batch_options, total_frames=len(self._chosen)),
            self._shown,
            statistics=self.record_of(segments, {}).statistics,
            stored=self._dtype.newbyteorder(self._container.byte_order),
        )

    def record_of(self, segments: list[Segment], more: dict[str, Any]) -> Record:
        """Describe the output, with all the run's parameters and those in `more`."""
        instrument, chosen, files = self.instrument, self._chosen, self.instrument.files
        reading = sorted(vars(self.options.reading).items())
        settings = {
            "frimgpu_version": __version__,
            "wavelength": files[0].wavelength and float(files[0].wavelength),
            **models.recorded_model(instrument, segments, self.options, self._pitch),
            **_stated_by(files),
            "scale": float(files[0].scale),
            "dtype": self._dtype.name,
            "fixed_iterations": _for_json(self._batch_options["iterations"]),
            **{name: _for_json(self._batch_options[name]) for name in _OF_EACH_BATCH[1:]},
            "inputs": [str(file.path) for file in files],
            "frames": [chosen.start, chosen.stop, chosen.step],
            "input_options": {k: _for_json(v) for k, v in reading if self.options.is_given(k)},
        }
        masks = self._shown.mask, *(each.files[0].decoder.mask for each in instrument.frames[1:])
        directions = instrument.system.targets if instrument.system else None
        return Record(len(chosen), self._dtype, masks, self._shown, settings | more, directions)

    def _arguments_for(self, model: Model) -> dict[str, Any]:
        prior = turbulence(model.r0, models.outer_scale_of(self.options))
        return {"prior": prior, "noise": model.total_noise, "aliasing": False}

    def _check_targets(self) -> None:
        options, instrument = self.options, self.instrument
        sources = [
            *instrument.other_inputs,
            *(p for file in instrument.files for p in file.paths()),
        ]
        for target in filter(None, (self.output, options.plot)):
            check_target(target, options.overwrite or self._may_be_done, sources)
        check_unfinished(self.output, may_go_on=options.resume or options.overwrite)
        if not self._container.holds_numbers and self._shown.no_phase:
            raise InputError(f"a .npy holds only the phase; with --no-phase {_WRITE_ANOTHER}")
        if not self._container.holds_numbers and self._shown.zernikes and len(self._chosen) > 1:
            raise InputError(f"a .npy has no room for --zernikes; {_WRITE_ANOTHER}")

    def _workers(self, task: ChunkSolver) -> AbstractContextManager[Any]:
        scheduler, count = self.options.scheduler, self.options.workers
        if scheduler is None:
            return nullcontext(LocalWorker(task))
        count = count if count is None else whole_number("workers", count, 1, _MOST_WORKERS)
        return cluster_workers(task, scheduler, count)

    def _plan(self, workers: Any, record: Record, begun: dict | None) -> tuple[Plan, Record]:
        """Plan the run, and add the plan to its record. A resumed run keeps its earlier plan."""
        earlier = Plan(begun["preconditioner"], begun["backend"]) if begun else None
        plans = workers.plans(earlier)
        names = recorded_plans(plans, self._dtype)
        if begun and names["backend"] != begun["backend"]:
            logger.info(
                "the run began on %s, and continues on %s", begun["backend"], names["backend"]
            )
            both = {*begun["backend"].split("+"), *names["backend"].split("+")}
            names["backend"] = "+".join(sorted(both))
        if begun and "precision" in begun:  # the lowest that any of its chunks has had
            names["precision"] = begun["precision"]
        return earlier or plans[0], replace(record, settings=record.settings | names)

    def _stream(
        self,
        workers: Any,
        task: ChunkSolver,
        plan: Plan,
        record: Record,
        fingerprints: list[dict[str, Any]],
        begun: dict | None,
    ) -> tuple[Summary, NDArray]:
        """Solve and write the chunks that are not done yet, and return all frames' statistics."""
        options = self.options
        if options.chunk is not None:
            size = whole_number("chunk", options.chunk)
        else:
            size = begun["chunk"] if begun else task.chunk_size(record, workers.threads)
        record = replace(record, chunk=min(size, record.frames))
        # All that decides the result. The fingerprints say more than the input's digest and names.
        decisive = {
            k: v
            for k, v in record.parameters.items()
            if k not in ("input_digest", "doubts", *NAMING, *EXPECTED)
        }
        identity = {"the input": fingerprints} | decisive | {"chunk": size}
        tell = options.progress or (lambda done, total: None)
        with (
            advising_on_room(self.output),
            closing(PartialOutput(self.output, record, identity, options.resume)) as partial,
        ):
            start = time.perf_counter()
            if plan.method == MATRIX and len(task.models) == 1:
                plan = plan._replace(dead=_share_matrix(workers, plan, partial).dead)
            is_done = partial.finished_frames()
            every = (slice(first, first + size) for first in range(0, record.frames, size))
            chunks = [part for part in every if not is_done[part].all()]
            solved = sum(len(is_done[part]) for part in chunks)
            tell(count := record.frames - solved, record.frames)
            compiling = 0.0  # the longest that any worker spent on it
            try:
                with closing(workers.fill(partial, chunks, plan)) as stored:
                    for each in stored:
                        compiling = max(compiling, each.compiling)
                        tell(count := count + len(each.statistics), record.frames)
            except FrameError:
                partial.discard()  # the input has to change, so there is nothing to resume
                raise
            if task.fingerprints() != fingerprints:  # the reads do not watch a whole folder
                raise InputError("the input has changed during the run; start again")
            statistics = partial.finish(options.overwrite)
            seconds = time.perf_counter() - start
        return _summary(statistics, record.parameters, solved, seconds, compiling), statistics

    def _confirm(self, task: ChunkSolver, record: Record) -> Summary:
        """Accept the finished output that a requeued job finds. Only a picture can be missing."""
        start = time.perf_counter()
        statistics, parameters = finished_run(self.output, record, task)
        self.doubts.heed(check_age(self.output, task))
        discard_finished(self.output)
        if self.options.plot and not self.options.plot.exists():
            self._draw(task)
        return _summary(statistics, parameters, 0, time.perf_counter() - start)

    def _draw(self, task: ChunkSolver) -> None:
        """Draw the first frame that has a wavefront, if a picture was asked for."""
        if self.options.plot is None:
            return
        instrument, sensor = self.instrument, self.instrument.sensor
        frame = max(each.first_known() for each in instrument.frames)
        phase = task.phase_of(frame)
        slopes = [each.read(slice(frame, frame + 1), float)[0] for each in instrument.frames]
        name = instrument.system.name if instrument.system else instrument.files[0].path.name
        title = f"{name}, frame {self._chosen[frame]}"
        if instrument.system:
            result = task.reconstructor.reconstruct(slopes, self.options.iterations, layers=True)
            figure = plotting.system_figure(task.reconstructor, result.layers, phase, title)
        elif instrument.has_square_lenslets:
            (maps,) = models.maps_of(instrument.frames[0], slice(frame, frame + 1))
            figure = plotting.frame_figure(maps, phase, sensor.mask, title)
        else:
            (fitted,) = sensor.pack(sensor.forward(phase[None]))
            shown = np.where(sensor.support, phase, np.nan)
            figure = plotting.fit_figure(slopes[0], fitted, shown, title)
        save_figure(self.options.plot, figure, self.options.overwrite)


def _share_matrix(workers: Any, plan: Plan, partial: PartialOutput) -> BuiltMatrix:
    """Build the matrix once for all workers, and keep it on disk for a run that resumes."""
    if partial.matrix.exists():
        with np.load(partial.matrix) as kept:
            workers.adopt(built := BuiltMatrix(tuple(kept["dead"].tolist()), kept["rows"]))
        return built
    logger.info("building the reconstructor's matrix, which is quicker for this many frames")
    built = workers.build_matrix(plan)
    with replacing(partial.matrix, overwrite=True) as temporary, temporary.open("wb") as file:
        np.savez(file, dead=np.array(built.dead, int), rows=built.rows)
    return built


def _input_digest(fingerprints: list[dict[str, Any]]) -> str:
    """Hash the fingerprints without their time stamps, so that equal inputs give equal outputs."""
    lasting = [(each["digest"], [size for size, _ in each["stamps"]]) for each in fingerprints]
    return hashlib.sha256(json.dumps(lasting).encode()).hexdigest()[:32]


def _stated_by(files: list[Source]) -> dict[str, Any]:
    """Return the parameters that come from the files' loops and clocks."""
    stated: dict[str, Any] = {}
    if mirrors := [file.mirrors for file in files if file.mirrors]:
        delays = sorted({each.delay for own in mirrors for each in own.commands})
        stated = {"wavefront": "turbulence", "delay": delays if len(delays) > 1 else delays[0]}
        stated["delay_assumed"] = False  # earlier releases could assume one
    elif any(file.is_residual for file in files):
        stated = {"wavefront": "residual"}
    if timed := [file.recording for file in files if file.recording.times is not None]:
        unit = "s" if all(each.has_time_unit for each in timed) else UNKNOWN_UNIT
        stated["time_unit"] = DATED if all(each.is_dated for each in timed) else unit
    return stated


def _for_json(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list) and (
        isinstance(value, tuple) or all(isinstance(each, str) for each in value)
    ):
        return ",".join(str(_for_json(each)) for each in value)
    return str(value) if isinstance(value, Path) else f"array of shape {np.shape(value)}"


def _summary(
    statistics: NDArray,
    parameters: dict[str, Any],
    solved: int,
    seconds: float,
    compiling: float = 0.0,
) -> Summary:
    per_frame = statistics["iterations"], statistics["converged"], statistics["chi2"]
    asked = {
        n: statistics[n]
        for n in ("zernikes", "rejected", "valid", "rms", "status", "chi2_estimate")
        if n in (statistics.dtype.names or ())
    }
    return Summary(*per_frame, parameters, solved, seconds, **asked, compiling=compiling)
