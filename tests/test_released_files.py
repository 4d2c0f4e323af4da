"""The files that each release wrote open whole, and give what that release read from them."""

import tarfile

import numpy as np
import pytest

import frimgpu
from tests.support import DATA, succeeds


@pytest.fixture(params=["release_0_2", "release_0_3"])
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
