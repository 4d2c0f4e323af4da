"""A run's conversions, compiled. Each reads a frame from memory once, and then works in the cache.

The loops are plain enough for the compiler to vectorise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from frimgpu.backends import Centre, Decode, Finish, FrameKernels
from frimgpu.backends.numba.compile import inner, variant
from frimgpu.backends.numba.threads import run_shares
from frimgpu.backends.numba.transfer import runs_of
from frimgpu.model.decoding import Packing, RowFormat, are_lost

_SHORTEST_RUN = 6  # on average; shorter ones are quicker to take one by one
_BYTES_A_THREAD = 1 << 22  # with fewer, starting a thread costs more than it saves
_SUMS = 64  # that are under way at a time

_are_lost = inner(are_lost)


class _Terms(NamedTuple):
    runs: NDArray  # rows of a packed slope, its position, and a length; or none
    positions: NDArray
    reference: NDArray
    factors: NDArray
    constants: NDArray
    is_swapped: bool
    is_turned: bool
    keeps_zeros: bool
    is_plain: bool  # the slopes are the stored numbers


class NumbaFrameKernels(FrameKernels):
    def __init__(self, dtype: np.dtype, threads: int) -> None:
        super().__init__(dtype)
        self._threads = threads

    def decodes_in_place(self, row_bytes: int, slope_bytes: int) -> bool:
        """Tell whether that is safe.

        Shorter slopes would overwrite rows that another thread still needs.
        """
        return slope_bytes == row_bytes or (slope_bytes < row_bytes and self._threads == 1)

    def decoding(self, form: RowFormat) -> Decode:
        positions, reference, factors = form.terms()
        runs = runs_of(np.arange(len(positions)), positions)
        terms = _Terms(
            runs if len(runs) * _SHORTEST_RUN <= len(positions) else runs[:0],
            positions.astype(np.uint32),
            reference,
            factors,
            form.constants(),
            not form.dtype.isnative,
            bool(form.decoder.turn),
            bool(form.decoder.keep_zeros),
            form.packing == Packing() and form.decoder.keeps_values,
        )
        native = form.dtype.newbyteorder("=")
        kernel = variant(_decode, native, self.dtype)
        is_in_order = runs.tolist() == [[0, 0, len(positions)]]
        is_ready = terms.is_plain and form.dtype == self.dtype and is_in_order

        def decode(rows: NDArray, slopes: NDArray, valid: NDArray) -> None:
            is_there = rows.ctypes.data == slopes.ctypes.data and rows.nbytes == slopes.nbytes
            picked = np.empty(len(positions), native)
            kernel(terms, rows.view(native), picked, slopes, valid, is_ready and is_there)

        return self._shared(decode)

    def centring(self, mask: NDArray) -> Centre:
        lit = np.array(mask, self.dtype, order="C")
        kernel = variant(_centre, self.dtype)
        return self._shared(lambda corners, centres: kernel(corners, lit, centres))

    def finishing(self, scale: float, swaps: bool) -> Finish:
        kernel = variant(_finish, self.dtype)
        factor = self.dtype.type(scale)
        return self._shared(
            lambda maps, squares: kernel(maps, factor, swaps, np.empty(_SUMS), squares)
        )

    def _shared(self, task: Callable[..., None]) -> Callable[..., None]:
        """Wrap a task so that the frames of its arrays are shared among the threads."""

        def in_threads(*arrays: NDArray) -> None:
            frames = len(arrays[0])
            count = max(1, min(self._threads, frames, arrays[0].nbytes // _BYTES_A_THREAD))
            shares = [slice(frames * n // count, frames * (n + 1) // count) for n in range(count)]
            run_shares(lambda share: task(*(each[share] for each in arrays)), shares, count)

        return in_threads


@intrinsic
def _swapped(_: Any, value: Any, flag: Any) -> Any:
    """Return `value`, with its bytes reversed if `flag` is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from llvmlite import ir

        number, is_wanted = arguments
        if value.bitwidth == 8:
            return number
        word = builder.bswap(builder.bitcast(number, ir.IntType(value.bitwidth)))
        return builder.select(is_wanted, builder.bitcast(word, number.type), number)

    return value(value, flag), generate


@inner
def _pick(terms: _Terms, row: NDArray, picked: NDArray) -> None:
    for run in range(len(terms.runs)):
        target = picked[terms.runs[run, 0] :]
        source = row[terms.runs[run, 1] :]
        for k in range(terms.runs[run, 2]):
            target[k] = source[k]
    if len(terms.runs) == 0:
        for k in range(len(picked)):
            picked[k] = row[terms.positions[k]]


