"""Reconstructs a batch of frames in memory: checks them, plans the job, and runs the solver."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import (
    Array,
    check_out,
    delivered,
    device_of,
    host_array,
    namespace,
    on_device,
    placed_like,
    real_array,
    solver_can_fill,
    to_host,
)
from frimgpu.common.checks import LARGEST_COUNT, magnitude, whole_number
from frimgpu.common.errors import FrameError, InputError
from frimgpu.common.memory import require_room
from frimgpu.model.problem import Problem, is_fried
from frimgpu.model.sensors.base import are_single_frames, refuse_infinite
from frimgpu.model.status import LOST, Status
from frimgpu.reconstructor.planning import JobOutline, Plan, plan_to_run, prepared_for
from frimgpu.reconstructor.rejection import without_outliers
from frimgpu.reconstructor.result import History, Result
from frimgpu.reconstructor.review import (
    Faults,
    Screening,
    blank,
    chi2_limit,
    faults_in,
    may_have_faults,
    warn_of_saturation,
)
from frimgpu.reconstructor.setup import Prepared, Setup
from frimgpu.solvers.costs import probes_for
from frimgpu.solvers.exact.dispatch import LEAST_FRAMES
from frimgpu.solvers.matrix.method import Matrix
from frimgpu.solvers.methods import Cholesky, Method
from frimgpu.solvers.protocol import Job, Measurements, Solution, ignore_progress, precision_of

_NO_FRAMES = np.zeros(0, int)
_LEAST_REJECT = 2  # less would throw good slopes away in every round


@dataclass(slots=True, kw_only=True)
class Request:
    """The options of `Reconstructor.reconstruct`.

    If the batch is one chunk of a longer job, it may also have that job's `plan`, a limit on
    its `threads`, and the `typical_chi2` of its sound frames.
    """

    iterations: int | None
    initial: Any = None
    history: bool | Iterable[int] = False
    tolerance: float
    max_iterations: int | None
    progress: Callable[[int], object] | None = None
    total_frames: int | None = None
    reject: float | None = None
    layers: bool = False
    out: Any = None
    plan: Plan | None = None
    threads: int | None = None
    typical_chi2: float | None = None
    is_quiet: bool = False  # the job names all spoilt frames at its end

    def __post_init__(self) -> None:
        magnitude("tolerance", self.tolerance)
        if (
            self.reject is not None
            and magnitude("reject", self.reject, allow_infinite=True) < _LEAST_REJECT
        ):
            raise InputError(
                f"reject must be at least {_LEAST_REJECT} deviations, not {self.reject}"
            )
        if self.iterations is not None:
            whole_number("iterations", self.iterations, 0, LARGEST_COUNT)
        for name in ("max_iterations", "total_frames"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))

    @property
    def wants_iterates(self) -> bool:
        return self.initial is not None or self.history is not False

    @property
    def searches_every_frame(self) -> bool:
        return self.reject is not None and self.reject < math.inf

    def outline(self, frames: int, on_device: bool) -> JobOutline:
        """Outline the job for a call with that many frames."""
        return JobOutline(
            self.total_frames or frames,
            self.iterations,
            self.wants_iterates,
            on_device,
            phase_only=not (self.searches_every_frame or self.layers),
            tolerance=float(self.tolerance),
        )

    def limit(self, method: Method) -> int:
        if self.iterations is not None:
            return int(self.iterations)
        return int(min(self.max_iterations or method.max_iterations, LARGEST_COUNT))


def reconstruct_batch(setup: Setup, slopes: dict[str, Any], request: Request) -> Result:
    """Reconstruct the `slopes` of each sensor, named as `Problem.by_sensor` returns them."""
    problem = setup.problem
    given = {name: real_array(name, each) for name, each in slopes.items()}
    is_single = are_single_frames(problem.sensors, given)
    batches = [each[None] if is_single else each for each in given.values()]
    first = batches[0]
    out = request.out
    if out is not None:
        shape = problem.phase_shape if is_single else (len(first), *problem.phase_shape)
        check_out(out, shape, setup.options.dtype, batches)

    outline = request.outline(len(first), on_device(first))
    plan = request.plan or plan_to_run(setup, outline, lambda: batches)
    prepared = prepared_for(setup, plan, outline.tolerance)
    job = _job(prepared, batches, request)
    job.form = plan.form
    rejected = None
    if request.reject is not None and request.searches_every_frame:
        job, rejected = without_outliers(prepared, job, float(request.reject))
    counts = _history_counts(prepared, request.history, job)
    if not on_device(first):
        _require_results_fit(prepared, request, job.frames, len(counts))
    job.checkpoints = (*counts, *job.checkpoints)
    if request.layers:
        job.layers = setup.layer_buffer(job.measurements[0].slopes)
    if not counts and solver_can_fill(out, job.measurements[0].slopes):
        job.out = out[None] if is_single else out
    solution, chi2, redone = _solve(setup, prepared, job, request)
    precision = precision_of(solution)
    faults = _review(setup, prepared, job, request, solution, chi2, redone)
    if rejected is not None:
        faults.status[rejected > 0] |= Status.OUTLIERS_LEFT_OUT
    if has_faults := bool(faults.status.any()):
        _blank(problem, job, request, solution, faults)
    if on_device(first) or on_device(solution.phase):
        solution = Solution(*(placed_like(first, part) for part in solution))

    frames = 0 if is_single else slice(None)
    history = None
    if request.history is not False:
        history = History(np.array(counts), solution.phase[:-1, frames], solution.chi2[:-1, frames])
    layers = None
    if job.layers is not None:
        layers = setup.layers_in(placed_like(first, job.layers)[frames])
    exact_chi2 = solution.chi2[-1]
    if problem.takes_lists and isinstance(prepared.method, Matrix):
        chi2 = np.full_like(chi2, np.nan)
        chi2[redone] = to_host(exact_chi2)[redone] if len(redone) else 0
        exact_chi2 = placed_like(first, chi2)
    return Result(
        phase=delivered(solution.phase[-1, frames], out),
        iterations=solution.iterations[-1, frames],
        converged=solution.converged[-1, frames],
        chi2=exact_chi2[frames],
        preconditioner=prepared.method.name,
        history=history,
        rejected=None if rejected is None else placed_like(first, rejected)[frames],
        layers=layers,
        backend=prepared.backend.name,
        precision=precision,
        chi2_estimate=solution.chi2[-1, frames] if problem.takes_lists else None,
        _status=placed_like(first, faults.status)[frames] if has_faults else None,
    )


def _job(prepared: Prepared, batches: list[Array], request: Request) -> Job:
    first = batches[0]
    initial = request.initial
    return Job(
        measurements=tuple(Measurements(prepared.backend.placed(b, first)) for b in batches),
        checkpoints=(request.limit(prepared.method),),
        stop=prepared.stop(float(request.tolerance)),
        until_converged=request.iterations is None,
        initial=None if initial is None else _unknowns(prepared.method, initial, len(first)),
        threads=request.threads,
        progress=request.progress or ignore_progress,
    )


def _unknowns(method: Method, initial: Any, frames: int) -> NDArray:
    phase = host_array("initial", initial)
    shape = method.problem.phase_shape
    if phase.shape not in (shape, (frames, *shape)):
        raise InputError(
            f"initial must have shape {shape} or {(frames, *shape)}, not {phase.shape}"
        )
    if not np.isfinite(phase[..., method.problem.sensors[0].support]).all():
        raise InputError("initial must be finite on the support")
    unknowns = method.unknowns(phase.reshape(-1, *shape))
    return np.broadcast_to(unknowns, (frames, *unknowns.shape[1:]))


def _history_counts(prepared: Prepared, history: bool | Iterable[int], job: Job) -> Sequence[int]:
    last = job.checkpoints[-1]
    if history is False:
        return []
    if history is True:
        if job.until_converged and job.frames:
            last = int(to_host(prepared.solve(job.as_trial()).iterations).max())
        return range(last + 1)
    if not isinstance(history, Iterable):
        raise InputError(f"history must be True, False or a list of counts, not {history!r}")
    counts = sorted({whole_number("each count in history", count, 0) for count in history})
    if counts and counts[-1] > last:
        raise InputError(f"history asks for iteration {counts[-1]}, but the last is {last}")
    return counts


def _require_results_fit(prepared: Prepared, request: Request, frames: int, iterates: int) -> None:
    """Refuse a job whose results, with that many `iterates` of history, exceed the memory."""
    problem = prepared.method.problem
    phases = iterates + (request.out is None or iterates > 0)
    numbers = phases * math.prod(problem.phase_shape)
    parts = ["phase"] if iterates == 0 else ["phase", "history"]
    if request.layers:
        numbers += math.prod(problem.unknowns_shape)
        parts.append("layers")

    def fix(share: float) -> str:
        advice = f"about {int(share * frames)} frames at a time would fit"
        return f"{advice}, or give history a short list of counts" if iterates else advice

    what = f"the {' and '.join(parts)} of {frames} frames"
    require_room(frames * numbers * prepared.dtype.itemsize, what, fix)


def _solve(
    setup: Setup, prepared: Prepared, job: Job, request: Request
) -> tuple[Solution, NDArray, NDArray]:
    """Run the job, and raise for the first frame that has an infinite slope or overflows.

    Return the solution, its χ² on the host, and the frames that a matrix left to another method.
    """
    problem = prepared.method.problem
    redone = _NO_FRAMES
    if job.frames == 0:
        xp = namespace(job.measurements[0].slopes)
        return Solution.empty(job, problem.phase_shape, prepared.dtype, xp), np.zeros(0), redone
    solution = prepared.solve(job)
    # Infinities spread to chi2, so looking there spares a pass over the slopes.
    chi2 = to_host(solution.chi2[-1])
    if isinstance(prepared.method, Matrix) and not np.isfinite(chi2).all():
        setup.last_plan = None  # so that the next job is searched for dead slopes
        redone = np.flatnonzero(~np.isfinite(chi2))
        fallback, own = _for_any_frame(setup, prepared, job, request)
        fallback.solver.solve_again(own, redone, solution)
        chi2 = to_host(solution.chi2[-1])
    if math.isfinite(chi2[0]) if len(chi2) == 1 else np.isfinite(chi2).all():
        return solution, chi2, redone
    frame = int(np.isfinite(chi2).argmin())
    for sensor, measurements in zip(problem.sensors, job.measurements, strict=True):
        refuse_infinite(sensor, to_host(measurements.slopes[frame]), frame)
    raise FrameError(
        frame,
        f"overflows {prepared.dtype}; check that the slopes and the noise are in radians, and that "
        "r0 and the pitch share a unit",
    )


def _for_any_frame(
    setup: Setup, prepared: Prepared, job: Job, request: Request
) -> tuple[Prepared, Job]:
    """Return a solver that takes frames with any missing slopes, and the job to suit it."""
    if not isinstance(prepared.method, Matrix):
        return prepared, job
    other = setup.solvers_on(prepared.backend)[-1]
    rule = other.stop(float(request.tolerance))
    return other, replace(job, checkpoints=(request.limit(other.method),), stop=rule)


def _review(
    setup: Setup,
    prepared: Prepared,
    job: Job,
    request: Request,
    solution: Solution,
    chi2: NDArray,
    redone: NDArray,
) -> Faults:
    """Find what is wrong with each frame, and mend the `solution` where outliers have spoilt it."""
    faults = Faults.none(job.frames)
    if job.frames == 0:
        return faults
    problem, method = setup.problem, prepared.method
    batches = [each.slopes for each in job.measurements]
    frames = _frames_to_examine(prepared, job, solution, chi2, redone)
    if len(frames):
        faults.take_over(frames, faults_in(problem, batches, frames))

    freedom = problem.matrix_shape[1] / 2
    if problem.takes_lists and isinstance(method, Matrix):
        freedom = min(freedom, probes_for(problem.matrix_shape[0]))
    may_mend = request.reject != math.inf and not (request.wants_iterates or request.layers)
    if may_mend and chi2.max() > chi2_limit(
        request.typical_chi2 or 0, freedom, job.until_converged
    ):
        screening = Screening(*_for_any_frame(setup, prepared, job, request), solution, freedom)
        typical = (
            screening.typical_chi2(chi2) if request.typical_chi2 is None else request.typical_chi2
        )
        screening.mend(screening.suspects(chi2, typical), typical, faults)
    may_give_up = job.until_converged and (len(frames) or not _is_direct(prepared))
    if may_give_up and not (converged := to_host(solution.converged[-1])).all():
        faults.status[~converged] |= Status.NOT_CONVERGED
    if len(frames) and not request.is_quiet:
        warn_of_saturation(faults)
    return faults


def _is_direct(prepared: Prepared) -> bool:
    """Tell whether the method takes a complete frame of lenslets in one step."""
    problem = prepared.method.problem
    has_lenslets = problem.takes_lists or is_fried(problem)
    return has_lenslets and isinstance(prepared.method, Cholesky | Matrix)


def _frames_to_examine(
    prepared: Prepared, job: Job, solution: Solution, chi2: NDArray, redone: NDArray
) -> NDArray:
    """Pick the frames whose slopes must be examined.

    A pass over all of them would slow a direct method. But that iterates on any frame with missing
    slopes, unless it was set up without them, as it is for those that all frames lack.
    """
    every = np.arange(job.frames)
    if not _is_direct(prepared) or (
        job.checkpoints[-1] < 2 and isinstance(prepared.method, Cholesky)
    ):
        batches = [each.slopes for each in job.measurements]
        return every if may_have_faults(prepared.method.problem, batches) else _NO_FRAMES
    is_odd = chi2 == 0
    is_odd[redone] = True
    if isinstance(prepared.method, Matrix):
        has_dead = len(prepared.method.dead) > 0
    else:
        is_odd |= to_host(solution.iterations[-1]) != 1
        has_dead = job.frames >= LEAST_FRAMES
    if has_dead and not is_odd.all():
        batches = [each.slopes for each in job.measurements]
        if faults_in(prepared.method.problem, batches, every[~is_odd][:1]).status.any():
            return every
    return every[is_odd]


def _blank(
    problem: Problem, job: Job, request: Request, solution: Solution, faults: Faults
) -> None:
    """Set what the faults have spoilt to NaN, and mark those frames as not converged."""
    fatal = LOST | Status.NOT_CONVERGED * (request.max_iterations is None)
    blank(solution.phase, faults, problem.sensors[0].support, fatal)
    for array, bits, value in (
        (solution.converged, fatal | Status.PARTLY_DARK, False),
        (solution.chi2, Status.NO_DATA, np.nan),
        (None if job.layers is None else job.layers[None], fatal, np.nan),
    ):
        if array is not None and len(frames := np.flatnonzero(faults.status & bits)):
            with device_of(array):
                array[:, placed_like(array, frames)] = value
