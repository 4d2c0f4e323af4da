"""Cases and helpers that several test files share."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import frimgpu
from frimgpu.cli import main
from frimgpu.reconstructor.planning import JobOutline, plan, prepared_for
from frimgpu.reconstructor.setup import setup_of

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SIMULATORS = DATA / "simulators"
# Error variance in rad² of a dense von Kármán minimum-variance reconstructor, at 0.5 rad of noise.
DENSE_ERROR = {"hcipy": 0.187, "oopao": 0.194, "soapy": 0.346, "specula": 0.282}
PRIOR = frimgpu.VonKarman(r0=1.0, outer_scale=60.0)


def lopsided_mask(ny, nx):
    """An ellipse with a notch and a hole, so that no flip or transpose maps it onto itself."""
    y, x = np.mgrid[-1 : 1 : ny * 1j, -1 : 1 : nx * 1j]
    notch = (x > 0.45) & (y < -0.25)
    return (np.hypot(x, y) < 1.1) & ~notch & (np.hypot(x + 0.3, y - 0.2) > 0.2)


def six_petals(size):
    """An annulus cut by three spiders, so that its pieces share no corner."""
    y, x = np.indices((size, size)) - (size - 1) / 2
    mask = frimgpu.annulus(size, 0.28)
    for angle in np.radians([30, 90, 150]):
        mask &= abs(y * np.cos(angle) - x * np.sin(angle)) > 1
    return mask


def hide_cupy(monkeypatch):
    """OOPAO would take the emulated GPU, which lacks most of CUDA's libraries."""
    importlib.import_module("astropy.io.fits")  # its import looks into every module, CuPy's too
    monkeypatch.setitem(sys.modules, "cupy", None)


def kapa_with_its_matrix():
    """Return KAPA on a GPU and on Numba. Numba builds the matrix, far sooner than the emulator."""
    kapa = frimgpu.load_system("kapa")
    on_gpu, on_cpu = kapa.tomograph(backend="cupy"), kapa.tomograph(backend="numba")
    setup = setup_of(on_cpu)
    rows = setup.matrix((), 0.1).built(setup.best_backend, lambda share: None)
    setup_of(on_gpu).matrix((), 1.0).adopt(rows)
    return on_gpu, on_cpu


def choice_of(reconstructor, iterations=None):
    """The method and the back end of a job of one frame."""
    setup = setup_of(reconstructor)
    return prepared_for(setup, plan(setup, JobOutline(1, iterations)))


def error_variance(phase, truth, support):
    return float(frimgpu.phase_variance(phase - truth, support).mean())


def run_python(*arguments, cwd=ROOT, **environment):
    """Run Python in a fresh process, which has no emulator unless it installs one."""
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        timeout=600,
    )


def command(*arguments):
    """Run the command line in this process. A traceback fails the test."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def succeeds(*arguments):
    run = command(*arguments)
    assert run.exit_code == 0, run.output
    return run


def fails(message, *arguments):
    """The command ends in one line that holds `message`, and leaves the directory as it was."""
    before = sorted(Path().iterdir())
    run = command(*arguments)
    assert run.exit_code == 1, run.output
    (line,) = (line for line in run.stderr.splitlines() if line.startswith("Error: "))
    assert message in line and run.stderr.endswith(line + "\n"), run.stderr
    assert sorted(Path().iterdir()) == before
