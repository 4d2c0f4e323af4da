"""The solver for any back end and any sensor: plain preconditioned conjugate gradients.

It follows the paper's Fig. 1. Vectors are NumPy or CuPy arrays with the frames first, and each
frame has its own scalars.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, namespace, placed_like, to_host
from frimgpu.common.errors import BackendError
from frimgpu.model.problem import Problem, SensorProblem
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers.equations import (
    FrameWeights,
    LayerEquations,
    NormalEquations,
    Operator,
    Operators,
    SensorEquations,
)
from frimgpu.solvers.methods import Iterative
from frimgpu.solvers.protocol import Job, Session, Solution, Solver
from frimgpu.solvers.stopping import QUIET_STEPS, Stop

# Unknowns in a batch: on a CPU few enough for the cache, and on a GPU enough to fill it.
_HOST_POINTS = 1 << 18
_DEVICE_POINTS = 1 << 22


def conjugate_gradients(
    normal: Callable[[Array], tuple[Array, Array | float]],
    precondition: Operator,
    x: Array,
    r: Array,
    flat_misfit: Array,
    job: Job,
) -> Iterator[tuple[Array, Array]]:
    """Solve A x = b. At each checkpoint, yield each frame's iterations and whether it converged.

    Parameters
    ----------
    normal
        The function that returns A p, and the variance of the phase that p stands for.
    precondition
        The function that returns Q r, with Q close to A⁻¹.
    x, r
        The start and its residual b - A x. Both are updated in place.
    flat_misfit
        Each frame's χ² for a flat wavefront, which sets the scale of the stopping rule.
    """
    xp = namespace(x)
    stop = job.stop
    per_frame = (slice(None), *[None] * (x.ndim - 1))
    # To look at `running` is to wait for a GPU, so a fixed count of iterations does without.
    may_look = job.until_converged or xp is np

    p = precondition(r)
    rho = dot(r, p)
    floor = stop.floor * rho
    quiet_energy = xp.minimum(stop.energy, stop.relative * flat_misfit)
    quiet_steps = xp.zeros(len(x), np.int32)
    iterations = xp.zeros(len(x), np.int32)
    running = rho > 0
    done = 0
    for checkpoint in job.checkpoints:
        while done < checkpoint and (not may_look or running.any()):
            done += 1
            q, variance = normal(p)
            curvature = dot(p, q)
            alpha = xp.where(running & (curvature > 0), rho / curvature, 0)
            x += alpha[per_frame] * p
            r -= alpha[per_frame] * q
            z = precondition(r)
            previous_rho = rho
            rho = dot(r, z)
            beta = xp.where(running, rho / previous_rho, 0)
            p = z + beta[per_frame] * p

            is_quiet = alpha * alpha * variance <= stop.variance
            is_quiet &= alpha * previous_rho <= quiet_energy
            quiet_steps = xp.where(is_quiet, quiet_steps + 1, 0)
            iterations += running
            running &= rho > floor
            if job.until_converged:
                running &= quiet_steps < QUIET_STEPS
        counts = iterations.copy() if job.until_converged else xp.full_like(iterations, checkpoint)
        yield counts, ~running | (quiet_steps >= QUIET_STEPS)


def dot(a: Array, b: Array) -> Array:
    """Return the inner product of each frame's vectors, (frames,)."""
    return (a * b).reshape(len(a), -1).sum(axis=1)


def equations_of(problem: Problem, operators: Operators, dtype: np.dtype) -> NormalEquations:
    if isinstance(problem, SensorProblem):
        return SensorEquations(problem, operators, dtype)
    if isinstance(problem, TomographyProblem) and not operators.on_device:
        return LayerEquations(problem, operators, dtype)
    raise BackendError("on a GPU, tomography needs a diagonal preconditioner; use a CPU back end")


