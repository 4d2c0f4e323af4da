"""Zarr in and out, beside xarray."""

from pathlib import Path

import numpy as np
import pytest

import frimgpu
from tests.ideal import ideal_frames
from tests.support import PRIOR, fails, lopsided_mask, succeeds

MASK = lopsided_mask(9, 11)
SLOPES = ideal_frames(MASK, PRIOR, 0.3, frames=21).slopes
RUN = "--backend", "numpy", "--chunk", 8, "--iterations", 5


@pytest.fixture(autouse=True)
def expected(scratch):
    np.savez("in.npz", slopes=SLOPES, mask=MASK, pitch=0.5, wavelength=5e-7)
    succeeds("reconstruct", "in.npz", "-o", "plain.npz", *RUN)
    return frimgpu.read_result("plain.npz")


@pytest.mark.filterwarnings("error")
def test_xarray_opens_an_output_with_its_names_and_coordinates(expected):
    import xarray

    options = "--zernikes", 4, "--frames", "1::2"
    succeeds("reconstruct", "in.npz", "-o", "out.zarr", *RUN, *options)
    saved = frimgpu.read_result("out.zarr")
    with xarray.open_zarr("out.zarr") as data:
        assert data.phase.dims == ("frame", "y", "x") and data.phase.attrs["units"] == "rad"
        assert list(data.frame) == list(range(1, 21, 2)) and data.x.attrs["units"] == "m"
        np.testing.assert_array_equal(data.phase, saved.phase)
        np.testing.assert_array_equal(data.zernikes.sel(noll=4), saved.zernikes[:, 2])
        np.testing.assert_array_equal(data.x, expected.x)
        rms = data.phase.where(data.support).std(("x", "y"))
        np.testing.assert_allclose(data.rms, rms, rtol=1e-5)
    np.testing.assert_allclose(saved.phase, expected.phase[1::2], atol=0.1)


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [{}, {"_FillValue": -999.0}, {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32768}],
)
def test_what_xarray_wrote_is_read(version, encoding):
    import xarray

    slopes = SLOPES.copy()
    slopes[3, :, 4, 7] = np.nan
    data = xarray.Dataset(
        {"gradients": (("time", "axis", "y", "x"), slopes, {"units": "rad"})},
        coords={"time": np.arange(21.0), "x": np.arange(11.0), "y": np.arange(9.0)},
        attrs={"pitch": 0.5},
    )
    stored = {"gradients": encoding | {"chunks": (5, 1, 9, 4)}}
    data.to_zarr("in.zarr", encoding=stored, zarr_format=version)
    file = frimgpu.open_slopes("in.zarr", mask=MASK, scale=1, keep_zeros=True)
    np.testing.assert_allclose(file.read(), slopes[..., MASK].reshape(21, -1), atol=1e-3)
    assert file.pitch == 0.5


def test_a_bare_array_is_read_and_a_change_to_it_is_seen(expected):
    import zarr

    array = zarr.create_array("in.zarr", data=SLOPES, chunks=(4, 2, 9, 11))
    options = {"pitch": 0.5, "backend": "numpy", "chunk": 8, "iterations": 5}
    frimgpu.reconstruct_file("in.zarr", "out.npy", **options)
    np.testing.assert_array_equal(np.load("out.npy"), expected.phase)

    def change(done, total):
        array[5] = 2 * SLOPES[5]

    with pytest.raises(frimgpu.InputError, match="has changed"):
        frimgpu.reconstruct_file("in.zarr", "other.npy", progress=change, **options)
    fails("lies in the other", "reconstruct", "in.zarr", "-o", "in.zarr/out.zarr")
    fails("is an input", "reconstruct", "in.zarr", "-o", "in.zarr", "--overwrite")


def test_a_store_appears_whole_resumes_and_replaces_only_a_store(expected):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    options = {"backend": "numpy", "chunk": 8, "iterations": 5}
    with pytest.raises(KeyboardInterrupt):
        frimgpu.reconstruct_file("in.npz", "out.zarr", progress=stop, **options)
    assert not Path("out.zarr").exists()
    with pytest.raises(frimgpu.InputError):
        frimgpu.read_result("out.zarr.partial/cube")
    assert 0 < frimgpu.reconstruct_file("in.npz", "out.zarr", resume=True, **options).solved < 21
    np.testing.assert_equal(vars(frimgpu.read_result("out.zarr")), vars(expected))

    job = "reconstruct", "in.npz", "-o", "out.zarr", *RUN
    assert "no frames left" in succeeds(*job, "--resume").stdout
    fails("give --overwrite", *job)
    succeeds(*job, "--overwrite", "--no-phase")
    assert frimgpu.read_result("out.zarr").phase is None and not Path("out.zarr/phase").exists()
    Path("mine.zarr").mkdir(), Path("mine.zarr/notes").touch()
    fails("is a directory", "reconstruct", "in.npz", "-o", "mine.zarr", "--overwrite")
