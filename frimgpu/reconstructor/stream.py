"""Frame-by-frame reconstruction with warm starts, for closed loops."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.arrays import (
    Array,
    check_out,
    delivered,
    device_of,
    namespace,
    on_device,
    placed_like,
    real_array,
    solver_can_fill,
    to_host,
)
from frimgpu.common.checks import LARGEST_COUNT, whole_number
from frimgpu.common.errors import DataWarning, InputError
from frimgpu.model.priors import strength_at
from frimgpu.model.problem import Problem
from frimgpu.model.sensors.base import (
    MATRIX,
    Sensor,
    is_single_frame,
    measurements_in,
    refuse_infinite,
)
from frimgpu.model.status import Status
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.reconstructor.direct_steps import DirectSteps
from frimgpu.reconstructor.planning import (
    ENDLESS,
    JobOutline,
    Plan,
    adapted_plan,
    plan,
    prepared_for,
)
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.review import (
    Faults,
    blank,
    faults_in,
    may_have_faults,
    warn_of_saturation,
)
from frimgpu.reconstructor.setup import Prepared, Setup, setup_from
from frimgpu.solvers.protocol import Job, Measurements, Session, Solution, precision_of
from frimgpu.solvers.stopping import ACROSS_HOLES

Iterations = int | Literal["auto"] | None

# What "auto" stands for where a stream iterates: in general, and for a Tomograph's own streams.
STREAM_ITERATIONS = 3
WARM_ITERATIONS = 5
_FEW_ITERATIONS = 8
_MOST_WEIGHT = 100.0  # with larger weights, the stopping rule cannot vouch for a frame


def resolved_iterations(setup: Setup, iterations: Iterations, few: int) -> int | None:
    """Turn "auto" into None where a GPU solves a frame to the end sooner than `few` iterations."""
    if not (isinstance(iterations, str) and iterations == "auto"):
        return iterations
    if not setup.best_backend.on_device:
        return few
    converging, counting = _prepared_for(setup, None), _prepared_for(setup, few)
    return None if DirectSteps.for_stream(setup, converging, counting, few) else few


def _prepared_for(setup: Setup, iterations: int | None, begun: Plan | None = None) -> Prepared:
    """Plan a stream. One that goes on from a pickle keeps the method that it has `begun` with."""
    if iterations is not None and iterations <= _FEW_ITERATIONS:
        setup = setup.for_few_iterations
    job = JobOutline(ENDLESS, iterations)
    return prepared_for(setup, adapted_plan(setup, job, begun) if begun else plan(setup, job))


def _largest_weight(problem: Problem, measurements: tuple[Measurements, ...]) -> float:
    """Return the largest of one frame's factors on W, or 1 if none is larger."""
    largest = 1.0
    for sensor, (_, weights) in zip(problem.sensors, measurements, strict=True):
        if weights is not None:
            largest = max(largest, float(measurements_in(sensor, to_host(weights)[0]).max()))
    return largest


