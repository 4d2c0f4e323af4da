"""G and Gᵀ, by small dense products. h is even along the prism's edge, and odd across it."""

from typing import NamedTuple

from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.fried import clear
from frimgpu.backends.numba.pyramid.folding import (
    FoldedTerms,
    QuadrantSize,
    apply_term,
    fold,
    unfold,
)
from frimgpu.backends.numba.pyramid.sparse_rows import SparseRows, add_product
from frimgpu.backends.numba.simd import halve, item, load, span, store, zero


class SensorTerms(NamedTuple):
    pupil: NDArray
    weight: NDArray
    edge: NDArray
    blocks: FoldedTerms  # the terms for x, and then those for y
    transposed: FoldedTerms
    rim: SparseRows
    rim_transposed: SparseRows
    rank: int
    side: int
    stride: int
    quadrant: QuadrantSize


class Scratch(NamedTuple):
    planes: NDArray  # two
    source: NDArray  # five quadrants, as is the next
    product: NDArray


@inner
def _mean_of_four(plane: NDArray, i: int, stride: int) -> object:
    upper = load(plane, i + stride) + load(plane, i + stride + 1)
    return halve(halve(load(plane, i) + load(plane, i + 1) + upper))


@inner
def forward(terms: SensorTerms, w: NDArray, scratch: Scratch, slopes: NDArray) -> None:
    """Compute slopes ← G w. The slopes are two planes."""
    size = len(terms.pupil)
    planes, source, product = scratch
    for i in range(0, size, span(w)):
        store(planes, i, load(terms.pupil, i) * load(w, i))
    fold(terms.quadrant, planes, terms.side, terms.stride, source)
    clear(slopes)
    for axis in range(2):
        for k in range(terms.rank):
            term = axis * terms.rank + k
            apply_term(terms.quadrant, terms.blocks, term, 1 + axis, source, product, k > 0)
        unfold(terms.quadrant, product, slopes[axis * size :], terms.side - 1, terms.stride)
    add_product(terms.rim, w, slopes)
    for i in range(0, size, span(w)):
        mean = _mean_of_four(w, i, terms.stride)
        for at in (i, size + i):
            convolved = load(slopes, at) - mean * load(terms.edge, at)
            store(slopes, at, load(terms.weight, at) * convolved)


@inner
def adjoint(terms: SensorTerms, weighted: NDArray, scratch: Scratch, w: NDArray) -> None:
    """Compute w ← Gᵀ of slopes that have been multiplied by Q already.

    All of `w` is cleared first.
    """
    size = len(terms.pupil)
    planes, source, product = scratch
    for axis in range(2):
        fold(terms.quadrant, weighted[axis * size :], terms.side - 1, terms.stride, source)
        for term in range(axis * terms.rank, (axis + 1) * terms.rank):
            apply_term(terms.quadrant, terms.transposed, term, 1 + axis, source, product, term > 0)
    clear(w)
    unfold(terms.quadrant, product, w, terms.side, terms.stride)
    # A corner takes from the pixels before it, so those get a margin of zeros.
    margin = terms.stride + span(w)
    for i in range(0, margin, span(w)):
        store(planes, i, zero(w))
    for i in range(0, size, span(w)):
        along_x = load(weighted, i) * load(terms.edge, i)
        store(planes, margin + i, along_x + load(weighted, size + i) * load(terms.edge, size + i))
    for i in range(0, size, span(w)):
        own = _mean_of_four(planes, i + span(w) - 1, terms.stride)
        store(w, i, load(terms.pupil, i) * load(w, i) - own)
    add_product(terms.rim_transposed, weighted, w)


def sense(
    terms: SensorTerms,
    phase: NDArray,
    places: NDArray,
    scratch: Scratch,
    work: NDArray,
    packed: NDArray,
) -> None:
    """Compute the slopes at `places` from the corners' phase, row by row. `work` is four planes."""
    for y in range(terms.side):
        row, source = work[y * terms.stride :], phase[y * terms.side :]
        for x in range(terms.side):
            row[x] = source[x]
    slopes = work[2 * len(terms.pupil) :]
    forward(terms, work, scratch, slopes)
    for k in range(len(places)):
        packed[k] = slopes[item(places, k)]
