"""What docs/architecture.md says of the structure, and each of its recipes."""

import ast
import graphlib
import re
import types
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import frimgpu
from frimgpu import backends
from frimgpu.adapters._loop import SimulatorLoop
from frimgpu.backends import Backend
from frimgpu.loop import SampledMirror
from frimgpu.model.priors import Prior
from frimgpu.operators.fractal import apply
from frimgpu.reading import formats
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.storage.stored import Loaded
from frimgpu.solvers import preconditioners
from frimgpu.solvers.preconditioners import PRECONDITIONERS, Preconditioner
from frimgpu.tomography import simulate
from frimgpu.writing import containers
from frimgpu.writing.cubes import Container
from tests import dense
from tests.dense_layers import TARGETS, small_system
from tests.ideal import Reconstructor, Tomograph, ideal_frames
from tests.support import PRIOR, ROOT, lopsided_mask, run_python, succeeds

PACKAGE = ROOT / "frimgpu"
MASK = lopsided_mask(9, 8)
SLOPES = ideal_frames(MASK, PRIOR, 0.3, frames=3, dtype="float64").slopes
EXACT = dense.solve(MASK, PRIOR, 0.3, SLOPES)[0]


def layers():
    """Each folder's row in the page's first table."""
    table = (ROOT / "docs" / "architecture.md").read_text().split("\n\n## ")[0]
    rows = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    return {name: n for n, row in enumerate(rows) for name in re.findall(r"`(\w+)/`", row)}


def nodes_in(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            yield path.relative_to(PACKAGE), node


def test_the_listing_is_the_table():
    held = {path.name for path in PACKAGE.iterdir() if not path.name.startswith("_")}
    assert held == {*layers(), "py.typed"}


def module_name(path):
    return ".".join(("frimgpu", *path.with_suffix("").parts)).removesuffix(".__init__")


def imports():
    """For each module those that it imports, wherever it does so."""
    found = {module_name(path.relative_to(PACKAGE)): set() for path in PACKAGE.rglob("*.py")}
    for path, node in nodes_in(""):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (start + each.name for each in node.names):
                module = name if name in found else name.rpartition(".")[0]
                found[module_name(path)] |= {module} & set(found)
    return found


def test_imports_point_down_the_table():
    rows = layers()
    for module, imported in imports().items():
        folder = module.removeprefix("frimgpu.").partition(".")[0]
        for other in imported if folder in rows else ():
            below = other.removeprefix("frimgpu.").partition(".")[0]
            is_lower = below == folder or rows.get(below, -1) > rows[folder]
            assert is_lower or below in ("_version", "_pickles"), f"{module} imports {other}"


def test_no_imports_form_a_circle():
    graph = imports()
    assert "frimgpu.solvers.exact.factor" in graph["frimgpu.solvers.methods"]  # inside a function
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_no_two_classes_share_a_name():
    classes = (node for _, node in nodes_in("") if isinstance(node, ast.ClassDef))
    names = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in names.items() if count > 1] == []


def test_the_tests_mirror_the_package():
    for path in (ROOT / "tests").rglob("test_*.py"):
        assert (PACKAGE / path.parent.relative_to(ROOT / "tests")).is_dir(), path


@pytest.mark.parametrize("folder", [n for n, row in layers().items() if row > layers()["writing"]])
def test_only_the_edges_name_flags(folder):
    for path, node in nodes_in(folder):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            assert not re.search(r"(?<![-\w])--(?!std=)[a-z]", node.value), f"{path}: {node.value}"


def test_the_factor_is_named_in_one_place():
    named = {str(path) for path, node in nodes_in("") if getattr(node, "value", 0) == "cholesky"}
    assert named == {"model/sensors/base.py"}


@pytest.mark.slow
def test_a_changed_default_reaches_the_run_and_the_help(scratch):
    np.savez("a.npz", slopes=SLOPES, mask=MASK)
    program = (
        "import frimgpu; frimgpu.Reconstructor.__init__.__kwdefaults__['root'] = 'corners'; "
        "print(frimgpu.reconstruct_file('a.npz', 'b.npy', backend='numpy').parameters['root']); "
        "import frimgpu.cli; frimgpu.cli.main(['reconstruct', '--help'])"
    )
    recorded, *shown = run_python("-c", program, cwd=".").stdout.split()
    assert recorded == "corners" and "[default: corners]" in " ".join(shown)


class Bare(Backend):
    name = "bare"

    def describe(self):
        return "the least that a back end needs"


def test_recipe_for_a_back_end(monkeypatch, scratch):
    monkeypatch.setitem(backends.BACKENDS, "bare", f"{__name__}:Bare")
    rec = Reconstructor(MASK, PRIOR, 0.3, backend="bare", dtype="float64")
    np.testing.assert_allclose(rec.reconstruct(SLOPES, tolerance=1e-12).phase, EXACT, atol=1e-5)
    np.testing.assert_allclose(rec.stream(150).step(SLOPES[0]).phase, EXACT[0], atol=1e-5)
    assert rec.preconditioner_for(10**9) == "balanced"
    np.savez("a.npz", slopes=SLOPES, mask=MASK)
    assert frimgpu.reconstruct_file("a.npz", "b.npy", backend="bare").converged.all()
    assert "the least that" in succeeds("info").stdout
    exact = Reconstructor(MASK, PRIOR, 0.3, backend="bare", preconditioner="cholesky")
    np.testing.assert_allclose(exact.reconstruct(SLOPES).phase, EXACT, atol=1e-4)
    air, stars = small_system()
    slopes = simulate(air, stars, TARGETS).slopes
    ours, plain = (Tomograph(air, stars, TARGETS, backend=name) for name in ("bare", "numpy"))
    np.testing.assert_array_equal(ours.reconstruct(slopes).phase, plain.reconstruct(slopes).phase)


