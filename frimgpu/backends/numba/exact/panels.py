"""The innermost loops for a batch, written out for the registers.

A batch's unknowns are (2 * unknowns, lanes): each has two vectors of frames. A panel holds up to
ROWS results in registers while it runs through its inputs, so that a coefficient is loaded once
for two multiply-adds, and an input once for ROWS.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from frimgpu.backends.numba.simd import VECTOR_BYTES, Emitter, emit

HALVES = 2
ROWS = 8 if VECTOR_BYTES == 64 else 6  # of 32 registers, or of 16

_Y, _VALUES, _INDICES, _AT, _STRIDE, _OWN, _LISTED, _COUNT, _ROWS, _AHEAD = range(10)


def _panel(forward: bool) -> Callable:
    """Make the intrinsic that multiplies one panel of the factor.

    Its arguments are (y, values, indices, at, stride, own, listed, count, rows, ahead). G[i, j] is
    values[at + i * stride + j], and `listed` is a place in `indices`.

        forward:   y[indices[listed + r]] += Σ_k G[k, r] y[own + k]
        backward:  y[own + r] = Σ_k G[r, k] y[indices[listed + k]]

    On the way it prefetches as many values as it uses, from `ahead` on.
    """

    def generate(e: Emitter) -> None:
        e.unrolled(e.index(_ROWS), ROWS, lambda rows: _product(e, rows, forward))

    @intrinsic
    def panel(
        _: Any, y: Any, values: Any, indices: Any, at: Any, stride: Any, own: Any,
        listed: Any, count: Any, rows: Any, ahead: Any,
    ) -> Any:  # fmt: skip
        return types.void(y, values, indices, *[types.int64] * 7), emit(generate)

    return panel


def _product(e: Emitter, rows: int, forward: bool) -> None:
    builder = e.builder
    number = ir.IntType(64)

    def halves(offset: Any, is_listed: bool) -> list[Any]:
        unknown = builder.add(e.index(_LISTED if is_listed else _OWN), offset)
        if is_listed:
            unknown = builder.zext(builder.load(e.flat_address(_INDICES, unknown)), number)
        first = e.address(_Y, builder.mul(unknown, number(HALVES)))
        return [builder.gep(first, [number(half * e.vector.lanes)]) for half in range(HALVES)]

    zero = ir.Constant(e.vector.llvm, None)
    sums = [[cgutils.alloca_once_value(builder, zero) for _ in range(HALVES)] for _ in range(rows)]
    along_rows, along_inputs = (number(1), e.index(_STRIDE))[:: 1 if forward else -1]
    with cgutils.for_range(builder, e.index(_COUNT)) as loop:
        inputs = [e.load(address) for address in halves(loop.index, not forward)]
        first = e.flat_address(
            _VALUES, builder.add(e.index(_AT), builder.mul(loop.index, along_inputs))
        )
        e.prefetch(
            e.flat_address(
                _VALUES, builder.add(e.index(_AHEAD), builder.mul(loop.index, number(rows)))
            )
        )
        for row in range(rows):
            factor = e.broadcast(builder.gep(first, [builder.mul(number(row), along_rows)]))
            for total, value in zip(sums[row], inputs, strict=True):
                e.accumulate(total, factor, value)
    for row in range(rows):
        for total, address in zip(sums[row], halves(number(row), forward), strict=True):
            result = builder.load(total)
            e.store(address, builder.fadd(result, e.load(address)) if forward else result)


forward_panel = _panel(forward=True)
backward_panel = _panel(forward=False)


def _transposer(inward: bool) -> Callable:
    """Make the intrinsic that transposes a tile between the frames' planes and the batch `y`.

    Its arguments are (y, unknowns, planes, place, stride, half). It moves one vector of points from
    `place` on, for as many frames. Frame f has them at planes[f * stride + place], and y has them
    at unknowns[place].
    """

    def generate(e: Emitter) -> None:
        builder = e.builder
        number = ir.IntType(64)
        inside = []
        outside = []
        for k in map(number, range(e.vector.lanes)):
            unknown = builder.zext(
                builder.load(e.flat_address(1, builder.add(e.index(3), k))), number
            )
            inside.append(
                e.address(0, builder.add(builder.mul(unknown, number(HALVES)), e.index(5)))
            )
            outside.append(e.address(2, builder.add(builder.mul(k, e.index(4)), e.index(3))))
        sources, targets = (outside, inside) if inward else (inside, outside)
        for address, value in zip(targets, e.transposed([*map(e.load, sources)]), strict=True):
            e.store(address, value)

    @intrinsic
    def move(_: Any, y: Any, unknowns: Any, planes: Any, place: Any, stride: Any, half: Any) -> Any:
        return types.void(y, unknowns, planes, *[types.int64] * 3), emit(generate)

    return move


into_lanes = _transposer(inward=True)
out_of_lanes = _transposer(inward=False)
