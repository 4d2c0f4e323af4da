"""Getting frames to the GPU and back: buffers, streams, devices and memory."""

import gc

import numpy as np
import pytest

import frimgpu
from tests.ideal import Reconstructor, ideal_frames
from tests.support import PRIOR, choice_of, lopsided_mask, run_python

pytestmark = pytest.mark.gpu

MASK = lopsided_mask(10, 12)
SLOPES = ideal_frames(MASK, PRIOR, 0.3, frames=14).slopes
EXPECTED = Reconstructor(MASK, PRIOR, 0.3, backend="numpy").reconstruct(SLOPES, 3).phase
ORDERS = "lazy", "uploads first"


@pytest.fixture
def rec():
    return Reconstructor(MASK, PRIOR, 0.3, backend="cupy", path="levels")


@pytest.fixture
def small_batches(monkeypatch):
    from frimgpu.backends.cupy import solver

    monkeypatch.setattr(solver, "MAX_POINTS_PER_BATCH", 3 * 13**2)


def is_right(phase):
    return np.allclose(phase, EXPECTED, atol=1e-4)


def test_many_batches_with_history_and_a_start(small_batches, path):
    import cupy

    options = {"iterations": 3, "history": [1, 2], "initial": EXPECTED[::-1]}
    expected = Reconstructor(MASK, PRIOR, 0.3, backend="numpy").reconstruct(SLOPES, **options)
    rec = Reconstructor(MASK, PRIOR, 0.3, backend="cupy", path=path)
    for slopes in (SLOPES, cupy.asarray(SLOPES)):
        history = cupy.asnumpy(rec.reconstruct(slopes, **options).history.phase)
        np.testing.assert_allclose(history, expected.history.phase, atol=1e-4)


@pytest.mark.parametrize("order", ORDERS)
def test_double_buffering_survives_any_schedule(emulator, small_batches, rec, order):
    emulator.scheduler.order = order
    rec.reconstruct(SLOPES, 3)
    emulator.log.clear()
    assert is_right(rec.reconstruct(SLOPES, 3).phase)
    assert emulator.count("graph") == 5


def test_many_batches_arrive_whole_from_pinned_and_pageable_memory(small_batches, rec):
    import cupyx

    pinned = cupyx.empty_like_pinned(SLOPES)
    pinned[...] = SLOPES
    assert is_right(rec.reconstruct(pinned, 3).phase)
    slots = choice_of(rec, 1).solver._pipelines[0]._slots
    assert not any("pinned_slopes" in vars(slot) for slot in slots)
    for slopes in (SLOPES, pinned[..., ::-1][..., ::-1], np.asfortranarray(SLOPES, ">f8")):
        assert is_right(rec.reconstruct(slopes, 3).phase)


@pytest.mark.parametrize("iterations", [3, None])
def test_even_a_short_job_copies_while_the_gpu_works(emulator, rec, iterations, monkeypatch):
    from frimgpu.backends.cupy.pipeline import Pipeline

    emulator.multiprocessors = 1
    rec.reconstruct(SLOPES, iterations)
    send, busy = Pipeline._send, []

    def noting(*arguments):
        last = [call.kind for call in emulator.log if call.kind in ("graph", "sync")][-1:]
        busy.append(last == ["graph"])
        send(*arguments)

    monkeypatch.setattr(Pipeline, "_send", noting)
    rec.reconstruct(SLOPES, iterations)
    assert busy == [False, True, True, True]


def test_another_number_of_frames_captures_nothing(rec, monkeypatch):
    import cupy

    from frimgpu.backends.cupy import graphs

    slopes = cupy.asarray(SLOPES)
    rec.reconstruct(slopes[:9], 3), rec.reconstruct(slopes[:1], 3)
    monkeypatch.setattr(graphs, "_captured", None)
    for count in (14, 1, 5, 10):
        phase = rec.reconstruct(slopes[:count], 3).phase.get()
        np.testing.assert_allclose(phase, EXPECTED[:count], atol=1e-4)


