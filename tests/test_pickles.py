"""Every release's pickles load and go on, and today's hold nothing that could move."""

import io
import lzma
import pickle
import pkgutil
from dataclasses import dataclass

import numpy as np
import pytest

import frimgpu
from frimgpu import _pickles
from frimgpu.solvers import stopping
from tests.support import DATA, run_python

RELEASED = pickle.loads(lzma.decompress((DATA / "release_0_2" / "pickles.xz").read_bytes()))
OF_0_3 = pickle.loads(lzma.decompress((DATA / "release_0_3" / "pickles.xz").read_bytes()))
PLAIN = "numpy", "pathlib", "builtins"


class Strict(pickle.Unpickler):
    def find_class(self, module, name):
        is_ours = (module, name) == ("frimgpu._pickles", "restore")
        assert is_ours or module.partition(".")[0] in PLAIN, (module, name)
        return super().find_class(module, name)


def through_a_plain_pickle(thing):
    return Strict(io.BytesIO(pickle.dumps(thing))).load()


def test_the_pickles_of_version_0_1_load():
    cases = pickle.loads((DATA / "release_0_1" / "reconstructors.pickle").read_bytes())
    assert len(cases) == 2
    for rec, slopes, phase in cases:
        np.testing.assert_allclose(rec.reconstruct(slopes, tolerance=1e-8).phase, phase, atol=1e-3)


@pytest.mark.parametrize("name", RELEASED["cases"])
def test_an_object_of_version_0_2_goes_on_and_pickles_anew(name, monkeypatch):
    # That version stopped tomography early in a field as wide as this one.
    monkeypatch.setattr(stopping, "MOST_CAUTION", 1.0)
    assert_goes_on(RELEASED["cases"][name])


@pytest.mark.parametrize("name", OF_0_3["cases"])
def test_an_object_of_version_0_3_goes_on_and_pickles_anew(name):
    assert_goes_on(OF_0_3["cases"][name], share=2e-3)  # the stop may fall an iteration apart


def assert_goes_on(case, share=1e-4):
    old = pickle.loads(case["pickle"])
    for thing in (through_a_plain_pickle(old), old):
        for given, expected in zip(case["inputs"], case["outputs"], strict=True):
            # The stored outputs are the iterative solver's, where a GPU now takes the exact one.
            is_exact = isinstance(thing, frimgpu.Reconstructor) and thing.backend_for(1) == "cupy"
            options = {"history": []} if is_exact else {}
            found = getattr(thing, case["method"])(given, **options)
            found = np.asarray(getattr(found, "phase", found))
            np.testing.assert_allclose(found, expected, atol=share * abs(expected).max())


def test_the_state_in_those_pickles_matters():
    for name in ("stream numpy", "stream numpy cholesky", "controller of two mirrors numpy"):
        case = RELEASED["cases"][name]
        thing = pickle.loads(case["pickle"])
        thing.reset()
        found = thing.step(case["inputs"][0])
        expected = case["outputs"][0]
        assert abs(getattr(found, "phase", found) - expected).max() > 1e-2 * abs(expected).max()


@pytest.mark.parametrize("anew", [False, True])
def test_what_else_version_0_2_gave_its_users_loads(scratch, anew):
    mask, slopes = RELEASED["mask"], RELEASED["slopes"]
    np.savez("slopes.npz", slopes=slopes, mask=mask)
    held = {name: pickle.loads(blob) for name, blob in RELEASED["held"].items()}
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


def test_an_old_pickle_loads_before_frimgpu_is_imported(tmp_path):
    (tmp_path / "old").write_bytes(RELEASED["cases"]["controller sampled numpy"]["pickle"])
    program = "import pickle; print(pickle.load(open('old', 'rb')).gain)"
    assert run_python("-c", program, cwd=tmp_path).stdout == "0.4\n"


def test_every_picklable_class_is_listed_where_it_is():
    for name, module in _pickles.CLASSES.items():
        assert pkgutil.resolve_name(f"frimgpu.{module}:{name}").__module__ == f"frimgpu.{module}"

    def leaves(kind):
        own = [each for each in kind.__subclasses__() if each.__module__.startswith("frimgpu")]
        return [leaf for each in own for leaf in leaves(each)] or [kind.__name__]

    assert set(leaves(_pickles.Picklable)) - {"LowOrdersApart"} <= set(
        _pickles.CLASSES
    )  # that is a run's own


def test_a_later_version_is_refused():
    with pytest.raises(frimgpu.InputError, match="upgrade frimgpu"):
        _pickles.restore("Kolmogorov", _pickles.VERSION + 1, {"r0": 1.0})


@dataclass(frozen=True)
class Labelled(frimgpu.Kolmogorov):
    label: str


def test_a_users_subclass_keeps_its_type():
    assert pickle.loads(pickle.dumps(Labelled(0.2, "night 1"))) == Labelled(0.2, "night 1")
