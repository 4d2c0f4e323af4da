"""A night of several lasers: the profile, the coherence time and the vibration lines."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import QTable

import frimgpu
from frimgpu.loop import FriedMirror
from frimgpu.telemetry.vibrations import lines_in
from tests import loops
from tests.recorded_sky import AIR, LASERS, RECORDED, system_text
from tests.support import fails, succeeds

TO_500_NM = (500 / 589) ** 1.2
SLOPES = RECORDED["slopes"].astype("f4")


@pytest.fixture(autouse=True)
def system(scratch):
    Path("a.toml").write_text(system_text())


def analyse(inputs, **options):
    return frimgpu.analyse_telemetry(inputs, system="a.toml", backend="numpy", **options).table


def assert_is_true(row):
    assert row["r0"] == pytest.approx(0.16 * TO_500_NM, rel=0.05)
    assert row["isoplanatic_angle"] == pytest.approx(AIR.isoplanatic_angle * TO_500_NM, rel=0.05)
    assert row["coherence_time"] == pytest.approx(AIR.coherence_time * TO_500_NM * 1e3, rel=0.1)


def test_a_night_with_a_short_file_and_a_bad_one():
    Path("night").mkdir()
    np.save("night/a.npy", SLOPES[:300]), np.save("night/b.npy", SLOPES[300:400])
    np.save("night/c.npy", SLOPES[:100, [2, 3, 0, 1]])
    options = "--system", "a.toml", "--uncorrected", "--plot", "n.png", "--backend", "numpy"
    assert "coherence time" in succeeds("telemetry", "night", "-o", "n.ecsv", *options).stdout
    table = QTable.read("n.ecsv")
    assert table.meta["format_version"] == 2 and table["coherence_time"].unit == "ms"
    long, short, bad = np.asarray(table[[name for name in table.colnames if name != "time"]])
    assert_is_true(long)
    aloft = np.nansum(long["layer_fractions"] * (long["layer_heights"] > 7500))
    assert aloft == pytest.approx(0.65, abs=0.04)
    assert not long["vibration_rms"].any() and np.isnan(long["strehl"])
    assert np.isnan(short["coherence_time"]) and np.isnan(short["vibration_rms"]).all()
    assert np.isfinite(short["isoplanatic_angle"]) and "too short" in short["note"]
    assert "fit their directions" in bad["error"] and np.isnan(bad["layer_heights"]).all()
    assert Path("n.png").stat().st_size > 10_000


def test_a_closed_loop_gives_the_same_sky_and_a_vibration_line():
    mirror = FriedMirror(LASERS[0].mask, rings=0)
    matrix = np.tile(mirror.interaction_matrix @ np.eye(mirror.count), (4, 1))
    tilts = SLOPES.reshape(500, 4, 2, -1).mean(axis=3, keepdims=True)
    line = 2.0 * np.sin(2 * np.pi * 23 * np.arange(500) / 100)[:, None, None, None]
    whole = (SLOPES.reshape(500, 4, 2, -1) - 0.9 * tilts + line * [[1], [0]]).reshape(500, -1)
    loop = loops.closed(whole, matrix=matrix)
    np.savez("loop.npz", slopes=loop.residual, commands=loop.commands, matrix=matrix)
    (row,) = analyse("loop.npz", commands="commands", interaction_matrix="matrix", delay=2)
    assert_is_true(row)
    milliarcseconds = 2**0.5 * 589e-9 / (2 * np.pi * 0.5) * 206_265e3
    assert row["vibration_frequencies"][0] == pytest.approx(23, abs=0.2)
    np.testing.assert_allclose(row["vibration_rms"], [milliarcseconds, 0, 0, 0], rtol=0.05)
    assert "launcher" in row["note"]


def test_a_file_for_each_star_is_one_recording():
    names = [f"{n}.npy" for n in range(4)]
    for name, own in zip(names, SLOPES[:200].swapaxes(0, 1), strict=True):
        np.save(name, own)
    (row,) = analyse(names, uncorrected=True)
    assert_is_true(row)
    options = "--system", "a.toml", "--uncorrected", "-o", "n.ecsv"
    fails("does not hold them all", "telemetry", *names[:3], *options)
    fails("does not go with --system", "telemetry", *names, *options, "--laser-height", 9e4)


def test_lines_are_found_in_turbulence_and_nowhere_else(draw):
    random = np.random.default_rng(draw)
    tilts = loops.turbulence(2000).reshape(2000, 2, -1).mean(axis=2)
    assert not lines_in(tilts[: random.integers(256, 2000)], 500).amplitudes.any()
    frequencies = random.uniform(25, 100), random.uniform(120, 230)
    waves = np.sin(2 * np.pi * np.outer(np.arange(2000) / 500, frequencies))
    shaken = tilts + waves * [0.2, 0.1]
    shaken[random.random(2000) < 0.01] = np.nan
    found = lines_in(shaken, 500)
    np.testing.assert_allclose(found.frequencies[:2], frequencies, atol=0.3)
    np.testing.assert_allclose(found.amplitudes, np.r_[0.2, 0.1, 0, 0] / 2**0.5, rtol=0.1)
