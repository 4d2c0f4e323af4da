"""Pseudo-open-loop control.

A step adds the mirrors' slopes to the residual, reconstructs the turbulence with a `Stream`, finds
the commands that would cancel it with a `MirrorFit`, and sends them into a `DelayLine`. What comes
out of that gives the mirrors' slopes for the next frame. A sensor that has no new reading keeps its
open-loop slopes in `HeldReadings`.

With a number for the gain, only that share of the change is sent. With "auto", a `Predictor` comes
before the fit and a `Compensation` after it, and `SelfTuning` adjusts both between the steps.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from frimgpu._pickles import Picklable, plain_matrix, restored_matrix
from frimgpu.common.arrays import (
    Array,
    check_out,
    delivered,
    on_device,
    placed_like,
    real_array,
    to_host,
)
from frimgpu.common.errors import InputError
from frimgpu.common.memory import require_room
from frimgpu.loop import calibration
from frimgpu.loop.compensation import Compensation, Plant, Surface
from frimgpu.loop.delay_line import DelayLine
from frimgpu.loop.divergence import DivergenceWatch
from frimgpu.loop.fit_transpose import FitTranspose
from frimgpu.loop.frame_buffers import FrameBuffers
from frimgpu.loop.mirror import Mirror
from frimgpu.loop.mirror_fit import FitState, MirrorFit
from frimgpu.loop.mirror_matrices import mirror_matrices
from frimgpu.loop.plant_search import PlantSearch
from frimgpu.loop.probes import Probes, probes_of
from frimgpu.loop.readings import HeldReadings
from frimgpu.loop.self_tuning import SelfTuning
from frimgpu.model.sensors.base import Sensor
from frimgpu.model.timing import Timing
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.matrices import matrix_of
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.setup import setup_of
from frimgpu.reconstructor.stream import STREAM_ITERATIONS, Iterations, Stream, resolved_iterations
from frimgpu.solvers.protocol import Measurements, Solution
from frimgpu.tomography import Tomograph

Gain = Literal["auto"] | float | Sequence[float]

_POKES_AT_A_TIME = 64


class _FrameLost(Exception):
    """Ends a step on the host before its reconstruction."""


class ControllerState(NamedTuple):
    """All that a controller needs to go on, as host arrays. A pickle holds its fields by name.

    Inside a controller, the commands run in each mirror's `order`, which makes the products quick.
    """

    stream: Stream
    gain: Gain
    leak: float
    interaction_matrix: Any  # sparse, (slopes, commands)
    places: NDArray  # of each of the user's commands among the controller's own
    fit: FitState
    commands: NDArray
    delayed: NDArray  # (steps, commands): those that are still on their way to the mirrors
    timing: tuple[Any, Any]  # each sensor's stated delay and exposure
    mixing: Any = None  # the matrix from the fit to the commands, if the other was measured
    surfaces: Sequence[tuple] = ()  # the fields of each mirror's `Surface`
    # The others are what the method `saved` of that part returns, or None for a new one.
    readings: Any = None
    probes: Any = None
    search: Any = None
    tuning: Any = None
    compensation: Any = None


class Controller(Picklable):
    """Turns residual slopes into mirror commands.

    The prior describes the atmosphere and not the residual, so each step adds back the slopes of
    the mirrors, reconstructs the turbulence, and fits the mirrors to it. By default the controller
    learns to predict the turbulence for the moment when its commands arrive. It also finds the
    loop's true delay and each mirror's gain, shift and turn, and allows for them.

    Parameters
    ----------
    reconstructor
        A Reconstructor, or a Tomograph, whose targets are the directions to correct.
    mirror
        One mirror, or a list. With a Tomograph they may be at different heights. Of those at one
        height, the one with the fewest commands takes all it can, and the next what is left.
    gain, leak
        With a `gain` of "auto" there is nothing to tune. A number, or a list with one for each
        mirror, gives the classic law, which learns nothing:

            commands ← (1 - leak) ((1 - gain) commands + gain fit)

        Both are attributes, which may be changed between steps.
    delay
        How many steps later the sensors first see a command: 1 for the very next frame, and 1.5
        for half of that frame. With a Tomograph it may be a list, with one for each star.
    iterations
        The number of PCG iterations in each step. With None, each frame is solved to convergence.
        "auto" runs three, unless a GPU can solve the frame to convergence sooner.
    target_weights
        How much each of a Tomograph's targets counts in the fit. By default they count alike.
    exposure
        The steps that a slower sensor integrates for, and that lie between its readings. With a
        Tomograph it may be a list, with one for each star.
    seen
        False for a mirror behind the sensors, which runs in open loop; or a list, by mirror.
    interaction_matrix
        A measured matrix (slopes, commands) to use in place of the model's, in the order and the
        unit that the method `interaction_matrix` gives.

    Attributes
    ----------
    stream
        Its `update` takes changes of r0 and noise.

    Examples
    --------
    >>> import frimgpu
    >>> from frimgpu.loop import Controller, FriedMirror
    >>> mask, prior = frimgpu.annulus(8), frimgpu.Kolmogorov(1.0)
    >>> mirror = FriedMirror(mask)
    >>> controller = Controller(frimgpu.Reconstructor(mask, prior, 0.3, backend="numpy"), mirror)
    >>> controller.step(frimgpu.simulate(mask, prior).slopes[0]).shape == (mirror.count,)
    True
    """

    # Of the last step.
    _frame: FrameBuffers | None
    _solution: Solution | None
    _steps: dict[tuple[FrameBuffers, bool], Callable[[], Solution]]
    _law_in_use: tuple[Any, float] | None

    def __init__(
        self,
        reconstructor: Reconstructor | Tomograph,
        mirror: Mirror | Sequence[Mirror],
        gain: Gain = "auto",
        leak: float = 0.0,
        delay: float | Sequence[float] = 1,
        iterations: Iterations = "auto",
        *,
        target_weights: ArrayLike | None = None,
        exposure: int | Sequence[int] = 1,
        seen: bool | Sequence[bool] = True,
        interaction_matrix: Any = None,
    ) -> None:
        mirrors: list[Any] = list(mirror) if isinstance(mirror, list | tuple) else [mirror]
        if not mirrors or not all(isinstance(each, Mirror) for each in mirrors):
            raise InputError("the mirror must be one of frimgpu.loop's, made for the same mask")
        _checked_law(gain, leak, len(mirrors))
        modelled, fit = mirror_matrices(reconstructor, mirrors, target_weights, seen)
        setup = setup_of(reconstructor)
        timing = Timing.of(delay, exposure, len(setup.problem.sensors))
        steps = timing.memory
        starts = np.cumsum([0] + [each.count for each in mirrors])
        order = np.concatenate([each.order + n for each, n in zip(mirrors, starts, strict=False)])
        require_room(
            16 * steps * len(order),
            f"the commands of {steps} steps",
            lambda share: f"a delay of {int(share * steps)} would fit",
        )
        modelled = modelled[:, order]
        mixing = None
        if interaction_matrix is not None:
            shape = setup.problem.matrix_shape[1], len(order)
            measured = calibration.checked_measurement(interaction_matrix, shape)[:, order]
            first = setup.problem.sensors[0]
            model = _dense_interaction(
                modelled, first if first.needs_no_matrix else None, np.zeros(shape)
            )
            mixing = calibration.mixing(measured, model, [each.count for each in mirrors])
            modelled = sparse.csr_array(measured)
        self._start_from(
            ControllerState(
                stream=Stream(setup, resolved_iterations(setup, iterations, STREAM_ITERATIONS)),
                gain=gain,
                leak=leak,
                interaction_matrix=modelled,
                places=np.argsort(order),
                fit=fit,
                commands=np.zeros(len(order)),
                delayed=np.zeros((steps, len(order))),
                timing=(timing.delays, timing.exposures),
                mixing=mixing,
                surfaces=[tuple(Surface.of(each)) for each in mirrors],
                probes=probes_of(reconstructor, mirrors, timing, modelled).saved(),
            )
        )

    def step(
        self, slopes: Any, weights: Any = None, *, applied: Any = None, out: Any = None
    ) -> Array:
        """Move the commands for one frame.

        Parameters
        ----------
        slopes, weights
            Residual slopes in radians, and any weights, as `Stream.step` takes them. With CuPy
            input nothing passes through the host, and a frame that gives NaN moves no command.
            A frame that lacks over 95 % of its slopes is lost, and holds the commands too.
            Between its readings, a slower sensor may repeat its last one.
        applied
            The commands (count,) that the mirrors really took in the last step, if they clip them.
        out
            An array to write the commands into, of the reconstructor's `dtype`.

        Returns
        -------
        ndarray
            The commands (count,) of each mirror in turn, on the device if the slopes are.

        Warns
        -----
        DataWarning
            Once, if the loop diverges. It names the cause, where the last steps show one.
        """
        with self._guard():
            frame, given = self._take_frame(slopes, weights)
            if applied is not None:
                self._take_applied(applied)
            if out is not None:
                check_out(out, self._commands.shape, self._kernels.dtype, given)
            self._follow_the_law()
            last = self._solution
            self._solution = None
            try:
                self._solution = self._step_for(frame, applied is not None)()
            except _FrameLost:
                self._solution = last
                self._delay_line.push(self._outcome)
            self._frame = frame
            self._like = given[0]
            sent = self._compensation.sent if self._compensation else self._commands
            commands = delivered(placed_like(given[0], sent.take(self._places)), out)
            self._learn_from_the_step()
            return commands

    def _add_mirror_slopes(self, frame: FrameBuffers, has_applied: bool) -> None:
        """Turn the residual slopes into open-loop slopes, before the reconstruction."""
        if has_applied:
            self._applied.take(self._order, out=self._applied_in_order)
            if self._compensation:
                self._compensation.undo(self._applied_in_order)
            self._delay_line.amend(self._applied_in_order)
        self._search.log(frame.arrays, self._applied_in_order if has_applied else self._outcome)
        if self._compensation:
            self._compensation.scale_readings(frame.arrays.residual)
        self._kernels.multiply(self._interaction, self._delay_line.seen, out=self._of_mirrors)
        if self._sense:
            self._sense(self._of_mirrors, self._mirror_slopes)
        self._readings.hold(frame.arrays, self._mirror_slopes)
        power = self._kernels.open_the_loop(frame.arrays, self._mirror_slopes)
        if power is None or power < math.inf:
            return
        if math.isnan(power):
            raise _FrameLost
        if np.isinf(frame.arrays.residual[frame.arrays.positions]).any():
            raise InputError("the frame has an infinite slope; mark unusable slopes with NaN")

    def _move_mirrors(self, turbulence: Solution) -> None:
        """Update the commands from the reconstruction, and send them into the delay line."""
        phase, chi2 = turbulence.phase, turbulence.chi2
        if self._tuning:
            phase = self._tuning.predictor(phase, chi2)
        fit = self._fit(phase, chi2)
        if self._mixing is not None:
            self._kernels.multiply(self._mixing, fit, out=self._mixed)
            fit = self._mixed
        self._kernels.integrate(self._commands, fit, self._law, chi2)
        if self._compensation:
            self._compensation.update(chi2)
        self._delay_line.push(self._outcome)

    @property
    def _outcome(self) -> Array:
        """The commands of the model's mirrors that do what the real ones were last told to."""
        return self._compensation.comes_out if self._compensation else self._commands

    def _learn_from_the_step(self) -> None:
        self._search.history.append()
        if self._watch.has_diverged(self._kernels.power.item()):
            self._watch.warn(self._search.stated_delay, self._search.diagnosis())
        if self._tuning and (plant := self._tuning.update()):
            self._allow_for(plant)

    def _allow_for(self, plant: Plant) -> None:
        """Change the delay line and the compensation. A GPU waits only if the step itself changes."""
        if self._timing != self._search.timing:
            self._use_timing(self._search.timing, self._delay_line.delayed())
        if self._compensation and self._compensation.moves_as(plant):
            self._compensation.use_gains(plant)
        else:
            self._compensate()

    @property
    def plant(self) -> Plant:
        """The delay, and each mirror's gain, shift and turn, that the controller now allows for.

        They are the stated ones until the loop shows others beyond doubt, and with a fixed gain.
        """
        delay, *arrays = self._search.plant
        return Plant(delay, *(each.copy() for each in arrays))

    @property
    def is_predicting(self) -> bool:
        """Whether the learnt law is in force, and neither the careful law nor a fixed gain."""
        return self._tuning is not None and self._tuning.is_predicting

    @property
    def result(self) -> Result | None:
        """The last step's reconstruction of the turbulence."""
        if self._solution is None:
            return None
        with self._guard():
            copy = type(self._solution)(*(part.copy() for part in self._solution))
        return self.stream.result_of(copy, self._like)

    @property
    def open_loop_slopes(self) -> Any:
        """The last step's slopes with those of the mirrors added back; a list for a Tomograph."""
        if self._solution is None or self._frame is None:
            return None
        with self._guard():
            xp = self._kernels.xp
            frames = [each.slopes[0] for each in self._frame.measurements]
            frames = [xp.where(xp.isinf(each), xp.nan, each) for each in frames]  # a lost frame's
            frames = [placed_like(self._like, each) for each in frames]
        return frames if self.stream.problem.takes_lists else frames[0]

    def control_matrix(self, *, progress: Callable[[int], object] | None = None) -> NDArray:
        """Build the matrix from the open-loop slopes to the commands that fit them.

        With C for this and D for `interaction_matrix`, a step with a number for the gain and a
        delay of 1 comes to

            commands ← (1 - leak) ((1 - gain) commands + gain C (slopes + D commands))

        Parameters
        ----------
        progress
            Called with each share of the work that is done, as a number of rows.

        Returns
        -------
        ndarray
            The matrix (commands, slopes) on the host, for packed slopes in radians, star by star.
            It is built with the noise and r0 that the stream was last given.
        """
        problem = self.stream.problem
        matrix = self._dense_matrix((len(self._places), problem.matrix_shape[1]))
        with self._guard():
            fit = FitTranspose(self._fit.saved())
            places = to_host(self._places)
        mixing = sparse.eye_array(len(places), format="csr")
        if self._fixed.mixing is not None:
            mixing = restored_matrix(self._fixed.mixing)
        on_support = np.broadcast_to(problem.sensors[0].support, problem.phase_shape).ravel()

        def sums(commands: slice) -> NDArray:
            return fit(mixing[places[commands]].T.toarray())[on_support].T

        present = self.stream.with_updates()
        for commands, values in matrix_of(present, sums, len(matrix), progress):
            matrix[commands] = values
        return matrix

    def interaction_matrix(self) -> NDArray:
        """Build the matrix from the commands to the slopes that they take away.

        Returns
        -------
        ndarray
            The matrix (slopes, commands) on the host, with the slopes as in `control_matrix`.
        """
        problem = self.stream.problem
        matrix = self._dense_matrix((problem.matrix_shape[1], len(self._places)))
        with self._guard():
            places = to_host(self._places)
        return _dense_interaction(
            self._interaction_matrix[:, places], problem.sensors[0] if self._sense else None, matrix
        )

    def _dense_matrix(self, shape: tuple[int, ...]) -> NDArray:
        dtype = self.stream.prepared.dtype
        what = f"a matrix of {shape[0]} x {shape[1]}"
        require_room(math.prod(shape) * dtype.itemsize, what, lambda _: "`step` needs none")
        return np.zeros(shape, dtype)

    def reset(self) -> None:
        """Start again from flat mirrors, and forget what was learnt."""
        with self._guard():
            self._fit.clear()
            self._delay_line.clear()
            self._commands.fill(0)
            self._start_learning()
            self._readings.clear()
            self._kernels.forget_power()
        self._solution = None
        self._watch.clear()
        self.stream.reset()

    def _take_frame(self, slopes: Any, weights: Any) -> tuple[FrameBuffers, list[Array]]:
        """Check a step's arguments, and copy them into their buffers."""
        last = self._frame
        may_be_plain = weights is None and not self.stream.problem.takes_lists
        if may_be_plain and last is not None and last.fill_unchecked(slopes):
            return last, [slopes]
        measurements, given = self.stream.checked(slopes, weights)
        frame = self._buffers_for(measurements, weighted=weights is not None)
        frame.fill(measurements)
        return frame, given

    def _take_applied(self, applied: Any) -> None:
        applied = real_array("applied", applied)
        if applied.shape != self._applied.shape:
            raise InputError(
                f"applied must hold all {len(self._applied)} commands, not shape {applied.shape}"
            )
        if not on_device(applied) and not np.isfinite(applied).all():
            raise InputError(
                "applied must be finite; leave it out if the mirrors' state is unknown"
            )
        self._applied[...] = placed_like(self._applied, applied)

    def _buffers_for(self, measurements: tuple[Measurements, ...], weighted: bool) -> FrameBuffers:
        """Return the buffers for this way of giving a frame: its shapes, and any weights."""
        shapes = tuple(each.slopes.shape[1:] for each in measurements)
        if (shapes, weighted) not in self._buffers:
            sensors = self.stream.problem.sensors
            self._buffers[shapes, weighted] = FrameBuffers(self._kernels, sensors, shapes, weighted)
        return self._buffers[shapes, weighted]

    def _step_for(self, frame: FrameBuffers, has_applied: bool) -> Callable[[], Solution]:
        """Return the function that does a whole step, which a GPU captures as one graph."""
        if (frame, has_applied) not in self._steps:
            self._steps[frame, has_applied] = self.stream.repeated(
                frame.measurements,
                before=partial(self._add_mirror_slopes, frame, has_applied),
                after=self._move_mirrors,
            )
        return self._steps[frame, has_applied]

    def _follow_the_law(self) -> None:
        """Take up any change of the attributes `gain` and `leak`."""
        gain = self.gain
        wanted = gain if isinstance(gain, str | float) else np.asarray(gain).tolist(), self.leak
        if wanted == self._law_in_use:
            return
        gains = _checked_law(gain, self.leak, len(self._counts))
        if (gains is None) != (self._tuning is not None):
            self._start_learning()
        by_command = np.repeat(gains or [1.0] * len(self._counts), self._counts)
        self._law[:] = self._kernels.vector_of(np.r_[by_command, 1 - self.leak])
        self._law_in_use = wanted

    def _start_learning(self, state: ControllerState | None = None) -> None:
        """Set up all that depends on the plant and on the kind of law, anew or from a `state`."""
        problem = self.stream.problem
        is_auto = (
            isinstance(self.gain, str) if state is None or not state.search else bool(state.tuning)
        )
        more = {"phase": math.prod(problem.phase_shape), "guard": 3} if is_auto else {}
        timing = Timing.of(*self._fixed.timing, len(problem.sensors))
        saved = state or self._fixed
        self._search = PlantSearch(
            self._kernels, problem, self._probes, self._counts, timing, more, saved.search
        )
        self._tuning = None
        if is_auto:
            self._tuning = SelfTuning(self._kernels, self.stream, self._search, saved.tuning)
            if state is None:
                self._tuning.predictor.start_from(self._fit.phase)
        else:
            self.stream.scale_noise(None)
        delayed = state.delayed if state else self._delay_line.delayed()
        self._use_timing(self._search.timing, delayed)
        self._compensate(saved.compensation)

    def _use_timing(self, timing: Timing, delayed: NDArray) -> None:
        """Build the delay line from the commands that are on their way, the oldest first."""
        kernels = self._kernels
        responses, kinds = timing.kinds()
        rows = [len(self._of_mirrors)] if self._sense else self._measurements
        layout = np.repeat(kinds, rows)
        if not np.array_equal(layout, self._kinds):
            self._interaction = kernels.matrix(_side_by_side(self._interaction_matrix, layout))
        delayed = delayed[np.arange(len(delayed) - timing.memory, len(delayed)).clip(0)]
        self._delay_line = DelayLine(kernels, delayed, responses)
        self._timing, self._kinds = timing, layout
        self._steps = {}

    def _compensate(self, saved: Any = None) -> None:
        plant = self._search.plant
        self._compensation = None
        if (plant.gains != 1).any() or plant.shifts.any() or plant.turns.any() or saved:
            surfaces = [Surface(*each) for each in self._fixed.surfaces]
            self._compensation = Compensation(
                self._kernels, self._commands, self._counts, surfaces, plant, saved
            )
        self._steps = {}

    def _saved(self) -> dict[str, Any]:
        with self._guard():
            return self._fixed._replace(
                gain=self.gain,
                leak=self.leak,
                interaction_matrix=plain_matrix(self._interaction_matrix),
                fit=self._fit.saved(),
                commands=to_host(self._commands.copy()),
                delayed=self._delay_line.delayed(),
                readings=self._readings.saved(),
                search=self._search.saved(),
                tuning=self._tuning and self._tuning.saved(),
                compensation=self._compensation and self._compensation.saved(),
            )._asdict()

    def _load(self, saved: dict[str, Any]) -> None:
        self._start_from(ControllerState(**saved))

    def _start_from(self, state: ControllerState) -> None:
        """Put the state into the back end's arrays, and allocate those that a step works in."""
        self.stream: Stream = state.stream
        self.gain: Gain = state.gain
        self.leak: float = state.leak
        self._interaction_matrix = restored_matrix(state.interaction_matrix)
        # The part of the state that no step changes.
        changing = "interaction_matrix", "fit", "readings", "search", "tuning", "compensation"
        self._fixed = state._replace(**dict.fromkeys(changing), mixing=plain_matrix(state.mixing))
        sensors = self.stream.problem.sensors
        self._measurements = [sensor.count for sensor in sensors]
        self._counts = [len(stage["x"]) for stage in state.fit["mirrors"]]
        if state.probes is None:
            self._probes = Probes.without_responses(sensors[0].count, len(self._counts))
        else:
            self._probes = Probes.restored(state.probes)
        backend = self.stream.prepared.backend
        self._guard = backend.guard()
        # About the mean square of the turbulence's slopes.
        self._watch = DivergenceWatch(expected=4 * self.stream.problem.finest_deviation**2)
        self._law_in_use = None
        self._buffers: dict[Any, FrameBuffers] = {}
        self._frame = None
        self._solution = None
        self._kinds = np.zeros(0, int)
        with self._guard():
            kernels = backend.loop_kernels(self.stream.prepared.dtype)
            self._kernels = kernels
            self._fit = MirrorFit(kernels, state.fit)
            exposures = Timing.of(*state.timing, len(sensors)).exposures
            self._readings = HeldReadings(kernels, self._measurements, exposures, state.readings)
            self._commands = kernels.vector_of(state.commands)
            self._places = kernels.xp.asarray(state.places, np.intp)
            self._order = kernels.xp.asarray(np.argsort(state.places), np.intp)
            self._applied, self._applied_in_order, self._mixed = (
                kernels.vector(len(self._order)) for _ in range(3)
            )
            self._law = kernels.vector(len(self._order) + 1)
            mixing = restored_matrix(state.mixing)
            self._mixing = None if mixing is None else kernels.matrix(mixing)
            # Such a sensor's modelled matrix gives only the phase on its corners.
            needs_sensing = sensors[0].needs_no_matrix and mixing is None
            self._sense = kernels.sensing(sensors[0]) if needs_sensing else None
            self._of_mirrors = kernels.vector(self._interaction_matrix.shape[0])
            self._mirror_slopes = self._of_mirrors
            if self._sense:
                self._mirror_slopes = kernels.vector(sensors[0].count)
            self._start_learning(state)


