"""The error that is predicted, beside the one that is met; and partly lit lenslets."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import frimgpu
from frimgpu.tomography import Atmosphere, GuideStar, Tomograph, simulate
from frimgpu.tomography.budget import budget_of
from tests import covariances
from tests.recorded_sky import AIR, LASERS, RECORDED, error_with, system_text, variance_without
from tests.support import DATA, SIMULATORS, error_variance, fails, succeeds

ONE_LAYER = "[atmosphere]\nr0 = 0.15\nouter_scale = 25.0\nheights = [{}]\nfractions = [1]"


def test_tomography_predicts_the_error_of_another_simulators_frames():
    predicted = Tomograph(AIR, LASERS, RECORDED["target_directions"]).error_variance(("tilt",))
    np.testing.assert_allclose(predicted, error_with(AIR), rtol=0.1)


@pytest.mark.parametrize("noise", [0.2, 3.0])
def test_the_prediction_is_that_of_von_karmans_covariances(noise):
    air = Atmosphere(AIR.prior, [0], [1])
    mask = frimgpu.annulus(8)
    tomograph = Tomograph(air, [GuideStar(mask, 0.5, noise)], backend="numba")
    exact, least = covariances.expected_errors(tomograph)
    assert tomograph.error_variance() == pytest.approx([exact], rel=0.12)
    one_sensor = frimgpu.Reconstructor(mask, air.prior, noise, 0.5).error_variance()
    assert isinstance(one_sensor, float) and 0.9 * least < one_sensor < 1.3 * least


def test_modes_that_are_ignored_leave_the_error():
    tomograph = Tomograph(AIR, [replace(star, mask=frimgpu.annulus(6)) for star in LASERS])
    whole, high, higher = map(tomograph.error_variance, ((), "tilt", ("tilt", "focus")))
    assert whole > 3 * high > 3 * higher
    with pytest.raises(frimgpu.InputError, match="ignore"):
        tomograph.error_variance("coma")


def test_a_run_records_its_error_and_that_of_each_zernike(scratch):
    data = frimgpu.simulate(frimgpu.annulus(12), AIR.prior, 1.0, 0.5, frames=200, screens="fourier")
    np.savez("a.npz", slopes=data.slopes, mask=data.mask)
    options = "--pitch", 0.5, "--outer-scale", 25, "--zernikes", 9
    assert "expected error" in succeeds("reconstruct", "a.npz", "-o", "b.fits", *options).stdout
    saved = frimgpu.read_result("b.fits")
    met = error_variance(saved.phase, data.phase, data.support)
    assert saved.error_variance == pytest.approx(met, rel=0.15)
    fit = np.linalg.lstsq(saved.phase[:, data.support], saved.zernikes, rcond=1e-5)[0]
    errors = (saved.phase - data.phase)[:, data.support] @ fit
    np.testing.assert_allclose(saved.zernike_errors, errors.std(axis=0), rtol=0.25)

    frimgpu.reconstruct_file("a.npz", "c.fits", iterations=2)
    assert frimgpu.read_result("c.fits").error_variance is None


def system_with(atmosphere, top=""):
    Path("a.toml").write_text(top + system_text(atmosphere))
    return frimgpu.load_system("a.toml")


def test_the_budget_has_the_textbook_terms(scratch):
    ground = system_with(ONE_LAYER.format(0), "mirror_pitches = [1.0]")
    budget = budget_of(ground)
    r0 = ground.atmosphere.prior.r0
    np.testing.assert_allclose(budget.fitting, 0.23 * (1.0 / r0) ** (5 / 3), rtol=0.02)
    np.testing.assert_allclose(budget.aliasing, 0.07 * (0.5 / r0) ** (5 / 3), rtol=0.35)
    assert np.isnan(budget.tilt).all()
    strehl = np.exp(-budget.high_orders * (589 / 1650) ** 2)
    np.testing.assert_allclose(budget.strehl_ratios(ground), strehl)

    # A mirror on the ground that serves the axis leaves the anisoplanatism of a high layer.
    aloft = replace(system_with(ONE_LAYER.format(10e3)), targets=np.zeros((1, 2)))
    on_axis, beside = budget_of(aloft, np.array([(0, 0), (20, 0)])).fitting
    sky = simulate(aloft.atmosphere, aloft.stars[:1], [(0, 0), (20, 0)], frames=60)
    met = variance_without(sky.phase[:, 1] - sky.phase[:, 0], sky.support)
    assert beside + on_axis == pytest.approx(met, rel=0.15)  # the fine scales differ twice


def test_info_prints_the_budget_in_nanometres_and_draws_the_field(scratch):
    system = system_with(ONE_LAYER.format(0), "mirror_pitches = [1.0]\nscience_wavelength = 2.2e-6")
    text = succeeds("info", "--system", "a.toml", "--plot-field", "field.png").stdout
    *_, heading, _, _, last, left_out = text.splitlines()
    assert "2200 nm" in heading and "leaves out tilt" in left_out and "delay" in left_out
    *terms, together, _, strehl = map(float, last.split()[2:])
    fitting = (0.23 * (1.0 / system.atmosphere.prior.r0) ** (5 / 3)) ** 0.5 * 589 / math.tau
    assert terms[3] == pytest.approx(fitting, rel=0.02)
    assert together == pytest.approx(math.hypot(*terms), abs=1.5)
    assert strehl == pytest.approx(math.exp(-((math.tau * together / 2200) ** 2)), abs=0.01)
    assert Path("field.png").stat().st_size > 10_000
    assert "Strehl" not in succeeds("info", "--system", "a.toml", "--no-budget").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mirror_pitches = [0.5, 0.5]", "each of the 1 mirror_heights"),
        ("mirror_pitches = [0]", "mirror_pitches"),
        ("science_wavelength = 1650", "in metres"),
    ],
)
def test_mistakes_in_what_the_budget_needs(scratch, line, message):
    Path("a.toml").write_text(line + system_text(ONE_LAYER.format(0)))
    fails(message, "info", "--system", "a.toml")


@pytest.mark.slow
def test_partly_lit_lenslets_bring_nfiraos_to_maoss_own_error():
    data = np.load(DATA / "tomography" / "maos_a.npz")
    prior = frimgpu.VonKarman(float(data["r0"]), 30.0)
    air = Atmosphere(prior, data["layer_heights"], data["fractions"])
    stars = [
        GuideStar(data["mask"], 0.5, data["noise"], xy, 86e3, illumination=data["illumination"])
        for xy in data["star_directions"]
    ]
    tomograph = Tomograph(air, stars, data["target_directions"], backend="numba")
    phase = tomograph.reconstruct(list(data["slopes"].astype("f4").swapaxes(0, 1))).phase
    ours = variance_without(phase - data["phase"], np.isfinite(data["phase"][0, 0]), degree=2)
    assert (ours < 1.02 * data["maos_error_high"]).all()


def test_one_sensor_gains_from_its_illumination(scratch):
    data = np.load(SIMULATORS / "oopao_a.npz")
    y, x = (np.indices((160, 160)) - 79.5) / 80
    light = np.hypot(y, x) < 1
    prior = frimgpu.VonKarman(float(data["r0"]), float(data["L0"]))
    np.save("light.npy", light)
    phases = []
    for given in None, light:
        rec = frimgpu.Reconstructor(data["mask"], prior, 0.05, 0.2, illumination=given)
        phases.append(rec.reconstruct(data["slopes"]).phase)
    without, with_light = (error_variance(each, data["phase"], rec.support) for each in phases)
    assert with_light < 0.99 * without
    model = {"r0": prior.r0, "outer_scale": prior.outer_scale, "noise": 0.05, "pitch": 0.2}
    for name, given in ("a.npy", None), ("b.npy", "light.npy"):
        frimgpu.reconstruct_file(SIMULATORS / "oopao_a.npz", name, illumination=given, **model)
    without, with_light = (
        error_variance(np.load(f"{n}.npy"), data["phase"], rec.support) for n in "ab"
    )
    assert with_light < 0.99 * without
    with pytest.raises(frimgpu.InputError, match="cannot have the edges"):
        frimgpu.Reconstructor(data["mask"], prior, 0.3, illumination=light[:100])
