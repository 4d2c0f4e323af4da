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
from frimgpu.model.frames import are_single_frames, refuse_infinite
from frimgpu.reconstructor.planning import JobOutline, Plan, plan_to_run, prepared_for
from frimgpu.reconstructor.rejection import without_outliers
from frimgpu.reconstructor.result import History, Result
from frimgpu.reconstructor.setup import Prepared, Setup
from frimgpu.solvers.matrix.method import Matrix
from frimgpu.solvers.methods import Method
from frimgpu.solvers.protocol import Job, Measurements, Solution, ignore_progress, precision_of

_LEAST_REJECT = 2  # less would throw good slopes away in every round


@dataclass(slots=True, kw_only=True)
class Request:
    """The options of `Reconstructor.reconstruct`.

    If the batch is one chunk of a longer job, it may also have that job's `plan`, and a limit on
    its `threads`.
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

    def __post_init__(self) -> None:
        magnitude("tolerance", self.tolerance)
        if self.reject is not None and not magnitude("reject", self.reject) >= _LEAST_REJECT:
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

    def outline(self, frames: int, on_device: bool) -> JobOutline:
        """Outline the job for a call with that many frames."""
        return JobOutline(
            self.total_frames or frames,
            self.iterations,
            self.wants_iterates,
            on_device,
            phase_only=self.reject is None and not self.layers,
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
    if request.reject is not None:
        job, rejected = without_outliers(prepared, job, float(request.reject))
    counts = _history_counts(prepared, request.history, job)
    if not on_device(first):
        _require_results_fit(prepared, request, job.frames, len(counts))
    job.checkpoints = (*counts, *job.checkpoints)
    if request.layers:
        job.layers = setup.layer_buffer(job.measurements[0].slopes)
    if not counts and solver_can_fill(out, job.measurements[0].slopes):
        job.out = out[None] if is_single else out
    solution = _solve(setup, prepared, job, request)
    precision = precision_of(solution)
    problem.sensors[0].check_range(first)
    if on_device(first) or on_device(solution.phase):
        solution = Solution(*(placed_like(first, part) for part in solution))

    frames = 0 if is_single else slice(None)
    history = None
    if request.history is not False:
        history = History(np.array(counts), solution.phase[:-1, frames], solution.chi2[:-1, frames])
    layers = None
    if job.layers is not None:
        layers = setup.layers_in(placed_like(first, job.layers)[frames])
    return Result(
        phase=delivered(solution.phase[-1, frames], out),
        iterations=solution.iterations[-1, frames],
        converged=solution.converged[-1, frames],
        chi2=solution.chi2[-1, frames],
        preconditioner=prepared.method.name,
        history=history,
        rejected=None if rejected is None else placed_like(first, rejected)[frames],
        layers=layers,
        backend=prepared.backend.name,
        precision=precision,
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


def _solve(setup: Setup, prepared: Prepared, job: Job, request: Request) -> Solution:
    """Run the job, and raise for the first frame that has an infinite slope or overflows."""
    problem = prepared.method.problem
    if job.frames == 0:
        xp = namespace(job.measurements[0].slopes)
        return Solution.empty(job, problem.phase_shape, prepared.dtype, xp)
    solution = prepared.solve(job)
    # Infinities spread to chi2, so looking there spares a pass over the slopes.
    chi2 = to_host(solution.chi2[-1])
    if isinstance(prepared.method, Matrix) and not np.isfinite(chi2).all():
        setup.last_plan = None  # so that the next job is searched for dead slopes
        fallback = setup.solvers_on(prepared.backend)[-1]
        _solve_the_others(fallback, job, request, np.flatnonzero(~np.isfinite(chi2)), solution)
        chi2 = to_host(solution.chi2[-1])
    if math.isfinite(chi2[0]) if len(chi2) == 1 else np.isfinite(chi2).all():
        return solution
    frame = int(np.isfinite(chi2).argmin())
    for sensor, measurements in zip(problem.sensors, job.measurements, strict=True):
        refuse_infinite(sensor, to_host(measurements.slopes[frame]), frame)
    raise FrameError(
        frame,
        f"overflows {prepared.dtype}; check that the slopes and the noise are in radians, and that "
        "r0 and the pitch share a unit",
    )


def _solve_the_others(
    prepared: Prepared, job: Job, request: Request, frames: NDArray, solution: Solution
) -> None:
    """Solve the `frames` that a matrix could not, and put them into its `solution`."""
    rule = prepared.stop(float(request.tolerance))
    own = replace(job, checkpoints=(request.limit(prepared.method),), stop=rule)
    prepared.solver.solve_again(own, frames, solution)
