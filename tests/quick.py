"""The selection of `scripts/test --quick`: all but GPU tests and those that start programs."""

SLOW_FILES = (
    "tests/backends/cupy/",
    "tests/runs/test_long_runs.py",
    "tests/test_docs.py",
    "tests/test_packaging.py",
    "tests/test_paper.py",
)
_GPU_FIXTURES = {"emulator", "watched", "path"}
_GPU_PARAMETERS = {"cupy", "levels", "fused"}
_SLOW_NAMES = {"run_python", "cupy", "--check", "local", "bench"}


def is_quick(item):
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    code = item.function.__code__
    return not (
        item.nodeid.startswith(SLOW_FILES)
        or _GPU_FIXTURES.intersection(item.fixturenames)
        or _GPU_PARAMETERS.intersection(map(str, parameters))
        or _SLOW_NAMES.intersection(map(str, code.co_names + code.co_consts))
    )
