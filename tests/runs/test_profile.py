"""Which turbulence profile a tomographic run uses."""

import re
from pathlib import Path

import numpy as np
import pytest

import frimgpu
from frimgpu.reading.systems import system_file
from tests.recorded_sky import AIR, RECORDED, error_with, system_text, variance_without
from tests.support import fails, succeeds

pytestmark = pytest.mark.usefixtures("scratch")

TRUE = f"""[atmosphere]
r0 = 0.16
r0_wavelength = 589e-9
outer_scale = 25.0
heights = {AIR.heights.tolist()}
fractions = {AIR.fractions.tolist()}"""
STALE = """[atmosphere]
r0 = 0.13
outer_scale = 25.0
heights = [0, 2000, 16000]
fractions = [0.7, 0.2, 0.1]"""


def run(atmosphere, *options, frames=24):
    """Return what the run told the user, its parameters, and its error over the least possible."""
    Path("a.toml").write_text(system_text(atmosphere))
    np.save("a.npy", RECORDED["test_slopes"][:frames].astype("f4"))
    options += "--backend", "numba"
    told = succeeds("reconstruct", "--system", "a.toml", "a.npy", "-o", "b.npz", *options).stderr
    saved = frimgpu.read_result("b.npz")
    errors = variance_without(saved.phase - RECORDED["test_phase"][:frames], saved.support)
    return told, saved.parameters, (errors / error_with(AIR)).max()


def test_a_system_with_no_profile_learns_it():
    told, parameters, error = run("")
    assert error < 1.02 and "learnt r0 0.16" in told and parameters["profile"] == "learnt"
    assert parameters["r0"] == pytest.approx(0.16, rel=0.05)
    assert np.mean(parameters["error_variance"]) == pytest.approx(error_with(AIR).mean(), rel=0.15)
    again = "reconstruct", "--system", "a.toml", "a.npy", "-o", "b.npz", "--backend", "numba"
    assert "finished" in succeeds(*again, "--resume").stdout


def test_a_users_profile_is_kept_unless_they_ask():
    told, parameters, error = run(STALE)
    saving = re.search(r"--profile learn would lower the error variance by about (\d+) %", told)
    assert (
        int(saving[1]) == pytest.approx(100 - 100 / error, abs=10) and "profile" not in parameters
    )
    assert run(STALE, "--profile", "learn", "--overwrite")[2] < 1.02


@pytest.mark.parametrize(
    ("atmosphere", "is_learnt"), [(STALE, True), (TRUE, False)], ids=["stale", "true"]
)
def test_a_presets_profile_is_replaced_only_if_plainly_worse(monkeypatch, atmosphere, is_learnt):
    monkeypatch.setattr(system_file, "_PRESETS", Path())
    _, parameters, error = run(atmosphere)
    assert error < 1.02 and ("profile" in parameters) == is_learnt
    assert "profile" not in run(atmosphere, "--profile", "stated", "--overwrite")[1]


def test_too_few_frames_keep_a_stated_profile_or_else_stop_the_run():
    told, parameters, _ = run(STALE, "--profile", "learn", frames=2)
    assert "the stated profile is kept, since" in told and "profile" not in parameters
    Path("a.toml").write_text(system_text())
    fails(
        "state heights and fractions", "reconstruct", "--system", "a.toml", "a.npy", "-o", "c.npz"
    )
    fails("learn them from slopes", "simulate", "--system", "a.toml", "-o", "c.npz")
    assert "learns it from the slopes" in succeeds("info", "--system", "a.toml").stdout


def test_no_profile_is_learnt_from_stars_in_the_wrong_order():
    Path("a.toml").write_text(system_text())
    np.save("a.npy", RECORDED["test_slopes"][:, [2, 3, 0, 1]].astype("f4"))
    fails("fit their directions", "reconstruct", "--system", "a.toml", "a.npy", "-o", "b.npz")
