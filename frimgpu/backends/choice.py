"""Chooses the method and the back end for a job, once the job is known."""

import math
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frimgpu.backends import BACKENDS, backend_type, open_backend
from frimgpu.backends.base import PATHS, Backend
from frimgpu.common.checks import LARGEST_COUNT, one_of, whole_number
from frimgpu.common.devices import Array
from frimgpu.common.errors import BackendError
from frimgpu.common.once import computed_once, once_in
from frimgpu.model.problem import Problem, is_fried
from frimgpu.solvers import costs
from frimgpu.solvers.costs import Cost
from frimgpu.solvers.gaps import Gaps, Pattern, gaps_in, pattern_in
from frimgpu.solvers.matrix.method import BuiltMatrix, Matrix
from frimgpu.solvers.methods import (
    MATRIX,
    Cholesky,
    Method,
    method_named,
    method_names,
    names_to_try,
)
from frimgpu.solvers.operators import Operators
from frimgpu.solvers.protocol import ProductForm, Solver
from frimgpu.solvers.stopping import Stop

ENDLESS = sys.maxsize  # the frames of a stream
_CALL_TIME = 5e6  # nanoseconds that a call on NumPy takes, however small it is
_KEPT_MATRICES = 2  # built ones, beside the one that is being weighed
_FAITHFUL = 0.9  # of the greatest total weight; with less, a method has raised the noise


@dataclass(frozen=True)
class SolverOptions:
    """What the user asked for: these keywords of `Reconstructor`."""

    dtype: np.dtype
    backend: str = "auto"
    preconditioner: str = "auto"
    threads: int | None = None
    device: int | None = None
    path: str = PATHS[0]

    def __post_init__(self) -> None:
        one_of("preconditioner", self.preconditioner, ("auto", *method_names()))
        one_of("backend", self.backend, ("auto", *BACKENDS))
        one_of("path", self.path, PATHS)
        if self.threads is not None:
            whole_number("threads", self.threads, 1, LARGEST_COUNT)
        if self.device is not None:
            whole_number("device", self.device, 0)

    @property
    def leave_backend_open(self) -> bool:
        """To name a GPU or its kernels is to ask for the GPU."""
        return self.backend == "auto" and self.device is None and self.path == PATHS[0]

    def open(self, name: str) -> Backend:
        threads = self.threads and int(self.threads)
        device = self.device and int(self.device)
        return open_backend(name, threads=threads, device=device, path=self.path)


class JobOutline(NamedTuple):
    """What the choice depends on."""

    frames: int
    iterations: int | None = None  # if their number is fixed
    must_iterate: bool = False  # it has a start or a history
    on_device: bool = False
    gaps: Gaps = Gaps()
    phase_only: bool = True  # it wants no layers, and rejects no outliers
    tolerance: float = 1.0
    pattern: Pattern = Pattern()

    @property
    def suits_a_matrix(self) -> bool:
        is_plain_batch = (
            self.iterations is None and not self.must_iterate and self.frames != ENDLESS
        )
        return is_plain_batch and self.phase_only


