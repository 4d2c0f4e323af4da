"""Lets a stream on a GPU solve its frames by a stored reconstructor, where that is the quickest.

The stored matrices suit one model and one set of dead slopes. They refuse any other frame, and the
stream iterates for it. If frame after frame is refused for the same cause, they are rebuilt. The
first rebuild comes after a few frames, because a dead subaperture or a new noise level is likely to
last. Each later one waits longer, up to the number of frames that costs as much as a rebuild.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from frimgpu.common.errors import FrimError
from frimgpu.model.problem import Problem, is_fried
from frimgpu.model.sensors.base import MATRIX, packed_places
from frimgpu.reconstructor.setup import Prepared, Setup
from frimgpu.solvers.costs import STREAM_FRAMES
from frimgpu.solvers.gaps import missing_in
from frimgpu.solvers.matrix.method import Matrix
from frimgpu.solvers.methods import Cholesky, Method
from frimgpu.solvers.protocol import DirectStep, Job, ProductForm, Solution

_FIRST_PATIENCE = 16  # refusals
_GROWTH = 4
_LEAST_REBUILDING = 2e8  # nanoseconds, for the tables that the host makes however small they are


class _Cause(NamedTuple):
    """The reason why a frame was refused, which a rebuild would have to allow for."""

    dead: tuple[int, ...] = ()  # indices among all sensors' packed slopes
    needs_more_bits: bool = False


class DirectSteps:
    """A stream's stored `method`. The frames that it refuses go to the `prepared` solver."""

    def __init__(self, prepared: Prepared, method: Method, form: ProductForm) -> None:
        self.name = method.name
        self._backend = prepared.backend
        self._dtype = prepared.dtype
        self._method: Method | None = method  # until the first step builds it
        self._problem = method.problem
        self._form = form
        self._patience: float = _FIRST_PATIENCE  # the refusals that lead to a rebuilding
        self._most_patience = math.inf
        self._step: DirectStep | None = None
        self._cause = _Cause()
        self._refusals = 0  # in a row, for that cause
        self._has_solved = self._has_dead = False

    @classmethod
    def for_stream(
        cls, setup: Setup, prepared: Prepared, rival: Prepared, iterations: int | None
    ) -> "DirectSteps | None":
        """Return None unless they repay their set-up, beside that many iterations of `rival`."""
        backend = prepared.backend
        problem = setup.problem
        method = prepared.method
        if not backend.on_device:
            return None
        if not is_fried(problem):
            is_allowed = setup.options.preconditioner in ("auto", MATRIX)
            if not (is_allowed and MATRIX in problem.methods):
                return None
            method = setup.matrix((), 1.0)
        form = backend.product_form(method, prepared.dtype, 1, STREAM_FRAMES, 1.0)
        if form is None:
            return None
        time = backend.direct_step_time(form)
        saving = backend.iterating_step_time(rival.method, prepared.dtype, iterations) - time
        steps = cls(prepared, method, form)
        if not steps._set_up_of(method) < STREAM_FRAMES * saving:
            return None
        loss = max(
            saving, backend.iterating_step_time(prepared.method, prepared.dtype, None) - time
        )
        steps._most_patience = (
            max(_LEAST_REBUILDING, steps._set_up_of(steps._method_without(()))) / loss
        )
        return steps

    def step(self, job: Job) -> Solution | None:
        """Solve a frame, or return None if the stream has to iterate for it."""
        step = None if job.has_weights else self._ready()
        return self._noted(job, step.step(job) if step else None)

    def repeated(
        self, job: Job, before: Callable[[], None], after: Callable[[Solution], None]
    ) -> Callable[[], Solution | None]:
        """Do as `DirectStep.repeated` does, across any rebuilding. The job has no weights."""
        bound: dict[DirectStep, Callable[[], Solution | None]] = {}

        def attempt() -> Solution | None:
            step = self._ready()
            if step is None:
                bound.clear()
                before()
                return self._noted(job, None)
            if step not in bound:
                bound.clear()
                bound[step] = step.repeated(job, before, after)
            return self._noted(job, bound[step]())

        return attempt

    @property
    def is_sure(self) -> bool:
        """Whether the stored numbers solved the last frame that was checked, and lack no slope."""
        return self._step is not None and self._has_solved and not self._has_dead

    def unchecked(
        self, job: Job, before: Callable[[], None], after: Callable[[Solution], None]
    ) -> Callable[[], Solution]:
        """Do as `DirectStep.unchecked` does, across any rebuilding. Call it while `is_sure`."""
        bound: dict[DirectStep, Callable[[], Solution]] = {}

        def step() -> Solution:
            assert self._step is not None
            if self._step not in bound:
                bound.clear()
                bound[self._step] = self._step.unchecked(job, before, after)
            return bound[self._step]()

        return step

    def update(self, problem: Problem) -> None:
        """Drop the numbers, which were for another model. Before the first step that is free."""
        self._problem = problem
        self._step = None
        self._refusals = 0
        if self._method is not None:
            self._method = self._method_without(())

    def _ready(self) -> DirectStep | None:
        if self._method is None and self._refusals < self._patience:
            return self._step
        method = self._method or self._method_without(self._cause.dead)
        form = self._form
        if self._cause.needs_more_bits:
            form = form._replace(precision=self._dtype.name)
        if self._method is None:
            self._patience = max(self._patience, min(_GROWTH * self._patience, self._most_patience))
        self._method = self._step = None
        self._refusals = 0
        with suppress(FrimError):  # it does not fit or converge, and the stream can still iterate
            dead = np.array(self._cause.dead, int)
            self._has_dead = len(dead) > 0
            self._step = self._backend.direct_step(method, dead, self._dtype, form)
        if self._step is None:  # so that failing takes an ever smaller share of the time
            self._patience *= _GROWTH
        return self._step

    def _set_up_of(self, method: Method) -> float:
        """Estimate the nanoseconds to build its numbers."""
        backend = self._backend
        cost = method.cost(backend.free_bytes()) if isinstance(method, Matrix) else method.cost()
        if not backend.has_room(cost.device_bytes):
            return math.inf
        return self._form.set_up + cost.set_up + cost.building.time(backend.unit_times(self._dtype))

    def _method_without(self, dead: tuple[int, ...]) -> Method:
        problem = self._problem
        if not is_fried(problem):
            return Matrix(problem, self._dtype, dead, 1.0)
        places = packed_places(problem.sensor, problem.sensor.data_shape)[list(dead)]
        return Cholesky(problem.without(places) if dead else problem)

    def _noted(self, job: Job, solution: Solution | None) -> Solution | None:
        """Count a refusal, by its cause."""
        self._has_solved = solution is not None
        if solution is not None or job.has_weights:
            self._refusals = 0
            return solution
        batches = [each.slopes for each in job.measurements]
        (is_missing,) = missing_in(self._problem.sensors, batches)
        needs_more_bits = self._step is not None and self._step.needs_more_bits
        cause = _Cause(tuple(np.flatnonzero(is_missing).tolist()), needs_more_bits)
        is_hopeless = is_missing.all()
        self._refusals = 0 if is_hopeless else 1 + self._refusals * (cause == self._cause)
        self._cause = cause
        return None
