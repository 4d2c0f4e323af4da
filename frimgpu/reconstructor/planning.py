"""Chooses the method and the back end that finish a job soonest.

`plan` makes the choice from estimated costs, and never from a clock. Its result is a frozen `Plan`,
which runs and Dask's workers carry with them, so that every chunk of a job is solved alike.
"""

import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

from frimgpu.backends import BACKENDS, Backend, backend_type
from frimgpu.common.arrays import Array
from frimgpu.model.problem import is_fried
from frimgpu.model.sensors.base import MATRIX
from frimgpu.reconstructor.setup import Prepared, Setup
from frimgpu.solvers import costs
from frimgpu.solvers.gaps import Gaps, gaps_in
from frimgpu.solvers.matrix.method import Matrix
from frimgpu.solvers.methods import Cholesky
from frimgpu.solvers.protocol import ProductForm

ENDLESS = sys.maxsize  # the number of frames in a stream
_CALL_TIME = 5e6  # nanoseconds that a call on NumPy takes, however small it is


class JobOutline(NamedTuple):
    """The facts about a job on which its plan depends."""

    frames: int
    iterations: int | None = None  # if their number is fixed
    must_iterate: bool = False  # it has an initial phase, or records a history
    on_device: bool = False  # its slopes are on a GPU
    phase_only: bool = True  # it wants no layers, and rejects no outliers
    tolerance: float = 1.0
    gaps: Gaps = Gaps()


class Plan(NamedTuple):
    """How a job is to be solved. It holds only names and numbers, so it can be pickled.

    Attributes
    ----------
    method, backend
        The names of the method and the back end, as the `preconditioner` and `backend` options take
        them.
    dead
        The packed slopes that a matrix is built without, because most frames lack them.
    form
        How a GPU applies the method as dense products, and in which precision, if it does.
    lost_time
        The nanoseconds that the job spends on a slower back end to avoid a wait for the compiler.
        It is minus the wait if the job does wait, and zero if there is nothing left to compile.
    """

    method: str
    backend: str
    dead: tuple[int, ...] = ()
    form: ProductForm | None = None
    lost_time: float = 0.0


class _LostTime:
    """The sum of `Plan.lost_time` over the jobs that this process has run."""

    total = 0.0


def plan(setup: Setup, job: JobOutline) -> Plan:
    """Return the plan that would now finish `job` soonest. Asking changes no later answer.

    If the back end is "auto", the time to load it and to compile its kernels counts too. Many small
    jobs would then never get the compiled kernels. So the time that they lose is credited against
    that wait, and once they have lost as much, one of them waits.
    """
    if not setup.options.leave_backend_open or job.on_device or job.frames == ENDLESS:
        return _plan_of(_quickest(setup, setup.best_backend, job), job)

    credit = _LostTime.total
    found: tuple[Prepared, float] | None = None
    soonest = math.inf
    is_the_best = True
    for name in reversed(BACKENDS):
        if backend_type(name).loading_time() - credit > soonest:
            is_the_best = False
        elif backend := setup.backend_named(name):
            prepared = _quickest(setup, backend, job)
            wait = backend.compile_time(prepared.method, prepared.dtype, job.frames)
            total = _time(setup, prepared, job) + max(0.0, wait - credit)
            total = math.inf if prepared.method.is_slow else total
            if is_the_best := total <= soonest:
                found, soonest = (prepared, wait), total
    assert found is not None  # NumPy always runs
    prepared, wait = found
    lost_time = -wait if wait or is_the_best else _time(setup, prepared, job) + _CALL_TIME
    return _plan_of(prepared, job)._replace(lost_time=lost_time)


def adapted_plan(setup: Setup, job: JobOutline, other: Plan) -> Plan:
    """Adapt a plan that was made earlier or on another machine.

    Its method and its back end are kept wherever the options say "auto". A back end that cannot run
    here is replaced by the best one that can.
    """
    is_open = setup.options.backend == "auto" and other.backend in BACKENDS
    backend = (is_open and setup.backend_named(other.backend)) or setup.best_backend
    if other.method == MATRIX and _suits_a_matrix(job):
        return _plan_of(setup.prepared_matrix(backend, other.dead, job.tolerance), job)
    named = (each for each in setup.solvers_on(backend) if each.method.name == other.method)
    return _plan_of(next(named, None) or _quickest_solver(setup, backend, job), job)


def prepared_for(setup: Setup, chosen: Plan, tolerance: float = 1.0) -> Prepared:
    """Look up the method and the back end that a plan for this machine names."""
    backend = setup.backend_named(chosen.backend)
    assert backend is not None
    if chosen.method == MATRIX:
        return setup.prepared_matrix(backend, chosen.dead, tolerance)
    return next(each for each in setup.solvers_on(backend) if each.method.name == chosen.method)


def plan_to_run(setup: Setup, job: JobOutline, sample: Callable[[], Sequence[Array]]) -> Plan:
    """Plan a job that is about to run, and remember the plan if it cannot change.

    `sample` is as for `with_gaps`.
    """
    last_job, last = setup.last_plan or (None, None)
    # A search for gaps would wait for the GPU, and its products find any gaps by themselves.
    if not (job.on_device and last_job == job and last and last.form):
        job = with_gaps(setup, job, sample)
    if last and last_job == job:
        return last
    chosen = plan(setup, job)
    if chosen.lost_time:
        _LostTime.total = max(0.0, _LostTime.total + chosen.lost_time)
    else:
        setup.last_plan = job, chosen
    return chosen


