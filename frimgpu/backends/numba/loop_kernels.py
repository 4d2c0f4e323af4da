"""The arithmetic of a control step, compiled. `backends/loop_kernels.py` does the same plainly."""

from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.loop_kernels import (
    BLANK,
    LAGS,
    MAPS,
    MODES,
    NEVER_READ,
    NEW,
    REPEATED,
    DelayArrays,
    FrameArrays,
    LoopKernels,
    PredictorArrays,
    ReadingArrays,
)
from frimgpu.backends.numba.compile import INNER_OPTIONS, OneSignature, entry, inner
from frimgpu.backends.numba.simd import (
    aligned_zeros,
    item,
    lane_count,
    load,
    load_point,
    span,
    store,
    zero,
)


class SlicedMatrix(NamedTuple):
    """A sparse matrix is cut into slices as tall as a SIMD vector, each stored by diagonals.

    The rows of a mirror's matrices are shifted copies of each other, so few diagonals hold them.
    """

    starts: NDArray  # each slice's first diagonal, and then the total
    columns: NDArray  # each diagonal's column in the slice's first row; it may lie outside
    values: NDArray  # a vector's worth for each diagonal


class NumbaLoopKernels(LoopKernels):
    def __init__(self, dtype: np.dtype) -> None:
        super().__init__(dtype)
        self._lanes = lane_count(dtype)
        self._multiply = OneSignature(_multiply)
        self._sweep = OneSignature(_sweep)
        self._no_factors = np.zeros(0, dtype)
        self._open_the_loop = OneSignature(_open_the_loop)
        self._integrate = OneSignature(_integrate)
        self._hold_readings = OneSignature(_hold_readings)
        self._shift = OneSignature(_shift)
        self._gather = OneSignature(_gather)
        self._record = OneSignature(_record)
        self._predict = OneSignature(_predict)

    def vector(self, length: int) -> NDArray:
        """Return a vector with zeros on both sides, since the products touch whole SIMD vectors."""
        return aligned_zeros((length + 3 * self._lanes,), self.dtype)[self._lanes :][:length]

    def matrix(self, matrix: Any) -> SlicedMatrix:
        lanes = self._lanes
        entries = matrix.tocoo()
        slices, lane = np.divmod(entries.row.astype(np.int64), lanes)
        width = matrix.shape[1] + lanes
        keys, diagonal = np.unique(slices * width + entries.col - lane + lanes, return_inverse=True)
        values = aligned_zeros((lanes * len(keys),), self.dtype)
        values[diagonal * lanes + lane] = entries.data
        counts = np.bincount(keys // width, minlength=-(-matrix.shape[0] // lanes))
        columns = keys % width - lanes
        return SlicedMatrix(np.r_[0, counts.cumsum()], columns.astype(np.int32), values)

    def multiply(self, matrix: SlicedMatrix, source: NDArray, out: NDArray) -> None:
        self._multiply(matrix, source, out)

    def sensing(self, sensor: Any) -> Any:
        from frimgpu.backends.numba.pyramid.solver import sensing_of

        return sensing_of(sensor, self.dtype)

    def sweep(
        self, matrix: SlicedMatrix, weights: NDArray, offset: NDArray, x: NDArray, previous: NDArray
    ) -> None:
        self._sweep(matrix, weights, offset, x, previous)

    def hold_readings(
        self, readings: ReadingArrays, frame: FrameArrays, mirror_slopes: NDArray
    ) -> None:
        self._hold_readings(readings, frame.residual, frame.positions, mirror_slopes)

    def open_the_loop(self, frame: FrameArrays, mirror_slopes: NDArray) -> float:
        residual, factors, open_loop, positions, least = frame
        factors = self._no_factors if factors is None else factors
        return self._open_the_loop(
            residual, factors, positions, mirror_slopes, least, open_loop, self.power
        )

    def integrate(self, commands: NDArray, fit: NDArray, law: NDArray, chi2: NDArray) -> None:
        self._integrate(commands, fit, law)

    def gather(self, source: NDArray, places: NDArray, out: NDArray) -> None:
        self._gather(source, places, out)

    def record(self, row: NDArray, ring: NDArray, turn: NDArray) -> None:
        self._record(row, ring, turn)

    def predict(self, arrays: PredictorArrays, chi2: NDArray) -> None:
        self._predict(arrays, self.power)

    def shift(self, line: DelayArrays, commands: NDArray, advance: bool, out: NDArray) -> None:
        self._shift(line, commands, advance, out)


@inner
def _slice_product(matrix: SlicedMatrix, number: int, source: NDArray, offset: Any) -> Any:
    """Return `offset` plus one slice of the matrix times `source`. Four sums hide the latency."""
    starts, columns, values = matrix
    n = span(source)
    first = item(starts, number)
    end = item(starts, number + 1)
    fours = end - (end - first) % 4
    a = offset
    b = c = d = zero(source)
    for k in range(first, fours, 4):
        a += load(values, k * n) * load(source, item(columns, k))
        b += load(values, (k + 1) * n) * load(source, item(columns, k + 1))
        c += load(values, (k + 2) * n) * load(source, item(columns, k + 2))
        d += load(values, (k + 3) * n) * load(source, item(columns, k + 3))
    for k in range(fours, end):
        a += load(values, k * n) * load(source, item(columns, k))
    return (a + b) + (c + d)


@entry
def _multiply(matrix: SlicedMatrix, source: NDArray, out: NDArray) -> None:
    for number in range(len(matrix.starts) - 1):
        store(out, number * span(out), _slice_product(matrix, number, source, zero(out)))


@entry
def _sweep(
    matrix: SlicedMatrix, weights: NDArray, offset: NDArray, x: NDArray, previous: NDArray
) -> None:
    for step in range(len(weights)):
        weight = load_point(weights, step)
        for number in range(len(matrix.starts) - 1):
            row = number * span(x)
            product = _slice_product(matrix, number, x, load(offset, row))
            before = load(previous, row)
            store(previous, row, weight * (product - before) + before)
        x, previous = previous, x


@numba.njit(**INNER_OPTIONS, fastmath={"reassoc"})  # so that the sum is vectorised
def _present_slopes(residual: NDArray, factors: NDArray, positions: NDArray) -> tuple[int, float]:
    """Return the number of slopes that are present, and the sum of their squares."""
    present = 0
    squares = 0.0
    for k in range(len(positions)):
        position = np.uint32(positions[k])
        slope = np.float64(residual[position])
        is_present = slope == slope
        if len(factors):
            is_present &= factors[position] != 0
        present += is_present
        squares += slope * slope if is_present else 0.0
    return present, squares


@entry
def _open_the_loop(
    residual: NDArray,
    factors: NDArray,
    positions: NDArray,
    mirror_slopes: NDArray,
    least: int,
    open_loop: NDArray,
    power: NDArray,
) -> float:
    for k in range(len(residual)):
        open_loop[k] = residual[k]
    for k in range(len(positions)):
        position = np.uint32(positions[k])  # unsigned, to spare the test for a negative index
        open_loop[position] = residual[position] + mirror_slopes[k]
    present, squares = _present_slopes(residual, factors, positions)
    power[0] = squares / present if present >= least else np.nan
    return power[0]


@entry
def _gather(source: NDArray, places: NDArray, out: NDArray) -> None:
    for i in range(len(out)):
        out[i] = source[np.uint64(places[i])]


@entry
def _record(row: NDArray, ring: NDArray, turn: NDArray) -> None:
    newest = ring[turn[0]]
    for i in range(len(row)):
        newest[i] = row[i]
    turn[0] = (turn[0] + 1) % len(ring)


@entry
def _integrate(commands: NDArray, fit: NDArray, law: NDArray) -> None:
    kept = law[len(commands)]
    for i in range(len(commands)):
        commands[i] = kept * (commands[i] + law[i] * (fit[i] - commands[i]))


@numba.njit(**INNER_OPTIONS, fastmath={"reassoc", "contract"})  # so that the sum is vectorised
def _dot(a: NDArray, b: NDArray) -> float:
    total = a[0] - a[0]
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@numba.njit(**INNER_OPTIONS, fastmath={"contract"})
def _add_multiple(out: NDArray, factor: float, values: NDArray) -> None:
    for i in range(len(out)):
        out[i] += factor * values[i]


@numba.njit(**INNER_OPTIONS, fastmath={"contract"})
def _add_stencil(out: NDArray, weights: NDArray, padded: NDArray, width: int) -> None:
    """Add a 3 x 3 stencil over three rows of a padded map, each `width` long, to one row."""
    top, middle, bottom = padded, padded[width:], padded[2 * width :]
    a, b, c = weights[0, 0], weights[0, 1], weights[0, 2]
    d, e, f = weights[1, 0], weights[1, 1], weights[1, 2]
    g, h, k = weights[2, 0], weights[2, 1], weights[2, 2]
    for i in range(len(out)):
        above = a * top[i] + b * top[i + 1] + c * top[i + 2]
        beside = d * middle[i] + e * middle[i + 1] + f * middle[i + 2]
        below = g * bottom[i] + h * bottom[i + 1] + k * bottom[i + 2]
        out[i] += above + beside + below


@entry
def _predict(arrays: PredictorArrays, power: NDArray) -> None:
    phase, predicted, modes, nearest, columns, poles, all_maps, all_past = arrays[:8]
    stencil, filters, limit, guard, work = arrays[8:]
    error = work[: phase.shape[1]]
    for i in range(len(error)):
        error[i] = phase[0, i] - predicted[0, i]
    guard[0] = (guard[0] + power[0]) / 2
    guard[1] = (guard[1] + _dot(error, error) / len(error)) / 2
    if guard[0] > limit[0] or guard[1] > limit[1]:
        guard[2] = limit[2]
    careful = int(guard[2])
    width = columns + 2
    for target in range(len(phase)):
        rest, maps, past = predicted[target], all_maps[target], all_past[target]
        for i in range(len(rest)):
            rest[i] = phase[target, i]
        for mode in range(MODES):
            value = _dot(phase[target], modes[mode])
            _add_multiple(rest, -value, modes[mode])
            for lag in range(LAGS - 1, -1, -1):
                past[mode, MAPS + lag] = past[mode, MAPS + lag - 1 if lag else 0]
            for m in range(MAPS):
                past[mode, m] = value + poles[m] * (past[mode, m] - value)

        newest = maps[0]
        for i in range(len(nearest)):
            newest[i] = rest[np.uint32(nearest[i])]
            work[i] = 0
        for m in range(1, MAPS):
            mean, pole = maps[m], poles[m]
            for i in range(len(mean)):
                mean[i] = newest[i] + pole * (mean[i] - newest[i])
        summed = maps[careful, width + 1 :] if careful else work[: -2 * width - 2]
        for m in range(0 if careful else MAPS):
            _add_stencil(summed, stencil[m], maps[m], width)

        for y in range(len(rest) // columns):
            row, source, piston = rest[y * columns :], summed[y * width :], modes[0, y * columns :]
            for x in range(columns):
                row[x] = source[x] if piston[x] != 0 else piston[x]
        for mode in range(MODES):
            wanted = past[mode, careful] if careful else _dot(past[mode], filters[mode])
            _add_multiple(rest, wanted - _dot(rest, modes[mode]), modes[mode])


@entry
def _shift(line: DelayArrays, commands: NDArray, advance: bool, out: NDArray) -> None:
    ring, turns, starts, lags, shares = line
    turns[0] = (turns[0] + advance) % len(ring)
    newest = ring[turns[0] - 1]
    for i in range(len(commands)):
        newest[i] = commands[i]
    for response in range(len(starts) - 1):
        seen = out[response * len(commands) :]
        for k in range(starts[response], starts[response + 1]):
            row = ring[turns[0] - lags[k]]
            share = shares[k]
            is_first = k == starts[response]
            for i in range(len(commands)):
                seen[i] = share * row[i] if is_first else seen[i] + share * row[i]


@entry
def _hold_readings(
    readings: ReadingArrays, residual: NDArray, positions: NDArray, mirror_slopes: NDArray
) -> None:
    starts, exposures, last, held, ages, have_varied, kinds = readings
    any_has_varied = False
    for s in range(len(kinds)):
        is_blank = is_same = is_zero = True
        for k in range(starts[s], starts[s + 1]):
            slope = residual[positions[k]]
            is_blank &= slope != slope
            is_same &= slope == last[k] or (slope != slope and last[k] != last[k])
            is_zero &= not abs(slope) > 0
            if not (is_blank or is_same):
                have_varied[s] |= ages[s] < NEVER_READ
                break
        kinds[s] = BLANK if is_blank else REPEATED if is_same and not is_zero else NEW
        any_has_varied |= have_varied[s] != 0
    for s in range(len(kinds)):
        ages[s] += ages[s] < NEVER_READ
        own = range(np.uint32(starts[s]), np.uint32(starts[s + 1]))
        is_repeat = kinds[s] == REPEATED and (exposures[s] > 1 or any_has_varied)
        if is_repeat or (kinds[s] == BLANK and ages[s] < exposures[s]):
            for k in own:
                residual[positions[k]] = held[k] - mirror_slopes[k]
        elif kinds[s] != BLANK:
            ages[s] = 0
            for k in own:
                slope = residual[np.uint32(positions[k])]
                last[k] = slope
                held[k] = slope + mirror_slopes[k]
