"""The manual: every public name is described, and every example runs."""

import doctest
import enum
import inspect
import re
import runpy
import shlex

import pytest

import frimgpu
from frimgpu import loop, tomography
from frimgpu.cli.reconstruct import reconstruct
from frimgpu.model.sensors.base import Sensor
from tests.support import ROOT, run_python

pytestmark = pytest.mark.slow

DOCS = ROOT / "docs"
INTERNAL = runpy.run_path(str(DOCS / "conf.py"))["INTERNAL"]  # what the manual leaves out
MODULES = frimgpu, tomography, loop
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if name != "__version__"
}
MADE_BY_FRIMGPU = frimgpu.Result, frimgpu.Stream, frimgpu.loop.Plant
WITH_EXAMPLES = [name for name, each in PUBLIC.items() if ">>>" in inspect.getdoc(each)]


def python_blocks(text):
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def entries(described, section):
    """The names under one heading of a NumPy-style docstring."""
    found = re.search(rf"^{section}\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(described), re.M | re.S)
    return set(re.findall(r"\w+", " ".join(re.findall(r"^\S.*", found[1] if found else "", re.M))))


def callables(public):
    if not inspect.isclass(public):
        return [public]
    if issubclass(public, Exception | enum.Enum):
        return []
    members = inspect.getmembers(public, inspect.isfunction)
    if issubclass(public, Sensor):  # docs/api.md makes only these public
        return [public, public.forward, public.adjoint]
    methods = [each for name, each in members if name[0] != "_" and name not in INTERNAL]
    return methods + [public] * (public not in MADE_BY_FRIMGPU)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_listed_and_described(name):
    short = name.rpartition(".")[2]
    assert re.search(rf"`{short}\b", (DOCS / "api.md").read_text())
    assert re.search(rf":: {name}\b", (DOCS / "reference.rst").read_text())
    for each in callables(PUBLIC[name]):
        signature = inspect.signature(each)
        assert entries(each, "Parameters") == set(signature.parameters) - {"self"}, each
        assert signature.return_annotation in (None, "None") or entries(each, "Returns"), each


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_docstrings_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted > 0 and result.failed == 0


def test_help_lists_each_flag_as_a_keyword():
    flags = {parameter.name for parameter in reconstruct.params}
    assert set(inspect.signature(frimgpu.reconstruct_file).parameters) == flags | {"progress"}
    assert "swap_xy" in inspect.signature(frimgpu.open_slopes).parameters
    assert run_python("-OO", "-c", "import frimgpu; frimgpu.reconstruct_file").returncode == 0


def test_the_flags_are_grouped_and_the_examples_parse():
    page = run_python("-m", "frimgpu", "reconstruct", "--help").stdout
    sections = dict(re.findall(r"^(\w[\w ]+):\n(.*?)(?=^\w|\Z)", page, re.M | re.S))
    assert "--wavelength" in sections["Units"] and sections["Help"].count("--") == 1
    examples = re.findall(r"frimgpu reconstruct (.*)", sections["Examples"].replace("\\\n", ""))
    assert list(sections)[-1] == "Examples" and len(examples) > 2
    for example in examples:
        assert reconstruct.make_context("reconstruct", shlex.split(example)).params["output"]


@pytest.mark.parametrize("page", sorted(DOCS.glob("tutorials/*.md")), ids=lambda page: page.stem)
def test_a_tutorial_prints_what_it_says_and_ends_in_its_picture(page, tmp_path):
    run = run_python(ROOT / "scripts" / "run_tutorial.py", page, tmp_path)
    picture = page.with_suffix(".png").name
    assert run.returncode == 0 and (tmp_path / picture).stat().st_size > 10_000, run.stderr
    assert "```text" in page.read_text() and page.read_text().endswith(f"{picture})\n")


def test_a_tutorial_with_an_outdated_figure_fails(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nopen('page.png', 'w'); print(1.0)\n```\n```text\n1.2\n```\n")
    run = run_python(ROOT / "scripts" / "run_tutorial.py", page, tmp_path)
    assert run.returncode == 1 and "the code prints" in run.stderr


def test_the_readmes_python_example_runs():
    (example,) = python_blocks((ROOT / "README.md").read_text())
    run = run_python("-c", example)
    assert run.returncode == 0 and 0.25 < float(run.stdout) < 0.32, run.stderr


def test_the_citation_has_this_version_and_the_paper():
    text = (ROOT / "CITATION.cff").read_text()
    assert f"\nversion: {frimgpu.__version__}\n" in text and "10.1364/JOSAA.27.001046" in text


def test_the_examples_of_tomography_run(tmp_path):
    text = (DOCS / "tomography.md").read_text()
    (tmp_path / "system.toml").write_text(re.findall(r"```toml\n(.*?)```", text, re.DOTALL)[0])
    assert len(frimgpu.load_system(tmp_path / "system.toml").stars) == 5
    pages = text + (DOCS / "closed-loop.md").read_text()
    first, *_, last = python_blocks(pages)
    code = f"{first}\nresidual_slopes = [each[0] for each in data.slopes]\n{last}"
    run = run_python("-c", code + "print(result.phase.shape, len(commands) > 500)")
    assert run.stdout == "(10, 2, 17, 17) True\n", run.stderr


def test_the_example_of_the_atmosphere_runs():
    (example,) = python_blocks((DOCS / "atmosphere.md").read_text())
    run = run_python("-c", example)
    angle, time = map(float, run.stdout.splitlines()[-2].split())
    assert (angle, time) == pytest.approx((2.82, 7.8e-3), rel=0.15), run.stderr


def test_the_example_of_a_matrix_runs():
    (example,) = python_blocks((DOCS / "matrix.md").read_text())
    run = run_python("-c", example + "print(matrix.shape)")
    assert run.stdout == "matrix\n(348, 2402)\n", run.stderr


def test_the_example_of_a_pyramid_runs():
    (code,) = python_blocks((DOCS / "sensors.md").read_text())
    run = run_python("-W", "error::UserWarning", "-c", code, CUDA_VISIBLE_DEVICES="")
    assert run.stdout == "(10, 41, 41)\n", run.stderr
