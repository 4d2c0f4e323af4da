"""Zernikes, units, centres, coordinates and CSV, against a wavefront that is known exactly."""

import csv

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import frimgpu
from frimgpu.operators.fried import fried
from tests.support import DATA, fails, succeeds

pytestmark = pytest.mark.usefixtures("scratch")
PITCH, WAVELENGTH = 2e-4, 5e-7
MASK = np.pad(frimgpu.annulus(16), ((1, 3), (6, 0)))
CENTRE = 3 * PITCH, -1 * PITCH  # x and y of the pupil, from the middle of the grid
PER_RADIAN = {"rad": 1, "waves": 0.5 / np.pi, "um": 0.25 / np.pi, "nm": 250 / np.pi}


def wavefront(x, y):
    """2 rad RMS of Noll's tip, 3 of defocus and -1 of oblique astigmatism."""
    x, y = ((each - centre) / (8 * PITCH) for each, centre in zip((x, y), CENTRE, strict=True))
    return 4 * x + 3 * 3**0.5 * (2 * (x**2 + y**2) - 1) - 6**0.5 * 2 * x * y


def run(output, *options, frames=1):
    y, x = (np.indices((21, 23)) - [[[10]], [[11]]]) * PITCH
    slopes = np.stack([fried(wavefront(x, y))] * frames)
    if "--resume" not in options:  # or the input would be newer than the output
        np.savez("a.npz", slopes=slopes, mask=MASK, pitch=PITCH, wavelength=WAVELENGTH)
    return succeeds("reconstruct", "a.npz", "-o", output, "--backend", "numpy", *options).stdout


def assert_is_the_wavefront(phase, x, y, units):
    truth = wavefront(x, y)
    np.testing.assert_allclose(phase / PER_RADIAN[units], truth - truth.mean(), atol=1e-3)


@pytest.mark.parametrize("samples", ["corners", "centres"])
@pytest.mark.parametrize(("suffix", "units"), [(".fits", "um"), (".npz", "waves"), (".h5", "nm")])
def test_an_output_places_its_samples_and_holds_its_zernikes(suffix, units, samples):
    options = "--output-units", units, "--samples", samples, "--zernikes", 6
    assert "defocus" not in run("b" + suffix, *options, "--chunk", 2, frames=3)
    saved = frimgpu.read_result("b" + suffix)
    x, y = (each[saved.support] for each in np.meshgrid(saved.x, saved.y))
    assert_is_the_wavefront(saved.phase[2][saved.support], x, y, units)
    assert not saved.phase[:, ~saved.support].any()
    np.testing.assert_allclose(
        saved.zernikes / PER_RADIAN[units], [[2, 0, 3, -1, 0, 0]] * 3, atol=1e-3
    )
    known = saved.parameters
    assert (known["zernike_x"], known["zernike_y"]) == pytest.approx(CENTRE)
    assert known["format_version"] == (2 if samples == "centres" else 1)
    assert "no frames left" in run("b" + suffix, *options, "--resume", frames=3)


@pytest.mark.parametrize("samples", ["corners", "centres"])
def test_astropy_finds_the_samples_by_the_wcs(samples):
    run("b.fits", "--samples", samples)
    rows, columns = np.nonzero(fits.getdata("b.fits", "SUPPORT"))
    plane = WCS(fits.getheader("b.fits")).sub(2)
    x, y = (each.to_value("m") for each in plane.pixel_to_world(columns, rows))
    assert_is_the_wavefront(fits.getdata("b.fits")[0, rows, columns], x, y, "rad")


def test_one_frames_zernikes_are_printed():
    lines = [line.split() for line in run("b.npy", "--zernikes", 4).splitlines()[2:]]
    assert [(int(n), round(float(value), 3)) for n, value, *_ in lines] == [
        (2, 2),
        (3, 0),
        (4, 3),
        (5, -1),
    ]
    assert lines[2][2] == "defocus"


