"""Selects the tests of `pytest -m gpu`, and those of `scripts/test --quick`."""

SLOW_FILES = (
    "tests/backends/cupy/",
    "tests/runs/test_long_runs.py",
    "tests/test_docs.py",
    "tests/test_packaging.py",
    "tests/test_paper.py",
)
# These test the compilers, the emulator and the scripts.
_WITHOUT_A_DEVICE = tuple(
    f"tests/backends/cupy/test_{name}.py"
    for name in ("architectures", "harness", "installs", "gpu_check")
)
_GPU_FIXTURES = {"emulator", "watched", "path"}
_GPU_PARAMETERS = {"cupy", "levels", "fused"}
_SLOW_NAMES = {"run_python", "--check", "local", "bench"}


def uses_the_gpu(item):
    if item.nodeid.startswith(_WITHOUT_A_DEVICE):
        return False
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    return bool(
        item.nodeid.startswith("tests/backends/cupy/")
        or _GPU_FIXTURES.intersection(item.fixturenames)
        or _GPU_PARAMETERS.intersection(map(str, parameters))
        or "cupy" in _names_in(item)
    )


def is_quick(item):
    """All tests are, but those that use the GPU or start programs."""
    is_slow = item.nodeid.startswith(SLOW_FILES) or _SLOW_NAMES & _names_in(item)
    return not (is_slow or uses_the_gpu(item))


def _names_in(item):
    code = item.function.__code__
    return set(map(str, code.co_names + code.co_consts))
