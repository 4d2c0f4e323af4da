"""The arithmetic of a control step, in NumPy and SciPy. The other back ends do the same, faster."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from frimgpu.common.arrays import Array
from frimgpu.operators.linear_map import LinearMap

NEVER_READ = 1 << 30  # the age of a sensor's reading before its first
BLANK, REPEATED, NEW = range(3)

# The predictor's sizes. `loop/predictor.py` explains them.
POLES = 0.2, 0.5, 0.8, 0.92, 0.97
MAPS = 1 + len(POLES)  # the phase, and then its running means
MODES = 3  # piston, tip and tilt
LAGS = 32  # the earlier values that each mode keeps


class DelayArrays(NamedTuple):
    """The ring of past commands.

    Response r sums `shares` times the commands from `lags` steps before, over the entries from
    starts[r] to starts[r + 1].
    """

    ring: Array  # (steps, commands)
    turns: Array  # int32: its oldest row, once for each command, since a GPU's threads count alone
    starts: Array  # int32
    lags: Array  # int32
    shares: Array


class ReadingArrays(NamedTuple):
    """The held readings.

    Sensor s has the measurements from starts[s] to starts[s + 1]. Only `last` and `held` are not
    int32.
    """

    starts: Array
    exposures: Array  # for each sensor, in steps
    last: Array  # for each measurement: its last new reading
    held: Array  # and that reading's open-loop slope
    ages: Array  # for each sensor: the steps since then
    have_varied: Array  # whether it has given two different readings
    kinds: Array  # BLANK, REPEATED or NEW, in this step


class FrameArrays(NamedTuple):
    """Vectors with one frame of all sensors end to end, and where the measurements are in them."""

    residual: Array
    factors: Array | None  # of the weights
    open_loop: Array
    positions: Array  # int32: the place of each row of the interaction matrix
    least: int  # with fewer measurements than this, the frame is lost


class PredictorArrays(NamedTuple):
    """A predictor's weights and state. A padded map has one more point on each side."""

    phase: Array  # (targets, points): this step's reconstruction
    predicted: Array  # (targets, points)
    modes: Array  # (MODES, points), orthonormal over the support and zero outside it
    nearest: Array  # int32 (padded points,): the nearest point of the support
    columns: int  # of a map that is not padded
    poles: Array  # (MAPS,), starting with 0
    maps: Array  # (targets, MAPS, padded points), of the phase without its modes
    past: (
        Array  # (targets, MODES, MAPS + LAGS): each mode as `maps` has it, then its earlier values
    )
    stencil: Array  # (MAPS, 3, 3)
    filters: Array  # (MODES, MAPS + LAGS)
    limit: Array  # (3,): the two powers at which the careful law takes over, and the map that it is
    # The smoothed powers of the residual slopes and of the first target's phase less the last
    # prediction, and then the careful law's map while that is in force, or else 0.
    guard: Array  # (3,)
    work: Array  # (padded points,)


