"""`scripts/gpu-check` and the checks that it runs, on the emulator."""

import os
import re

import pytest

from tests.support import ROOT, run_python

pytestmark = pytest.mark.slow

SITE = ROOT / "tests" / "emulator" / "site"


def test_the_whole_script_leaves_one_report(tmp_path):
    report = tmp_path / "report.txt"
    script = ROOT / "scripts" / "gpu-check"
    run = run_python(script, "--tiny", "--emulate", "--minutes", 60, "-o", report, cwd=tmp_path)
    text = report.read_text("utf-8")
    assert run.returncode == 0, text
    assert "emulator" in text.splitlines()[0] and "1 passed" in text
    for family in ("levels", "products", "tomography", "matrix", "pyramid", "controller", "frames"):
        assert f"GPU 0 {family} float32: ok" in text
    for job in ("batch of 9", "frame", "control step"):
        rows = re.findall(rf"{job} +(frimgpu \S+|dense) +(\w+) +(\S+) +(\S+) +(\S+) +(\S+)", text)
        assert [row[1] for row in rows] == ["float32", "float32", "tf32", "float16"] * 3
        for method, _, time, floor, error, speed_up in rows:
            assert float(time) > float(floor) >= 0 and 0.97 < float(error) < 1.03
            assert (speed_up == "-") == (method == "dense")


def test_without_a_gpu_the_script_says_so(tmp_path):
    script = ROOT / "scripts" / "gpu-check"
    run = run_python(script, cwd=tmp_path, CUDA_VISIBLE_DEVICES="")
    assert run.returncode == 1 and "NVIDIA GPU" in run.stdout
    assert (tmp_path / "gpu-check.txt").read_text().startswith("FAILED")


def test_a_cuda_fault_hides_no_other_check():
    """As on a GPU, the fault spoils its process: every later launch there fails too."""
    code = (
        "from tests.emulator import install_unless_gpu; import cupy\n"
        "from frimgpu.bench import checks\n"
        "def fail(*arguments, **options): raise cupy.cuda.runtime.CUDARuntimeError(700)\n"
        "def fault(size, options): install_unless_gpu().submit = fail; fail()\n"
        "checks._ON_A_GPU['fused'] = fault\n"
        "names = [(name, 'float32') for name in ('levels', 'fused', 'frames', 'products')]\n"
        "print(*(each.outcome for each in checks.verdicts('cupy', 0, 8, names)))"
    )
    run = run_python("-c", code, FRIMGPU_EMULATE="1", PYTHONPATH=f"{ROOT}{os.pathsep}{SITE}")
    assert run.stdout == "ok FAILED ok ok\n", run.stderr


def test_missing_packages_skip_their_tests_and_stop_no_collection(tmp_path):
    hidden = "astropy", "dask", "distributed", "h5py", "zarr", "matplotlib", "hcipy", "aotpy"
    for name in hidden:
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError('none', name='{name}')")
    hiding = {"PYTHONPATH": str(tmp_path), "FRIMGPU_ALL_INSTALLED": ""}
    listed = run_python("-m", "pytest", "-m", "gpu", "--collect-only", "-q", **hiding)
    assert listed.returncode == 0, listed.stdout[-3000:]
    assert "needs astropy" in listed.stdout and listed.stdout.count("::") > 300
    assert "test_a_frame_takes_few_kernels" in listed.stdout
    assert "tests/solvers/test_cut.py" not in listed.stdout
    test = "tests/solvers/test_matrix.py::test_a_dask_array_builds_one_matrix_for_all_its_chunks"
    assert "needs dask" in run_python("-m", "pytest", test, **hiding).stdout
    assert (
        "1 failed"
        in run_python(
            "-m", "pytest", test, PYTHONPATH=str(tmp_path), FRIMGPU_ALL_INSTALLED="1"
        ).stdout
    )