class Stream(Picklable):
    """Reconstructs one frame after another, each starting from the last.

    `Reconstructor.stream` and `Tomograph.stream` make one. On a GPU its state stays on the device.
    A pickle holds that state too, so the copy goes on where the original was.

    Examples
    --------
    >>> import frimgpu
    >>> mask, prior = frimgpu.annulus(16), frimgpu.Kolmogorov(r0=1.0)
    >>> data = frimgpu.simulate(mask, prior, noise=0.3, frames=4)
    >>> stream = frimgpu.Reconstructor(mask, prior, noise=0.3).stream(iterations=3)
    >>> first, second = stream.step(data.slopes[0]), stream.step(data.slopes[0])
    >>> print(second.chi2 < first.chi2)
    True
    """

    def __init__(
        self, setup: Setup, iterations: int | None, layers: bool = False, begun: Plan | None = None
    ) -> None:
        count = iterations
        if count is not None:
            count = whole_number("iterations", count, 1, LARGEST_COUNT)
        self.prepared = _prepared_for(setup, count, begun)
        self._direct = None
        if count is None and not layers:
            self._direct = DirectSteps.for_stream(setup, self.prepared, self.prepared, None)
        self._setup = setup
        self._iterations = count
        self._with_layers = layers
        self._method = self.prepared.method  # with any updates
        self._checkpoints = (count or self.prepared.method.max_iterations,)
        self._stop = self.prepared.stop(1.0)
        self._opened: Session | None = None
        if self._direct is None:  # or else it is set up only if a frame needs it
            self._session  # noqa: B018
        self._last_method = self.prepared.method.name  # that solved the last frame
        self._can_vouch = True  # for the last frame's convergence
        self._updates: dict[str, Any] = {"r0": None, "noise": None}
        self.stated_problem = self._method.problem  # with the updates, but not the noise's factors
        self._noise_factors: Sequence[float] | None = None

    def step(self, slopes: Any, weights: Any = None, *, out: Any = None) -> Result:
        """Reconstruct one frame, from where the last one ended.

        Parameters
        ----------
        slopes
            One frame of slopes in radians, (2, ny, nx) or packed. NaN means missing. A Tomograph
            takes a list with a frame of each star.
        weights
            Factors on 1/noise² for this frame alone, in the shape of `slopes`. A weight of 0 leaves
            a slope out.
        out
            An array to write the phase into, as for `Reconstructor.reconstruct`.

        Returns
        -------
        Result
            The result has no frame axis: its `phase` is (ny + 1, nx + 1), after any axis of
            targets.

        Notes
        -----
        Device arrays are not checked on the host. An infinite slope there, or a
        weight that is negative or not finite, gives a frame of NaN that is not `converged`. Later
        frames are unharmed.
        """
        measurements, given = self.checked(slopes, weights)
        if out is not None:
            check_out(out, self.problem.phase_shape, self.prepared.dtype, given)
        job = self._job(measurements)
        if self._with_layers:
            job.layers = self._setup.layer_buffer(measurements[0].slopes)
        if self._direct is not None and solver_can_fill(out, measurements[0].slopes):
            job.out = out[None]
        faults = self._faults_in(measurements, given)
        if faults is not None and faults.status[0] == Status.NO_DATA:  # the state stays as it is
            xp = namespace(measurements[0].slopes)
            solution = Solution.empty(job, self.problem.phase_shape, self.prepared.dtype, xp)
            for field, value in zip(solution, (np.nan, 0, False, np.nan), strict=True):
                field[...] = value
        else:
            direct = self._noted(self._direct.step(job) if self._direct else None)
            solution = direct or self._iterate(job)
        result = self.result_of(solution, given[0])
        if faults is not None:
            result = self._with_faults(result, faults)
        if out is not None:
            result = replace(result, phase=delivered(result.phase, out))
        if job.layers is not None:
            layers = self._setup.layers_in(placed_like(given[0], job.layers)[0])
            result = replace(result, layers=layers)
        return result

    def update(self, *, r0: float | None = None, noise: Any = None, atmosphere: Any = None) -> None:
        """Change the model for the frames to come, and keep the state.

        Parameters
        ----------
        r0
            The new Fried parameter, in the unit of the pitch.
        noise
            The new noise in radians, as the reconstructor takes it. For a Tomograph, a list with an
            entry for each star.
        atmosphere
            A new `Atmosphere` for a Tomograph's stream. That takes as long as making a Tomograph.
        """
        if atmosphere is not None:
            self._change_atmosphere(atmosphere)
        problem = self.stated_problem
        updates = dict(self._updates)
        if noise is not None:
            problem = problem.with_noise(noise)
            updates["noise"] = problem.noise
        if r0 is not None:
            problem = replace(problem, strength=strength_at(self._setup.prior, r0))
            updates["r0"] = r0
        factors = self._noise_factors
        scaled = problem.with_scaled_noise(factors) if factors else problem
        method = self.prepared.method.reweighted(scaled)
        stop = method.stop(1.0, self.prepared.dtype)
        if self._opened is not None:
            self._opened.retune(method, stop)
        if self._direct is not None:
            self._direct.update(method.problem)
        self._method = method
        self._updates = updates
        self._stop = stop
        self.stated_problem = problem

    def _change_atmosphere(self, atmosphere: Any) -> None:
        """Set up anew, and give the new layers the state that explains the same slopes."""
        problem = self.stated_problem
        if not isinstance(problem, TomographyProblem):
            raise InputError("an atmosphere is for a Tomograph's stream; give one sensor's its r0")
        kind, arguments = self._setup.recipe
        setup = setup_from((kind, arguments | {"atmosphere": atmosphere}))
        unknowns = self._opened.unknowns() if self._opened else None
        noise, factors = self._updates["noise"], self._noise_factors
        vars(self).update(vars(Stream(setup, self._iterations, self._with_layers)))
        self._noise_factors = factors
        self.update(noise=noise)
        if unknowns is not None and unknowns.any():
            frames, _ = self.checked(problem.geometry.slopes_of(unknowns), None)
            self._session.step(Job(frames, (self._method.max_iterations,), self._stop, True))

    def reset(self) -> None:
        """Forget the last frame, so that the next starts from a flat wavefront."""
        if self._opened is not None:
            self._opened.start_from(None)

    # The methods up to `result_of` serve the Controller, as do `prepared` and `stated_problem`.
    # They are not public.

    def scale_noise(self, factors: Sequence[float] | None) -> None:
        """Assume each sensor's stated noise times a factor, from now on and across updates."""
        factors = None if factors is None or set(factors) == {1} else list(factors)
        if factors != self._noise_factors:
            self._noise_factors = factors
            self.update()

    @property
    def problem(self) -> Problem:
        """The stream's problem, with any updates of r0 and the noise."""
        return self._method.problem

    @property
    def stops_early(self) -> bool:
        """Whether a step takes so few iterations that it lags behind the solution."""
        return self._iterations is not None and self._iterations <= _FEW_ITERATIONS

    @property
    def can_skip_its_check(self) -> bool:
        """Whether a step waits only to learn if stored products solved it, as they last did."""
        return self._direct is not None and self._direct.is_sure

    def with_updates(self) -> Prepared:
        """Return the stream's method for the stated problem, and with a solver of its own."""
        method = self._method
        if self._noise_factors:
            method = self.prepared.method.reweighted(self.stated_problem)
        return Prepared(method, self.prepared.backend, self.prepared.dtype)

    def checked(self, slopes: Any, weights: Any) -> tuple[tuple[Measurements, ...], list[Array]]:
        """Check a step's arguments.

        Return them as a solver takes them, and each sensor's slopes as they were given.
        """
        problem = self.problem
        named = problem.by_sensor("slopes", slopes)
        given = [real_array(name, each) for name, each in named.items()]
        factors = [None] * len(given)
        if weights is not None:
            factors = list(problem.by_sensor("weights", weights).values())
        by_sensor = zip(problem.sensors, named, given, factors, strict=True)
        measurements = [self._measurements(*each, first=given[0]) for each in by_sensor]
        return tuple(measurements), given

    def repeated(
        self,
        measurements: tuple[Measurements, ...],
        before: Callable[[], None],
        after: Callable[[Solution], None],
        unchecked: bool = False,
    ) -> Callable[[], Solution]:
        """Do as `Session.repeated` does, but follow updates and refuse a frame that overflows.

        An `unchecked` step is for complete frames, while the stream `can_skip_its_check`.
        """

        def after_check(solution: Solution) -> None:
            self._check(solution)
            after(solution)

        def step_directly(job: Job, attempt: Callable[[], Solution | None]) -> Solution:
            solution = self._noted(attempt())
            if solution is None:
                solution = self._iterate(job)
                after(solution)
            return solution

        def bind() -> Callable[[], Solution]:
            job = self._job(measurements)
            if self._direct is not None and unchecked:
                return self._direct.unchecked(job, before, after)
            if self._direct is not None and not job.has_weights:
                return partial(step_directly, job, self._direct.repeated(job, before, after))

            def prepare() -> None:
                before()
                self._noted(None)
                self._set_stop(job)

            return self._session.repeated(job, prepare, after_check)

        bound = bind()
        bound_updates = self._updates

        def step() -> Solution:
            nonlocal bound, bound_updates
            if bound_updates is not self._updates:
                bound = bind()
                bound_updates = self._updates
            return bound()

        return step

    def result_of(self, solution: Solution, template: Array) -> Result:
        """Turn a step's solution into a `Result`, with its arrays on the device of `template`."""
        frame = Solution(*(part[0, 0] for part in solution))
        if self.problem.strength != 1:
            with device_of(frame.chi2):
                frame = frame._replace(chi2=frame.chi2 / self.problem.strength)
        if on_device(template) != on_device(frame.phase):
            frame = Solution(*(placed_like(template, part)[()] for part in frame))
        backend = self.prepared.backend.name
        result = Result(
            *frame, self._last_method, backend=backend, precision=precision_of(solution)
        )
        if not self.problem.takes_lists:
            return result
        with device_of(frame.chi2):
            chi2 = frame.chi2 * np.nan if self._last_method == MATRIX else frame.chi2
        return replace(result, chi2=chi2, chi2_estimate=frame.chi2)

    def _faults_in(
        self, measurements: tuple[Measurements, ...], given: list[Array]
    ) -> Faults | None:
        """Examine a frame of host arrays, and return None if it has no fault."""
        if any(map(on_device, given)):  # a step must not wait for the device
            return None
        frames = [
            each[None] if weights is None or on_device(weights) else np.where(weights, each, np.nan)
            for each, (_, weights) in zip(given, measurements, strict=True)
        ]
        if not may_have_faults(self.problem, frames):
            return None
        faults = faults_in(self.problem, frames, np.zeros(1, int))
        return faults if faults.status[0] else None

    def _with_faults(self, result: Result, faults: Faults) -> Result:
        warn_of_saturation(faults)
        phase = result.phase.copy()
        blank(phase[None, None], faults, self.problem.sensors[0].support)
        return replace(result, phase=phase, converged=np.False_, _status=faults.status[0])

    def _saved(self) -> dict[str, Any]:
        return self._updates | {
            "recipe": self._setup.recipe,
            "iterations": self._iterations,
            "layers": self._with_layers,
            "method": self.prepared.method.name,  # which says what the unknowns are
            "unknowns": self._opened and self._opened.unknowns(),
        }

    def _load(self, saved: dict[str, Any]) -> None:
        begun = Plan(saved["method"], backend="auto")
        Stream.__init__(
            self, setup_from(saved["recipe"]), saved["iterations"], saved["layers"], begun
        )
        self._resume(saved["r0"], saved["noise"], saved["unknowns"])

    def _resume(self, r0: float | None, noise: Any, unknowns: NDArray | None) -> None:
        if r0 is not None or noise is not None:
            self.update(r0=r0, noise=noise)
        if unknowns is not None:
            self._session.start_from(unknowns)

    @property
    def _session(self) -> Session:
        """The solver's session, with any updates. It is opened on first use."""
        if self._opened is None:
            self._opened = self.prepared.solver.session(self.prepared.stop(1.0))
            if self._method is not self.prepared.method:
                self._opened.retune(self._method, self._stop)
        return self._opened

    def _noted(self, direct: Solution | None) -> Solution | None:
        """Note whether the stored reconstructor solved this frame, for its result to say."""
        is_direct = direct is not None
        self._last_method = self._direct.name if self._direct and is_direct else self._method.name
        return direct

    def _iterate(self, job: Job) -> Solution:
        job.out = None
        self._set_stop(job)
        solution = self._session.step(job)
        self._check(solution)
        return solution

    def _job(self, measurements: tuple[Measurements, ...]) -> Job:
        until_converged = self._iterations is None
        return Job(measurements, self._checkpoints, self._stop, until_converged)

    def _set_stop(self, job: Job) -> None:
        """Set the stopping rule for the frame that is now in the job's arrays."""
        if not job.until_converged:
            return
        weight = _largest_weight(self.problem, job.measurements)
        has_holes = len(self.prepared.method.frames_with_holes(job.measurements)) > 0
        job.stop = self._stop.times((ACROSS_HOLES if has_holes else 1) / weight**2)
        self._can_vouch = weight <= _MOST_WEIGHT
        if not self._can_vouch:
            warnings.warn(
                f"with weights of over {_MOST_WEIGHT:g} a frame is never marked converged; "
                "give the lower noise to update(noise=...), and keep the weights near 1",
                DataWarning,
                stacklevel=3,
            )

    def _check(self, solution: Solution) -> None:
        if not self._can_vouch:
            solution.converged[...] = False
        if not on_device(solution.chi2) and not math.isfinite(solution.chi2.item()):
            self.reset()
            raise InputError("the frame overflows, and the stream was reset; check its units")

    def _measurements(
        self, sensor: Sensor, name: str, slopes: Array, weights: Any, first: Array
    ) -> Measurements:
        if not is_single_frame(sensor, slopes.shape, name):
            raise InputError(f"step takes one frame, with no frame axis, not shape {slopes.shape}")
        backend = self.prepared.backend
        frame = backend.placed(slopes, first)
        if not on_device(frame):
            refuse_infinite(sensor, frame)
        if weights is None:
            return Measurements(frame[None])
        weights = real_array("weights", weights)
        weights = weights if backend.on_device else to_host(weights)
        if weights.shape != slopes.shape:
            raise InputError(
                f"weights must have the slopes' shape {slopes.shape}, not {weights.shape}"
            )
        if not on_device(weights):
            used = measurements_in(sensor, weights)
            if not (np.isfinite(used) & (used >= 0)).all():
                raise InputError("weights must be finite and not negative; 0 leaves a slope out")
        return Measurements(frame[None], weights[None])