def _dense_interaction(matrix: sparse.csr_array, sensor: Sensor | None, out: NDArray) -> NDArray:
    """Write a matrix into `out`. With a `sensor`, it gives a phase, which that sensor measures."""
    if sensor is None:
        return matrix.astype(out.dtype).toarray(out=out)
    by_command = matrix.T.tocsr().astype(out.dtype)
    for first in range(0, out.shape[1], _POKES_AT_A_TIME):
        part = slice(first, first + _POKES_AT_A_TIME)
        phase = by_command[part].toarray().reshape(-1, *sensor.support.shape)
        out[:, part] = sensor.pack(sensor.forward(phase)).T
    return out


def _side_by_side(matrix: sparse.csr_array, kinds: NDArray) -> sparse.csr_array:
    """Widen a matrix for a vector that has the commands as each kind of sensor sees them, in turn.

    `kinds` has the kind of each row.
    """
    rows, commands = matrix.shape
    columns = matrix.indices + commands * kinds.repeat(np.diff(matrix.indptr))
    return sparse.csr_array(
        (matrix.data, columns, matrix.indptr), (rows, commands * (kinds.max() + 1))
    )


def _checked_law(gain: Any, leak: float, mirrors: int) -> list[float] | None:
    """Return each mirror's gain, or None for "auto"."""
    if not (isinstance(leak, Real) and 0 <= float(leak) < 1):
        raise InputError(f"leak must be one number in [0, 1), not {leak!r}")
    if isinstance(gain, str) and gain == "auto":
        return None
    gains = list(gain) if np.iterable(gain) else [np.asarray(gain).item()] * mirrors
    if len(gains) != mirrors or not all(isinstance(g, Real) and 0 < float(g) < 2 for g in gains):
        raise InputError(
            f'gain must be "auto", a number in (0, 2), or a list with one for each of the '
            f"{mirrors} mirrors, not {gain!r}"
        )
    return list(map(float, gains))