class GenericSolver(Solver):
    """Cuts a job into batches, and runs `conjugate_gradients` on the problem's equations."""

    def __init__(self, method: Iterative, operators: Operators, dtype: np.dtype) -> None:
        self.operators = operators
        self.result_dtype = dtype
        self.dtype = dtype = method.working_precision(dtype)
        self._problem = method.problem
        self._guard = operators.guard()
        with self._guard():
            self._equations = equations_of(method.problem, operators, dtype)
            self._precondition = method.preconditioner.operator(operators, dtype)

    def solve(self, job: Job) -> Solution:
        points = _DEVICE_POINTS if self.operators.on_device else _HOST_POINTS
        size = max(1, points // math.prod(self._problem.unknowns_shape))
        with self._guard():
            out = self._empty_solution(job)
            for first in range(0, job.frames, size):
                count = min(size, job.frames - first)
                frames = slice(first, first + count)
                x = self.zeros(count)
                if job.initial is not None:
                    x[...] = self.operators.array(job.initial[frames], self.dtype)
                self._iterate(job, frames, x, out, is_warm=job.initial is not None)
                job.progress(count)
        return out

    def session(self, stop: Stop) -> Session:
        return _GenericSession(self)

    def step(self, job: Job, x: Array) -> Solution:
        """Solve one frame from the unknowns `x`, and update them unless the frame is unusable."""
        with self._guard():
            out = self._empty_solution(job)
            improved = x.copy()
            is_finite = self._iterate(job, slice(0, 1), improved, out, is_warm=True)
            x[...] = self.operators.xp.where(is_finite, improved, x)
        return out

    def zeros(self, frames: int) -> Array:
        return self.operators.xp.zeros((frames, *self._problem.unknowns_shape), self.dtype)

    def _empty_solution(self, job: Job) -> Solution:
        xp = namespace(job.measurements[0].slopes)
        return Solution.empty(job, self._problem.phase_shape, self.result_dtype, xp)

    def _iterate(self, job: Job, frames: slice, x: Array, out: Solution, is_warm: bool) -> Array:
        """Improve `x` in place, and fill these frames of `out`. Returns which have a finite χ²."""
        equations = self._equations
        xp = self.operators.xp

        def normal(p: Array) -> tuple[Array, Array | float]:
            w = equations.expand(p)
            return equations.normal(weights, p, w), equations.step_variance(w)

        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            data, weights = equations.load(job, frames)
            count = xp.maximum(sum(each.count for each in weights), 1)
            weighted, flat_misfit = _weighted_misfit(weights, data, model=[0] * len(data))
            # As in the paper's Appendix B, the data are subtracted before Sᵀ is applied.
            if is_warm:
                weighted, _ = _weighted_misfit(weights, data, equations.sense(equations.expand(x)))
            residual = equations.back_project(weighted)
            if is_warm:
                residual -= equations.prior_gradient(x)

            steps = conjugate_gradients(normal, self._precondition, x, residual, flat_misfit, job)
            for checkpoint, (iterations, converged) in enumerate(steps):
                w = equations.expand(x)
                _, misfit = _weighted_misfit(weights, data, equations.sense(w))
                is_finite = xp.isfinite(misfit)
                chi2 = xp.maximum(misfit, 0) / count
                phase = equations.phase(w)
                phase += (0 * misfit).reshape(-1, *[1] * (phase.ndim - 1))  # NaN unless finite
                found = Solution(phase, iterations, converged & is_finite, chi2)
                for field, part in zip(out, found, strict=True):
                    field[checkpoint, frames] = placed_like(field, part)
        if job.layers is not None:
            job.layers[frames] = np.concatenate([each.reshape(len(x), -1) for each in w], axis=1)
        return is_finite


def _weighted_misfit(
    weights: list[FrameWeights], data: list[Array], model: list[Array]
) -> tuple[list[Array], Array]:
    """Return W (data - model) for each sensor, and each frame's χ² over all of them."""
    misfits = [measured - expected for measured, expected in zip(data, model, strict=True)]
    weighted = [each.apply(misfit) for each, misfit in zip(weights, misfits, strict=True)]
    first, *others = map(dot, misfits, weighted)
    return weighted, sum(others, first)


class _GenericSession(Session[Iterative]):
    """A stream of the generic solver, which keeps its unknowns on the back end's device."""

    def __init__(self, solver: GenericSolver) -> None:
        self._solver = solver
        self._guard = solver.operators.guard()
        with self._guard():
            self._x = solver.zeros(1)

    def step(self, job: Job) -> Solution:
        with self._guard():
            return self._solver.step(job, self._x)

    def unknowns(self) -> NDArray:
        with self._guard():
            return to_host(self._x[0].copy())

    def start_from(self, unknowns: NDArray | None) -> None:
        with self._guard():
            if unknowns is None:
                self._x.fill(0)
            else:
                self._x[0] = self._solver.operators.array(unknowns, self._solver.dtype)

    def retune(self, method: Iterative, stop: Stop) -> None:
        self._solver = GenericSolver(method, self._solver.operators, self._solver.result_dtype)
