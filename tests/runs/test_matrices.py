"""Runs that take a matrix, and the command that writes one."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import frimgpu
from frimgpu.solvers.matrix import method
from frimgpu.solvers.matrix.lanes import LaneKernels
from frimgpu.writing.partial import PartialOutput
from tests.support import fails, succeeds

SYSTEM = """
name = "Kék = 'small'"
diameter = 4.0
wavelength = 589e-9
targets = [[0, 0], [9, -4], [1, 5]]
atmosphere = { r0 = 0.15, outer_scale = 25.0, heights = [0, 8000], fractions = [0.7, 0.3] }
stars = [
  { kind = "laser", subapertures = 8, noise = 0.5, ring = { count = 3, radius = 10.0 } },
  { kind = "tilt", noise = 0.05 },
]
"""
MATRIX = "matrix", "--system", "system.toml", "--backend", "numba", "-o", "m.fits"
RUN = {"system": "system.toml", "backend": "numba", "chunk": 100}


@pytest.fixture(autouse=True)
def system(scratch):
    Path("system.toml").write_text(SYSTEM, "utf-8")
    return frimgpu.load_system("system.toml")


@pytest.fixture
def expected(system):
    """Writes frames with a dead subaperture and a gap, and gives their converged phase."""
    slopes = system.simulate(frames=600).slopes
    slopes[1][:, :, 3, 4] = slopes[0][250, :, 2, 2] = np.nan
    arrays = {f"slopes_{n}": each for n, each in enumerate(slopes)}
    np.savez("in.npz", **arrays, **{f"mask_{n}": system.stars[n].mask for n in range(3)})
    iterating = system.tomograph(backend="numba", preconditioner="row-norm")
    return iterating.reconstruct(slopes, tolerance=1e-5).phase


def check_output(expected):
    found = frimgpu.read_result("out.fits")
    assert found.parameters["preconditioner"] == "matrix"
    assert np.flatnonzero(found.iterations > 1).tolist() == [250]
    np.testing.assert_allclose(np.delete(found.phase - expected, 250, axis=0), 0, atol=0.03)
    assert np.std(found.phase[250] - expected[250]) < 0.4


def stop_after(monkeypatch, stores):
    store = PartialOutput.store
    allowed = iter(range(stores))

    def store_or_stop(self, *arguments):
        if next(allowed, None) is None:
            raise OSError(28, "No space left on device")
        store(self, *arguments)

    monkeypatch.setattr(PartialOutput, "store", store_or_stop)


def test_a_resumed_run_does_not_build_it_again(expected, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(frimgpu.FrimError, match="--resume"):
        stop_after(patch, 0)
        frimgpu.reconstruct_file("in.npz", "out.fits", **RUN)
    monkeypatch.delattr(method.Matrix, "_build")
    assert frimgpu.reconstruct_file("in.npz", "out.fits", resume=True, **RUN).solved == 600
    check_output(expected)
    assert not Path("out.fits.partial").exists()


def test_a_run_can_refuse_it(expected):
    run = succeeds(
        "reconstruct",
        "in.npz",
        "-o",
        "o.npy",
        "--system",
        "system.toml",
        "--backend",
        "numba",
        "--preconditioner",
        "row-norm",
    )
    assert "(row-norm)" in run.stdout


def count_builds():
    build = method.Matrix._build

    def counted(self, *arguments):
        method.builds = getattr(method, "builds", 0) + 1
        return build(self, *arguments)

    method.Matrix._build = counted


@pytest.mark.parametrize("stores", [None, 2])
def test_of_all_dasks_workers_one_builds_it(expected, monkeypatch, stores):
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    if stores:
        with monkeypatch.context() as patch, pytest.raises(frimgpu.FrimError):
            stop_after(patch, stores)
            frimgpu.reconstruct_file("in.npz", "out.fits", **RUN)
    with distributed.LocalCluster(n_workers=2, **options) as local, local.get_client() as client:
        client.run(count_builds)
        frimgpu.reconstruct_file(
            "in.npz", "out.fits", scheduler=local.scheduler_address, resume=True, **RUN
        )
        builds = client.run(lambda: getattr(method, "builds", 0))
    assert sum(builds.values()) == (0 if stores else 1)
    check_output(expected)


def test_the_file_alone_says_how_to_use_the_matrix(system):
    succeeds(*MATRIX)
    slopes = system.simulate(frames=1).slopes
    expected = system.tomograph(backend="numba").reconstruct(slopes, tolerance=1e-5).phase[0]
    with fits.open("m.fits") as file:
        file.verify("exception")
        vector = np.zeros(file[0].header["NAXIS1"])
        for n, star in enumerate(file["STARS"].data):
            order = file[f"ORDER_{n}"].data
            own = vector[star["first_column"] :][: star["columns"]].reshape(2, -1)
            own[:, order[order >= 0]] = slopes[n].reshape(2, *order.shape)[:, order >= 0]
        phase = file[0].data @ vector
        support = file["SUPPORT"].data > 0
        for target, own in zip(file["TARGETS"].data, expected, strict=True):
            np.testing.assert_allclose(
                phase[target["first_row"] :][: support.sum()], own[support], atol=0.03
            )
        assert file["STARS"].data["slope_unit"][0] == pytest.approx(0.03867, rel=1e-3)
        assert json.loads(file["PARAMETERS"].data["json"][0])["system"] == "Kék = 'small'"
        assert file[0].header["FRIMMATR"] == 1


def test_the_command_resumes_and_keeps_what_it_finds(system, monkeypatch):
    monkeypatch.setattr(LaneKernels, "groups", 1)
    with monkeypatch.context() as patch, pytest.raises(AssertionError, match="--resume"):
        stop_after(patch, 2)
        succeeds(*MATRIX)
    assert not Path("m.fits").exists()
    fails("give --resume", *MATRIX)
    fails("tolerance changed", *MATRIX, "--resume", "--tolerance", 0.1)
    matrix = system.tomograph(backend="numba").matrix()
    assert f", {len(matrix) - 128} built" in succeeds(*MATRIX, "--resume").stdout
    np.testing.assert_allclose(fits.getdata("m.fits"), matrix, atol=1e-6)
    assert "none left" in succeeds(*MATRIX, "--resume").stdout
    fails("exists; give --overwrite", *MATRIX)
    fails("is not this matrix", *MATRIX, "--resume", "--dtype", "float64")
    fails("name it m.fits", *MATRIX[:-1], "m.npy")