def with_gaps(setup: Setup, job: JobOutline, sample: Callable[[], Sequence[Array]]) -> JobOutline:
    """Add to `job` which slopes its frames lack, if that can change the plan.

    `sample` is called only in that case. It returns the same frames of each sensor.
    """
    may_take_matrix = _may_take_matrix(setup, job)
    may_take_factor = setup.options.preconditioner == "auto" and is_fried(setup.problem)
    if not (may_take_matrix or (may_take_factor and _converges(job))):
        return job
    batches = sample()
    if len(batches[0]) < (1 if may_take_matrix else 2):
        return job
    return job._replace(
        gaps=gaps_in(setup.problem, batches, None if may_take_matrix else job.frames)
    )


def _plan_of(prepared: Prepared, job: JobOutline) -> Plan:
    method = prepared.method
    dead = tuple(method.dead.tolist()) if isinstance(method, Matrix) else ()
    return Plan(method.name, prepared.backend.name, dead, _product_form(prepared, job))


def _converges(job: JobOutline) -> bool:
    """Tell whether the job asks only for the converged solution, by any method."""
    return job.iterations is None and not job.must_iterate


def _suits_a_matrix(job: JobOutline) -> bool:
    return _converges(job) and job.phase_only and job.frames != ENDLESS


def _may_take_matrix(setup: Setup, job: JobOutline) -> bool:
    asked = setup.options.preconditioner
    if asked not in ("auto", MATRIX) or not _suits_a_matrix(job):
        return False
    if asked == MATRIX or setup.has_built_a_matrix:
        return True
    return job.frames >= costs.SHORTEST_MATRIX_JOB and MATRIX in setup.problem.methods


def _quickest(setup: Setup, backend: Backend, job: JobOutline) -> Prepared:
    """Choose between the matrix and the quickest other method, on one back end."""
    solver = _quickest_solver(setup, backend, job)
    if not _may_take_matrix(setup, job):
        return solver
    matrix = setup.prepared_matrix(backend, job.gaps.dead, job.tolerance)
    if setup.options.preconditioner == MATRIX:
        return matrix
    if not (is_fried(setup.problem) or setup.problem.takes_lists or backend.on_device):
        return solver  # on a CPU, a pyramid's matrix takes too long to build
    # Beside an exact solver, a matrix gains too little to be spared its set-up.
    free = 0.0 if is_fried(setup.problem) else backend.free_set_up
    is_quicker = _time(setup, matrix, job, free) < _time(setup, solver, job, backend.free_set_up)
    return matrix if is_quicker else solver


def _quickest_solver(setup: Setup, backend: Backend, job: JobOutline) -> Prepared:
    """Choose by the costs, except that a count of iterations always means the paper's method."""
    solvers = setup.solvers_on(backend)
    if len(solvers) == 1 or not _converges(job):
        return solvers[0]
    times = {each: _time(setup, each, job, backend.free_set_up) for each in solvers}
    possible = [each for each in solvers if times[each] < math.inf]
    # A method that must overstate the noise would be quick at the price of the wavefront.
    faithful = [each for each in possible if each.method.name not in setup.raising_noise]
    return min(faithful or possible[-1:] or solvers[:1], key=times.__getitem__)


def _product_form(prepared: Prepared, job: JobOutline) -> ProductForm | None:
    """Return how a GPU would apply the method to the job's complete frames, if as products."""
    if not prepared.backend.on_device or job.must_iterate or job.frames == ENDLESS:
        return None
    method, frames = prepared.method, max(job.frames, 1)
    return prepared.backend.product_form(method, prepared.dtype, frames, 1, job.tolerance)


def _time(setup: Setup, prepared: Prepared, job: JobOutline, free_set_up: float = 0.0) -> float:
    """Estimate the nanoseconds for the job, which are infinite if the method does not fit.

    The method's set-up counts only as far as it exceeds `free_set_up`.
    """
    method, backend = prepared.method, prepared.backend
    form = _product_form(prepared, job)
    cost = prepared.cost()
    others = 0.0  # the time for the frames that a matrix leaves to another method
    if isinstance(method, Matrix):
        if form is None and method.suits_tiles:
            cost = costs.with_tiles(cost, prepared.is_set_up)
        rounds = 0.0 if form else job.frames + costs.MATRIX_PASS
        if left := math.ceil(job.gaps.others * job.frames):
            fallback = setup.solvers_on(backend)[-1]
            others = _time(setup, fallback, job._replace(frames=left), free_set_up)
    else:
        iterations = cost.iterations
        if job.iterations is not None and not isinstance(method, Cholesky):
            iterations = job.iterations + 1  # the first residual costs as much as an iteration
        rounds = max(job.frames, 1) * iterations
        if job.gaps.frames:
            rounds *= method.slowdown(job.gaps)
        if form is not None:  # only the frames with gaps are left to iterate
            rounds -= max(job.frames, 1) * (1 - job.gaps.frames)

    unit_times = backend.unit_times(prepared.dtype)
    loading = cost.loading if job.frames < costs.LONG_JOB else 0.0
    set_up = loading + cost.set_up + cost.building.time(unit_times)
    running = rounds * cost.work.time(unit_times) if rounds else 0.0
    if rounds and backend.on_device:  # however few the frames, the launches take this long
        running += backend.iterating_step_time(method, prepared.dtype, job.iterations)
    if form is not None:
        set_up, running = set_up + form.set_up, running + form.time
    return max(0.0, set_up - free_set_up) + running + others
