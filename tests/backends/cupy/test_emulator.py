"""The emulator must catch the faults that it is trusted to rule out."""

import shutil
import subprocess

import numpy as np
import pytest

import frimgpu
from frimgpu.backends.cupy import sources
from tests.emulator.compiler import KernelError
from tests.emulator.runtime import FORWARD, REVERSE, SHUFFLED
from tests.support import PRIOR, run_python

pytestmark = pytest.mark.slow


def edited_kernels(directory, name, old, new):
    copy = shutil.copytree(sources.DIRECTORY, directory / "kernels")
    text = (copy / name).read_text()
    assert old in text
    (copy / name).write_text(text.replace(old, new, 1))
    return copy


def sanitized(*arguments):
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    return run_python(
        *("-m", "tests.backends.cupy.sanitized", *arguments),
        LD_PRELOAD=" ".join(libraries),
        ASAN_OPTIONS="detect_leaks=0:malloc_context_size=0:quarantine_size_mb=32",
        FRIMGPU_EMULATE="1",
        FRIMGPU_EMULATOR_BUILD="address",
    )


def test_address_sanitizer_finds_nothing():
    run = sanitized()
    assert (run.returncode, run.stdout) == (0, "clean\n"), run.stderr


def test_an_overrun_is_caught(tmp_path):
    faulty = edited_kernels(tmp_path, "common/patch.cuh", "ROOM || has(y, 0)", "true")
    run = sanitized(faulty)
    assert run.returncode != 0 and "heap-buffer-overflow" in run.stderr


@pytest.mark.parametrize(
    ("name", "barrier"),
    [
        ("common/coarse.cuh", "__syncthreads();  // the level is done"),
        ("fused/fractal.cuh", "__syncthreads();  // the centres are in place"),
        ("fused/sensor.cuh", "__syncthreads();  // this stretch of w has been read"),
    ],
)
def test_a_removed_barrier_is_caught(emulator, tmp_path, monkeypatch, name, barrier):
    monkeypatch.setattr(sources, "DIRECTORY", edited_kernels(tmp_path, name, barrier, ""))
    mask = np.ones((40, 40), bool)
    slopes = frimgpu.simulate(mask, PRIOR, 0.5).slopes
    expected = frimgpu.Reconstructor(mask, PRIOR, 0.5, backend="numpy").reconstruct(slopes, 3).phase
    rec = frimgpu.Reconstructor(mask, PRIOR, 0.5, backend="cupy", path="fused")
    right = []
    for emulator.thread_order in (FORWARD, REVERSE, SHUFFLED):
        try:
            right.append(np.allclose(rec.reconstruct(slopes, 3).phase, expected, atol=1e-3))
        except frimgpu.InputError:  # it read the NaN that fresh shared memory holds
            right.append(False)
    assert not all(right)


def test_the_shared_memory_limit_is_enforced(emulator):
    import cupy

    source = """extern "C" __global__ void k(float* x) {
        extern __shared__ float s[];
        s[0] = 2; x[0] = s[0];
    }"""
    kernel, x = cupy.RawKernel(source, "k"), cupy.zeros(1, "f4")
    refused = pytest.raises(cupy.cuda.runtime.CUDARuntimeError)
    with refused:
        kernel((1,), (1,), (x,), shared_mem=50_000)
    with refused:
        kernel.max_dynamic_shared_size_bytes = emulator.shared_limit + 1
    kernel.max_dynamic_shared_size_bytes = 50_000
    kernel((1,), (1,), (x,), shared_mem=50_000)
    assert x.get() == 2


def test_a_misaligned_load_is_caught(emulator):
    import cupy

    source = """struct __align__(16) Four { float of[4]; };
    extern "C" __global__ void k(float* x) { x[0] = ((Four*)(x + 1))->of[2]; }"""
    cupy.RawKernel(source, "k")((1,), (1,), (cupy.zeros(8, "f4"),))
    with pytest.raises(KernelError, match="misaligned"):
        emulator.scheduler.drain()


@pytest.mark.parametrize("fault", ["allocation", "event", "cublas"])
def test_what_a_graph_cannot_replay_is_refused(emulator, fault):
    import cupy

    from frimgpu.backends.cupy import blas
    from frimgpu.backends.cupy.graphs import Replay

    a, out = cupy.ones((2, 2, 2))
    enqueue = {
        "allocation": lambda: cupy.empty(5),
        "event": cupy.cuda.Event().record,
        "cublas": lambda: blas.product(a, a, out),
    }[fault]
    with pytest.raises((AssertionError, NotImplementedError), match=r"replay|capture"):
        Replay()(enqueue)