@pytest.mark.parametrize("missing", ["_upload", "_compute", "_download", "uploaded", "downloaded"])
def test_each_wait_in_the_double_buffering_is_needed(emulator, small_batches, missing, monkeypatch):
    outcomes = []
    for emulator.scheduler.order in ORDERS:
        rec = Reconstructor(MASK, PRIOR, 0.3, backend="cupy", path="levels")
        rec.reconstruct(SLOPES[::-1], 3)
        pipeline = choice_of(rec, 1).solver._pipelines[0]
        if missing.startswith("_"):
            monkeypatch.setattr(getattr(pipeline, missing), "wait_event", lambda event: None)
        for slot in pipeline._slots if not missing.startswith("_") else ():
            monkeypatch.setattr(getattr(slot, missing), "synchronize", lambda: None)
        outcomes.append(is_right(rec.reconstruct(SLOPES, 3).phase))
    assert not all(outcomes)


class ByInterface:
    def __init__(self, array):
        self.array, self.__cuda_array_interface__ = array, array.__cuda_array_interface__


class ByDlpack:
    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


@pytest.mark.parametrize("wrap", [lambda array: array, ByInterface, ByDlpack])
def test_device_arrays_come_in_on_the_callers_stream(watched, rec, wrap):
    import cupy

    half = cupy.asarray(SLOPES / 2, order="F")
    rec.reconstruct(half, 3)
    with cupy.cuda.Stream(non_blocking=True):
        slopes = half + half  # not yet computed when frimgpu is called
        watched.clear()
        result = rec.reconstruct(wrap(slopes), 3)
        watched.expect(transfer=2)  # chi2, and whether any slope is missing
        assert isinstance(result.phase, cupy.ndarray) and is_right(result.phase.get())


def test_a_stream_may_be_stepped_from_different_cuda_streams(rec):
    import cupy

    slopes, stream, twin = cupy.asarray(SLOPES), rec.stream(), rec.stream()
    cupy.cuda.Device().synchronize()
    for frame in range(3):
        expected = twin.step(SLOPES[frame]).phase
        with cupy.cuda.Stream(non_blocking=True) as last:
            result = stream.step(slopes[frame])
    np.testing.assert_array_equal(result.phase.get(last), expected)


def test_a_spoilt_device_frame_gives_nan_and_spares_the_next(path):
    import cupy

    rec = Reconstructor(MASK, PRIOR, 0.3, backend="cupy", path=path)
    stream, good = rec.stream(), cupy.asarray(SLOPES[0])
    for arguments in ((cupy.asarray(SLOPES[0] + np.inf),), (good, cupy.asarray(SLOPES[0]))):
        result = stream.step(*arguments)
        assert np.isnan(result.phase.get()[rec.support]).all() and not result.converged.get()
    np.testing.assert_allclose(stream.step(good).phase.get(), EXPECTED[0], atol=1e-4)


@pytest.mark.parametrize("cpu", ["numpy", "numba"])
def test_cupy_in_gives_cupy_out_on_the_cpu_too(cpu):
    import cupy

    rec = Reconstructor(cupy.asarray(MASK), PRIOR, 0.3, backend=cpu)
    assert is_right(rec.reconstruct(cupy.asarray(SLOPES), 3).phase.get())
    np.testing.assert_allclose(
        rec.stream().step(cupy.asarray(SLOPES[0])).phase.get(), EXPECTED[0], atol=1e-4
    )


@pytest.mark.parametrize("kind", ["stream", "controller"])
def test_dropping_a_step_in_flight_spares_the_next_arrays(rec, kind):
    import cupy

    from frimgpu.loop import Controller, FriedMirror

    with cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        slopes = cupy.asarray(SLOPES[0])
        stepper = rec.stream() if kind == "stream" else Controller(rec, FriedMirror(MASK))
        kept = stepper.step(slopes), getattr(stepper, "stream", None)
        with cupy.cuda.Stream(non_blocking=True):
            kept += (stepper.step(slopes),)
        del stepper
        gc.collect()
        mine = [cupy.full(size, 7, "f4") for size in (100, 169, 338) * 40]
        cupy.cuda.Stream.null.synchronize()
        cupy.cuda.Device().synchronize()
        assert all((each.get() == 7).all() for each in mine)


def test_another_gpu_leaves_no_context_on_the_first():
    code = (
        "from tests.emulator import install_unless_gpu; emulator = install_unless_gpu();"
        "from tests.backends.cupy.test_transfers import *; from frimgpu.loop import *;"
        "rec = Reconstructor(MASK, PRIOR, 0.3, device=1); rec.reconstruct(SLOPES[:2]);"
        "Controller(rec, FriedMirror(MASK)).step(SLOPES[0]); print(emulator.contexts)"
    )
    run = run_python("-c", code, FRIMGPU_EMULATE="1")
    assert run.stdout == "{1}\n", run.stderr