def test_csv_has_a_row_for_each_sample():
    options = "--samples", "centres", "--output-units", "um", "--zernikes", 3
    run("b.csv", *options, frames=2)
    with open("b.csv") as file:
        lines = file.readlines()
    assert lines[1].startswith("# frimgpu CSV 1; units um") and "zernikes" in lines[2]
    rows = [row for row in csv.DictReader(n for n in lines if n[0] != "#") if row["frame"] == "1"]
    phase, x, y = (np.array([float(row[name]) for row in rows]) for name in ("phase", "x", "y"))
    assert len(rows) == MASK.sum()
    assert_is_the_wavefront(phase, x, y, "um")
    assert "no frames left" in run("b.csv", *options, "--resume", frames=2)


def test_what_cannot_be_written_is_refused_before_the_run():
    run("b.npy", frames=2)
    fails("ask for fewer", "reconstruct", "a.npz", "-o", "c.npz", "--zernikes", 400)
    fails("no room for --zernikes", "reconstruct", "a.npz", "-o", "c.npy", "--zernikes", 4)
    fails("simulation's name must end", "simulate", "-o", "c.csv", "--size", 4)


def test_outputs_of_version_0_1_get_their_coordinates():
    saved = frimgpu.read_result(DATA / "format_1" / "result.fits")
    np.testing.assert_allclose(saved.x, saved.parameters["pitch"] * np.arange(-2, 3))
    assert saved.zernikes is None
    np.testing.assert_allclose(saved.rms, saved.phase[:, saved.support].std(axis=1), rtol=1e-5)


@pytest.mark.parametrize("suffix", [".fits", ".npz", ".h5"])
def test_numbers_without_maps_are_those_of_the_maps(suffix):
    options = "--output-units", "nm", "--samples", "centres", "--zernikes", 3, "--chunk", 2
    run("b" + suffix, *options, frames=3), run("c" + suffix, *options, "--no-phase", frames=3)
    whole, numbers = (frimgpu.read_result(name + suffix) for name in "bc")
    np.testing.assert_allclose(whole.rms, whole.phase[:, MASK].std(axis=1), rtol=1e-5)
    assert numbers.phase is None and numbers.parameters["format_version"] == 3
    for name in ("rms", "chi2", "zernikes", "valid", "x", "support"):
        np.testing.assert_array_equal(getattr(numbers, name), getattr(whole, name))
    assert "no frames left" in run("c" + suffix, *options, "--no-phase", "--resume", frames=3)
    fails("no_phase", "reconstruct", "a.npz", "-o", "c" + suffix, *options, "--resume")


def test_csv_without_maps_has_a_row_for_each_frame():
    run("b.npz", "--zernikes", 3, frames=2), run("b.csv", "--zernikes", 3, "--no-phase", frames=2)
    saved, table = frimgpu.read_result("b.npz"), np.genfromtxt("b.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["rms"], saved.rms)
    np.testing.assert_allclose(table["zernike_4"], saved.zernikes[:, 2])
    assert list(table["frame"]) == [0, 1] and list(table["valid"]) == [MASK.sum()] * 2
    assert "no frames left" in run("b.csv", "--zernikes", 3, "--no-phase", "--resume", frames=2)
    fails("holds only the phase", "reconstruct", "a.npz", "-o", "c.npy", "--no-phase")


@pytest.mark.parametrize("units", PER_RADIAN)
def test_every_unit_is_stated_and_is_one_of_fits(units):
    import h5py
    from astropy.nddata import CCDData
    from astropy.table import Table
    from astropy.units import Unit

    for name in ("b.fits", "b.h5"):
        run(name, "--output-units", units, "--zernikes", 3)
    wanted = Unit("" if units == "waves" else units)
    assert CCDData.read("b.fits", hdu_mask=None).unit == wanted
    assert Unit(fits.getval("b.fits", "BUNIT"), format="fits") == wanted
    frames = Table.read("b.fits", "FRAMES")
    assert frames["rms"].unit == frames["zernikes"].unit == wanted
    assert fits.getval("b.fits", "BUNIT", "X") == "m"
    with h5py.File("b.h5") as file:
        stated = [file[name].attrs["units"] for name in ("phase", "rms", "zernikes", "y")]
    assert stated == [units] * 3 + ["m"]