def test_recipe_for_a_diagonal(monkeypatch, backend):
    class RootJacobi(preconditioners.Jacobi):
        name = "root"

        def compute(self):
            return super().compute() ** 0.5

    monkeypatch.setitem(PRECONDITIONERS, "root", RootJacobi)
    rec = Reconstructor(MASK, PRIOR, 0.3, backend=backend, dtype="float64", preconditioner="root")
    result = rec.reconstruct(SLOPES, tolerance=1e-12)
    assert result.preconditioner == "root"
    np.testing.assert_allclose(result.phase, EXACT, atol=1e-5)


def test_recipe_for_any_other_preconditioner(monkeypatch, backend):
    """It runs on the generic solver, with the back end's own K and Fried kernels."""

    class Inverse(Preconditioner):
        name = "inverse"

        def operator(self, operators, dtype):
            phases = apply(self._problem.fractal, np.eye(121).reshape(-1, 11, 11))[
                (..., *self._problem.window)
            ]
            sensed = dense.fried_matrix(MASK) @ phases.reshape(121, -1).T / 0.3
            inverse = operators.array(np.linalg.inv(sensed.T @ sensed + np.eye(121)), dtype)
            return lambda r: (inverse * r.reshape(-1, 1, 121)).sum(axis=2).reshape(r.shape)

    monkeypatch.setitem(PRECONDITIONERS, "inverse", Inverse)
    if backend != "numpy":
        monkeypatch.delattr("frimgpu.solvers.equations.fried")
        monkeypatch.delattr("frimgpu.solvers.equations.fractal_definitions")
    rec = Reconstructor(
        MASK, PRIOR, 0.3, backend=backend, dtype="float64", preconditioner="inverse"
    )
    for slopes in (SLOPES, SLOPES[:, :, MASK].reshape(3, -1)):
        np.testing.assert_allclose(rec.reconstruct(slopes, 1).phase, EXACT, atol=1e-7)


def test_recipe_for_a_file_format(monkeypatch, scratch):
    def read(input_file, options):
        with input_file.open() as file:
            values = np.frombuffer(file.read()[4:]).reshape(SLOPES.shape)
        return Contents({"slopes": Loaded.of(values)})

    reader = types.SimpleNamespace(recognises=lambda head: head.startswith(b"MINE"), read=read)
    monkeypatch.setattr(formats, "READERS", (reader, *formats.READERS))
    Path("a.mine").write_bytes(b"MINE" + SLOPES.tobytes())
    found = frimgpu.open_slopes("a.mine", mask=MASK).read(dtype="float64")
    np.testing.assert_array_equal(found, SLOPES[:, :, MASK].reshape(3, -1))


def test_recipe_for_a_kind_of_fits(monkeypatch, scratch):
    from astropy.io import fits

    def read(hdus, plain, options):
        return Contents({"slopes": plain.arrays["PRIMARY"]}, sign=-1.0)

    dialect = (lambda header: "MINE" in header, read)
    monkeypatch.setattr(formats.fits, "DIALECTS", (dialect, *formats.fits.DIALECTS))
    fits.writeto("a.fits", -SLOPES, fits.Header({"MINE": True}))
    found = frimgpu.open_slopes("a.fits", mask=MASK).read(dtype="float64")
    np.testing.assert_array_equal(found, SLOPES[:, :, MASK].reshape(3, -1))


def test_recipe_for_an_output_format(monkeypatch, scratch):
    class Raw(Container):
        def begin(self, path, record):
            return path.write_bytes(b"RAWPHASE")

        def finish(self, path, start, record, frames):
            return path

    monkeypatch.setitem(containers.CONTAINERS, ".raw", Raw)
    np.savez("a.npz", slopes=SLOPES, mask=MASK)
    model = {"noise": 0.3, "r0": 1.0, "outer_scale": 60.0, "tolerance": 1e-6, "backend": "numpy"}
    frimgpu.reconstruct_file("a.npz", "b.raw", **model)
    np.testing.assert_allclose(np.fromfile("b.raw", "<f4", offset=8), EXACT.ravel(), atol=1e-3)


def test_recipe_for_a_prior():
    class Brownian(Prior):
        def structure_function(self, distance):
            return 5 * np.asarray(distance, float)

    rec = Reconstructor(MASK, Brownian(), 0.3, backend="numpy", dtype="float64")
    expected = dense.solve(MASK, Brownian(), 0.3, SLOPES)[0]
    np.testing.assert_allclose(rec.reconstruct(SLOPES, tolerance=1e-12).phase, expected, atol=1e-5)


def test_recipe_for_a_simulator():
    y, x = (np.indices((36, 32)) + 0.5) / 4
    mirror = SampledMirror(
        MASK,
        np.stack([x - 4, y - 4.5, 1 + 0 * x], -1).reshape(-1, 3),
        np.kron(MASK, np.ones((4, 4))),
    )
    loop = SimulatorLoop(MASK, mirror, 10.0, pitch=1.0, r0=1.0, noise=0.05, backend="numpy")
    tilt, commands = np.array([2.0, -1.0]), np.zeros(3)
    for _ in range(30):
        commands = loop.step(np.repeat(tilt - commands[:2], MASK.sum()) / 10)
    np.testing.assert_allclose(commands[:2], tilt, atol=0.02)
