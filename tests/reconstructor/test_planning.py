"""What "auto" takes, before and after the kernels have been compiled."""

import json
from pathlib import Path

import numpy as np
import pytest

import frimgpu
from frimgpu.backends.numba.backend import NumbaBackend
from frimgpu.reconstructor import planning, setup
from frimgpu.runs.chunks import ChunkSolver
from tests.ideal import Reconstructor, ideal_frames
from tests.support import PRIOR, SIMULATORS, run_python

MASK = frimgpu.annulus(16)
SLOPES = ideal_frames(MASK, PRIOR, 0.3, frames=10).slopes
REAL_COMPILE_TIME = NumbaBackend.compile_time


@pytest.fixture(autouse=True)
def no_gpu(monkeypatch):
    for module in (planning, setup):
        monkeypatch.setattr(module, "BACKENDS", ("numba", "numpy"))
    import numba  # noqa: F401  # so that loading it is paid for


def set_compile_time(monkeypatch, seconds):
    monkeypatch.setattr(NumbaBackend, "compile_time", lambda *job: seconds * 1e9)


@pytest.mark.slow
def test_a_small_first_job_neither_compiles_nor_loads_the_compiler(tmp_path):
    program = (
        "import sys, frimgpu; "
        f"run = frimgpu.reconstruct_file({str(SIMULATORS / 'aot_a.fits')!r}, 'a.fits'); "
        "print(run.parameters['backend'], 'numba' in sys.modules)"
    )
    fresh = {"NUMBA_CACHE_DIR": str(tmp_path), "CUDA_VISIBLE_DEVICES": ""}
    assert run_python("-c", program, cwd=tmp_path, **fresh).stdout == "numpy False\n"


def test_long_jobs_and_streams_wait_for_the_compiler():
    rec = Reconstructor(MASK, PRIOR, 0.3)
    tomograph = frimgpu.load_system("kapa").tomograph()
    assert rec.backend_for(10) == tomograph.backend_for(2) == "numpy"
    assert rec.backend_for(10**6) == tomograph.backend_for(10**7) == "numba"
    assert rec.backend_for(10, iterations=10**6) == "numba"
    assert rec.backend == rec.stream().step(SLOPES[0]).backend == "numba"
    assert rec.reconstruct(SLOPES).backend == "numpy"
    assert Reconstructor(MASK, PRIOR, 0.3, backend="numba").backend_for(1) == "numba"
    assert Reconstructor(MASK, PRIOR, 0.3, space="phase").backend_for(1, 1) == "numba"


def test_many_small_jobs_come_to_pay_for_the_compiler(monkeypatch):
    set_compile_time(monkeypatch, 0.2)
    rec = Reconstructor(MASK, PRIOR, 0.3)
    assert {rec.backend_for(1) for _ in range(100)} == {"numpy"}  # to ask costs nothing
    used = [rec.reconstruct(SLOPES[0]).backend for _ in range(40)]
    assert 10 < used.index("numba") < 39


@pytest.mark.slow
def test_a_kernel_that_another_process_compiled_counts_as_paid(monkeypatch, tmp_path):
    Reconstructor(MASK, PRIOR, 0.3, backend="numba").reconstruct(SLOPES[0], 2)
    program = (
        "import numba, frimgpu as f; "
        "print(f.Reconstructor(f.annulus(16), f.Kolmogorov(1), 0.3).backend_for(1, 2))"
    )
    assert run_python("-c", program, CUDA_VISIBLE_DEVICES="").stdout == "numba\n"
    empty = {"NUMBA_CACHE_DIR": str(tmp_path), "CUDA_VISIBLE_DEVICES": ""}
    assert run_python("-c", program, **empty).stdout == "numpy\n"
    monkeypatch.setattr(NumbaBackend, "compile_time", REAL_COMPILE_TIME)
    assert Reconstructor(MASK, PRIOR, 0.3).backend_for(1, 2) == "numba"


@pytest.fixture
def interrupted(scratch, monkeypatch):
    """A run that began on NumPy's exact solver, on a machine that would now iterate on Numba."""
    np.save("in.npy", np.tile(SLOPES, (100, 1, 1, 1)))
    options = {"mask": MASK, "noise": 0.3, "r0": 1.0, "chunk": 100}
    whole = frimgpu.reconstruct_file("in.npy", "whole.fits", **options)
    solve = ChunkSolver.solve

    def stopping(self, chunk, *arrays):
        if chunk.start >= 300:
            raise KeyboardInterrupt
        return solve(self, chunk, *arrays)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ChunkSolver, "solve", stopping)
        frimgpu.reconstruct_file("in.npy", "out.fits", **options)
    set_compile_time(monkeypatch, 0)
    fresh = frimgpu.reconstruct_file("in.npy", "fresh.fits", **options)
    chosen = [
        (run.parameters["backend"], run.parameters["preconditioner"]) for run in (whole, fresh)
    ]
    assert chosen == [("numpy", "cholesky"), ("numba", "balanced")]
    return options | {"resume": True, "chunk": None}


def test_a_resumed_run_keeps_its_method_back_end_and_chunks(interrupted):
    assert frimgpu.reconstruct_file("in.npy", "out.fits", **interrupted).solved == 700
    assert Path("out.fits").read_bytes() == Path("whole.fits").read_bytes()


@pytest.mark.parametrize("why", ["asked for", "no GPU here"])
@pytest.mark.gpu
def test_a_run_may_go_on_on_another_back_end(interrupted, why):
    began_on = "numpy"
    if why == "no GPU here":
        began_on = "cupy"
        manifest = Path("out.fits.partial/manifest.json")
        manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"backend": began_on}))
    backend = "numba" if why == "asked for" else "auto"
    run = frimgpu.reconstruct_file("in.npy", "out.fits", backend=backend, **interrupted)
    assert set(run.parameters["backend"].split("+")) == {began_on, "numba"}
    assert run.parameters["preconditioner"] == "cholesky"
    out, whole = (frimgpu.read_result(name).phase for name in ("out.fits", "whole.fits"))
    np.testing.assert_allclose(out, whole, atol=1e-4)


def test_another_method_is_another_run(interrupted):
    with pytest.raises(frimgpu.InputError, match="preconditioner changed"):
        frimgpu.reconstruct_file("in.npy", "out.fits", preconditioner="jacobi", **interrupted)
