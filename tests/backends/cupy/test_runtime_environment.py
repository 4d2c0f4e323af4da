"""What a GPU meets outside a test: other threads, missing libraries, locales and large tables."""

import contextlib
import threading

import numpy as np
import pytest
from scipy import sparse

import frimgpu
from frimgpu import Reconstructor
from frimgpu.backends.cupy import sources
from frimgpu.loop import Controller, FriedMirror
from frimgpu.reconstructor.batch import Request
from frimgpu.reconstructor.setup import setup_of
from frimgpu.runs.segments import SegmentSolver
from frimgpu.tomography import Tomograph, simulate
from tests.conftest import EMULATOR
from tests.dense_layers import small_system
from tests.support import PRIOR, lopsided_mask, run_python

pytestmark = pytest.mark.gpu

MASK = lopsided_mask(12, 12)
SLOPES = frimgpu.simulate(MASK, PRIOR, 0.3, frames=6).slopes


def controller(backend, **options):
    return Controller(
        Reconstructor(MASK, PRIOR, 0.3, backend=backend), FriedMirror(MASK), **options
    )


@pytest.mark.parametrize("lengths", [[3] * 300 + [6000, 0, 40], [700] * 9, [1] * 5])
def test_long_rows_are_shared_among_threads(lengths, random):
    import cupy

    from frimgpu.backends.cupy.loop_kernels import CupyLoopKernels

    columns = np.concatenate([random.choice(7000, n, replace=False) for n in lengths])
    entries = random.normal(size=len(columns)), columns, np.cumsum([0, *lengths])
    matrix, x = sparse.csr_array(entries, (len(lengths), 7000)), random.normal(size=7000)
    kernels = CupyLoopKernels(np.dtype(float))
    there, out = kernels.matrix(matrix), kernels.vector(len(lengths))
    kernels.multiply(there, cupy.asarray(x), out)
    np.testing.assert_allclose(out.get(), matrix @ x, atol=1e-10)
    shares = there.shares.members
    threads = np.full(len(lengths), shares["lanes"])
    threads[shares["long_rows"].get()] = sources.THREADS
    assert (lengths / threads).max() <= 32


def test_no_kernel_of_a_pyramids_step_is_left_to_one_block(emulator):
    sensor = frimgpu.Pyramid(frimgpu.annulus(40), 3)
    rec = Reconstructor(sensor, PRIOR, backend="cupy")
    Controller(rec, FriedMirror(sensor.mask), iterations=1).step(np.zeros(sensor.data_shape))
    blocks = {call.name: call.blocks for call in emulator.log if call.name.startswith("pyramid")}
    assert len(blocks) == 10 and min(blocks.values()) >= 41**2 / sources.THREADS


def test_the_sources_reach_cupy_as_ascii_whatever_their_comments(tmp_path, monkeypatch):
    (tmp_path / "a.cu").write_text("// Kᵀ and χ²\n", "utf-8")
    monkeypatch.setattr(sources, "DIRECTORY", tmp_path)
    assert sources.module_source("a.cu", np.dtype("f4")).isascii()


@pytest.mark.parametrize("iterations", [2, None])
def test_a_second_divergence_after_a_reset_is_told_too(iterations):
    import cupy

    loop = controller("cupy", iterations=iterations)
    frames = [cupy.asarray(SLOPES[n % 6] * 3.0**n) for n in range(9)]
    for _ in range(2):
        with pytest.warns(frimgpu.DataWarning, match="diverges"):
            for frame in frames:
                loop.step(frame).get()
        loop.step(frames[-1] * 3)  # it is still in flight
        loop.reset()


@pytest.mark.parametrize("iterations", [2, None])
def test_a_wait_in_another_thread_costs_only_the_graph(iterations, monkeypatch):
    import cupy

    def wait_for_the_device():
        with contextlib.suppress(cupy.cuda.runtime.CUDARuntimeError):
            cupy.cuda.runtime.deviceSynchronize()

    def disturbed(stream):
        begin(stream)
        captures.append(stream)
        thread = threading.Thread(target=wait_for_the_device)
        thread.start(), thread.join()

    expected = list(map(controller("cupy", iterations=iterations).step, SLOPES))
    begin, captures = cupy.cuda.Stream.begin_capture, []
    monkeypatch.setattr(
        cupy.cuda, "Stream", type("S", (cupy.cuda.Stream,), {"begin_capture": disturbed})
    )
    found = list(map(controller("cupy", iterations=iterations).step, SLOPES))
    np.testing.assert_array_equal(found, expected)
    assert 0 < len(captures) <= (3 if iterations else 6)


