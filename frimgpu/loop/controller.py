"""Pseudo-open-loop control.

A step adds the mirrors' slopes to the residual, reconstructs the turbulence with a `Stream`, finds
the commands that would cancel it with a `MirrorFit`, and sends a share of the change into a
`DelayLine`. What comes out of that gives the mirrors' slopes for the next frame.
A sensor that has no new reading keeps its open-loop slopes in `HeldReadings`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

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
from frimgpu.loop.delay_line import DelayLine
from frimgpu.loop.divergence import DivergenceWatch
from frimgpu.loop.fit_transpose import FitTranspose
from frimgpu.loop.frame_buffers import FrameBuffers
from frimgpu.loop.mirror import Mirror
from frimgpu.loop.mirror_fit import FitState, MirrorFit
from frimgpu.loop.mirror_matrices import mirror_matrices
from frimgpu.loop.readings import HeldReadings
from frimgpu.model.timing import Timing
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.matrices import matrix_of
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.setup import setup_of
from frimgpu.reconstructor.stream import STREAM_ITERATIONS, Iterations, Stream, resolved_iterations
from frimgpu.solvers.protocol import Measurements, Solution
from frimgpu.tomography import Tomograph

_POKES_AT_A_TIME = 64


class _FrameLost(Exception):
    """Ends a step on the host before its reconstruction."""


class ControllerState(NamedTuple):
    """All that a controller needs to go on, as host arrays. A pickle holds its fields by name.

    Inside a controller, the commands run in each mirror's `order`, which makes the products quick.
    """

    stream: Stream
    gain: float
    leak: float
    interaction_matrix: Any  # sparse, (slopes, commands)
    places: NDArray  # of each of the user's commands among the controller's own
    fit: FitState
    commands: NDArray
    delayed: NDArray  # (steps, commands): those that are still on their way to the mirrors
    timing: tuple[Any, Any]  # each sensor's delay and exposure
    readings: dict[str, NDArray] | None = None  # as `HeldReadings.saved` returns them


class Controller(Picklable):
    """Turns residual slopes into mirror commands.

    The prior describes the atmosphere and not the residual, so each step adds back the slopes of
    the mirrors, reconstructs the turbulence, and moves the commands toward the ones that fit it:

        commands ← (1 - leak) ((1 - gain) commands + gain fit)

    Parameters
    ----------
    reconstructor
        A Reconstructor, or a Tomograph, whose targets are the directions to correct.
    mirror
        One mirror, or a list. With a Tomograph they may be at different heights. Of those at one
        height, the one with the fewest commands takes all it can, and the next what is left.
    gain, leak
        The loop gain and the leak of the formula above. Both are attributes, which may be changed
        between steps.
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
    _law_in_use: tuple[float, float] | None

    def __init__(
        self,
        reconstructor: Reconstructor | Tomograph,
        mirror: Mirror | Sequence[Mirror],
        gain: float = 0.5,
        leak: float = 0.0,
        delay: float | Sequence[float] = 1,
        iterations: Iterations = "auto",
        *,
        target_weights: ArrayLike | None = None,
        exposure: int | Sequence[int] = 1,
        seen: bool | Sequence[bool] = True,
    ) -> None:
        mirrors: list[Any] = list(mirror) if isinstance(mirror, list | tuple) else [mirror]
        if not mirrors or not all(isinstance(each, Mirror) for each in mirrors):
            raise InputError("the mirror must be one of frimgpu.loop's, made for the same mask")
        gain, leak = _checked_law(gain, leak)
        interaction_matrix, fit = mirror_matrices(reconstructor, mirrors, target_weights, seen)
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
        self._start_from(
            ControllerState(
                stream=Stream(setup, resolved_iterations(setup, iterations, STREAM_ITERATIONS)),
                gain=gain,
                leak=leak,
                interaction_matrix=interaction_matrix[:, order],
                places=np.argsort(order),
                fit=fit,
                commands=np.zeros(len(order)),
                delayed=np.zeros((steps, len(order))),
                timing=(timing.delays, timing.exposures),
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
            Once, if the loop diverges.
        """
        with self._guard():
            frame, given = self._take_frame(slopes, weights)
            if applied is not None:
                self._take_applied(applied)
            if out is not None:
                check_out(out, self._commands.shape, self._kernels.dtype, given)
            if self._law_in_use != (self.gain, self.leak):
                self._set_law()
            last = self._solution
            self._solution = None
            try:
                self._solution = self._step_for(frame, applied is not None)()
            except _FrameLost:
                self._solution = last
                self._delay_line.push(self._commands)
            self._frame = frame
            self._like = given[0]
            self._watch.observe(self._kernels.power.item())
            return delivered(placed_like(given[0], self._commands.take(self._places)), out)

    def _add_mirror_slopes(self, frame: FrameBuffers, has_applied: bool) -> None:
        """Turn the residual slopes into open-loop slopes, before the reconstruction."""
        if has_applied:
            self._applied.take(self._order, out=self._applied_in_order)
            self._delay_line.amend(self._applied_in_order)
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
        fit = self._fit(turbulence.phase, turbulence.chi2)
        self._kernels.integrate(self._commands, fit, self._law, turbulence.chi2)
        self._delay_line.push(self._commands)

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

        With C for this and D for `interaction_matrix`, a step with a delay of 1 comes to

            commands ← (1 - leak) ((1 - gain) commands + gain C (slopes + D commands))

        Parameters
        ----------
        progress
            Called with each share of the work that is done, as a number of rows.

        Returns
        -------
        ndarray
            The matrix (commands, slopes) on the host, for packed slopes in radians, star by star.
            It is built with the stream's present noise and r0.
        """
        problem = self.stream.problem
        matrix = self._dense_matrix((len(self._places), problem.matrix_shape[1]))
        with self._guard():
            fit = FitTranspose(self._fit.saved())
            places = to_host(self._places)
        on_support = np.broadcast_to(problem.sensors[0].support, problem.phase_shape).ravel()

        def sums(commands: slice) -> NDArray:
            return fit(places[commands])[on_support].T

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
        own = self._interaction_matrix[:, places].astype(matrix.dtype)
        if not self._sense:
            return own.toarray(out=matrix)
        (sensor,) = problem.sensors
        by_command = own.T.tocsr()
        for first in range(0, len(places), _POKES_AT_A_TIME):
            part = slice(first, first + _POKES_AT_A_TIME)
            phase = by_command[part].toarray().reshape(-1, *sensor.support.shape)
            matrix[:, part] = sensor.pack(sensor.forward(phase)).T
        return matrix

    def _dense_matrix(self, shape: tuple[int, ...]) -> NDArray:
        dtype = self.stream.prepared.dtype
        what = f"a matrix of {shape[0]} x {shape[1]}"
        require_room(math.prod(shape) * dtype.itemsize, what, lambda _: "`step` needs none")
        return np.zeros(shape, dtype)

    def reset(self) -> None:
        """Start again from flat mirrors."""
        with self._guard():
            self._fit.clear()
            self._delay_line.clear()
            self._commands.fill(0)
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

    def _set_law(self) -> None:
        gain, leak = _checked_law(self.gain, self.leak)
        self._law[:] = self._kernels.xp.asarray([gain, 1 - leak], self._kernels.dtype)
        self._law_in_use = gain, leak

    def _saved(self) -> dict[str, Any]:
        with self._guard():
            return ControllerState(
                stream=self.stream,
                gain=self.gain,
                leak=self.leak,
                interaction_matrix=plain_matrix(self._interaction_matrix),
                places=to_host(self._places),
                fit=self._fit.saved(),
                commands=to_host(self._commands.copy()),
                delayed=self._delay_line.delayed(),
                timing=(self._timing.delays, self._timing.exposures),
                readings=self._readings.saved(),
            )._asdict()

    def _load(self, saved: dict[str, Any]) -> None:
        self._start_from(ControllerState(**saved))

    def _start_from(self, state: ControllerState) -> None:
        """Put the state into the back end's arrays, and allocate those that a step works in."""
        self.stream: Stream = state.stream
        self.gain: float = state.gain
        self.leak: float = state.leak
        self._interaction_matrix = restored_matrix(state.interaction_matrix)
        counts = [sensor.count for sensor in self.stream.problem.sensors]
        delays, exposures = state.timing
        self._timing = Timing.of(delays, exposures, len(counts))
        responses, kinds = self._timing.kinds()
        backend = self.stream.prepared.backend
        self._guard = backend.guard()
        # About the mean square of the turbulence's slopes.
        self._watch = DivergenceWatch(expected=4 * self.stream.problem.finest_deviation**2)
        with self._guard():
            kernels = backend.loop_kernels(self.stream.prepared.dtype)
            self._kernels = kernels
            self._fit = MirrorFit(kernels, state.fit)
            self._delay_line = DelayLine(kernels, state.delayed, responses)
            self._readings = HeldReadings(kernels, counts, self._timing.exposures, state.readings)
            self._commands = kernels.vector_of(state.commands)
            self._places = kernels.xp.asarray(state.places, np.intp)
            self._order = kernels.xp.asarray(np.argsort(state.places), np.intp)
            self._applied = kernels.vector(len(self._order))
            self._applied_in_order = kernels.vector(len(self._order))
            self._law = kernels.vector(2)
            # Such a sensor's matrix gives only the phase on its corners.
            first = self.stream.problem.sensors[0]
            self._sense = kernels.sensing(first) if first.needs_no_matrix else None
            rows = [self._interaction_matrix.shape[0]] if self._sense else counts
            self._interaction = kernels.matrix(
                _side_by_side(self._interaction_matrix, np.repeat(kinds, rows))
            )
            self._of_mirrors = kernels.vector(sum(rows))
            self._mirror_slopes = kernels.vector(sum(counts)) if self._sense else self._of_mirrors
        self._law_in_use = None
        self._buffers: dict[Any, FrameBuffers] = {}
        self._steps: dict[tuple[FrameBuffers, bool], Callable[[], Solution]] = {}
        self._frame = None
        self._solution = None


def _side_by_side(matrix: sparse.csr_array, kinds: NDArray) -> sparse.csr_array:
    """Widen a matrix for a vector that has the commands as each kind of sensor sees them, in turn.

    `kinds` has the kind of each row.
    """
    rows, commands = matrix.shape
    columns = matrix.indices + commands * kinds.repeat(np.diff(matrix.indptr))
    return sparse.csr_array(
        (matrix.data, columns, matrix.indptr), (rows, commands * (kinds.max() + 1))
    )


def _checked_law(gain: float, leak: float) -> tuple[float, float]:
    if np.ndim(gain) or np.ndim(leak):
        raise InputError("gain and leak are each one number, which holds for all the mirrors")
    if not (0 < gain < 2 and 0 <= leak < 1):
        raise InputError(f"gain must be in (0, 2) and leak in [0, 1), not {gain} and {leak}")
    return float(gain), float(leak)
