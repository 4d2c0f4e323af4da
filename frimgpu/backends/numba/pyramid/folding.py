"""Products L a Rᵀ in half the arithmetic, for matrices that keep or reverse a mirror symmetry.

A map is folded about its middle row and column, into four quadrants: its parts that are even or odd
along y and along x. Quadrant 2 py + px has the parities py and px. Such a matrix takes each
quadrant to one other, by a block of half its size. Quadrants and blocks are `rows` x `stride`.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.simd import VECTOR_BYTES, Emitter, emit, load, mirrored, span, store
from frimgpu.backends.pyramid_planes import PlaneSize

# Of a product at a time. Their sums just fit into 32 registers, or into 16.
_ROWS, _VECTORS = (6, 4) if VECTOR_BYTES == 64 else (4, 3)
_A, _B, _C, _TOP, _X, _DEPTH, _STRIDE, _WIDTH, _ADDS = range(9)


class QuadrantSize(NamedTuple):
    half: int  # the rows and columns that count
    rows: int
    stride: int
    points: int


class FoldedTerms(NamedTuple):
    """These are the blocks of each term's L and Rᵀ, for an even source and then an odd one."""

    left: NDArray
    right: NDArray


def quadrant_size(side: int, lanes: int) -> QuadrantSize:
    half = (side + 1) // 2
    rows = half + -half % _ROWS
    stride = half + -half % lanes
    return QuadrantSize(half, rows, stride, rows * stride)


def halves_of(matrices: NDArray) -> NDArray:
    """Fold matrices (..., outputs, inputs) to (..., 2, outputs, half the inputs)."""
    count = matrices.shape[-1]
    backward = matrices[..., ::-1]
    halves = np.stack([matrices + backward, matrices - backward], -3)[..., : (count + 1) // 2] / 2
    halves[..., count // 2 :] /= 2  # folding counts the middle twice
    return halves


def by_parity(matrix: NDArray) -> NDArray:
    """Return the matrix's even rows and then its odd ones, as (2, half, columns)."""
    even_count = np.pad(matrix, ((0, len(matrix) % 2), (0, 0)))
    return np.stack([even_count[0::2], even_count[1::2]])


def padded(size: QuadrantSize, parts: NDArray) -> NDArray:
    """Lay (..., y, x) out as quadrants end to end, each cut or filled with zeros to fit."""
    return PlaneSize(size.rows, size.stride).padded(parts[..., : size.rows, : size.stride])


@inner
def fold(size: QuadrantSize, plane: NDArray, count: int, stride: int, quadrants: NDArray) -> None:
    """Fold a count x count map into quadrants. One vector before the plane may be read."""
    n = span(plane)
    for y in range(size.half):
        low, high = y * stride, (count - 1 - y) * stride
        for x in range(0, size.stride, n):
            back = count - n - x
            first, last = load(plane, low + x), load(plane, high + x)
            first_back, last_back = load(plane, low + back), load(plane, high + back)
            even, even_back = first + last, mirrored(first_back + last_back)
            odd, odd_back = first - last, mirrored(first_back - last_back)
            at = y * size.stride + x
            store(quadrants, at, even + even_back)
            store(quadrants, at + size.points, even - even_back)
            store(quadrants, at + 2 * size.points, odd + odd_back)
            store(quadrants, at + 3 * size.points, odd - odd_back)


@inner
def unfold(size: QuadrantSize, quadrants: NDArray, plane: NDArray, count: int, stride: int) -> None:
    """Add the quadrants' parts up into a map. One vector before the plane may be written.

    The blocks go on past the middle, so vectors that overlap there agree.
    """
    n = span(plane)
    for y in range((count + 1) // 2):
        low, high = y * stride, (count - 1 - y) * stride
        for x in range(0, size.stride, n):
            at = y * size.stride + x
            even_even, even_odd = load(quadrants, at), load(quadrants, at + size.points)
            odd_even = load(quadrants, at + 2 * size.points)
            odd_odd = load(quadrants, at + 3 * size.points)
            even, even_back = even_even + even_odd, mirrored(even_even - even_odd)
            odd, odd_back = odd_even + odd_odd, mirrored(odd_even - odd_odd)
            back = count - n - x
            store(plane, low + back, even_back + odd_back)
            store(plane, high + back, even_back - odd_back)
            store(plane, low + x, even + odd)
            store(plane, high + x, even - odd)


@inner
def apply_term(
    size: QuadrantSize,
    blocks: FoldedTerms,
    term: int,
    flips: int,
    source: NDArray,
    out: NDArray,
    adds: bool,
) -> None:
    """Set `out` to L source Rᵀ, or add that to it. `source` has a fifth quadrant to work in.

    `flips` is the quadrant to which the term takes the first.
    """
    between = source[4 * size.points :]
    for quadrant in range(4):
        left = blocks.left[(2 * term + quadrant // 2) * size.points :]
        right = blocks.right[(2 * term + quadrant % 2) * size.points :]
        _multiply(size, source[quadrant * size.points :], right, between, term < 0)
        _multiply(size, left, between, out[(quadrant ^ flips) * size.points :], adds)


@inner
def _multiply(size: QuadrantSize, a: NDArray, b: NDArray, c: NDArray, adds: bool) -> None:
    """Compute c ← a b, or c ← c + a b if `adds`."""
    x = 0
    while x < size.stride:
        remaining = (size.stride - x) // span(a)
        # One vector alone has too few sums to hide their latency.
        width = 2 if remaining == _VECTORS + 1 else min(remaining, _VECTORS)
        for top in range(0, size.points, _ROWS * size.stride):
            _tile(a, b, c, top, x, size.half, size.stride, width, adds)
        x += width * span(a)


@intrinsic
def _tile(
    _: Any, a: Any, b: Any, c: Any, top: Any, x: Any, depth: Any, stride: Any, width: Any, adds: Any
) -> Any:
    """Do the part of `_multiply` that starts at c[top + x] and is `width` vectors wide."""

    def generate(e: Emitter) -> None:
        e.unrolled(e.index(_WIDTH), _VECTORS, lambda vectors: _emit_tile(e, vectors))

    return types.void(a, b, c, *[types.int64] * 5, types.boolean), emit(generate)


def _emit_tile(e: Emitter, vectors: int) -> None:
    builder = e.builder
    number = ir.IntType(64)
    stride = e.index(_STRIDE)
    rows = [builder.add(e.index(_TOP), builder.mul(number(n), stride)) for n in range(_ROWS)]
    columns = [builder.add(e.index(_X), number(n * e.vector.lanes)) for n in range(vectors)]
    zero = ir.Constant(e.vector.llvm, None)
    sums = [[cgutils.alloca_once_value(builder, zero) for _ in columns] for _ in rows]
    with cgutils.for_range(builder, e.index(_DEPTH)) as loop:
        row_of_b = builder.mul(loop.index, stride)
        inputs = [e.load(e.address(_B, builder.add(row_of_b, x))) for x in columns]
        for row, totals in zip(rows, sums, strict=True):
            factor = e.broadcast(e.address(_A, builder.add(row, loop.index)))
            for total, value in zip(totals, inputs, strict=True):
                e.accumulate(total, factor, value)
    with builder.if_else(e.values[_ADDS]) as branches:
        for adds, branch in zip((True, False), branches, strict=True):
            with branch:
                for row, totals in zip(rows, sums, strict=True):
                    for x, total in zip(columns, totals, strict=True):
                        address = e.address(_C, builder.add(row, x))
                        result = builder.load(total)
                        e.store(address, builder.fadd(result, e.load(address)) if adds else result)
