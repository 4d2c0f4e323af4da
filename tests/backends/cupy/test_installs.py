"""What users and scripts/test install is what the suite has tried."""

import ast
import importlib.metadata
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from frimgpu.backends.cupy import sources
from frimgpu.bench.checks import verdicts
from tests.support import ROOT, run_python

pytestmark = pytest.mark.slow

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
OLDER_NVRTC = Path(sys.prefix, "nvrtc12", "nvidia", "cuda_nvrtc", "lib")


def pins(requirements):
    return {each.name: each.specifier for each in map(Requirement, requirements)}


def test_the_requirements_are_ranges_whose_ends_are_tested():
    project = PROJECT["project"]
    groups = PROJECT["dependency-groups"]
    allowed = pins(sum(project["optional-dependencies"].values(), project["dependencies"]))
    assert allowed.pop("cupy-cuda12x") == allowed["cupy-cuda13x"]
    oldest = pins(groups["oldest"])
    for name, versions in allowed.items():
        (lowest,) = (each.version for each in versions if each.operator == ">=")
        assert lowest in oldest[name], name
    assert importlib.import_module("cupy").__version__ in allowed["cupy-cuda13x"]


def test_the_compiler_of_cuda_12_builds_every_kernel_without_spills():
    """In a process of its own, since CuPy takes whichever NVRTC is loaded first."""
    if not OLDER_NVRTC.is_dir():
        pytest.skip("NVRTC 12 is not here; scripts/test installs it")
    libraries = next(OLDER_NVRTC.glob("libnvrtc-builtins.so.12*")), OLDER_NVRTC / "libnvrtc.so.12"
    code = (
        "import ctypes, sys; kept = list(map(ctypes.CDLL, sys.argv[1:]));"
        "from tests.backends.cupy.resources import resources;"
        "from cupy_backends.cuda.libs import nvrtc;"
        "found = [resources(each, 'float32') for each in ('sm_70', 'sm_120')];"
        "spilling = [name for each in found for name, used in each.items() if used.spilt_bytes];"
        "print(nvrtc.getVersion(), len(found[0]), spilling)"
    )
    run = run_python("-c", code, *libraries)
    assert run.stdout == f"(12, 9) {len(sources.kernels())} []\n", run.stderr


@pytest.mark.parametrize(
    ("report", "emulate", "expected"),
    [
        ("CUDA Version: 12.4 8.0", "", "cuda12"),
        ("CUDA Version: 13.0 8.9", "", "cuda13"),
        ("CUDA Version: 13.0 7.0", "", "cuda12"),
        ("CUDA Version: 12.4 8.0", "1", ""),
        (None, "", ""),
    ],
)
def test_the_test_script_installs_the_wheel_that_suits_the_driver(report, emulate, expected):
    banner, _, capability = (report or "").rpartition(" ")
    answer = f'if [[ $# == 0 ]]; then echo "| {banner} |"; else echo {capability}; fi'
    script = f"nvidia-smi() {{ {answer if report else 'return 9'}; }}; FRIMGPU_EMULATE={emulate}"
    script += "; set -euo pipefail; source scripts/environment.sh; cuda_extra"
    assert subprocess.check_output(["bash", "-c", script], cwd=ROOT, text=True).strip() == expected


def test_checks_of_values_do_not_need_the_emulator():
    """Unless the test sets the emulator up in a way that no GPU can be."""
    settings = "thread_order", "scheduler", "shared_limit", "leave_free", "launch("
    checks = "assert_allclose", "assert_array_equal", "is_right(", "isfinite(", ".get()"
    for file in (ROOT / "tests").rglob("test_*.py"):
        for node in ast.parse(file.read_text()).body:
            if isinstance(node, ast.FunctionDef) and "emulator" in [a.arg for a in node.args.args]:
                text = ast.unparse(node)
                assert any(s in text for s in settings) or not any(c in text for c in checks), text


def test_a_gpu_with_little_shared_memory_is_healthy(emulator):
    emulator.shared_limit = 48 * 1024
    found = verdicts("cupy", 0, 80, [("fused", "float64"), ("fused", "float32")])
    assert [each.outcome for each in found] == ["skipped", "ok"]
