"""The command line with a sensor's matrix, with lenslets that lie anywhere, and with a pyramid."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import sparse

import frimgpu
from tests.ideal import Reconstructor, ideal_frames
from tests.support import DATA, PRIOR, error_variance, fails, lopsided_mask, succeeds

pytestmark = pytest.mark.usefixtures("scratch")
OOPAO = DATA / "pyramid" / "oopao_a.npz"
CURVATURE = frimgpu.curvature_sensor(np.hypot(*np.indices((13, 13)) - 6) <= 6)
MODEL = "--noise", 0.1, "--r0", 1, "--outer-scale", 60
WAVES = np.random.default_rng(5).normal(size=(2, 40)) * 0.35, np.arange(40.0)


def reconstructed(*arguments, output="out.npz"):
    run = succeeds("reconstruct", *arguments, "-o", output, "--overwrite")
    return frimgpu.read_result(output), run.stderr


def wavefront(x, y):
    """An analytic phase, and its x and y slopes."""
    (kx, ky), offsets = WAVES
    angles = np.multiply.outer(x, kx) + np.multiply.outer(y, ky) + offsets
    return np.sin(angles).sum(axis=-1), np.array([np.cos(angles) @ kx, np.cos(angles) @ ky])


def missed_share(result, x, y, unit=1.0):
    """Of the wavefront's variance, for lenslets at those places."""
    middle = [(each.min() + each.max()) / 2 for each in (x, y)]
    truth, _ = wavefront(*np.meshgrid(result.x / unit + middle[0], result.y / unit + middle[1]))
    return error_variance(result.phase[0], truth, result.support) / truth[result.support].var()


@pytest.fixture
def curvatures():
    data = ideal_frames(CURVATURE, PRIOR, 0.1, frames=20).slopes
    data[3, 7] = np.nan
    data[4, 8:10] = 0
    np.save("in.npy", data)
    sparse.save_npz("matrix.npz", CURVATURE.matrix())
    return data, Reconstructor(CURVATURE, PRIOR, 0.1, backend="numpy").reconstruct(data)


@pytest.mark.parametrize("form", ["matrix.npz", "dense.npy", "dense.fits", "both.npz"])
def test_a_matrix_gives_what_python_does(curvatures, form, backend):
    matrix = CURVATURE.matrix().toarray()
    np.save("dense.npy", matrix)
    fits.writeto("dense.fits", matrix)
    np.savez("both.npz", matrix=matrix, support=CURVATURE.support)
    flags = "--sensor-matrix", form, *MODEL, "--backend", backend, "--chunk", 7, "--zernikes", 3
    result, said = reconstructed("in.npy", *flags, output="out.fits")
    np.testing.assert_allclose(result.phase, curvatures[1].phase, atol=5e-3)
    np.testing.assert_array_equal(result.support, CURVATURE.support)
    np.testing.assert_allclose(result.rms, result.phase[:, result.support].std(axis=1), rtol=1e-3)
    assert list(result.valid[2:5] - CURVATURE.count) == [0, -1, 0] and "Warning" not in said


