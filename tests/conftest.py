import gc
import os

import numpy as np
import pytest

from tests.emulator import install_unless_gpu

EMULATOR = install_unless_gpu()

# The options that select each way of solving.
ENGINES = {
    "numpy": {"backend": "numpy"},
    "numba": {"backend": "numba"},
    "levels": {"backend": "cupy", "path": "levels"},
    "fused": {"backend": "cupy", "path": "fused"},
}


def pytest_addoption(parser):
    parser.addoption("--seeds", type=int, help="run the statistical tests alone, under N seeds")
    parser.addoption("--zero-gain", action="store_true", help="check that the loop tests can fail")
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_generate_tests(metafunc):
    """A statistical test takes `draw`, and seeds all its random numbers with it."""
    if "draw" in metafunc.fixturenames:
        metafunc.parametrize("draw", range(metafunc.config.getoption("seeds") or 1))


def missing_package(error):
    """Name the package whose absence caused an error, unless all are meant to be installed."""
    while error is not None and not os.environ.get("FRIMGPU_ALL_INSTALLED"):
        name = (getattr(error, "name", None) or "").partition(".")[0]
        if isinstance(error, ModuleNotFoundError) and name not in ("", "frimgpu", "tests", "cupy"):
            return name
        error = error.__cause__ or error.__context__
    return None


class SkippingModule(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except Exception as error:
            if name := missing_package(error):
                pytest.skip(f"{self.nodeid} needs {name}", allow_module_level=True)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return SkippingModule.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except Exception as error:
        if name := missing_package(error):
            pytest.skip(f"needs {name}")
        raise


pytest_runtest_setup = pytest_runtest_call


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the cases that run on a GPU because of a fixture or a parameter."""
    for item in items:
        parameters = map(str, item.callspec.params.values()) if hasattr(item, "callspec") else ()
        uses_gpu = {"emulator", "watched", "cupy", "levels", "fused"}
        if uses_gpu.intersection([*item.fixturenames, *parameters]) and "slow" not in item.keywords:
            item.add_marker("gpu")
    if config.getoption("seeds"):
        items[:] = [item for item in items if "draw" in item.fixturenames]
    if config.getoption("quick"):
        items[:] = [item for item in items if not {"slow", "gpu"} & set(item.keywords)]


@pytest.fixture(autouse=True, scope="module")
def quick_collections():
    """Modules and compiled code are millions of objects, which each collection would visit."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def nothing_compiled_yet(monkeypatch):
    """ "auto" looks at what has been compiled. No test may depend on those that ran before it."""
    from frimgpu.backends import backend_type
    from frimgpu.reconstructor import planning

    monkeypatch.setattr(planning._LostTime, "total", 0.0)
    for name in ("numba", "cupy"):
        monkeypatch.setattr(backend_type(name), "compile_time", lambda *job: 5e9)


@pytest.fixture(autouse=True)
def zero_gain_if_asked(request, monkeypatch):
    """Then no controller moves its mirrors, and every test of a loop ought to fail."""
    if request.config.getoption("zero_gain"):
        monkeypatch.setattr("frimgpu.loop.running_loop.RunningLoop.set_law", lambda *_: None)


@pytest.fixture(params=["numpy", "numba", "cupy"])
def backend(request):
    return request.param


@pytest.fixture(params=ENGINES)
def engine(request):
    return ENGINES[request.param]


@pytest.fixture(params=["levels", "fused"])
def path(request):
    return request.param


@pytest.fixture
def random():
    return np.random.default_rng(2010)


@pytest.fixture
def emulator():
    """The emulated runtime, with its settings restored afterwards."""
    if EMULATOR is None:
        pytest.skip("inspects the emulator, and this machine has a GPU; set FRIMGPU_EMULATE=1")
    names = "thread_order", "shared_limit", "memory", "overstated_memory"
    names += "multiprocessors", "capability", "memory_kilohertz"
    settings = {name: getattr(EMULATOR, name) for name in names}
    Watched().clear()
    yield EMULATOR
    vars(EMULATOR).update(settings)
    EMULATOR.scheduler.order = "lazy"
    EMULATOR.scheduler.drain()


class Watched:
    """Counts what the emulator was asked to do. On a real GPU there is nothing to count, and the
    test's checks of values still run.
    """

    def clear(self):
        if EMULATOR:
            gc.collect()  # a dropped controller waits for its last step when it is collected
            EMULATOR.log.clear()

    def expect(self, most_others=None, **counts):
        if EMULATOR:
            assert {kind: EMULATOR.count(kind) for kind in counts} == counts
            assert most_others is None or EMULATOR.count("launch", "copy") <= most_others


@pytest.fixture
def watched():
    return Watched()


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
