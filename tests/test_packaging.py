"""What a user gets: a light import, a whole wheel, and compiled code that is kept."""

import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support import ROOT, SIMULATORS, run_python

pytestmark = pytest.mark.slow

# The cache treats all kernels alike, so its tests take the one that compiles soonest.
SMALL_KERNEL = (
    "import logging, numpy as np; logging.basicConfig(level='INFO'); "
    "from frimgpu.backends.numba.loop_kernels import NumbaLoopKernels as Kernels; x = np.ones(3); "
    "Kernels(x.dtype).integrate(x, 3 * x, np.r_[0.5 * x, 1], x); print(all(x == 2))"
)


def test_import_is_light_and_silent():
    heavy = {"astropy", "click", "cupy", "dask", "h5py", "matplotlib", "numba", "scipy"}
    run = run_python("-c", f"import sys, frimgpu; assert not {heavy} & set(sys.modules)")
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The wheel, unpacked away from the checkout."""
    place = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", place],
        cwd=ROOT,
        check=True,
    )
    zipfile.ZipFile(next(place.glob("*.whl"))).extractall(place / "site")
    return place / "site"


def test_the_wheel_finds_its_kernels(installed, tmp_path):
    shutil.copytree(ROOT / "tests" / "emulator", tmp_path / "tests" / "emulator")
    program = (
        "import tests.emulator as e; e.install_unless_gpu(); import frimgpu, numpy as np; "
        "r = frimgpu.Reconstructor([[1]], frimgpu.Kolmogorov(1), 0.01, aliasing=False, "
        "backend='cupy', path='fused'); "
        "print(frimgpu.__file__, r.reconstruct([2, 0]).phase.round(2).tolist())"
    )
    environment = {
        "PYTHONPATH": str(installed),
        "FRIMGPU_EMULATOR_CACHE": str(ROOT / ".emulator_cache"),
    }
    run = run_python("-c", program, cwd=tmp_path, **environment)
    assert run.stdout == f"{installed}/frimgpu/__init__.py [[-1.0, 1.0], [-1.0, 1.0]]\n", run.stderr
    assert (installed / "frimgpu" / "py.typed").exists()


def test_a_read_only_install_compiles_once_and_says_so(installed, tmp_path):
    # A file in the directory's place stops even root from caching there.
    beside = installed / "frimgpu" / "backends" / "numba" / "__pycache__"
    shutil.rmtree(beside, ignore_errors=True)
    beside.touch()
    environment = {"PYTHONPATH": str(installed), "NUMBA_CACHE_DIR": "", "CUDA_VISIBLE_DEVICES": ""}
    nowhere, first, second = (
        run_python("-c", SMALL_KERNEL, cwd=tmp_path, HOME=home, XDG_CACHE_HOME=home, **environment)
        for home in (os.devnull, str(tmp_path), str(tmp_path))
    )
    assert all(run.stdout == "True\n" for run in (nowhere, first, second)), nowhere.stderr
    assert "no writable cache" in nowhere.stderr and "compiling" in first.stderr
    assert "compiling" not in second.stderr


def test_auto_falls_back_to_numpy_when_numba_cannot_run():
    run = run_python("-m", "frimgpu", "info", NUMBA_DISABLE_JIT="1", CUDA_VISIBLE_DEVICES="")
    assert "unset NUMBA_DISABLE_JIT" in run.stdout and "auto   numpy" in run.stdout


def test_the_cpu_kernels_are_right_at_the_other_vector_width(tmp_path):
    program = (
        "import frimgpu as f, numpy as np; from frimgpu.backends.numba import simd; "
        "m, k = f.annulus(37, 0.3), f.Kolmogorov(1); s = f.simulate(m, k, 0.3, frames=11).slopes; "
        "s[::2, 0, 9, 9] = np.nan; run = lambda n, p, x: "
        "f.Reconstructor(m, k, 0.3, backend=n, preconditioner=p).reconstruct(x, 5).phase; "
        "print(simd.VECTOR_BYTES, [np.allclose(run('numba', p, x), run('numpy', p, x), atol=1e-3) "
        "for x in (s, s[0]) for p in ('auto', 'cholesky')])"
    )
    run = run_python("-c", program, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert run.stdout == "32 [True, True, True, True]\n", run.stderr


@pytest.mark.parametrize(
    "change",
    [
        "import numba.core.ccallback; del c.FunctionCache",
        "g = c.Cache._load_overload; c.Cache._load_overload = lambda s, a, b, new=0: g(s, a, b)",
        "import numba.core.runtime as r, numba.core.cpu; r.rtsys = object()",
    ],
)
def test_changes_inside_numba_leave_a_working_cache(change, tmp_path):
    program = f"import numba, numba.core.caching as c; {change}; {SMALL_KERNEL}"
    first, second = (run_python("-c", program, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.stdout == second.stdout == "True\n", first.stderr + second.stderr
    assert "compiling" in first.stderr and "compiling" not in second.stderr


def test_what_another_version_compiled_is_left_unread(tmp_path):
    package, cache = tmp_path / "frimgpu", tmp_path / "cache"
    shutil.copytree(ROOT / "frimgpu", package, ignore=shutil.ignore_patterns("__pycache__"))
    where = {"cwd": tmp_path, "PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(cache)}
    run_python("-c", SMALL_KERNEL, **where)
    old = set(cache.rglob("*.nbi"))
    # Numba itself would not notice this file: the kernel's entry is in another.
    with (package / "backends/numba/simd.py").open("a") as source:
        source.write("# another version\n")
    new = run_python("-c", SMALL_KERNEL, **where)
    assert new.stdout == "True\n" and "compiling" in new.stderr, new.stderr
    assert old and len(set(cache.rglob("*.nbi")) - old) == len(old)


def test_a_damaged_cache_is_replaced(tmp_path):
    run_python("-c", SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    for kind in ("*.nbi", "*.nbc"):
        for file in tmp_path.rglob(kind):
            file.write_bytes(file.read_bytes()[:40])
        run = run_python("-c", SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
        assert run.stdout == "True\n" and "compiling" in run.stderr, run.stderr
    run = run_python("-c", SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    assert run.stdout == "True\n" and "compiling" not in run.stderr, run.stderr


def test_a_first_runs_rate_leaves_out_compiling(tmp_path):
    arguments = "-m", "frimgpu", "reconstruct", SIMULATORS / "soapy_a.npz", "--backend", "numba"
    arguments += "--preconditioner", "cholesky"
    first, second = (
        run_python(*arguments, "-o", tmp_path / name, NUMBA_CACHE_DIR=str(tmp_path)).stdout
        for name in ("a.npy", "b.npy")
    )
    pattern = r"(\d+) frames .* (\S+) s after (\S+) s of compiling, (\S+) frames/s"
    frames, seconds, compiling, rate = map(float, re.search(pattern, first).groups())
    assert compiling > 0 and frames / rate == pytest.approx(seconds, abs=0.01, rel=0.05)
    assert "frames/s" in second and "compiling" not in second
