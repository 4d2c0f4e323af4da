"""Every release's pickles load and go on, and today's hold nothing that could move."""

import io
import lzma
import pickle
import pickletools
import pkgutil
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import frimgpu
from frimgpu import _pickles
from frimgpu.solvers import stopping
from tests.support import DATA, run_python

RELEASED = pickle.loads(lzma.decompress((DATA / "release_0_2" / "pickles.xz").read_bytes()))
OF_0_3 = pickle.loads(lzma.decompress((DATA / "release_0_3" / "pickles.xz").read_bytes()))
FINAL = pickle.loads(lzma.decompress((DATA / "release_0_3_final" / "pickles.xz").read_bytes()))
PLAIN = "numpy", "pathlib", "builtins"


def migrated(blob):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "old.pickle")).write_bytes(blob)
        return frimgpu.load_pickle(path)


class Strict(pickle.Unpickler):
    def find_class(self, module, name):
        is_ours = (module, name) == ("frimgpu._pickles", "restore")
        assert is_ours or module.partition(".")[0] in PLAIN, (module, name)
        return super().find_class(module, name)


class InThisFolder(pickle.Unpickler):
    """Looks for the files that a pickle names in the current folder."""

    def find_class(self, module, name):
        if module == "pathlib":
            return lambda *parts: Path(parts[-1])
        return super().find_class(module, name)


def through_a_plain_pickle(thing):
    return Strict(io.BytesIO(pickle.dumps(thing))).load()


def test_the_pickles_of_version_0_1_load():
    cases = frimgpu.load_pickle(DATA / "release_0_1" / "reconstructors.pickle")
    assert len(cases) == 2
    for rec, slopes, phase in cases:
        np.testing.assert_allclose(rec.reconstruct(slopes, tolerance=1e-8).phase, phase, atol=1e-3)


@pytest.mark.parametrize("name", RELEASED["cases"])
def test_an_object_of_version_0_2_goes_on_and_pickles_anew(name, monkeypatch):
    # That version stopped tomography early in a field as wide as this one.
    monkeypatch.setattr(stopping, "MOST_TIGHTENING", 1.0)
    assert_goes_on(RELEASED["cases"][name], load=migrated)


@pytest.mark.parametrize("name", OF_0_3["cases"])
def test_an_object_of_version_0_3_goes_on_and_pickles_anew(name):
    assert_goes_on(OF_0_3["cases"][name], share=2e-3)  # the stop may fall an iteration apart


@pytest.mark.parametrize("load", [pickle.loads, migrated])
@pytest.mark.parametrize("name", FINAL["cases"])
def test_every_class_of_version_0_3_goes_on_however_it_is_loaded(name, load):
    assert_goes_on(FINAL["cases"][name], share=2e-3, load=load)


def test_what_the_functions_of_version_0_3_returned_loads(scratch):
    with tarfile.open(DATA / "release_0_3_final" / "files.tar.xz") as archive:
        archive.extractall(filter="data")
    held = {name: InThisFolder(io.BytesIO(blob)).load() for name, blob in FINAL["held"].items()}
    assert held["result"].precision is None and held["night"].table["r0"][0] > 0
    np.testing.assert_array_equal(held["result"].history.phase[-1], held["result"].phase)
    np.testing.assert_array_equal(held["saved result"].zernikes, held["summary"].zernikes)
    np.testing.assert_array_equal(held["slope file"].read(), frimgpu.open_slopes("one.npz").read())
    data = held["simulation"]
    assert held["estimate"].r0 == pytest.approx(
        frimgpu.estimate_parameters(data.slopes, data.mask).r0
    )
    result = (
        held["system"].tomograph(backend="numpy").reconstruct(held["simulation of stars"].slopes)
    )
    assert result.converged.all() and held["layer grid"].distance == 0