def test_a_large_table_leaves_no_pinned_copy(emulator):
    import cupy

    from frimgpu.backends.cupy.launch import upload
    from frimgpu.common.arrays import placed_like

    table = np.ones((600, 1000), "f4")
    emulator.transfers.clear()
    upload(table, "f4"), placed_like(cupy.empty(1), table.T)
    assert [(each.size, each.is_pinned) for each in emulator.transfers] == [
        (table.nbytes, False)
    ] * 2


def test_without_cublas_the_back_end_says_so_at_once():
    code = (
        "from tests.emulator import install_unless_gpu; install_unless_gpu()\n"
        "import sys, frimgpu, cupy_backends.cuda.libs as libs\n"
        "del libs.cublas; sys.modules[libs.__name__ + '.cublas'] = None\n"
        "model = frimgpu.annulus(8), frimgpu.Kolmogorov(1.0), 0.3\n"
        "print(frimgpu.Reconstructor(*model).backend)\n"
        "frimgpu.Reconstructor(*model, backend='cupy')"
    )
    run = run_python("-c", code, FRIMGPU_EMULATE="1")
    assert run.stdout == "numba\n" and "BackendError: the cupy back end needs cuBLAS" in run.stderr


def test_auto_counts_the_factor_that_a_matrix_is_built_from():
    for size in (8, 80):
        rec = Reconstructor(frimgpu.annulus(size), PRIOR, 0.3, backend="cupy")
        setup = setup_of(rec)
        exact = setup.solvers_on(setup.best_backend)[-1].method
        assert setup.matrix((), 1.0).cost().set_up > 0.8 * exact.cost().set_up
    for size in (48, 80, 176):
        rec = Reconstructor(frimgpu.annulus(size), PRIOR, 0.3, backend="cupy")
        assert rec.preconditioner_for(2048) == rec.preconditioner_for(16384) == "cholesky"


def spoilt(slopes, random):
    slopes = slopes.copy()
    for frame in slopes[::2]:
        frame[random.integers(2), *random.integers(2, 4, 2)] += random.choice([9, 60])
    slopes[1, :, 2:5, 2:5] = np.nan
    return slopes


@pytest.mark.parametrize("work", ["reject", "reject of stars", "low orders", "holes"])
def test_work_that_grows_with_the_frames_stays_on_the_device(work, random):
    import cupy

    air, stars = small_system()
    options = {"tolerance": 1e-3} | ({"reject": 5} if "reject" in work else {})
    slopes = [spoilt(SLOPES, random)]
    if work == "reject of stars":
        slopes = simulate(air, stars, frames=3).slopes
        slopes[0] = spoilt(slopes[0], random)

    def solved(backend, frames):
        if work == "reject of stars":
            return Tomograph(air, stars, backend=backend).reconstruct(frames, **options)
        name = "balanced" if work == "holes" else "cholesky"
        rec = Reconstructor(MASK, PRIOR, 0.3, backend=backend, preconditioner=name)
        if work == "low orders":
            request = Request(iterations=None, tolerance=1.0, max_iterations=None)
            return SegmentSolver(setup_of(rec), 3, None, False).solve(frames, request)
        return rec.reconstruct(*frames, **options)

    there = list(map(cupy.asarray, slopes))
    if EMULATOR:
        EMULATOR.transfers.clear()
    found = solved("cupy", there)
    if EMULATOR and work != "low orders":
        downloads = [each.size for each in EMULATOR.transfers if not each.is_upload]
        assert max(downloads) < slopes[0].nbytes / 3
    expected = solved("numpy", slopes)
    np.testing.assert_allclose(found.phase.get(), expected.phase, atol=1e-2 * expected.phase.std())
    if "reject" in work:
        assert (
            found.rejected.get().tolist() == expected.rejected.tolist() and expected.rejected.any()
        )


def test_a_pyramids_range_is_checked_on_the_device():
    import cupy

    sensor = frimgpu.Pyramid(MASK, 3)
    frames = cupy.asarray(np.multiply.outer([0.1, 0.6, 0.2], np.ones(sensor.data_shape)))
    assert sensor.saturated(frames).tolist() == [False, True, False]