@inner
def _convert(terms: _Terms, picked: NDArray, out: NDArray, drops_zeros: bool) -> tuple[int, int]:
    """Convert one frame.

    Return the counts of whole subapertures, and of those stored as two zeros.
    """
    half = len(out) // 2
    scale, offset, blank, cosine, sine = terms.constants
    stored_y, out_y = picked[half:], out[half:]
    reference_y, factors_y = terms.reference[half:], terms.factors[half:]
    whole = pairs = 0
    for k in range(half):
        x = _unpacked(_swapped(picked[k], terms.is_swapped), scale, offset, blank)
        y = _unpacked(_swapped(stored_y[k], terms.is_swapped), scale, offset, blank)
        is_pair = (x == 0) & (y == 0)
        x = np.nan if is_pair & drops_zeros else (x - terms.reference[k]) * terms.factors[k]
        y = np.nan if is_pair & drops_zeros else (y - reference_y[k]) * factors_y[k]
        out[k] = cosine * x - sine * y if terms.is_turned else x
        out_y[k] = sine * x + cosine * y if terms.is_turned else y
        whole += (x == x) & (y == y)
        pairs += is_pair
    return whole, pairs


@inner
def _unpacked(stored: float, scale: float, offset: float, blank: float) -> float:
    value = np.float64(stored)
    return np.nan if value == blank else value * scale + offset


@inner
def _has_lost_spots(terms: _Terms, picked: NDArray, pairs: int) -> bool:
    half = len(picked) // 2
    scale, offset, blank, _, _ = terms.constants
    stored_y = picked[half:]
    x_zeros = y_zeros = known = 0
    for k in range(half):
        x = _unpacked(_swapped(picked[k], terms.is_swapped), scale, offset, blank)
        x_zeros += x == 0
        y_zeros += _unpacked(_swapped(stored_y[k], terms.is_swapped), scale, offset, blank) == 0
        known += x == x
    return _are_lost(pairs, x_zeros, y_zeros, known)


@inner
def _count(slopes: NDArray) -> tuple[int, int]:
    """Return the counts of `_convert`.

    Narrow sums keep the SIMD vectors as full as the slopes do.
    """
    half = len(slopes) // 2
    of_y = slopes[half:]
    whole = pairs = np.int32(0)
    for k in range(half):
        x, y = slopes[k], of_y[k]
        whole = np.int32(whole + ((x == x) & (y == y)))
        pairs = np.int32(pairs + ((x == 0) & (y == 0)))
    return int(whole), int(pairs)


def _decode(
    terms: _Terms, rows: NDArray, picked: NDArray, slopes: NDArray, valid: NDArray, is_done: bool
) -> None:
    """Decode `rows` into `slopes`, which may overwrite them. If that `is_done`, only count them."""
    for step in range(len(rows)):
        # The last frames to be read are still in the cache, and the solver starts with the first.
        frame = len(rows) - 1 - step if is_done else step
        out = slopes[frame]
        if not is_done:
            _pick(terms, rows[frame], picked)
        if terms.is_plain:
            for k in range(0 if is_done else len(out)):
                out[k] = _swapped(picked[k], terms.is_swapped)
            valid[frame], pairs = _count(out)
        else:
            valid[frame], pairs = _convert(terms, picked, out, frame < 0)
        if pairs and not terms.keeps_zeros:
            if is_done:
                _pick(terms, rows[frame], picked)
            if _has_lost_spots(terms, picked, pairs):
                valid[frame], _ = _convert(terms, picked, out, frame >= 0)


def _centre(corners: NDArray, lit: NDArray, centres: NDArray) -> None:
    ny, nx = lit.shape
    for n in range(len(corners)):
        total = count = 0.0
        for y in range(ny):
            low, high, out = corners[n, y], corners[n, y + 1], centres[n, y]
            for x in range(nx):
                out[x] = (low[x] + high[x] + (low[x + 1] + high[x + 1])) / 4
                total += lit[y, x] * out[x]
                count += lit[y, x]
        for y in range(ny):
            for x in range(nx):
                centres[n, y, x] = (centres[n, y, x] - total / count) * lit[y, x]


def _finish(maps: NDArray, scale: float, swaps: bool, sums: NDArray, squares: NDArray) -> None:
    for n in range(len(maps) - 1, -1, -1):  # from those that the solver left in the cache
        own = maps[n]
        for k in range(_SUMS):
            sums[k] = 0
        for first in range(0, len(own), _SUMS):
            part = own[first : first + _SUMS]
            for k in range(len(part)):
                sums[k] += np.float64(part[k]) * part[k]
        squares[n] = 0
        for k in range(_SUMS):
            squares[n] += sums[k]
        if swaps or scale != 1:
            for k in range(len(own)):
                own[k] = _swapped(own[k] * scale, swaps)
