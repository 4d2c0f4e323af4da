"""Both paths against NumPy, under every order of the threads."""

import numpy as np
import pytest

from frimgpu.tomography import Atmosphere, GuideStar, simulate
from tests.conftest import EMULATOR
from tests.dense_layers import TARGETS, small_system
from tests.emulator.runtime import FORWARD, REVERSE, SHUFFLED
from tests.ideal import Reconstructor, Tomograph, ideal_frames
from tests.support import PRIOR, lopsided_mask

pytestmark = pytest.mark.gpu


@pytest.fixture(params=[FORWARD, REVERSE, SHUFFLED] if EMULATOR else [None])
def thread_order(request):
    if EMULATOR:
        request.getfixturevalue("emulator").thread_order = request.param


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-4), ("float64", 1e-10)])
@pytest.mark.parametrize(("shape", "frames"), [((80, 75), 1), ((37, 40), 7), ((6, 7), 33)])
def test_paths_match_numpy(path, thread_order, dtype, tolerance, shape, frames):
    mask = lopsided_mask(*shape)
    slopes = ideal_frames(mask, PRIOR, 0.5, frames=frames).slopes
    slopes[-1, 0, 3] = np.nan
    ours, reference = (
        Reconstructor(mask, PRIOR, 0.5, dtype=dtype, **options).reconstruct(slopes, 5)
        for options in ({"backend": "cupy", "path": path}, {"backend": "numpy"})
    )
    np.testing.assert_allclose(ours.phase, reference.phase, atol=tolerance)
    np.testing.assert_allclose(ours.chi2, reference.chi2, rtol=tolerance)


@pytest.mark.parametrize("uneven", ["nothing", "cells", "slopes", "noise"])
@pytest.mark.parametrize(("size", "dtype"), [(80, "f4"), (112, "f4"), (128, "f4"), (112, "f8")])
def test_the_fused_kernel_wherever_it_keeps_its_vectors(request, random, size, dtype, uneven):
    """These keep four, three, two and none of them in registers."""
    if EMULATOR:
        request.getfixturevalue("emulator").shared_limit = 163 * 1024
    mask = lopsided_mask(size, size - 3)
    slopes = ideal_frames(mask, PRIOR, 0.5).slopes[0]
    gaps = random.random(slopes.shape if uneven == "slopes" else mask.shape) < 0.03
    slopes[np.broadcast_to(gaps, slopes.shape) & (uneven in ("cells", "slopes"))] = np.nan
    noise = random.uniform(0.3, 0.7, slopes.shape) if uneven == "noise" else 0.5
    results = []
    for backend in ("cupy", "numpy"):
        rec = Reconstructor(mask, PRIOR, noise, dtype=dtype, backend=backend)
        stream, history = rec.stream(2), rec.reconstruct(slopes, 3, history=True)
        results.append([history, stream.step(slopes), stream.step(-slopes)])
    for ours, reference in zip(*results, strict=True):
        tolerance = 1e-3 if dtype == "f4" else 1e-9
        np.testing.assert_allclose(ours.phase, reference.phase, atol=tolerance)
        np.testing.assert_allclose(ours.chi2, reference.chi2, rtol=tolerance)


def test_the_phase_space_kernels_match_numpy(thread_order):
    mask = lopsided_mask(37, 40)
    slopes = ideal_frames(mask, PRIOR, 0.5, frames=3).slopes
    ours, reference = (
        Reconstructor(mask, PRIOR, 0.5, backend=name, space="phase").reconstruct(slopes, 5).phase
        for name in ("cupy", "numpy")
    )
    np.testing.assert_allclose(ours, reference, atol=1e-4)


def test_each_frame_stops_where_numpy_stops(path):
    mask = lopsided_mask(40, 40)
    slopes = ideal_frames(mask, PRIOR, 0.5, frames=3).slopes * [[[[1.0]]], [[[0]]], [[[9]]]]
    ours, reference = (
        Reconstructor(mask, PRIOR, 0.5, dtype="float64", **options).reconstruct(slopes).iterations
        for options in ({"backend": "cupy", "path": path}, {"backend": "numpy"})
    )
    assert ours.tolist() == reference.tolist() and len(set(ours)) == 3


def test_the_order_of_the_threads_changes_no_bit(path, emulator):
    mask = lopsided_mask(40, 40)
    slopes = ideal_frames(mask, PRIOR, 0.5, frames=2).slopes
    rec, results = Reconstructor(mask, PRIOR, 0.5, backend="cupy", path=path), set()
    for emulator.thread_order in (FORWARD, REVERSE, SHUFFLED, SHUFFLED + 1):
        results.add(rec.reconstruct(slopes, 3).phase.tobytes())
    assert len(results) == 1


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 5e-4), ("float64", 1e-9)])
@pytest.mark.parametrize(("shape", "frames"), [((80, 75), 1), ((37, 40), 7), ((9, 11), 70)])
def test_the_exact_kernels_match_numpy(thread_order, dtype, tolerance, shape, frames):
    mask = lopsided_mask(*shape)
    mask[:, 4:6] = False
    slopes = ideal_frames(mask, PRIOR, 0.5, frames=frames).slopes
    slopes[-1, 0, 3] = np.nan
    options = {"dtype": dtype, "preconditioner": "cholesky"}
    ours, reference = (
        Reconstructor(mask, PRIOR, 0.5, backend=name, **options).reconstruct(slopes, 3)
        for name in ("cupy", "numpy")
    )
    np.testing.assert_allclose(ours.phase, reference.phase, atol=tolerance)
    np.testing.assert_allclose(ours.chi2, reference.chi2, rtol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-3), ("float64", 1e-9)])
@pytest.mark.parametrize(("size", "frames"), [(33, 1), (15, 3)])
def test_the_kernels_of_tomography_match_numpy(thread_order, dtype, tolerance, size, frames):
    air, stars = small_system(size)
    slopes = simulate(air, stars, TARGETS, frames=frames).slopes
    slopes[0][-1, 0, 3] = np.nan
    ours, reference = (
        Tomograph(air, stars, TARGETS, backend=name, dtype=dtype).reconstruct(slopes, 3)
        for name in ("cupy", "numpy")
    )
    np.testing.assert_allclose(ours.phase, reference.phase, atol=tolerance)
    np.testing.assert_allclose(ours.chi2, reference.chi2, rtol=tolerance)


@pytest.mark.parametrize("sizes", [(1,), (12, 1, 2), (2, 12)])
def test_rays_of_any_width_match_numpy(sizes):
    """Sensors far coarser and far finer than the layers, and layers of very few points."""
    air = Atmosphere(PRIOR, [0, 5000], [0.5, 0.5])
    stars = [GuideStar(np.ones((n, n), bool), 2 / n, 0.3, (n, 1)) for n in sizes]
    slopes = simulate(air, stars, frames=2).slopes
    ours, reference = (
        Tomograph(air, stars, sampling=1, backend=name, dtype="f8").reconstruct(slopes, 2).phase
        for name in ("cupy", "numpy")
    )
    np.testing.assert_allclose(ours, reference, atol=1e-9)


def test_every_run_gives_the_same_bits(path):
    mask = lopsided_mask(40, 40)
    slopes = ideal_frames(mask, PRIOR, 0.5, frames=2).slopes
    rec = Reconstructor(mask, PRIOR, 0.5, backend="cupy", path=path)
    assert len({rec.reconstruct(slopes, 3).phase.tobytes() for _ in range(3)}) == 1