def assert_goes_on(case, share=1e-4, load=pickle.loads):
    old = load(case["pickle"])
    for thing in (through_a_plain_pickle(old), old):
        for given, expected in zip(case["inputs"], case["outputs"], strict=True):
            # The stored outputs are the iterative solver's, where a GPU now takes the exact one.
            is_exact = isinstance(thing, frimgpu.Reconstructor) and thing.backend_for(1) == "cupy"
            options = {"history": []} if is_exact else {}
            found = getattr(thing, case["method"])(given, **options)
            found = getattr(found, "phase", found)
            found = (
                np.concatenate(found).reshape(np.shape(expected))
                if isinstance(found, list)
                else found
            )
            np.testing.assert_allclose(found, expected, atol=share * abs(expected).max())


def test_the_state_in_those_pickles_matters():
    for name in ("stream numpy", "stream numpy cholesky", "controller of two mirrors numpy"):
        case = RELEASED["cases"][name]
        thing = migrated(case["pickle"])
        thing.reset()
        found = thing.step(case["inputs"][0])
        expected = case["outputs"][0]
        assert abs(getattr(found, "phase", found) - expected).max() > 1e-2 * abs(expected).max()


@pytest.mark.parametrize("anew", [False, True])
def test_what_else_version_0_2_gave_its_users_loads(scratch, anew):
    mask, slopes = RELEASED["mask"], RELEASED["slopes"]
    np.savez("slopes.npz", slopes=slopes, mask=mask)
    held = {name: migrated(blob) for name, blob in RELEASED["held"].items()}
    assert str(held.pop("frame error")) == "frame 3 is lost"
    assert isinstance(held.pop("file error"), frimgpu.InputError)
    if anew:
        held = through_a_plain_pickle(held)
    np.testing.assert_array_equal(held["result"].history.phase[-1], held["result"].phase)
    np.testing.assert_array_equal(held["simulation"].mask, mask)
    np.testing.assert_array_equal(held["saved result"].zernikes, held["summary"].zernikes)
    assert held["estimate"] == frimgpu.estimate_parameters(slopes, mask)
    assert len(held["simulation of stars"].slopes) == 5 and held["layer grid"].distance == 0
    assert held["system"].tomograph(backend="numpy").stars[0].height == 90e3
    np.testing.assert_array_equal(held["slope file"].read()[:, : mask.sum()], -slopes[:, 0, mask])


@pytest.mark.slow
def test_importing_frimgpu_leaves_the_import_system_alone():
    program = (
        "import sys; import frimgpu;"
        "print([each for each in sys.meta_path if 'frimgpu' in type(each).__module__],"
        " 'frimgpu._migration' in sys.modules)"
    )
    assert run_python("-c", program).stdout == "[] False\n"


def test_plain_pickle_makes_no_broken_object_of_version_0_2():
    with pytest.raises(frimgpu.InputError, match=r"frimgpu\.load_pickle"):
        pickle.loads(RELEASED["cases"]["fractal operator"]["pickle"])


def test_every_picklable_class_is_listed_where_it_is():
    for name, module in _pickles.CLASSES.items():
        assert pkgutil.resolve_name(f"frimgpu.{module}:{name}").__module__ == f"frimgpu.{module}"

    def leaves(kind):
        own = [each for each in kind.__subclasses__() if each.__module__.startswith("frimgpu")]
        return [leaf for each in own for leaf in leaves(each)] or [kind.__name__]

    assert set(leaves(_pickles.Picklable)) <= set(_pickles.CLASSES)


@pytest.mark.parametrize("name", FINAL["cases"])
def test_no_pickle_holds_a_private_name(name):
    anew = pickle.dumps(pickle.loads(FINAL["cases"][name]["pickle"]))
    words = {word for _, word, _ in pickletools.genops(anew) if isinstance(word, str)}
    assert {word for word in words if word.startswith("_")} <= {"_reconstruct", "_frombuffer"}


def test_a_later_version_is_refused():
    with pytest.raises(frimgpu.InputError, match="upgrade frimgpu"):
        _pickles.restore("Kolmogorov", _pickles.VERSION + 1, {"r0": 1.0})


@dataclass(frozen=True)
class Labelled(frimgpu.Kolmogorov):
    label: str


def test_a_users_subclass_keeps_its_type():
    assert pickle.loads(pickle.dumps(Labelled(0.2, "night 1"))) == Labelled(0.2, "night 1")
