"""Rays as products of banded matrices. Slopes and target phases are held transposed, x first."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.simd import item, load, load_point, load_tile, span, store, zero
from frimgpu.backends.numba.tomography import bands as field
from frimgpu.backends.numba.tomography.bands import Bands


class PlaneView(NamedTuple):
    """Element [j, i] is values[origin + j * stride + i].

    Rows are a whole number of vectors long.
    """

    values: NDArray
    origin: int
    stride: int


class Strips(NamedTuple):
    """Each thread has its own strips, which are small enough for its first cache."""

    strip: NDArray  # as many rows as a vector has lanes
    turned: NDArray  # (row length, lanes): the strip transposed


@inner
def add_product(
    bands: Bands, a: NDArray, b: NDArray, source: PlaneView, target: PlaneView, strips: Strips
) -> None:
    """Compute target += B (A source)ᵀ for two rows of Bands.table.

    Both products combine whole rows.
    """
    strip, turned = strips
    n = span(strip)
    length = len(turned)
    left = b[field.FIRST_COLUMN] // n * n
    right = b[field.END_COLUMN]
    for top in range(a[field.FIRST_ROW] // n * n, a[field.END_ROW], n):
        _fill_strip(bands, a, source, strip, length, top, left, right)
        for i in range(left, right, n):
            load_tile(turned, i, strip, i, length)
        _add_strip(bands, b, turned, target, top)


@inner
def _fill_strip(
    bands: Bands,
    a: NDArray,
    source: PlaneView,
    strip: NDArray,
    length: int,
    top: int,
    left: int,
    right: int,
) -> None:
    values, origin, stride = source
    n = span(strip)
    width = item(a, field.WIDTH)
    for j in range(n):
        at = origin + item(bands.firsts, item(a, field.AT) + top + j) * stride
        weights = item(a, field.VALUES_AT) + (top + j) * width
        for k in range(0, width, 4):
            # Past the band's end, its first row stands in with no weight.
            more = width - k
            row = at + k * stride
            w0 = load_point(bands.values, weights + k)
            w1 = _weight(bands, weights + k, 1, more)
            w2 = _weight(bands, weights + k, 2, more)
            w3 = _weight(bands, weights + k, 3, more)
            row1 = row + stride * (more > 1)
            row2 = row + 2 * stride * (more > 2)
            row3 = row + 3 * stride * (more > 3)
            for i in range(left, right, n):
                total = w0 * load(values, row + i) + w1 * load(values, row1 + i)
                if more > 2:
                    total += w2 * load(values, row2 + i) + w3 * load(values, row3 + i)
                if k > 0:
                    total += load(strip, j * length + i)
                store(strip, j * length + i, total)


@inner
def _weight(bands: Bands, first: int, k: int, count: int) -> Any:
    return load_point(bands.values, first + k) if k < count else zero(bands.values)


@inner
def _add_strip(bands: Bands, b: NDArray, turned: NDArray, target: PlaneView, top: int) -> None:
    values, origin, stride = target
    width = item(b, field.WIDTH)
    firsts = item(b, field.AT)
    weights = item(b, field.VALUES_AT)
    for j in range(item(b, field.FIRST_ROW), item(b, field.END_ROW)):
        place = origin + j * stride + top
        row = item(bands.firsts, firsts + j)
        at = j * width
        total = load(values, place) + load_point(bands.values, weights + at) * load(turned, row)
        # Written out, since a loop of two or three turns costs more than its work.
        if width > 1:
            total += load_point(bands.values, weights + at + 1) * load(turned, row + 1)
        if width > 2:
            total += load_point(bands.values, weights + at + 2) * load(turned, row + 2)
        if width > 3:
            total += load_point(bands.values, weights + at + 3) * load(turned, row + 3)
        for k in range(4, width):
            total += load_point(bands.values, weights + at + k) * load(turned, row + k)
        store(values, place, total)