class Choice:
    """A method on a back end. Making one is free: its solver is built when first used."""

    def __init__(self, method: Method, backend: Backend, dtype: np.dtype) -> None:
        self.method = method
        self.backend = backend
        self.dtype = dtype
        self._last_stop: tuple[float, Stop] | None = None
        self._last_form: tuple[tuple[int, float], ProductForm | None] | None = None

    @computed_once
    def solver(self) -> Solver:
        return self.backend.solver(self.method, self.dtype)

    def stop(self, tolerance: float) -> Stop:
        last = self._last_stop
        if last is None or last[0] != tolerance:  # it costs a pass over W
            last = tolerance, self.method.stop(tolerance, self.dtype)
            self._last_stop = last
        return last[1]

    def product_form(self, job: JobOutline) -> ProductForm | None:
        """Return how a GPU would apply the method to the job's complete frames, if as products."""
        if not self.backend.on_device or job.must_iterate or job.frames == ENDLESS:
            return None
        key = job.frames, job.tolerance
        last = self._last_form
        if last is None or last[0] != key:  # it asks the device for its free memory
            frames = max(job.frames, 1)
            last = key, self.backend.product_form(self.method, self.dtype, frames, 1, job.tolerance)
            self._last_form = last
        return last[1]

    def time(self, job: JobOutline, free_set_up: float = 0.0) -> float:
        """Nanoseconds for the job and the method's set-up, by fixed numbers. It may be infinite.

        The set-up counts only as far as it exceeds `free_set_up`.
        """
        cost = self._cost
        iterations = cost.iterations
        if job.iterations is not None and not isinstance(self.method, Cholesky):
            iterations = job.iterations + 1  # the first residual costs as much as one
        rounds = max(job.frames, 1) * iterations
        if job.gaps.frames:
            rounds *= self.method.slowdown(job.gaps)
        form = self.product_form(job)
        if form is not None:  # only the frames with gaps are left to iterate
            rounds -= max(job.frames, 1) * (1 - job.gaps.frames)
        return self._time_of(cost, rounds, job, form, free_set_up)

    def _time_of(
        self, cost: Cost, rounds: float, job: JobOutline, form: ProductForm | None, free: float
    ) -> float:
        times = self.backend.unit_times(self.dtype)
        loading = cost.loading if job.frames < costs.LONG_JOB else 0.0
        set_up = loading + cost.set_up + cost.building.time(times)
        running = rounds * cost.work.time(times) if rounds else 0.0
        if rounds and self.backend.on_device:  # however few the frames, the launches take this long
            running += self.backend.iterating_step_time(self.method, self.dtype, job.iterations)
        if form is not None:
            set_up, running = set_up + form.set_up, running + form.time
        return max(0.0, set_up - free) + running

    @computed_once
    def _cost(self) -> Cost:
        return self._if_it_fits(self.method.cost())

    def _if_it_fits(self, cost: Cost) -> Cost:
        return cost if self.backend.has_room(cost.device_bytes) else cost._replace(set_up=math.inf)


class MatrixChoice(Choice):
    """The `fallback` solves the frames that lack other slopes than the matrix's dead ones."""

    method: Matrix

    def __init__(self, method: Matrix, fallback: Choice) -> None:
        super().__init__(method, fallback.backend, fallback.dtype)
        self.fallback = fallback

    def time(self, job: JobOutline, free_set_up: float = 0.0) -> float:
        free = math.inf if self.method.is_built else self.backend.free_bytes()
        cost = self.method.cost(free)
        is_set_up = "solver" in vars(self)
        if not is_set_up:  # or else the matrix is on the device already
            cost = self._if_it_fits(cost)
        form = self.product_form(job)
        if form is None and self.method.suits_tiles:
            cost = costs.with_tiles(cost, is_set_up)
        rounds = 0.0 if form else job.frames + costs.MATRIX_PASS
        time = self._time_of(cost, rounds, job, form, free_set_up)
        others = math.ceil(job.pattern.others * job.frames)
        return time + (
            self.fallback.time(job._replace(frames=others), free_set_up) if others else 0.0
        )


