"""Files as real-time computers, cameras and loggers save them give the slopes that they hold."""

from itertools import product
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
import zarr
from astropy.io import fits

import frimgpu
from frimgpu.operators.fried import fried
from tests.support import PRIOR, error_variance, fails, lopsided_mask, run_python

pytestmark = pytest.mark.usefixtures("scratch")
MASK = lopsided_mask(12, 12)
DATA = frimgpu.simulate(MASK, PRIOR, 0.3, frames=20)
PACKED = DATA.slopes[..., MASK].reshape(20, -1)
ROUND = frimgpu.annulus(12)
PYRAMID = frimgpu.simulate(frimgpu.Pyramid(ROUND, 3), frimgpu.VonKarman(30, 60), 0.02, frames=4)


def result_of(name, **options):
    frimgpu.reconstruct_file(name, "out.npz", backend="numpy", overwrite=True, **options)
    return frimgpu.read_result("out.npz")


def assert_is_the_pyramids(name, **options):
    np.save("plain.npy", PYRAMID.slopes)
    model = {"modulation": 3, "noise": 0.02, "r0": 30}
    expected = result_of("plain.npy", mask=ROUND, **model).phase
    np.testing.assert_allclose(result_of(name, **model, **options).phase, expected, atol=2e-3)


def test_maps_and_their_mask_side_by_side():
    fits.writeto("in.fits", np.concatenate(DATA.slopes.swapaxes(0, 1), axis=2))
    for mask in None, np.hstack([MASK, MASK]):
        np.testing.assert_array_equal(frimgpu.open_slopes("in.fits", mask=mask).read(), PACKED)


def test_a_pyramids_camera_frames():
    def camera(slopes):
        frames = np.zeros((len(slopes), 34, 36))
        for (y, down), (x, right) in product([(3, -1), (19, 1)], [(2, -1), (21, 1)]):
            light = 1 + right * slopes[:, 0] + down * slopes[:, 1]
            frames[:, y : y + 12, x : x + 12] = 250 * light * ROUND
        return frames

    of_flat = 0.05 * np.cos(np.indices((2, 12, 12))[2:])
    np.save("in.npy", camera(PYRAMID.slopes + of_flat))
    np.save("flat.npy", camera(of_flat)[0])
    fails("--reference", "reconstruct", "in.npy", "-o", "o.npz", "--modulation", 3)
    assert_is_the_pyramids("in.npy", reference="flat.npy")
    np.save("response.npy", (camera(PYRAMID.slopes) - camera(0 * of_flat)) / 1000 / ROUND.sum())
    fails(
        "give --scale, which is 112",
        "reconstruct",
        "response.npy",
        "-o",
        "o.npz",
        "--modulation",
        3,
        "--reference",
        "flat.npy",
    )
    assert_is_the_pyramids("response.npy", reference="flat.npy", scale=112)


def test_speculas_pupil_file():
    y, x = np.nonzero(ROUND)
    pixels = np.stack([(y + a) * 40 + x + b for a, b in ((3, 22), (3, 4), (21, 4), (21, 22))], 1)
    header = fits.Header({"VERSION": 2, "FSIZEX": 40, "FSIZEY": 40})
    fits.HDUList([fits.PrimaryHDU(header=header), fits.ImageHDU(pixels)]).writeto("pupils.fits")
    np.save("in.npy", PYRAMID.slopes[:, ::-1][..., ROUND].reshape(4, -1))
    assert_is_the_pyramids("in.npy", mask="pupils.fits")


def test_a_pyramid_whose_every_pixel_has_slopes_needs_its_mask(random):
    np.save("in.npy", random.normal(PYRAMID.slopes, 0.001))
    fails("give --mask", "reconstruct", "in.npy", "-o", "o.npz", "--modulation", 3)


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
def test_xarrays_names_say_which_axis_is_x():
    turned = xarray.DataArray(DATA.slopes.swapaxes(2, 3), dims=("time", "axis", "x", "y"))
    xarray.Dataset({"slopes": turned, "mask": (("x", "y"), MASK.T)}).to_zarr("in.zarr")
    np.testing.assert_array_equal(frimgpu.open_slopes("in.zarr").read(), PACKED)
    rec = frimgpu.Reconstructor(MASK, PRIOR, 0.3, backend="numpy")
    np.testing.assert_allclose(
        rec.reconstruct(turned).phase, rec.reconstruct(DATA.slopes).phase, atol=1e-4
    )


