"""From files of slopes to a file of wavefronts."""

import logging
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
from frimgpu.common.checks import whole_number
from frimgpu.common.defaults import defaults_of
from frimgpu.common.errors import FrameError, InputError
from frimgpu.common.keywords import with_keywords
from frimgpu.reading.options import DESCRIBED, SlopeOptions
from frimgpu.runs import plausibility
from frimgpu.runs.chunk_size import chunk_size
from frimgpu.runs.cluster.connecting import cluster_workers
from frimgpu.runs.finished import NAMING, finished_run, input_digest, warn_if_older
from frimgpu.runs.local import LocalWorker
from frimgpu.runs.one_sensor import OneSensorPlan
from frimgpu.runs.plan import RunPlan
from frimgpu.runs.plans import SENSOR_OPTIONS, plan_of
from frimgpu.solvers.matrix.method import BuiltMatrix
from frimgpu.solvers.methods import MATRIX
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
from frimgpu.writing.record import Record

_MOST_WORKERS = 4096
_WRITE_ANOTHER = "write .fits, .npz, .h5, .zarr or .csv"

PathLike = str | os.PathLike
logger = logging.getLogger("frimgpu")


@dataclass(frozen=True, eq=False)
class Summary(Picklable):
    """What `reconstruct_file` returns.

    A resumed run that finds a finished .npy has empty arrays, since that format keeps only the
    phase.

    Attributes
    ----------
    iterations, converged, chi2, rejected
        (frames,), as in `Result`.
    parameters
        Every setting of the run, with the estimated noise and r0, as the output records them.
    solved
        How many frames this call solved. A resumed run found the others done.
    seconds
        How long that took, with reading and writing.
    compiling
        How many of those seconds went to compiling kernels, which only a first run needs.
    zernikes
        (frames, modes), as RMS in the output's unit, if they were asked for.
    valid
        (frames,): how many subapertures had both slopes. With a system, (frames, stars).
    rms
        (frames,): of the phase, in the output's unit. With a system, (frames, directions).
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


# None stands for the default, and is what a run with a system takes for those of one sensor.
@with_keywords(
    dict.fromkeys([*OneSensorPlan.defaults(), *SENSOR_OPTIONS]) | defaults_of(SlopeOptions),
    DESCRIBED,
)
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
        For tomography: a preset's name, a TOML file, or what `load_system` gave.
    overwrite
        Replace an existing output.
    resume
        Go on with an interrupted run.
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
        In the unit of the pitch. By default r0 is estimated, and the turbulence is Kolmogorov's.
    low_orders
        Fit polynomials up to this degree, 0 to 4, apart from the prior. By default the data decide.
    sensor_matrix
        For any linear sensor: a `LinearSensor`, its matrix, or a file of that. `mask` may then map
        the corners.
    lenslets
        For lenslets off a square grid: "hexagonal", "oblong", "own" for the input's x and y, or an
        array or file of their x and y.
    row_pitch, row_shift
        Of such a grid: the rows' distance in the unit of the pitch, and the odd ones' shift in
        pitches.
    modulation, illumination
        For a pyramid, as `Pyramid` takes them. The illumination may be a file.
    output_units
        "rad" (the default), "waves", "nm" or "um".
    no_phase
        Write only each frame's numbers: its RMS, chi2 and any Zernikes.
    samples
        "corners" (the default) or "centres" of the subapertures.
    zernikes
        Also fit this many Zernike modes, from tip on.
    zernike_x, zernike_y, zernike_diameter
        Their disc, in the unit of the pitch, from the middle of the grid. By default it spans the
        valid subapertures.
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
    output = Path(output)
    picture = None if plot is None else Path(plot)
    container_for(output)
    if picture:
        check_can_plot(picture)
    if workers is not None and scheduler != "local":
        raise InputError("--workers goes with --scheduler local")
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    run = FileRun(plan_of(paths, options | {"system": system}), output, picture, overwrite, resume)
    return run.complete(scheduler, workers, chunk, progress)


class FileRun:
    """Carries out a plan: it settles the method, and solves and writes the chunks not yet done."""

    def __init__(
        self, plan: RunPlan, output: Path, picture: Path | None, overwrite: bool, resume: bool
    ) -> None:
        self._plan = plan
        self._output = output
        self._picture = picture
        self._overwrite = overwrite
        self._resume = resume
        self._may_be_done = resume and not overwrite and output.exists()
        self._check_targets()
        container = container_for(output)
        shown = plan.presentation
        if not container.holds_numbers and shown.no_phase:
            raise InputError(f"a .npy holds only the phase; with --no-phase {_WRITE_ANOTHER}")
        if not container.holds_numbers and shown.zernikes and len(plan.chosen) > 1:
            raise InputError(f"a .npy has no room for --zernikes; {_WRITE_ANOTHER}")
        self._task = plan.task()
        self._task.stored = plan.dtype.newbyteorder(container.byte_order)
        self._fingerprints = self._task.fingerprints()

    def complete(
        self,
        scheduler: str | None = None,
        workers: int | None = None,
        chunk: int | None = None,
        progress: Callable[[int, int], object] | None = None,
    ) -> Summary:
        if self._may_be_done:
            return self._confirm()
        pool: AbstractContextManager[Any] = nullcontext(LocalWorker(self._task))
        if scheduler is not None:
            count = (
                workers if workers is None else whole_number("workers", workers, 1, _MOST_WORKERS)
            )
            pool = cluster_workers(self._task, scheduler, count)
        with pool as solver:
            begun = begun_with(self._output) if self._resume else None
            record = self._record(self._settle(solver, begun))
            if chunk is not None:
                size = whole_number("chunk", chunk)
            elif begun:
                size = begun["chunk"]
            else:
                size = chunk_size(record, self._task.stored_together, solver.threads)
            record = replace(record, chunk=min(size, record.frames))
            identity = self._identity(record) | {"chunk": size}
            with (
                advising_on_room(self._output),
                closing(PartialOutput(self._output, record, identity, self._resume)) as partial,
            ):
                start = time.perf_counter()
                if record.parameters["preconditioner"] == MATRIX and not self._task.changes:
                    _share_matrix(solver, partial)
                solved, compiling, statistics = self._fill(partial, solver, size, progress)
                seconds = time.perf_counter() - start
        self._review(statistics)
        self._draw()
        return _summary(statistics, record.parameters, solved, seconds, compiling)

    def _settle(self, solver: Any, begun: dict[str, Any] | None) -> dict[str, str]:
        """The back end and the preconditioner. A resumed run keeps those that it began with."""
        if begun is None:
            return solver.settle(None)
        chosen = solver.settle({name: begun[name] for name in ("backend", "preconditioner")})
        if chosen["backend"] != begun["backend"]:
            logger.info(
                "the run began on %s, and continues on %s", begun["backend"], chosen["backend"]
            )
            both = {*begun["backend"].split("+"), *chosen["backend"].split("+")}
            chosen["backend"] = "+".join(sorted(both))
        if "precision" in begun:  # the lowest that any of its chunks has had
            chosen["precision"] = begun["precision"]
        return chosen

    def _identity(self, record: Record) -> dict[str, Any]:
        """All that decides the result. "the input" says more than its digest and its names."""
        left_out = "input_digest", *NAMING
        decisive = {
            name: value for name, value in record.parameters.items() if name not in left_out
        }
        return {"the input": self._fingerprints} | decisive

    def _fill(
        self, partial: PartialOutput, solver: Any, size: int, progress: Any
    ) -> tuple[int, float, NDArray]:
        """Returns how many frames it solved, the seconds of compiling, and all statistics."""
        done = partial.finished_frames()
        every = (slice(first, first + size) for first in range(0, len(done), size))
        chunks = [part for part in every if not done[part].all()]
        solved = sum(len(done[part]) for part in chunks)
        report = progress or (lambda done, total: None)
        count = len(done) - solved
        report(count, len(done))
        compiling = 0.0  # the longest that a worker did
        try:
            with closing(solver.fill(partial, chunks)) as stored:
                for each in stored:
                    compiling = max(compiling, each.compiling)
                    count += len(each.statistics)
                    report(count, len(done))
            if self._task.fingerprints() != self._fingerprints:  # reads do not watch a whole folder
                raise InputError("the input has changed during the run; start again")
            return solved, compiling, partial.finish(self._overwrite)
        except FrameError:
            partial.discard()  # the input has to change, so there is nothing to resume
            raise

    def _confirm(self) -> Summary:
        """A requeued job may find its own finished output. Only a picture can be left to do."""
        start = time.perf_counter()
        record = self._record({})
        statistics, parameters = finished_run(self._output, record, self._task)
        warn_if_older(self._output, self._task)
        discard_finished(self._output)
        if self._picture and not self._picture.exists():
            self._draw()
        return _summary(statistics, parameters, 0, time.perf_counter() - start)

    def _record(self, method: dict[str, str]) -> Record:
        return self._plan.record(method | {"input_digest": input_digest(self._fingerprints)})

    def _review(self, statistics: NDArray) -> None:
        if "commands_known" in (statistics.dtype.names or ()):
            statistics = self._without_unknown(statistics)
        failed = np.flatnonzero(~statistics["converged"])
        if len(failed) and self._plan.options["iterations"] is None:
            plausibility.warn(
                f"{len(failed)} of {len(statistics)} frames did not converge "
                f"({plausibility.listed(self._plan.chosen, failed)}); "
                "raise --max-iterations, or check --noise"
            )
        self._plan.warn_about(statistics)

    def _without_unknown(self, statistics: NDArray) -> NDArray:
        """Names the frames whose commands are unknown. A typical one stands in for them."""
        is_known = statistics["commands_known"]
        if not is_known.all():
            frames = plausibility.listed(self._plan.chosen, np.flatnonzero(~is_known))
            logger.info(
                "the mirrors' commands are unknown in %s, so the phase there is NaN", frames
            )
        known = np.sort(statistics[is_known], order="chi2") if is_known.any() else statistics
        return np.where(is_known, statistics, known[len(known) // 2])

    def _draw(self) -> None:
        if self._picture:
            frame = max(each.first_known() for each in self._plan.sensors)
            figure = self._plan.figure(self._task.phase_of(frame), frame)
            save_figure(self._picture, figure, self._overwrite)

    def _check_targets(self) -> None:
        files = [file for frames in self._plan.sensors for file in frames.files]
        sources = [*self._plan.other_inputs, *(path for file in files for path in file.paths())]
        for target in filter(None, (self._output, self._picture)):
            check_target(target, self._overwrite or self._may_be_done, sources)
        check_unfinished(self._output, may_go_on=self._resume or self._overwrite)


def _share_matrix(solver: Any, partial: PartialOutput) -> None:
    """It is built once for all workers, and kept for a run that resumes."""
    if partial.matrix.exists():
        with np.load(partial.matrix) as kept:
            solver.adopt(BuiltMatrix(tuple(kept["dead"].tolist()), kept["rows"]))
        return
    logger.info("building the reconstructor's matrix, which this many frames pay for")
    built = solver.build_matrix()
    with replacing(partial.matrix, overwrite=True) as temporary, temporary.open("wb") as file:
        np.savez(file, dead=np.array(built.dead, int), rows=built.rows)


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
        for n in ("zernikes", "rejected", "valid", "rms")
        if n in (statistics.dtype.names or ())
    }
    return Summary(*per_frame, parameters, solved, seconds, **asked, compiling=compiling)