class Candidates:
    """A problem, the user's options, and every way to solve it that has been thought of so far.

    It keeps them, so that a solver is set up once however many jobs use it. Under "auto", a back
    end is not even imported until a job might want it.
    """

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        self.problem = problem
        self.options = options
        self._names = names_to_try(problem)
        if options.preconditioner not in ("auto", MATRIX):
            self._names = (options.preconditioner,)
        self._matrices: list[Matrix] = []  # the latest first
        self._matrix_choices: dict[tuple[Matrix, str], MatrixChoice] = {}
        self._lock = threading.Lock()
        self.pinned_matrix: Matrix | None = None
        self._backends: dict[str, Backend | None] = {}
        self._choices: dict[str, list[Choice]] = {}
        self.settled: tuple[JobOutline, Choice] | None = None  # the last that cannot change
        self.pinned_method: str | None = None
        self.pinned_backend: Backend | None = None
        # Bad arguments are refused now, and not at the first frame.
        if not options.leave_backend_open:
            self.best_backend  # noqa: B018
        if options.preconditioner == MATRIX:
            self.matrix((), 1.0)
        methods = [method_named(n, problem, Operators(), options.dtype) for n in self._names]
        weights = [method.problem.total_weight for method in methods]
        self._factors = {each.name: each for each in methods if isinstance(each, Cholesky)}
        self.raising_noise = {
            name
            for name, weight in zip(self._names, weights, strict=True)
            if weight < _FAITHFUL * max(weights)
        }

    @computed_once
    def best_backend(self) -> Backend:
        """The one that was asked for, or else the quickest that works."""
        options = self.options
        if options.backend != "auto":
            return options.open(options.backend)
        if options.device is not None:
            return options.open(next(iter(BACKENDS)))
        return next(filter(None, map(self.backend_named, BACKENDS)))

    def pin(self, method: str, backend: str | None) -> None:
        """Keep to what was chosen elsewhere, wherever the options say "auto".

        A `backend` that cannot run here, or None, stands for the best that can.
        """
        is_open = self.options.backend == "auto" and backend in BACKENDS
        adopted = self.backend_named(str(backend)) if is_open else None
        self.pinned_backend = adopted or self.best_backend
        self.pinned_method = method
        self.settled = None

    def pin_matrix(self, built: BuiltMatrix, tolerance: float) -> None:
        """Keep to a matrix that was built elsewhere, whatever a chunk's own frames lack."""
        method = self.matrix(built.dead, tolerance)
        method.adopt(built.rows)
        self.pinned_matrix = method
        self.settled = None

    def backend_named(self, name: str) -> Backend | None:
        """None if it cannot run here."""

        def try_to_open() -> Backend | None:
            try:
                return self.options.open(name)
            except BackendError:
                return None

        return once_in(self._backends, name, try_to_open)

    def on(self, backend: Backend) -> list[Choice]:
        """Each method on that back end. If there are several, the first iterates."""

        def build() -> list[Choice]:
            dtype = self.options.dtype
            # A factor is the same everywhere, but a back end helps to set up its own diagonal.
            methods = [
                self._factors.get(name) or method_named(name, self.problem, backend, dtype)
                for name in self._names
            ]
            return [Choice(method, backend, dtype) for method in methods]

        return once_in(self._choices, backend.name, build)

    def matrix_is_open_to(self, job: JobOutline) -> bool:
        """Whether it was asked for, or "auto" should weigh it."""
        asked = self.pinned_method or self.options.preconditioner
        if not job.suits_a_matrix or asked not in ("auto", MATRIX):
            return False
        if asked == MATRIX or any(each.is_built for each in self._matrices):
            return True
        return Matrix.serves(self.problem) and job.frames >= costs.SHORTEST_MATRIX_JOB

    def matrix(self, dead: tuple[int, ...], tolerance: float) -> Matrix:
        """One that is built already, if there is such a one."""
        wanted = Matrix(self.problem, self.options.dtype, dead, tolerance)
        with self._lock:
            for each in self._matrices:
                is_as_close = each.tolerance == wanted.tolerance or (
                    each.is_built and each.tolerance < wanted.tolerance
                )
                if is_as_close and np.array_equal(each.dead, dead):
                    return each
            built = [each for each in self._matrices if each.is_built]
            self._keep([wanted, *built[:_KEPT_MATRICES]])
        return wanted

    def matrix_on(self, backend: Backend, job: JobOutline) -> MatrixChoice:
        method = self.pinned_matrix or self.matrix(job.pattern.dead, job.tolerance)
        return once_in(
            self._matrix_choices,
            (method, backend.name),
            lambda: MatrixChoice(method, fallback=self.on(backend)[-1]),
        )

    def forget(self, matrix: Matrix) -> None:
        with self._lock:
            self._keep([each for each in self._matrices if each is not matrix])

    def _keep(self, matrices: list[Matrix]) -> None:
        self._matrices = matrices
        choices = list(self._matrix_choices.items())
        self._matrix_choices = {key: each for key, each in choices if key[0] in matrices}


class _TimeLost:
    """Nanoseconds that this process has spent on a slower back end, to spare itself a wait."""

    total = 0.0


def with_gaps(
    candidates: Candidates, job: JobOutline, sample: Callable[[], Sequence[Array]]
) -> JobOutline:
    """`job` with the gaps of its frames. `sample` gives some of each sensor's, if they matter."""
    settled = candidates.settled
    if job.on_device and settled is not None and settled[0] == job and settled[1].product_form(job):
        # The last such job had no gaps. To look would wait for the GPU once for each sensor, and
        # the products find any gaps by themselves.
        return job
    problem = candidates.problem
    is_open = candidates.options.preconditioner == "auto" and candidates.pinned_method is None
    needs_gaps = is_open and job.iterations is None and not job.must_iterate and is_fried(problem)
    needs_pattern = candidates.pinned_matrix is None and candidates.matrix_is_open_to(job)
    if not (needs_gaps or needs_pattern):
        return job
    batches = sample()
    if needs_pattern and len(batches[0]):
        job = job._replace(pattern=pattern_in(problem.sensors, batches))
        needs_gaps = needs_gaps and not (job.on_device and job.pattern.others == 0)
    if needs_gaps and is_fried(problem) and len(batches[0]) > 1:
        job = job._replace(gaps=gaps_in(problem.sensor, batches[0], job.frames))
    return job


