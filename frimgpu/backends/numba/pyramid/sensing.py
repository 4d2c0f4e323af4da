"""G and Gᵀ, by small dense products."""

from typing import NamedTuple

from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.simd import halve, item, load, load_point, span, store, zero

ROWS = 6  # of a product at a time; with two vectors each, the sums just fit AVX2's registers


class SensorTerms(NamedTuple):
    pupil: NDArray
    weight: NDArray
    edge: NDArray
    left: NDArray
    right: NDArray
    left_turned: NDArray
    right_turned: NDArray
    side: int
    stride: int


@inner
def _put(c: NDArray, at: int, stride: int, sums: tuple, adds: bool) -> None:
    for row in range(ROWS):
        place = at + row * stride
        store(c, place, sums[row] + load(c, place) if adds else sums[row])


@inner
def multiply(terms: SensorTerms, a: NDArray, b: NDArray, c: NDArray, adds: bool) -> None:
    """c ← a b, or c + a b. Each array starts with its plane."""
    n = span(a)
    stride = terms.stride
    pairs = stride - stride % (2 * n)
    for top in range(0, len(terms.pupil), ROWS * stride):
        for x in range(0, pairs, 2 * n):
            s0 = s1 = s2 = s3 = s4 = s5 = t0 = t1 = t2 = t3 = t4 = t5 = zero(a)
            for k in range(terms.side):
                first = load(b, k * stride + x)
                second = load(b, k * stride + x + n)
                at = top + k
                weight = load_point(a, at)
                s0, t0 = s0 + weight * first, t0 + weight * second
                weight = load_point(a, at + stride)
                s1, t1 = s1 + weight * first, t1 + weight * second
                weight = load_point(a, at + 2 * stride)
                s2, t2 = s2 + weight * first, t2 + weight * second
                weight = load_point(a, at + 3 * stride)
                s3, t3 = s3 + weight * first, t3 + weight * second
                weight = load_point(a, at + 4 * stride)
                s4, t4 = s4 + weight * first, t4 + weight * second
                weight = load_point(a, at + 5 * stride)
                s5, t5 = s5 + weight * first, t5 + weight * second
            _put(c, top + x, stride, (s0, s1, s2, s3, s4, s5), adds)
            _put(c, top + x + n, stride, (t0, t1, t2, t3, t4, t5), adds)
        if pairs < stride:
            s0 = s1 = s2 = s3 = s4 = s5 = zero(a)
            for k in range(terms.side):
                last = load(b, k * stride + pairs)
                at = top + k
                s0 += load_point(a, at) * last
                s1 += load_point(a, at + stride) * last
                s2 += load_point(a, at + 2 * stride) * last
                s3 += load_point(a, at + 3 * stride) * last
                s4 += load_point(a, at + 4 * stride) * last
                s5 += load_point(a, at + 5 * stride) * last
            _put(c, top + pairs, stride, (s0, s1, s2, s3, s4, s5), adds)


@inner
def _mean_of_four(plane: NDArray, i: int, stride: int) -> object:
    upper = load(plane, i + stride) + load(plane, i + stride + 1)
    return halve(halve(load(plane, i) + load(plane, i + 1) + upper))


@inner
def forward(terms: SensorTerms, w: NDArray, scratch: NDArray, slopes: NDArray) -> None:
    """`slopes` are two planes, and so is the `scratch`."""
    size = len(terms.pupil)
    rank = len(terms.left) // (2 * size)
    between = scratch[size:]
    for i in range(0, size, span(w)):
        store(scratch, i, load(terms.pupil, i) * load(w, i))
    for term in range(2 * rank):
        multiply(terms, scratch, terms.right_turned[term * size :], between, term < 0)
        own = slopes[term // rank * size :]
        multiply(terms, terms.left[term * size :], between, own, term % rank > 0)
    for i in range(0, size, span(w)):
        mean = _mean_of_four(w, i, terms.stride)
        for at in (i, size + i):
            store(
                slopes,
                at,
                load(terms.weight, at) * (load(slopes, at) - mean * load(terms.edge, at)),
            )


@inner
def adjoint(terms: SensorTerms, weighted: NDArray, scratch: NDArray, w: NDArray) -> None:
    """Of slopes that have been multiplied by Q already. It fills the plane of `w`."""
    size = len(terms.pupil)
    rank = len(terms.left) // (2 * size)
    for term in range(2 * rank):
        multiply(
            terms, weighted[term // rank * size :], terms.right[term * size :], scratch, term < 0
        )
        multiply(terms, terms.left_turned[term * size :], scratch, w, term > 0)
    # A corner takes from the pixels before it, so those get a margin of zeros.
    margin = terms.stride + span(w)
    for i in range(0, margin, span(w)):
        store(scratch, i, zero(w))
    for i in range(0, size, span(w)):
        along_x = load(weighted, i) * load(terms.edge, i)
        store(scratch, margin + i, along_x + load(weighted, size + i) * load(terms.edge, size + i))
    for i in range(0, size, span(w)):
        own = _mean_of_four(scratch, i + span(w) - 1, terms.stride)
        store(w, i, load(terms.pupil, i) * load(w, i) - own)


def sense(
    terms: SensorTerms, phase: NDArray, places: NDArray, work: NDArray, packed: NDArray
) -> None:
    """From the corners, row by row, to the slopes at those `places`. `work` is six planes."""
    size = len(terms.pupil)
    for y in range(terms.side):
        row, source = work[y * terms.stride :], phase[y * terms.side :]
        for x in range(terms.side):
            row[x] = source[x]
    slopes = work[4 * size :]
    forward(terms, work, work[2 * size :], slopes)
    for k in range(len(places)):
        packed[k] = slopes[item(places, k)]
