"""A pyramid's loop under the default law, mostly with a diffractive sensor that saturates."""

import numpy as np
import pytest
from plain_pyramid import PyramidTelescope
from plain_simulator import Sky, centres
from scipy import special

import frimgpu
from frimgpu.loop import Controller, FriedMirror, SampledMirror
from frimgpu.loop.regression import Bounds

TELESCOPE = PyramidTelescope(12, modulation=2)
WINDS = (20, 2), (-8, 24), (21, -21)


def zernike_mirror(telescope, orders):
    """Return a mirror of Zernike modes, and its shapes as the simulator takes them."""
    z = centres(telescope.places) / telescope.radius
    shapes = []
    for n in range(1, orders + 1):
        for m in range(n % 2, n + 1, 2):
            mode = z**m * special.eval_jacobi((n - m) // 2, m, 0, 1 - 2 * abs(z) ** 2)
            shapes += [mode.real, mode.imag][: 1 + (m > 0)]
    shapes = np.array(shapes) * telescope.pupil
    mirror = SampledMirror(telescope.mask, shapes.reshape(len(shapes), -1).T, telescope.pupil)
    lit = shapes[:, telescope.pupil]
    return mirror, Sky(None, (lit - lit.mean(axis=1, keepdims=True)).astype("f4"))


def controller(photons, strength, mirror=None, **options):
    reconstructor = TELESCOPE.reconstructor(photons, strength, backend="numba")
    return Controller(reconstructor, mirror or TELESCOPE.mirror(), **options)


def left_by(step, *loop, steps=300):
    sky = TELESCOPE.frozen(steps, WINDS, seed=1)
    return TELESCOPE.residuals(step, sky, *loop)[steps // 3 :].std()


def test_the_simulated_sensor_agrees_with_the_model_on_a_small_phase(random):
    sensor = frimgpu.Pyramid(TELESCOPE.mask, 2, TELESCOPE.light)
    phase = 0.05 * np.sin(2 * TELESCOPE.places.real) + 0.03 * np.cos(3 * TELESCOPE.places.imag)
    simulated = TELESCOPE.slopes(centres(phase)[TELESCOPE.pupil], 1e10, random)
    modelled = sensor.pack(sensor.forward(phase[None, ::4, ::4]))[0]
    assert np.linalg.norm(simulated - modelled) < 0.2 * np.linalg.norm(modelled)


@pytest.mark.parametrize(("kind", "most"), [("actuators", 1.002), ("Zernike modes", 1.015)])
def test_a_mirrors_shape_hardly_grows_by_being_reconstructed_and_fitted(kind, most):
    """Plain samples at the corners would give 1.055 and 1.03."""
    telescope = PyramidTelescope(24)
    mirror = telescope.mirror() if kind == "actuators" else zernike_mirror(telescope, 9)[0]
    least_noise = telescope.reconstructor(0.09**-2, 1, aliasing=False, backend="numba")
    loop = Controller(least_noise, mirror)
    round_trip = loop.control_matrix() @ loop.interaction_matrix()
    assert 0.99 < abs(np.linalg.eigvals(round_trip)).max() < most


def test_the_stencil_lets_no_wave_grow_whatever_the_sensors_gain():
    ours = controller(1e4, 0.8, delay=3)
    left_by(ours.step, 1e4, 3, 0.8, steps=150)
    arrays = ours._loop.tuning.predictor._arrays
    assert ours.is_predicting and abs(arrays.stencil[:, 1, 0]).max() > 0.01
    lag = np.exp(-1j * np.linspace(-np.pi, np.pi, 301))[:, None]
    in_time = lag**3 * (1 - arrays.poles) / (1 - arrays.poles * lag)
    waves = np.exp(1j * np.outer(np.linspace(-np.pi, np.pi, 25), [-1, 0, 1]))
    responses = np.einsum("fm,mji,yj,xi->fyx", in_time, arrays.stencil, waves, waves, optimize=True)
    assert responses.real.max() < 1.1  # the bound of 1 holds on a coarser grid


@pytest.mark.parametrize(
    ("photons", "strength", "ratio"), [(1e4, 0.8, 0.85), (4, 0.8, 1), (1e4, 3, 0.85)]
)
def test_it_leaves_less_than_a_fixed_gain(photons, strength, ratio):
    ours, fixed = (
        left_by(controller(photons, strength, gain=gain, delay=2).step, photons, 2, strength)
        for gain in ("auto", 0.5)
    )
    assert ours < ratio * fixed


def test_petals_do_about_as_well_as_under_a_fixed_gain_with_little_modulation():
    telescope = PyramidTelescope(16, modulation=1, spiders=6)
    parts = telescope.reconstructor(200, 0.55, backend="numba"), telescope.mirror()
    loop = telescope.frozen(600, WINDS, seed=1), 200, 1, 0.55
    ours, fixed = (
        telescope.residuals(Controller(*parts, gain).step, *loop)[100:].std()
        for gain in ("auto", 0.5)
    )
    assert ours < 1.08 * fixed


def test_it_predicts_while_a_mirror_of_few_modes_leaves_the_sensor_saturated():
    mirror, shapes = zernike_mirror(TELESCOPE, 6)
    ours, fixed = (controller(100, 2.4, mirror, gain=gain, delay=3) for gain in ("auto", 0.8))
    assert left_by(ours.step, 100, 3, 2.4, shapes) < 0.9 * left_by(fixed.step, 100, 3, 2.4, shapes)
    assert ours.is_predicting


@pytest.mark.parametrize("aliasing", [True, False])
@pytest.mark.parametrize(("strength", "least"), [(0.5, 0.046), (3, 0.43)])
def test_the_noise_follows_the_star_but_stays_above_the_models_error(
    aliasing, strength, least, random
):
    """That error is 0.08 (pitch / r0)^(5/6), over the root of the best Strehl ratio."""
    sensor = frimgpu.Pyramid(TELESCOPE.mask, 3)
    prior = frimgpu.Kolmogorov(1 / strength)
    rec = frimgpu.Reconstructor(sensor, prior, 0.01, aliasing=aliasing, backend="numba")
    ours = Controller(rec, FriedMirror(sensor.mask), seen=False)
    assumed = []
    for white in 0.01, 12:
        for _ in range(150):
            ours.step(white * random.normal(size=sensor.data_shape))
        assumed.append(ours.stream.problem.noise_in_effect(np.ones(1))[0])
    assert assumed[0] == pytest.approx(least, rel=0.05) and 1 < assumed[1] < 4


def test_it_follows_the_optical_gain(random):
    sensor = frimgpu.Pyramid(TELESCOPE.mask, 3)
    mirror = FriedMirror(sensor.mask)
    prior = frimgpu.VonKarman(2.0, 60.0)
    ours = Controller(frimgpu.Reconstructor(sensor, prior, 0.05, backend="numba"), mirror, delay=2)
    first, second = frimgpu.simulate(sensor, prior, frames=2).phase
    sent, found = [np.zeros(mirror.count)] * 2, []
    for step in range(500):
        left = np.cos(0.01 * step) * first + np.sin(0.01 * step) * second - mirror.shape(sent[-2])
        slopes = sensor.for_few_iterations().forward(left[None])[0] * (1 if step < 200 else 0.6)
        sent.append(ours.step(slopes + 0.05 * random.normal(size=slopes.shape)))
        found.append(ours.plant.gains[0])
    np.testing.assert_allclose([found[199], found[-1]], [1, 0.6], rtol=0.15)


def test_a_covariance_that_rounding_has_left_indefinite_still_gives_bounded_weights():
    """A frozen frame on a sensor of a few pixels leads to one."""
    bounds = Bounds(np.array([[1.0, 1, 0], [0, 0, 1]]), np.array([1.0, 5]))
    weights = bounds.nearest(np.array([2.0, 3, 1]), np.diag([3, 1, -1e-9]))
    np.testing.assert_allclose(weights, [-1, 2, 1], atol=1e-6)