def choose(candidates: Candidates, job: JobOutline, *, will_run: bool = True) -> Choice:
    """The method and the back end that finish `job` soonest.

    Under "auto", the time to load a back end and to compile its kernels counts too, unless it has
    been paid already. Many small jobs would then never get the compiled kernels. So the time that
    they take is credited against that wait, and once they have lost as much, one of them pays it.
    With `will_run` false, this only says what would be chosen.
    """
    if candidates.settled is not None and candidates.settled[0] == job:
        return candidates.settled[1]
    is_open = candidates.options.leave_backend_open and candidates.pinned_backend is None
    if not is_open or job.on_device or job.frames == ENDLESS:
        backend = candidates.pinned_backend or candidates.best_backend
        choice = _quickest_method(candidates, backend, job)
        candidates.settled = job, choice
        return choice

    choice, wait, is_the_best = _soonest_backend(candidates, job, credit=_TimeLost.total)
    if is_the_best and wait == 0:
        candidates.settled = job, choice
    elif will_run and wait > 0:
        _TimeLost.total = max(0.0, _TimeLost.total - wait)
    elif will_run:
        _TimeLost.total += choice.time(job) + _CALL_TIME
    return choice


def _soonest_backend(
    candidates: Candidates, job: JobOutline, credit: float
) -> tuple[Choice, float, bool]:
    """The choice, the wait for its compiler, and whether no quicker back end might be there."""
    found: tuple[Choice, float] | None = None
    soonest = math.inf
    is_the_best = True
    for name in reversed(BACKENDS):
        if backend_type(name).loading_time() - credit > soonest:
            is_the_best = False
            continue
        backend = candidates.backend_named(name)
        if backend is None:
            continue
        choice = _quickest_method(candidates, backend, job)
        wait = backend.compile_time(choice.method, choice.dtype, job.frames)
        total = math.inf if choice.method.is_slow else choice.time(job) + max(0.0, wait - credit)
        is_the_best = total <= soonest
        if is_the_best:
            found = choice, wait
            soonest = total
    assert found is not None  # NumPy always runs
    return *found, is_the_best


def _quickest_method(candidates: Candidates, backend: Backend, job: JobOutline) -> Choice:
    solver = _quickest_solver(candidates, backend, job)
    if not candidates.matrix_is_open_to(job):
        return solver
    matrix = candidates.matrix_on(backend, job)
    is_asked_for = MATRIX in (candidates.pinned_method, candidates.options.preconditioner)
    if is_asked_for:
        return matrix
    if not (is_fried(candidates.problem) or candidates.problem.takes_lists or backend.on_device):
        return solver  # on a CPU, a pyramid's matrix takes too long to build
    # Beside an exact solver, a matrix gains too little to be spared its set-up.
    free_set_up = 0.0 if is_fried(candidates.problem) else backend.free_set_up
    is_quicker = matrix.time(job, free_set_up) < solver.time(job, backend.free_set_up)
    return matrix if is_quicker else solver


def _quickest_solver(candidates: Candidates, backend: Backend, job: JobOutline) -> Choice:
    """A count of iterations means the paper's method. Otherwise the costs decide."""
    choices = candidates.on(backend)
    named = [choice for choice in choices if choice.method.name == candidates.pinned_method]
    if named:
        return named[0]
    if job.iterations is not None or job.must_iterate or len(choices) == 1:
        return choices[0]
    possible = [choice for choice in choices if choice.time(job) < math.inf]
    # One that must overstate the noise would be quick at the price of the wavefront.
    faithful = [choice for choice in possible if choice.method.name not in candidates.raising_noise]
    left = faithful or possible[-1:] or choices[:1]
    return min(left, key=lambda choice: choice.time(job, backend.free_set_up))
