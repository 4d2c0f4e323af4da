"""The work of a control step, and all the arrays that it is done in.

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
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu._pickles import plain_matrix, restored_matrix
from frimgpu.common.arrays import Array, on_device, to_host
from frimgpu.common.errors import InputError
from frimgpu.loop.compensation import Compensation, Plant, Surface
from frimgpu.loop.delay_line import DelayLine
from frimgpu.loop.divergence import DivergenceWatch
from frimgpu.loop.frame_buffers import FrameBuffers
from frimgpu.loop.mirror_fit import FitState, MirrorFit
from frimgpu.loop.plant_search import PlantSearch
from frimgpu.loop.probes import Probes
from frimgpu.loop.readings import HeldReadings
from frimgpu.loop.self_tuning import SelfTuning
from frimgpu.model.timing import Timing
from frimgpu.reconstructor.stream import Stream
from frimgpu.solvers.protocol import Solution

Gain = Literal["auto"] | float | Sequence[float]


class _FrameLost(Exception):
    """Ends a step on the host before its reconstruction."""


class ControllerState(NamedTuple):
    """All that a controller needs to go on, as host arrays. A pickle holds its fields by name.

    Inside a controller, the commands run in each mirror's `order`, which makes the products quick.
    Each sensor's slopes run row by row, whatever their order in a packed frame.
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


