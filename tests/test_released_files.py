"""The files that each release wrote open whole, and give what that release read from them."""

import tarfile
from pathlib import Path

import numpy as np
import pytest

import frimgpu
from tests.support import DATA, succeeds


@pytest.fixture(params=["release_0_2", "release_0_3", "release_0_3_final"])
def as_read(request, scratch):
    """Unpacks the files. Its keys are a file's name and an array's, with a slash between."""
    with tarfile.open(DATA / request.param / "files.tar.xz") as archive:
        archive.extractall(filter="data")
    return dict(np.load("as_read.npz"))


def test_every_array_reads_as_it_did(as_read):
    assert len(as_read) > 50
    for key, expected in as_read.items():
        file, name = key.split("/")
        if name == "slopes":
            found = frimgpu.open_slopes(file).read()
        else:
            found = getattr(frimgpu.read_result(file), name)
        np.testing.assert_array_equal(found, expected, err_msg=key)


@pytest.mark.parametrize("suffix", [".fits", ".npz", ".h5"])
def test_its_system_file_and_simulated_stars_give_its_wavefront_again(as_read, suffix):
    job = "reconstruct", "stars" + suffix, "--system", "system.toml", "--backend", "numpy"
    succeeds(*job, "-o", "again.npz")
    expected = as_read[f"out_stars{suffix}/phase"]
    # The layers' prior has been refined since 0.2, which moves the wavefront a little.
    assert np.std(frimgpu.read_result("again.npz").phase - expected) < 0.1 * expected.std()


def test_the_last_releases_tables_and_matrix_are_what_is_written_today(scratch):
    """Users read these with other programs, so their layout is the promise."""
    from astropy.io import fits
    from astropy.table import Table

    with tarfile.open(DATA / "release_0_3_final" / "files.tar.xz") as archive:
        archive.extractall(filter="data")
    commands = Path("commands.txt").read_text().splitlines()
    for *words, output in (
        each.split() for each in commands if each.endswith(("csv", "matrix.fits"))
    ):
        succeeds(*words, f"new_{output}")
    succeeds(
        "telemetry",
        DATA / "telemetry" / "loop_a.fits.gz",
        "--backend",
        "numpy",
        "-o",
        "new_night.ecsv",
    )

    with fits.open("matrix.fits") as old, fits.open("new_matrix.fits") as new:
        assert [each.name for each in old] == [each.name for each in new]
        np.testing.assert_allclose(new[0].data, old[0].data, atol=1e-4)
    tables = sorted(Path().glob("new_*csv"))
    assert len(tables) == 4
    for path in tables:
        options = {"format": "ascii.csv", "comment": "#"} if path.suffix == ".csv" else {}
        old, new = (Table.read(each, **options) for each in (path.name.removeprefix("new_"), path))
        assert old.colnames == new.colnames
        for name in (name for name in old.colnames if np.asarray(old[name]).dtype.kind == "f"):
            size = np.nanmax(abs(old[name]), initial=0)
            np.testing.assert_allclose(new[name], old[name], atol=1e-2 * size, err_msg=name)