class LoopKernels:
    """The kernels of a control step. Each writes into vectors that `vector` made beforehand.

    So a GPU neither allocates nor waits during a step, and can capture it as one graph. For the
    same reason it cannot refuse a frame whose `chi2` is not finite: two of its kernels take `chi2`,
    and leave such a frame out. On the host that frame has been refused before they are called.
    """

    xp: Any = np

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.power = np.zeros(1)  # see `open_the_loop`

    def prepare_for(self, counts: list[int]) -> None:
        """Make any room that the frames of sensors with that many measurements need."""

    def forget_power(self) -> None:
        """Clear `power`, which a GPU would otherwise still show in the step after a reset."""
        self.power[0] = 0

    def vector(self, length: int) -> Array:
        """Allocate a vector of zeros. Its values must stay finite."""
        return self.xp.zeros(length, self.dtype)

    def vector_of(self, values: ArrayLike) -> Array:
        vector = self.vector(np.size(values))
        vector[...] = self.xp.asarray(values, self.dtype)
        return vector

    def host_array(self, shape: tuple[int, ...]) -> tuple[NDArray, Array]:
        """Allocate zeros on the host. Return them as the host sees them, and as the kernels do.

        The host must pass a `fence` before it reads what a kernel wrote, or changes what one reads.
        """
        values = np.zeros(shape, self.dtype)
        return values, values

    def gather(self, source: Array, places: Array, out: Array) -> None:
        """Write the entries of a flat `source` at those `places` into `out`."""
        source.take(places, out=out, mode="clip")  # which spares NumPy a buffer

    def record(self, row: Array, ring: Array, turn: Array) -> None:
        """Copy a vector into the row `turn[0]` of a ring, and move that int32 on to the next."""
        ring[turn[0]] = row
        turn[0] = (turn[0] + 1) % len(ring)

    def fence(self) -> Callable[[], None]:
        """Return a function that comes back once the work that was started so far is done."""
        return lambda: None

    def matrix(self, matrix: Any) -> Any:
        """Convert a SciPy sparse array to the form that `multiply` takes."""
        return LinearMap(matrix)

    def multiply(self, matrix: Any, source: Array, out: Array) -> None:
        """Write matrix @ source into `out`."""
        matrix(source, out=out)

    def sensing(self, sensor: Any) -> Callable[[Array, Array], None]:
        """Return a function that writes a pyramid's row-major slopes of a flat phase to `out`."""

        def sense(phase: Array, out: Array) -> None:
            out[:] = sensor.forward(phase.reshape(1, *sensor.support.shape))[0][sensor.measured]

        return sense

    def sweep(self, matrix: Any, weights: Array, offset: Array, x: Array, previous: Array) -> None:
        """Make one sweep of `operators/chebyshev.py` on `x`, with `previous` as its second vector.

        Its `weights` are on the host.
        """
        for weight in weights.tolist():
            matrix.blend(x, offset, previous, weight, out=previous)
            x, previous = previous, x

    def hold_readings(
        self, readings: ReadingArrays, frame: FrameArrays, mirror_slopes: Array
    ) -> None:
        """Give each sensor that has no new reading the residual that its last would show now.

        A reading is not new if it is all NaN within an exposure, or if it repeats the last to the
        bit. Zeros are always new. So is a repeat while no sensor has ever varied or has a long
        exposure, since that is someone's test and no camera.
        """
        parts = [slice(*ends) for ends in itertools.pairwise(readings.starts)]
        slopes = frame.residual[frame.positions]
        for s, own in enumerate(parts):
            if np.isnan(slopes[own]).all():
                readings.kinds[s] = BLANK
            elif np.array_equal(slopes[own], readings.last[own], equal_nan=True):
                readings.kinds[s] = REPEATED if (abs(slopes[own]) > 0).any() else NEW
            else:
                readings.kinds[s] = NEW
                readings.have_varied[s] |= readings.ages[s] < NEVER_READ
        for s, own in enumerate(parts):
            kind = readings.kinds[s]
            exposure = readings.exposures[s]
            readings.ages[s] += readings.ages[s] < NEVER_READ
            is_repeat = kind == REPEATED and (exposure > 1 or readings.have_varied.any())
            if is_repeat or (kind == BLANK and readings.ages[s] < exposure):
                frame.residual[frame.positions[own]] = readings.held[own] - mirror_slopes[own]
            elif kind != BLANK:
                readings.last[own] = slopes[own]
                readings.held[own] = slopes[own] + mirror_slopes[own]
                readings.ages[s] = 0

    def open_the_loop(self, frame: FrameArrays, mirror_slopes: Array) -> float | None:
        """open_loop ← residual, plus the mirrors' slopes.

        `power` gets the mean square of the residual slopes that are present, or NaN if the frame is
        lost. That is returned too. A GPU returns None and fills `power` later, and it makes a lost
        frame one that is not finite.
        """
        frame.open_loop[:] = frame.residual
        frame.open_loop[frame.positions] += mirror_slopes
        slopes = frame.residual[frame.positions]
        is_present = ~np.isnan(slopes)
        if frame.factors is not None:
            is_present &= frame.factors[frame.positions] != 0
        slopes = slopes[is_present].astype(float)
        with np.errstate(over="ignore"):
            power = slopes @ slopes / len(slopes) if len(slopes) >= frame.least else np.nan
        self.power[0] = power
        return float(power)

    def fill_gaps(self, frame: FrameArrays, mirror_slopes: Array, flag: Array) -> None:
        """Give the missing open-loop slopes the mirrors' values. If any is, set `flag[0]` to 1."""
        is_missing = np.isnan(frame.open_loop[frame.positions])
        frame.open_loop[frame.positions[is_missing]] = mirror_slopes[is_missing]
        flag[0] = flag[0] or is_missing.any()

    def take_phase(self, phase: Array, chi2: Array, out: Array) -> None:
        """Copy the flattened phase into `out`."""
        out[:] = phase.ravel()

    def integrate(self, commands: Array, fit: Array, law: Array, chi2: Array) -> None:
        """Set commands to (1 - leak) (commands + gain (fit - commands)).

        `law` has each command's gain, and then 1 - leak.
        """
        commands[:] = law[-1] * (commands + law[:-1] * (fit - commands))

    def predict(self, arrays: PredictorArrays, chi2: Array) -> None:
        """Take a new phase into the predictor's state, and write the prediction."""
        phase, predicted, modes, nearest, columns, poles, maps, past = arrays[:8]
        stencil, filters, limit, guard, _ = arrays[8:]
        powers = self.power[0], np.mean((phase[0] - predicted[0]) ** 2)
        guard[:2] = (guard[:2] + powers) / 2
        if (guard[:2] > limit[:2]).any():
            guard[2] = limit[2]

        values = phase @ modes.T
        past[..., MAPS:] = np.concatenate([past[..., :1], past[..., MAPS:-1]], axis=-1)
        past[..., :MAPS] = poles * past[..., :MAPS] + (1 - poles) * values[..., None]
        rest = (phase - values @ modes)[:, None, nearest]
        maps[:] = poles[:, None] * maps + (1 - poles[:, None]) * rest

        grids = maps.reshape(len(maps), MAPS, -1, columns + 2)
        if careful := int(guard[2]):
            rest, wanted = grids[:, careful, 1:-1, 1:-1], past[..., careful]
        else:
            windows = np.lib.stride_tricks.sliding_window_view(grids, (3, 3), axis=(2, 3))
            rest, wanted = np.einsum("tmyxji,mji->tyx", windows, stencil), (past * filters).sum(-1)
        rest = rest.reshape(phase.shape) * (modes[0] != 0)
        predicted[:] = rest + (wanted - rest @ modes.T) @ modes

    def shift(self, line: DelayArrays, commands: Array, advance: bool, out: Array) -> None:
        """Put `commands` over the ring's oldest row, or without `advance` over its newest.

        `out` gets each response in turn. A GPU leaves out commands that are not finite.
        """
        ring, turns, starts, lags, shares = line
        turns[:] = (turns[0] + advance) % len(ring)
        ring[turns[0] - 1] = commands
        for seen, ends in zip(
            out.reshape(-1, len(commands)), itertools.pairwise(starts), strict=True
        ):
            taps = slice(*ends)
            seen[:] = shares[taps] @ ring[turns[0] - lags[taps]]