def test_its_data_may_be_scaled_offset_and_stored_any_way(curvatures):
    data, expected = curvatures
    offset = np.linspace(1, 2, CURVATURE.count)
    np.save("offset.npy", offset)
    np.save("last.npy", (data / 4 + offset).T.astype(">f8"))
    np.savetxt("text.csv", data / 4 + offset, delimiter=",")
    flags = "--sensor-matrix", "matrix.npz", *MODEL, "--scale", 4, "--reference", "offset.npy"
    result, _ = reconstructed("last.npy", "text.csv", *flags, "--plot", "a.png")
    np.testing.assert_allclose(result.phase, np.tile(expected.phase, (2, 1, 1)), atol=5e-3)
    assert Path("a.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_matrix_runs_on_a_cluster_and_is_part_of_what_resumes(curvatures):
    flags = "--sensor-matrix", "matrix.npz", *MODEL, "--backend", "numpy"
    result, _ = reconstructed("in.npy", *flags, "--scheduler", "local", "--workers", 1)
    np.testing.assert_allclose(result.phase, curvatures[1].phase, atol=5e-3)
    again = "reconstruct", "in.npy", "-o", "out.npz", *flags, "--resume"
    assert "finished" in succeeds(*again).stdout
    sparse.save_npz("matrix.npz", 2 * CURVATURE.matrix())
    fails("sensor_digest changed", *again)


def test_the_noise_and_r0_of_any_sensor_are_estimated(draw):
    random = np.random.default_rng(draw)
    sensor = frimgpu.lenslet_sensor(*random.uniform(0, 14, (2, 300)), 1.0)
    unit = 10 ** random.uniform(-8, 8)
    noise, r0 = 10 ** random.uniform(-1.3, 0), 10 ** random.uniform(-0.3, 0.3)
    data = ideal_frames(sensor, frimgpu.Kolmogorov(r0), noise, frames=40, seed=draw)
    np.save("in.npy", unit * data.slopes)
    found = frimgpu.reconstruct_file(
        "in.npy", "out.npz", sensor_matrix=unit * sensor.matrix(), mask=sensor.support
    ).parameters
    assert found["noise"] == pytest.approx(unit * noise, rel=0.1)
    assert found["r0"] == pytest.approx(r0, rel=0.15)


def test_data_in_another_order_than_the_matrix_are_refused(random):
    sensor = frimgpu.lenslet_sensor(*random.uniform(0, 9, (2, 150)), 1.0)
    np.save("in.npy", random.permuted(ideal_frames(sensor, PRIOR, frames=9).slopes, axis=1))
    np.savez("matrix.npz", matrix=sensor.matrix().toarray(), support=sensor.support)
    flags = "-o", "out.npz", "--sensor-matrix", "matrix.npz"
    fails("no wavefront explains it", "reconstruct", "in.npy", *flags)


@pytest.mark.parametrize(
    ("flags", "rows", "shift"),
    [
        (["hexagonal"], 3**0.5 / 2, 0.5),
        (["hexagonal"], 3**0.5 / 2, -0.5),
        (["hexagonal", "--row-pitch", 0.2], 1.0, 0.5),
        (["oblong", "--row-pitch", 0.3], 1.5, 0.0),
        (["oblong", "--row-pitch", 0.14, "--row-shift", 0.25], 0.7, 0.25),
    ],
)
def test_lenslets_in_rows(flags, rows, shift):
    mask = lopsided_mask(15, 14)
    row, column = np.indices(mask.shape)
    x, y = column + shift * (row % 2), row * rows
    np.save("in.npy", np.where(mask, wavefront(x, y)[1], np.nan))
    result, said = reconstructed("in.npy", "--pitch", 0.2, "--lenslets", *flags)
    assert missed_share(result, x[mask], y[mask], 0.2) < 0.01 and "Warning" not in said
    assert result.parameters["row_shift"] == shift


@pytest.mark.parametrize("flags", [[], ["--lenslets", "hexagonal-columns", "--row-shift", 0.5]])
def test_hexagonal_lenslets_in_columns(flags):
    mask = lopsided_mask(15, 14)
    row, column = np.indices(mask.shape)
    x, y = column * 3**0.5 / 2, row + 0.5 * (column % 2)
    np.save("in.npy", np.where(mask, wavefront(x, y)[1], np.nan))
    assert missed_share(reconstructed("in.npy", *flags)[0], x[mask], y[mask]) < 0.01


@pytest.fixture
def spots(random):
    rows, columns = random.permutation(np.argwhere(lopsided_mask(14, 13))).T
    at = (columns + rows % 2 / 2 + 1j * rows * 3**0.5 / 2) * np.exp(0.3j)
    return at.real, at.imag, wavefront(at.real, at.imag)[1]


@pytest.mark.parametrize("how", ["own", "bare", "positions", "list", "interleaved"])
def test_lenslets_in_a_list(spots, how):
    x, y, slopes = spots
    table = np.c_[150 * x, 150 * y, slopes.T / 10]
    if how == "positions":
        table[:, 2:] = table[:, :2] + slopes.T
    header = "x,y,sx,sy" if how == "own" else ""
    np.savetxt("spots.csv", table, delimiter=",", header=header, comments="")
    np.savetxt("places.csv", table[:, :2], delimiter=",")
    np.save("in.npy", slopes.T.ravel() if how == "interleaved" else slopes.ravel())
    flags = {
        "list": ["in.npy", "--lenslets", "places.csv"],
        "interleaved": ["in.npy", "--lenslets", "places.csv", "--layout", "interleaved"],
        "positions": ["spots.csv", "--lenslets", "own"],
    }.get(how, ["spots.csv", "--lenslets", "own", "--scale", 10])
    result, said = reconstructed(*flags)
    assert missed_share(result, x, y) < 0.01 and "Warning" not in said


def test_a_list_is_in_the_order_of_packed_slopes_whatever_the_mask(spots):
    x, y, slopes = spots
    mask = lopsided_mask(14, 13)
    np.savez("in.npz", slopes=slopes.ravel(), mask=mask)
    np.save("places.npy", [x, y])
    result, _ = reconstructed("in.npz", "--lenslets", "places.npy", "--order", "column")
    assert missed_share(result, x, y) < 0.01


def test_positions_beside_a_list_of_lenslets_need_their_reference(spots):
    x, y, slopes = spots
    places = 20 * np.array([x, y]) + 300
    np.save("places.npy", places), np.save("in.npy", (places + slopes).ravel())
    fails("--reference", "reconstruct", "in.npy", "-o", "o.npz", "--lenslets", "places.npy")


def test_a_list_that_lacks_a_lenslet_is_refused(random):
    """24 places fill all but one cell of a square, whose 25 must not pass for the slopes."""
    np.save("in.npy", random.normal(size=50))
    np.save("places.npy", random.random((24, 2)))
    fails("has 24 lenslets", "reconstruct", "in.npy", "-o", "o.npz", "--lenslets", "places.npy")


def test_flipped_lenslets_are_refused(spots):
    x, y, slopes = spots
    np.savetxt("spots.csv", np.c_[x, y, -slopes[0], slopes[1]], delimiter=",")
    fails("--flip-x or --flip-y", "reconstruct", "spots.csv", "-o", "o.npz", "--lenslets", "own")


def test_a_file_that_states_its_modulation_is_a_pyramids():
    truth = np.load(OOPAO)
    result, said = reconstructed(OOPAO)
    assert "a pyramid" in said and "Warning" not in said
    assert error_variance(result.phase, truth["phase"], result.support) < 1.6 * truth["dense_error"]
    np.save("native.npy", truth["native_signal"])
    flags = "--mask", OOPAO, "--illumination", OOPAO, "--pitch", 0.2, "--scale", -1
    given, _ = reconstructed("native.npy", "--modulation", 3, *flags)
    np.testing.assert_allclose(given.phase, result.phase, atol=1e-4)


def test_a_pyramids_file_is_never_taken_for_lenslets():
    np.savez("first.npz", slopes=np.load(OOPAO)["slopes"], mask=np.load(OOPAO)["mask"], pitch=0.2)
    fails("is a pyramid's", "reconstruct", "first.npz", OOPAO, "-o", "out.npz")
    fails("is a pyramid's", "telemetry", OOPAO, "-o", "night.ecsv", "--uncorrected")


@pytest.mark.parametrize("name", ["in.npz", "in.fits", "in.h5"])
def test_a_simulated_pyramid_is_read_back(name):
    for each in {name, "in.npz"}:
        succeeds("simulate", "-o", each, "--size", 24, "--frames", 8, "--modulation", 2)
    result, said = reconstructed(name)
    truth = np.load("in.npz")["phase"]
    left = error_variance(result.phase, truth, result.support)
    assert left < 0.03 * error_variance(0, truth, result.support) and "Warning" not in said


@pytest.mark.slow
def test_demo_and_bench_take_a_pyramid():
    shown = succeeds("demo", "--size", 16, "--frames", 4, "--modulation", 3, "--backend", "numba")
    whole, left = (float(line.split()[1]) for line in shown.stdout.splitlines()[1:3])
    assert left < 0.05 * whole and "Warning" not in shown.stderr
    flags = "--size", 12, "--batch", 4, "--seconds", 0, "--backend", "numba", "--peers", "--json"
    rows = json.loads(succeeds("bench", "--modulation", 3, *flags).stdout)["results"]
    assert [row["method"] for row in rows] == ["numba", "numba step", "dense step"]
    assert rows[0]["error_ratio"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("message", "flags"),
    [
        ("has 5 rows", ["--sensor-matrix", "short.npy"]),
        ("no square grid", ["--sensor-matrix", "oblong.npy"]),
        ("give (rows, 9)", ["--sensor-matrix", "matrix.npz", "--mask", "small.npy"]),
        ("--flip-x does not go with", ["--sensor-matrix", "matrix.npz", "--flip-x"]),
        ("does not go with --sensor-matrix", ["--sensor-matrix", "matrix.npz", "--modulation", 3]),
        ("does not go with --system", ["--system", "kapa", "--lenslets", "hexagonal"]),
        ("--row-pitch goes with --lenslets", ["--row-pitch", 1]),
        ("oblong, own or a file", ["--lenslets", "hex"]),
        ("an x and a y for each", ["--lenslets", "small.npy"]),
        ("--units does not go with a pyramid", ["--modulation", 3, "--units", "arcsec"]),
    ],
)
def test_mistakes_are_named(curvatures, message, flags):
    np.save("short.npy", np.eye(5, 9) - np.eye(5, 9, 1))
    np.save("oblong.npy", np.eye(5, 12))
    np.save("small.npy", np.ones((3, 3)))
    fails(message, "reconstruct", "in.npy", "-o", "out.npz", *flags)