class RunningLoop:
    """A controller's state in the arrays of its back end, whose guard must be held around any use.

    The caller fills a frame's buffers, and `applied` if the mirrors took other commands.
    """

    tuning: SelfTuning | None
    search: PlantSearch
    _compensation: Compensation | None
    _delay_line: DelayLine
    _steps: dict[tuple[FrameBuffers, bool, bool], Callable[[], Solution]]

    def __init__(self, state: ControllerState) -> None:
        self._stream = stream = state.stream
        self.kernels = kernels = stream.prepared.backend.loop_kernels(stream.prepared.dtype)
        sensors = stream.problem.sensors
        self._measurements = [sensor.count for sensor in sensors]
        self.counts = [len(stage["x"]) for stage in state.fit["mirrors"]]
        self._timing = self._stated_timing = Timing.of(
            state.timing[0], state.timing[1], len(sensors)
        )
        self._surfaces = [Surface(*each) for each in state.surfaces]
        self._probes = Probes.without_responses(sensors[0].count, len(self.counts))
        if state.probes is not None:
            self._probes = Probes.restored(state.probes)
        # About the mean square of the turbulence's slopes.
        self._watch = DivergenceWatch(expected=4 * stream.problem.finest_deviation**2)
        self.solution: Solution | None = None  # of the last frame that was not lost

        self.fit = MirrorFit(kernels, state.fit)
        self._readings = HeldReadings(
            kernels, self._measurements, self._timing.exposures, state.readings
        )
        self.places = state.places
        self._places = kernels.xp.asarray(state.places, np.intp)
        self._order = kernels.xp.asarray(np.argsort(state.places), np.intp)
        self._commands = kernels.vector_of(state.commands)
        self.applied, self._applied, self._mixed = (kernels.vector(len(self.places)) for _ in "abc")
        self._law = kernels.vector(len(self.places) + 1)
        self.mixing = restored_matrix(state.mixing)
        self._mixing = None if self.mixing is None else kernels.matrix(self.mixing)

        self.interaction_matrix = restored_matrix(state.interaction_matrix)
        # Such a sensor's modelled matrix gives only the phase on its corners.
        self.gives_phase = sensors[0].needs_no_matrix and self.mixing is None
        self._sense = kernels.sensing(sensors[0]) if self.gives_phase else None
        self._of_mirrors = self._mirror_slopes = kernels.vector(self.interaction_matrix.shape[0])
        if self.gives_phase:
            self._mirror_slopes = kernels.vector(sensors[0].count)
        self._kinds = np.zeros(0, int)
        is_auto = bool(state.tuning) if state.search else isinstance(state.gain, str)
        self._start_learning(is_auto, state.delayed, state)

    def step(self, frame: FrameBuffers, has_applied: bool, given: list[Array]) -> Array:
        """Do a step, and return the commands in the user's order. The frame was `given` thus."""
        last, self.solution = self.solution, None
        try:
            self.solution = self._step_for(frame, has_applied, self._may_skip_check(frame, given))()
        except _FrameLost:
            self.solution = last
            self._send(chi2=math.nan)
        sent = self._compensation.sent if self._compensation else self._commands
        commands = self.kernels.xp.empty_like(sent)
        self.kernels.gather(sent, self._places, commands)

        self.search.history.count_step()
        if self._watch.has_diverged(self.kernels.power.item()):
            self._watch.warn(self.search.stated_delay, self.search.diagnosis())
        if self.tuning and (plant := self.tuning.update()):
            self._allow_for(plant)
        return commands

    def _step_for(
        self, frame: FrameBuffers, has_applied: bool, unchecked: bool
    ) -> Callable[[], Solution]:
        """Return the function that does a whole step, which a GPU captures as one graph."""
        key = frame, has_applied, unchecked
        if key not in self._steps:
            self.search.prepare_for(frame)
            before = partial(self._add_mirror_slopes, *key)
            self._steps[key] = self._stream.repeated(
                frame.measurements, before, self._move_mirrors, unchecked
            )
        return self._steps[key]

    def _may_skip_check(self, frame: FrameBuffers, given: list[Array]) -> bool:
        """Tell whether a GPU may go on without learning that its stored products took the frame."""
        return (
            self.tuning is not None
            and self._stream.can_skip_its_check
            and self.tuning.expects_whole_frames
            and frame.arrays.factors is None
            and all(on_device(each) or np.isfinite(each).all() for each in given)
        )

    def _add_mirror_slopes(self, frame: FrameBuffers, has_applied: bool, unchecked: bool) -> None:
        """Turn the residual slopes into open-loop slopes, before the reconstruction."""
        if has_applied:
            self.applied.take(self._order, out=self._applied)
            if self._compensation:
                self._compensation.undo(self._applied)
            self._delay_line.amend(self._applied)
        self.search.log(frame, self._applied if has_applied else self._outcome)
        if self._compensation:
            self._compensation.scale_readings(frame.arrays.residual)
        self.kernels.multiply(self._interaction, self._delay_line.seen, out=self._of_mirrors)
        if self._sense:
            self._sense(self._of_mirrors, self._mirror_slopes)
        self._readings.hold(frame.arrays, self._mirror_slopes)
        power = self.kernels.open_the_loop(frame.arrays, self._mirror_slopes)
        if unchecked:
            self.kernels.fill_gaps(frame.arrays, self._mirror_slopes, self._parts["filled"])
        if power is None or power < math.inf:
            return
        if math.isnan(power):
            raise _FrameLost
        if np.isinf(frame.arrays.residual[frame.arrays.positions]).any():
            raise InputError("the frame has an infinite slope; mark unusable slopes with NaN")

    def _move_mirrors(self, turbulence: Solution) -> None:
        """Update the commands from the reconstruction."""
        phase, chi2 = turbulence.phase, turbulence.chi2
        if self.tuning:
            phase = self.tuning.predictor(phase, chi2)
        fit = self.fit(phase, chi2)
        if self._mixing is not None:
            self.kernels.multiply(self._mixing, fit, out=self._mixed)
            fit = self._mixed
        self.kernels.integrate(self._commands, fit, self._law, chi2)
        if self._compensation:
            self._compensation.update(chi2)
        self._send(chi2.reshape(1))

    def _send(self, chi2: Any) -> None:
        self._delay_line.push(self._outcome)
        self._parts["chi2"][...] = chi2
        self.search.history.record()

    @property
    def _outcome(self) -> Array:
        """The commands of the model's mirrors that do what the real ones were last told to."""
        return self._compensation.comes_out if self._compensation else self._commands

    def set_law(self, gains: list[float] | None, leak: float) -> None:
        """Take each mirror's gain, or None for "auto"."""
        if (gains is None) != (self.tuning is not None):
            self._start_learning(gains is None, self._delay_line.delayed())
        by_command = np.repeat(gains or [1.0] * len(self.counts), self.counts)
        self._law[:] = self.kernels.vector_of(np.r_[by_command, 1 - leak])

    def reset(self) -> None:
        self.fit.clear()
        self._commands.fill(0)
        self._readings.clear()
        self.kernels.forget_power()
        self._start_learning(self.tuning is not None, np.zeros((1, len(self._commands))))
        self.solution = None
        self._watch.clear()

    def _start_learning(
        self, is_auto: bool, delayed: NDArray, state: ControllerState | None = None
    ) -> None:
        """Set up all that depends on the plant and on the kind of law, anew or from a `state`."""
        problem = self._stream.problem
        self.search = PlantSearch(
            self.kernels,
            problem,
            self._probes,
            self.counts,
            self._stated_timing,
            SelfTuning.parts_for(problem) if is_auto else {},
            state and state.search,
        )
        self._parts = self.search.history.parts
        self.tuning = None
        if is_auto:
            self.tuning = SelfTuning(
                self.kernels, self._stream, self.search, state and state.tuning
            )
            if state is None:
                self.tuning.predictor.start_from(self.fit.phase)
        else:
            self._stream.scale_noise(None)
        self._use_timing(delayed)
        self._compensate(state and state.compensation)

    def _allow_for(self, plant: Plant) -> None:
        """Follow a new plant. A GPU has to wait only if the step's own kernels change."""
        if self._timing != self.search.timing:
            self._use_timing(self._delay_line.delayed())
        if self._compensation and self._compensation.moves_as(plant):
            self._compensation.use_gains(plant)
        else:
            self._compensate()

    def _use_timing(self, delayed: NDArray) -> None:
        """Build the delay line from the commands that are on their way, the oldest first."""
        self._timing = self.search.timing
        responses, kinds = self._timing.kinds()
        rows = [len(self._of_mirrors)] if self.gives_phase else self._measurements
        if not np.array_equal(kinds, self._kinds):
            matrix = _side_by_side(self.interaction_matrix, np.repeat(kinds, rows))
            self._interaction = self.kernels.matrix(matrix)
            self._kinds = np.array(kinds)
        kept = np.arange(len(delayed) - self._timing.memory, len(delayed)).clip(0)
        self._delay_line = DelayLine(self.kernels, delayed[kept], responses)
        self._steps = {}

    def _compensate(self, saved: Any = None) -> None:
        plant = self.search.plant
        self.search.history.wait()  # for the steps that still use the last one's arrays
        self._compensation = None
        if saved or (plant.gains != 1).any() or plant.shifts.any() or plant.turns.any():
            self._compensation = Compensation(
                self.kernels, self._commands, self.counts, self._surfaces, plant, saved
            )
        self._steps = {}

    def state(self, gain: Gain, leak: float) -> ControllerState:
        return ControllerState(
            stream=self._stream,
            gain=gain,
            leak=leak,
            interaction_matrix=plain_matrix(self.interaction_matrix),
            places=self.places,
            fit=self.fit.saved(),
            commands=to_host(self._commands.copy()),
            delayed=self._delay_line.delayed(),
            timing=(self._stated_timing.delays, self._stated_timing.exposures),
            mixing=plain_matrix(self.mixing),
            surfaces=list(map(tuple, self._surfaces)),
            readings=self._readings.saved(),
            probes=self._probes.saved(),
            search=self.search.saved(),
            tuning=self.tuning and self.tuning.saved(),
            compensation=self._compensation and self._compensation.saved(),
        )


def _side_by_side(matrix: sparse.csr_array, kinds: NDArray) -> sparse.csr_array:
    """Widen a matrix for a vector that has the commands as each kind of sensor sees them, in turn.

    `kinds` has the kind of each row.
    """
    rows, commands = matrix.shape
    columns = matrix.indices + commands * kinds.repeat(np.diff(matrix.indptr))
    return sparse.csr_array(
        (matrix.data, columns, matrix.indptr), (rows, commands * (kinds.max() + 1))
    )
