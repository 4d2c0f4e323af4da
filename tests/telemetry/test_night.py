"""A night's table, beside a simulator's truth."""

import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from astropy.table import QTable, Table

import frimgpu
from frimgpu.tomography import Atmosphere, GuideStar, simulate
from tests import loops
from tests.support import DATA, fails, succeeds

pytestmark = pytest.mark.usefixtures("scratch")
LOOP_A = DATA / "telemetry" / "loop_a.fits.gz"
TRUTH = dict(np.load(DATA / "telemetry" / "loop_a_truth.npz"))
R0_AT_500 = loops.R0 * (500e-9 / loops.WAVELENGTH) ** 1.2


def analyse(*inputs, **options):
    return frimgpu.analyse_telemetry(*inputs, backend="numpy", **options)


def test_hcipys_recording_gives_its_truth():
    night = analyse(LOOP_A)
    (row,) = night.table
    assert row["r0"] == pytest.approx(TRUTH["r0_realised"] * (5 / 7) ** 1.2, rel=0.05)
    assert row["seeing"] == pytest.approx(0.1007 / row["r0"], rel=1e-3)
    assert row["strehl"] == pytest.approx(TRUTH["strehl_1650nm"].mean(), abs=0.02)
    assert row["noise"] == pytest.approx(TRUTH["noise"], rel=0.03)
    assert row["time"].isot == "2025-03-01T02:00:00.439" and row["frames"] == 437

    modes = night.zernikes
    for kind, name in (("turbulence", "open_loop"), ("residual", "residual")):
        truth = TRUTH[f"{name}_zernikes"].astype(float).var(axis=0) * (700 / 2 / np.pi) ** 2
        assert abs(np.log(modes[f"{kind}_variance"] / truth)).max() < np.log(1.8)
    assert 0.8 < np.median(modes["turbulence_variance"] / modes["theory_variance"]) < 1.25
    spectra, frequency = modes["turbulence_spectrum"], modes["frequency"][0]
    floor = np.nanmean(spectra[:, frequency > 180], axis=1) / modes["noise_floor"]
    assert 0.9 < np.median(floor) < 1.3
    power = np.nansum(spectra[9:], axis=1) * frequency[1] - modes["noise_variance"][9:]
    assert 0.8 < np.median(power / modes["turbulence_variance"][9:]) < 1.15


@pytest.mark.filterwarnings("ignore::DeprecationWarning:hcipy")
def test_a_new_loop_in_hcipy_gives_its_truth(draw):
    from recorded_loop import Bench

    random = np.random.default_rng(draw)
    r0, delay = random.uniform(0.13, 0.22), random.uniform(1, 2.5)
    bench = Bench(9)
    slopes, commands, truth = bench.run(r0, delay, 300, 300, draw)
    bench.write("in.fits", slopes, commands, delay)
    (row,) = analyse("in.fits").table
    assert row["r0"] == pytest.approx(truth["r0"], rel=0.1)
    assert row["strehl"] == pytest.approx(truth["strehl"], abs=0.03)


@pytest.mark.parametrize("extra", ["a static shape", "the tilt has", "garbage"])
def test_what_is_no_turbulence_leaves_r0_alone(extra, draw):
    random = np.random.default_rng(draw)
    whole = loops.turbulence(2000, draw).copy()
    np.save("clean.npy", whole)
    if extra == "a static shape":
        whole += 2 * loops.turbulence(100, 99)[0]
    elif extra == "the tilt has":
        whole[:, : loops.VALID] += 12 * np.sin(0.6 * np.arange(2000))[:, None]
    else:
        whole[[5, 900]], whole[70], whole[80, 3] = (
            50 * random.normal(size=whole.shape[1]),
            0,
            np.inf,
        )
    np.save("other.npy", whole)
    options = {"mask": loops.MASK, "pitch": loops.PITCH, "wavelength": loops.WAVELENGTH}
    clean, other = analyse(["clean.npy", "other.npy"], rate=500, uncorrected=True, **options).table
    assert clean["r0"] == pytest.approx(R0_AT_500, rel=0.25)  # a short record's own r0 strays
    assert other["r0"] == pytest.approx(clean["r0"], rel=0.1)
    assert other["frames"] == 1997 if extra == "garbage" else extra in other["note"]


def test_a_short_row_is_unsure_of_a_faint_static_shape(draw):
    whole, shape = loops.turbulence(400, draw), loops.turbulence(100, 99)[0]
    shape = (shape.reshape(2, -1) - shape.reshape(2, -1).mean(axis=1, keepdims=True)).ravel()
    names = []
    for size in (0, 0.5, 0.65, 0.8, 1, 1.3, 2):
        names.append(f"{size}.npy")
        np.save(names[-1], whole + size * shape)
    options = {"mask": loops.MASK, "pitch": loops.PITCH, "wavelength": loops.WAVELENGTH}
    table = analyse(names, rate=500, uncorrected=True, **options).table
    is_sure = np.char.find(table["note"], "static") >= 0
    assert is_sure[-1] and not is_sure[0]
    last_unsure = table[~is_sure][-1]
    assert last_unsure["r0_error"] > abs(last_unsure["r0"] - table["r0"][0]) / 3


