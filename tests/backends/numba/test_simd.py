"""Each SIMD intrinsic against NumPy, in both arrangements of the lanes."""

import numba
import numpy as np
import pytest

from frimgpu.backends.numba import simd
from tests.support import ROOT, run_python

POINTS = 96


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture(params=["points", "frames"])
def array(request, dtype, random):
    frames = (simd.lane_count(dtype),) if request.param == "frames" else ()
    return simd.aligned(random.normal(size=(POINTS, *frames)), dtype)


def span_of(array):
    return simd.lane_count(array.dtype) if array.ndim == 1 else 1


@numba.njit
def arithmetic(array, table, out):
    a, b, n = simd.load(array, 1), simd.load(array, 35), simd.span(array)
    total = simd.zero(array)
    total += a * b
    total -= a
    simd.store(out, 0, total)
    simd.store(out, n, simd.halve(a - b))
    simd.store(out, 2 * n, simd.is_positive(a) + simd.unless_nan(simd.load(array, 70), b))
    simd.store(out, 3 * n, simd.shared(array, table, 3))
    simd.store(out, 4 * n, simd.load_point(array, 5))
    return n, simd.width(array), simd.tile_length(array)


def test_loads_stores_and_arithmetic(array):
    n, lanes = span_of(array), simd.lane_count(array.dtype)
    array[70:].flat[::3] = np.nan
    table, out = np.arange(POINTS, dtype=array.dtype), np.full_like(array, 7)
    assert arithmetic(array, table, out) == (n, lanes // n, lanes)
    a, b, probe = (array[at : at + n].ravel() for at in (1, 35, 70))
    shared, point = (np.resize(values, lanes) for values in (table[3 : 3 + n], array[5]))
    expected = a * b - a, (a - b) / 2, (a > 0) + np.where(np.isnan(probe), 0, b), shared, point
    np.testing.assert_allclose(out[: 5 * n].reshape(5, lanes), expected, atol=1e-6)
    assert (out[5 * n :] == 7).all()


@numba.njit
def shuffles(array, out):
    n = simd.span(array)
    even, odd = simd.load_interleaved(array, 3)
    simd.store(out, 0, even)
    simd.store(out, n, odd)
    simd.store_interleaved(out, 2 * n, odd, even)
    simd.store(out, 4 * n, simd.one_back(array, simd.load(array, 0), simd.load(array, n)))


def test_interleaving_and_shifting(array):
    n, out = span_of(array), np.zeros_like(array)
    shuffles(array, out)
    part = array[3 : 3 + 2 * n]
    expected = part[::2], part[1::2], part[np.arange(2 * n) ^ 1], array[n - 1 : 2 * n - 1]
    np.testing.assert_array_equal(out[: 5 * n], np.concatenate(expected))


@numba.njit
def tiles(array, frames, back):
    simd.load_tile(array, 2, frames, 5, frames.shape[1])
    simd.store_tile(array, 2, back, 1, back.shape[1])


def test_tiles_transpose_frames_in_and_out(array, random):
    lanes = simd.lane_count(array.dtype)
    frames = random.normal(size=(lanes // span_of(array), 41)).astype(array.dtype)
    back, before = np.zeros((len(frames), 30), array.dtype), array.copy()
    tiles(array, frames, back)
    tile = frames[:, 5 : 5 + lanes]
    before[2 : 2 + lanes] = tile.T.reshape(lanes, *array.shape[1:])
    np.testing.assert_array_equal(array, before)
    np.testing.assert_array_equal(back, np.pad(tile, ((0, 0), (1, 29 - lanes))))


@numba.njit
def scalars(array, rows, places, out):
    simd.store_total(array, rows, 1, simd.load(array, 4))
    simd.store(out, 0, simd.per_frame(array, rows, 0))
    last = simd.width(array) - 1
    simd.write(out, 50, last, simd.read(array, simd.item(places, 3), last))


def test_numbers_of_each_frame(array, random):
    n, lanes, out = span_of(array), simd.lane_count(array.dtype), np.zeros_like(array)
    rows = random.normal(size=(2, lanes)).astype(array.dtype)
    scalars(array, rows, np.array([[0, 1], [2, 9]], np.int32), out)
    np.testing.assert_allclose(rows[1], np.resize(array[4 : 4 + n].sum(0), lanes), atol=1e-5)
    np.testing.assert_array_equal(out[:n].ravel(), np.resize(rows[0, : lanes // n], lanes))
    assert np.ravel(out[50])[-1] == np.ravel(array[9])[-1]


@numba.njit
def partial_vectors(array, out, count):
    value = simd.load_first(array, POINTS - count, count)
    simd.prefetch(array, 10**9)
    simd.store(out, 0, simd.either(value, value, simd.splat(array, -5.0)))
    simd.store_first(out, POINTS - count, count, value)
    return simd.total_of(value)


@pytest.mark.parametrize("count", [0, 1, 3, 4])
def test_partial_vectors(dtype, count, random):
    array, out = random.normal(size=POINTS).astype(dtype), np.full(POINTS + 20, 7, dtype)
    tail, lanes = array[POINTS - count :], simd.lane_count(dtype)
    assert partial_vectors(array, out, count) == pytest.approx(tail.sum(), abs=1e-6)
    expected = np.full(POINTS + 20, 7, dtype)
    expected[:lanes], expected[POINTS - count : POINTS] = -5, tail
    expected[:count] = np.where(tail > 0, tail, -5)
    np.testing.assert_array_equal(out, expected)


@numba.njit
def mirror(array):
    simd.store_first(array, 1, len(array), simd.mirrored(simd.load(array, 1)))


def test_a_whole_vector_is_mirrored(dtype):
    lanes = simd.lane_count(dtype)
    array = np.arange(lanes + 2, dtype=dtype)
    mirror(array)
    np.testing.assert_array_equal(array, [0, *range(lanes, 0, -1), lanes + 1])


def test_aligned_arrays_start_on_a_cache_line(dtype):
    assert all(simd.aligned_zeros((n,), dtype).ctypes.data % 64 == 0 for n in range(1, 20))


@pytest.mark.slow
def test_all_of_them_at_the_narrower_width():
    arguments = "-m", "pytest", "-q", __file__
    run = run_python(*arguments, "-k", "not narrower", cwd=ROOT, NUMBA_CPU_NAME="generic")
    assert run.returncode == 0 and " passed" in run.stdout, run.stdout
