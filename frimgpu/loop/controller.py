"""The `Controller`, as users see it. `running_loop.py` has what happens in a step."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from frimgpu._pickles import Picklable
from frimgpu.common.arrays import Array, check_out, delivered, on_device, placed_like, real_array
from frimgpu.common.errors import InputError
from frimgpu.common.memory import require_room
from frimgpu.loop import calibration
from frimgpu.loop.compensation import Plant, Surface
from frimgpu.loop.fit_transpose import FitTranspose
from frimgpu.loop.frame_buffers import FrameBuffers
from frimgpu.loop.mirror import Mirror
from frimgpu.loop.mirror_matrices import mirror_matrices, setup_for
from frimgpu.loop.probes import probes_of
from frimgpu.loop.running_loop import ControllerState, Gain, RunningLoop
from frimgpu.model.sensors.base import Sensor, packed_numbers
from frimgpu.model.timing import Timing
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.matrices import matrix_of
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.stream import STREAM_ITERATIONS, Iterations, Stream, resolved_iterations
from frimgpu.solvers.protocol import Measurements
from frimgpu.tomography import Tomograph

_POKES_AT_A_TIME = 64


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
        commands ← (1 - leak) ((1 - gain) commands + gain fit).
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

    _loop: RunningLoop
    _frame: FrameBuffers | None  # of the last step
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
        setup = setup_for(reconstructor, mirrors)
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
            sensors = setup.problem.sensors
            gives_phase = sensors[0].needs_no_matrix
            model = _dense_interaction(modelled, sensors, gives_phase, np.zeros(shape))
            mixing = calibration.mixing(measured, model, [each.count for each in mirrors])
            modelled = sparse.csr_array(measured)[_packed_rows(sensors)]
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
                check_out(out, self._loop.places.shape, self._loop.kernels.dtype, given)
            gain = self.gain
            law = gain if isinstance(gain, str | float) else np.asarray(gain).tolist(), self.leak
            if law != self._law_in_use:
                self._loop.set_law(_checked_law(gain, self.leak, len(self._loop.counts)), self.leak)
                self._law_in_use = law
            commands = self._loop.step(frame, applied is not None, given)
            self._frame = frame
            self._like = given[0]
            return delivered(placed_like(given[0], commands), out)

    @property
    def plant(self) -> Plant:
        """The delay, and each mirror's gain, shift and turn, that the controller now allows for.

        They are the stated ones until the loop shows others beyond doubt, and with a fixed gain.
        """
        delay, *arrays = self._loop.search.plant
        return Plant(delay, *(each.copy() for each in arrays))

    @property
    def is_predicting(self) -> bool:
        """Whether the learnt law is in force, and neither the careful law nor a fixed gain."""
        return self._loop.tuning is not None and self._loop.tuning.is_predicting

    @property
    def result(self) -> Result | None:
        """The last step's reconstruction of the turbulence."""
        if self._loop.solution is None:
            return None
        with self._guard():
            copy = type(self._loop.solution)(*(part.copy() for part in self._loop.solution))
        return self.stream.result_of(copy, self._like)

    @property
    def open_loop_slopes(self) -> Any:
        """The last step's slopes with those of the mirrors added back; a list for a Tomograph."""
        if self._loop.solution is None or self._frame is None:
            return None
        with self._guard():
            xp = self._loop.kernels.xp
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
        problem, places = self.stream.problem, self._loop.places
        matrix = self._dense_matrix((len(places), problem.matrix_shape[1]))
        with self._guard():
            fit = FitTranspose(self._loop.fit.saved())
        mixing = self._loop.mixing
        mixing = sparse.eye_array(len(places), format="csr") if mixing is None else mixing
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
        problem, places = self.stream.problem, self._loop.places
        matrix = self._dense_matrix((problem.matrix_shape[1], len(places)))
        return _dense_interaction(
            self._loop.interaction_matrix[:, places],
            problem.sensors,
            self._loop.gives_phase,
            matrix,
        )

    def _dense_matrix(self, shape: tuple[int, ...]) -> NDArray:
        dtype = self.stream.prepared.dtype
        what = f"a matrix of {shape[0]} x {shape[1]}"
        require_room(math.prod(shape) * dtype.itemsize, what, lambda _: "`step` needs none")
        return np.zeros(shape, dtype)

    def reset(self) -> None:
        """Start again from flat mirrors, and forget what was learnt."""
        with self._guard():
            self._loop.reset()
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
        if applied.shape != (count := len(self._loop.places),):
            raise InputError(f"applied must hold all {count} commands, not shape {applied.shape}")
        if not on_device(applied) and not np.isfinite(applied).all():
            raise InputError(
                "applied must be finite; leave it out if the mirrors' state is unknown"
            )
        self._loop.applied[...] = placed_like(self._loop.applied, applied)

    def _buffers_for(self, measurements: tuple[Measurements, ...], weighted: bool) -> FrameBuffers:
        """Return the buffers for this way of giving a frame: its shapes, and any weights."""
        shapes = tuple(each.slopes.shape[1:] for each in measurements)
        if (shapes, weighted) not in self._buffers:
            sensors = self.stream.problem.sensors
            self._buffers[shapes, weighted] = FrameBuffers(
                self._loop.kernels, sensors, shapes, weighted
            )
        return self._buffers[shapes, weighted]

    def _saved(self) -> dict[str, Any]:
        with self._guard():
            return self._loop.state(self.gain, self.leak)._asdict()

    def _load(self, saved: dict[str, Any]) -> None:
        self._start_from(ControllerState(**saved))

    def _start_from(self, state: ControllerState) -> None:
        self.stream: Stream = state.stream
        self.gain: Gain = state.gain
        self.leak: float = state.leak
        self._guard = self.stream.prepared.backend.guard()
        with self._guard():
            self._loop = RunningLoop(state)
        self._law_in_use = None
        self._buffers: dict[Any, FrameBuffers] = {}
        self._frame = None


def _packed_rows(sensors: Sequence[Sensor]) -> NDArray:
    """Return where the packed frames, end to end, hold each of the loop's row-major slopes."""
    starts = np.cumsum([0] + [sensor.count for sensor in sensors])
    pairs = zip(sensors, starts, strict=False)
    return np.concatenate([start + packed_numbers(sensor) for sensor, start in pairs])


def _dense_interaction(
    matrix: sparse.csr_array, sensors: Sequence[Sensor], gives_phase: bool, out: NDArray
) -> NDArray:
    """Write the loop's interaction matrix into `out`, with its rows in the order of packed frames.

    If the matrix `gives_phase` in place of slopes, the one sensor first measures that phase.
    """
    if not gives_phase:
        return matrix[np.argsort(_packed_rows(sensors))].astype(out.dtype).toarray(out=out)
    (sensor,) = sensors
    by_command = matrix.T.tocsr().astype(out.dtype)
    for first in range(0, out.shape[1], _POKES_AT_A_TIME):
        part = slice(first, first + _POKES_AT_A_TIME)
        phase = by_command[part].toarray().reshape(-1, *sensor.support.shape)
        out[:, part] = sensor.pack(sensor.forward(phase)).T
    return out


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