def test_a_folder_in_windows_with_a_bad_file_and_a_low_star():
    Path("night").mkdir()
    loop = loops.closed(loops.turbulence(520))
    for name, elevation in (("#a\n.fits", 90.0), ("c.fits", 30.0)):
        stated = {"elevation": elevation, "start": loops.START + elevation}
        loops.write_aot(Path("night", name), loop.residual, [loops.zonal(loop)], **stated)
    Path("night/b.fits").write_bytes(Path("night/c.fits").read_bytes()[:40_000])
    Path("night/log.txt").write_text("clouds")
    job = "telemetry", "night", "-o", "n.ecsv", "--plot", "n.png", "--window", 0.4
    run = succeeds(*job, "--science-wavelength", 2.2e-6, "--backend", "numpy")
    assert "b.fits: it is truncated" in run.stderr and "6 rows and 1 bad" in run.stdout

    table = QTable.read("n.ecsv")
    assert list(table["first_frame"]) == [0, 200, 400, 0, 0, 200, 400]
    assert np.isnan(table["seeing"][3]) and "truncated" in table["error"][3]
    assert table["time"].mask.tolist() == [n == 3 for n in range(7)]
    assert table["file"][0] == "night/#a\\n.fits"
    np.testing.assert_allclose(table["r0"][4:].to("m"), table["r0"][:3] * 2**0.6)
    np.testing.assert_allclose(table["strehl"][4:], table["strehl"][:3])
    total = np.hypot(table["residual_rms"][0], table["fitting_rms"][0]).to_value("um")
    assert table["strehl"][0] == pytest.approx(np.exp(-((2 * np.pi * total / 2.2) ** 2)))
    modes = Table.read("n.zernikes.ecsv")
    assert set(modes["row"]) == {0, 1, 2, 4, 5, 6} and modes["noise_floor"].unit == "nm2 / Hz"
    assert Path("n.png").stat().st_size > 10_000
    fails("give --overwrite", *job)


def test_a_file_that_does_not_say_what_it_is_gets_no_seeing():
    loop = loops.closed(loops.turbulence(100))
    np.savez("in.npz", slopes=loop.residual, mask=loops.MASK, dm=loop.commands, im=loop.matrix)
    job = ["telemetry", "in.npz", "-o", "n.ecsv", "--backend", "numpy"]
    fails("give --commands and --interaction-matrix, or --uncorrected", *job)
    job += ["--commands", "dm", "--interaction-matrix", "im"]
    fails("give --pitch and --wavelength", *job)
    job += ["--pitch", 0.3, "--wavelength", 6e-7]
    fails("give --delay", *job)
    job += ["--delay", 2]
    fails("give --rate", *job)
    assert "at the zenith" in succeeds(*job, "--rate", 500, "--plot", "n.png").stderr
    shutil.copy(LOOP_A, "a.fits.gz")
    fails("leave --uncorrected out", "telemetry", "a.fits.gz", "-o", "m.ecsv", "--uncorrected")


def test_a_file_with_no_mask_needs_only_that():
    loop = loops.closed(loops.turbulence(100))
    for name, has_mask in ("with.fits", True), ("without.fits", False):
        stated = {"unit": None, "has_mask": has_mask}
        loops.write_aot(name, loop.residual, [loops.zonal(loop)], **stated)
    scale = 1 / loops.TO_ANGLE
    with pytest.raises(frimgpu.InputError, match=r"subapertures lie: give --mask$"):
        analyse("without.fits", scale=scale)
    found = analyse("without.fits", scale=scale, mask=loops.MASK, order="column").table
    assert found["r0"] == pytest.approx(analyse("with.fits", scale=scale).table["r0"])


def test_a_laser_gives_the_r0_of_a_natural_star_and_a_strehl_ratio_without_its_jitter(draw):
    air = Atmosphere(frimgpu.VonKarman(0.15, 25.0), [0, 3e3, 10e3], [0.6, 0.25, 0.15])
    stars = [GuideStar(loops.MASK, loops.PITCH, 0.3, height=each) for each in (np.inf, 20e3)]
    natural, laser = simulate(air, stars, frames=150, seed=draw).slopes
    jitter = 5 * np.random.default_rng(draw).normal(size=(150, 2, 1, 1))
    np.save("natural.npy", natural), np.save("laser.npy", laser + jitter)
    options = {"mask": loops.MASK, "pitch": loops.PITCH, "wavelength": 5e-7, "rate": 500}
    (expected,) = analyse("natural.npy", uncorrected=True, **options).table
    (found,) = analyse("laser.npy", uncorrected=True, laser_height=20e3, **options).table
    assert found["r0"] == pytest.approx(expected["r0"], rel=0.08)
    assert found["strehl"] > expected["strehl"]


def test_a_long_row_is_analysed_in_pieces_of_bounded_memory(monkeypatch):
    options = {"mask": loops.MASK, "pitch": loops.PITCH, "wavelength": loops.WAVELENGTH}
    monkeypatch.setattr("frimgpu.telemetry.window._PIECE_FRAMES", 2000)
    peaks, r0 = [], []
    for repeats in (1, 1, 4):  # the first also imports
        np.save("in.npy", np.tile(loops.turbulence(2000), (repeats, 1)))
        tracemalloc.start()
        r0 += [analyse("in.npy", rate=500, uncorrected=True, **options).table["r0"][0]]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1] and r0[2] == pytest.approx(r0[1], rel=1e-3)