@pytest.mark.parametrize("form", ["text", "nanoseconds", "datetime64"])
def test_time_stamps_become_seconds(form):
    moments = np.datetime64("2025-03-01T02:00:00", "ns") + np.arange(20) * 2_000_000
    stamps = {"text": moments.astype("S"), "nanoseconds": moments.astype(int)}.get(form, moments)
    np.savez("in.npz", slopes=DATA.slopes, mask=MASK, timestamps=stamps)
    np.testing.assert_allclose(
        result_of("in.npz").time - 1740794400, np.arange(20) / 500, atol=1e-6
    )


def test_two_logs_of_unequal_length_whose_spots_are_mostly_lost(random):
    y, x = np.indices((13, 13)) - 6.0
    truth = 0.8 * x + 0.05 * (x**2 + y**2)
    slopes = random.normal(fried(truth), 0.02, (30, 2, 12, 12))[..., MASK]
    slopes *= random.random((30, 1, MASK.sum())) < 0.45
    for name, axis, rows in ("x.txt", 0, range(30)), ("y.txt", 1, range(2, 29)):
        lines = (
            " ".join([f"21:04:{n:02}.5", *map("{:.5f}".format, slopes[n, axis])]) for n in rows
        )
        Path(name).write_text("\n".join(lines))
    saved = result_of("x.txt", y_slopes="y.txt", mask=MASK)
    assert len(saved.phase) == 27 and saved.time[0] == 21 * 3600 + 4 * 60 + 2.5
    assert error_variance(saved.phase, truth, saved.support) < 0.01


@pytest.mark.parametrize("name", ["flat part", "rounded"])
def test_zeros_that_fit_their_neighbours_are_measurements(name):
    y, x = np.indices((13, 13)) - 6.0
    slopes = {
        "flat part": fried(np.maximum(x, 0) ** 2 * (1 + 0.1 * y))[None],
        "rounded": np.rint(0.15 * DATA.slopes),
    }[name]
    np.save("in.npy", slopes)
    found = frimgpu.open_slopes("in.npy", mask=MASK).read()
    np.testing.assert_allclose(found, slopes[..., MASK].reshape(len(slopes), -1), rtol=1e-6)


def test_a_frame_of_zeros_among_noisy_ones_is_lost():
    np.save("in.npy", DATA.slopes * (np.arange(20) != 7)[:, None, None, None])
    with pytest.warns(frimgpu.DataWarning, match="no slopes in frame 7,"):
        assert np.isnan(result_of("in.npy", mask=MASK).phase[7]).all()


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
def test_a_zarr_store_with_a_lost_chunk_or_stale_metadata():
    array = zarr.open_group("in.zarr").create_array("slopes", data=PACKED[:10], chunks=(5, 9999))
    zarr.consolidate_metadata("in.zarr")
    array.append(PACKED[10:])
    Path("in.zarr/slopes/c/1/0").unlink()
    expected = np.where(np.arange(20)[:, None] // 5 == 1, np.nan, PACKED)
    np.testing.assert_array_equal(frimgpu.open_slopes("in.zarr", mask=MASK).read(), expected)


def test_an_hdf5_file_that_its_writer_never_closed():
    np.save("in.npy", PACKED)
    program = (
        "import h5py, numpy, os; file = h5py.File('in.h5', 'w', libver='latest'); "
        "file['slopes'] = numpy.load('in.npy'); file.swmr_mode = True; file.flush(); os._exit(0)"
    )
    run_python("-c", program, cwd=".")
    with pytest.raises(OSError, match="already open"):
        h5py.File("in.h5")
    np.testing.assert_array_equal(frimgpu.open_slopes("in.h5", mask=MASK).read(), PACKED)


@pytest.mark.parametrize("repeats", [1, 5])  # a long file is parsed in batches
def test_a_spreadsheets_row_of_totals_is_no_frame(repeats):
    frames = np.tile(PACKED, (repeats, 1))
    labels = [f"21:04:{n % 60:02}" for n in range(len(frames))] + ["Total"]
    rows = zip(labels, [*frames, frames.sum(axis=0)], strict=True)
    Path("in.csv").write_text("\n".join(",".join(map(str, [a, *b])) for a, b in rows))
    np.testing.assert_array_equal(frimgpu.open_slopes("in.csv", mask=MASK).read(), frames)