@pytest.mark.filterwarnings("error")  # CuPy only warns when it reaches across GPUs
def test_device_picks_the_gpu():
    import cupy

    if cupy.cuda.runtime.getDeviceCount() != 2:
        pytest.skip("needs exactly two GPUs, as the emulator has")
    cupy.zeros(1)
    rec = Reconstructor(MASK, PRIOR, 0.3, device=1, path="levels")
    with cupy.cuda.Device(1):
        slopes = cupy.asarray(SLOPES)
    phase = rec.reconstruct(slopes, 3).phase
    assert phase.device.id == 1 and cupy.cuda.Device().id == 0 and is_right(phase.get())
    past = rec.reconstruct(slopes[:2], history=True)
    np.testing.assert_array_equal(past.history.phase.get()[-1], past.phase.get())
    with pytest.raises(frimgpu.InputError, match="pass device=0"):
        rec.reconstruct(cupy.asarray(SLOPES))
    with pytest.raises(frimgpu.BackendError, match="no GPU 2"):
        Reconstructor(MASK, PRIOR, 0.3, device=2)


@pytest.fixture
def leave_free(emulator):
    import cupy

    pool = cupy.cuda.MemoryPool()  # with no blocks left over from other tests

    def leave(size):
        gc.collect()
        cupy.get_default_memory_pool().free_all_blocks()
        emulator.memory += size - emulator.memGetInfo()[0]

    with cupy.cuda.using_allocator(pool.malloc):
        yield leave


@pytest.mark.parametrize("overstated", [0, 1 << 30])
def test_batches_shrink_to_the_memory_there_is(emulator, leave_free, rec, overstated):
    solver = choice_of(rec, 1).solver
    leave_free(60_000)
    emulator.overstated_memory = overstated
    assert is_right(rec.reconstruct(SLOPES, 3).phase)
    assert solver._pipelines[0].workspace.frames < len(SLOPES)


def test_running_out_says_what_would_fit(emulator, leave_free, rec):
    import cupy

    slopes, _ = cupy.asarray(SLOPES), choice_of(rec, 1).solver
    leave_free(4_000)
    with pytest.raises(frimgpu.BackendError, match=r"about \d+ x \d+ subapertures would fit"):
        rec.reconstruct(SLOPES)
    with pytest.raises(frimgpu.BackendError, match=r"14 frames do not fit.*about \d+ would"):
        rec.reconstruct(slopes)


def test_the_launch_function_refuses_what_cupy_lets_through(emulator):
    import cupy

    from frimgpu.backends.cupy.launch import Kernels, upload

    kernels = Kernels(np.dtype("f4"))
    one = {
        "starts": upload([0, 1], "i4"),
        "columns": upload([0], "i4"),
        "values": upload([3], "f4"),
    }
    rows, x, y = (
        kernels.struct("Rows", **one),
        upload(np.arange(4, dtype=">f4"), "f4"),
        cupy.empty(4, "f4"),
    )
    for blocks, arguments in (
        (1, (rows, x.astype("f8"), y, 1, 1)),
        (1, (rows, x[::2], y, 1, 1)),
        (1, (rows, x.get(), y, 1, 1)),
        (1, (rows, x, y, 1.0, 1)),
        (1, (rows, x, y, 2**31, 1)),
        (1, (rows, x, y, 1)),
        (1, (x, x, y, 1, 1)),
        (2**31, (rows, x, y, 1, 1)),
    ):
        with pytest.raises((TypeError, ValueError)):
            kernels.launch("multiply", blocks, *arguments)
    emulator.log.clear()
    kernels.launch("multiply", 0, rows, x, y, 1, 1)
    assert not emulator.log
    kernels.launch("multiply", 4, rows, x, y, 1, 1)
    assert y.get().tolist() == [0, 3, 6, 9]


def test_more_frames_than_a_grid_has_rows():
    k = frimgpu.FractalOperator(1, PRIOR, backend="cupy", dtype="float32")
    w = np.random.default_rng(0).normal(size=(66_000, 2, 2))
    expected = frimgpu.FractalOperator(1, PRIOR, backend="numpy").apply_inverse(w)
    np.testing.assert_allclose(k.apply_inverse(w), expected, atol=1e-5)
