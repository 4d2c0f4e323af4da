"""The models against what real optics do: aliasing, moving air, slanted lasers and padded masks."""

import numpy as np
import pytest
from scipy.special import erf

import frimgpu
from frimgpu.loop import Controller, SampledMirror
from frimgpu.model.aliasing import aliasing_of
from frimgpu.operators.fried import fried
from frimgpu.tomography import Atmosphere, GuideStar, simulate
from tests.ideal import ideal_frames
from tests.support import DENSE_ERROR, PRIOR, SIMULATORS, error_variance, succeeds

MASK = frimgpu.annulus(12)


def test_the_aliasing_is_that_of_lenslets_on_a_fine_screen(draw):
    steps, prior = 24, frimgpu.VonKarman(0.7, 20.0)
    fine = np.ones((4 * steps,) * 2, bool)
    w = ideal_frames(fine, prior, pitch=1 / steps, frames=60, seed=draw, screens="fourier").phase
    along_edges = ((w[:, 1:] + w[:, :-1]) / 2).reshape(60, 4, steps, -1).mean(axis=2)
    excess = np.diff(along_edges[..., ::steps]) - fried(w[:, ::steps, ::steps])[:, 0]
    assert 0.85 < excess.std() / aliasing_of(prior, 1.0) < 1

    real = frimgpu.simulate(fine[:8, :8], prior, frames=40, seed=draw, screens="fourier")
    assert (real.slopes - fried(real.phase)).std() == pytest.approx(excess.std(), rel=0.08)


@pytest.mark.parametrize("name", DENSE_ERROR)
def test_a_bright_stars_true_noise_is_safe_to_give(name, scratch):
    data = np.load(SIMULATORS / f"{name}_a.npz")
    prior, pitch = frimgpu.VonKarman(float(data["r0"]), float(data["L0"])), float(data["pitch"])

    def error(**options):
        rec = frimgpu.Reconstructor(data["mask"], prior, 0.02, pitch, backend="numpy", **options)
        return error_variance(rec.reconstruct(data["slopes"]).phase, data["phase"], rec.support)

    assert error() < 1.15 * DENSE_ERROR[name] < error(aliasing=False)
    succeeds("reconstruct", SIMULATORS / f"{name}_a.npz", "-o", "a.npz", "--noise", 0.02)
    saved = frimgpu.read_result("a.npz")
    assert error_variance(saved.phase, data["phase"], saved.support) < 1.25 * DENSE_ERROR[name]


def test_a_run_adds_no_aliasing_that_the_slopes_do_not_show(scratch):
    data = ideal_frames(MASK, PRIOR, 0.05, frames=8)
    np.savez("in.npz", slopes=data.slopes, mask=MASK)
    frimgpu.reconstruct_file("in.npz", "out.npy", noise=0.05, backend="numpy")
    assert error_variance(np.load("out.npy"), data.phase, data.support) < 0.02


def test_wind_keeps_the_fine_detail_of_a_screen(draw):
    air = Atmosphere(frimgpu.VonKarman(0.2, 25.0), [0], [1], winds=[(47, 31)])
    stars = [GuideStar(MASK, 0.5, 1e-3)]

    def detail(**options):
        slopes = simulate(air, stars, frames=60, seed=draw, **options).slopes[0]
        return np.mean(np.diff(slopes[:, 0, 3:9, 3:9], 2, axis=1) ** 2)

    assert detail(rate=100) == pytest.approx(detail(), rel=0.15)


def test_a_lasers_spots_shorten_away_from_the_zenith(scratch):
    def extra_variance(zenith_angle):
        (scratch / "s.toml").write_text(
            f"diameter = 8.0\nwavelength = 589e-9\nzenith_angle = {zenith_angle}\n"
            "atmosphere = { r0 = 0.15, heights = [0], fractions = [1] }\n"
            'stars = [{ kind = "laser", subapertures = 6, noise = 1.0, directions = [[10, 0]], '
            "elongation = { launcher_radius = 5.0, thickness = 10e3, spot = 1.0 } }]"
        )
        return np.trace(frimgpu.load_system("s.toml").stars[0].noise[3, 0]) - 2

    # The angle that the layer spans is its thickness over the square of its distance.
    assert extra_variance(60) / extra_variance(0) == pytest.approx(0.5**2, rel=0.03)


@pytest.mark.parametrize(("width", "origin"), [(4, 0), (4.5, 0), (4, 1.5), (5.3, 0.4)])
def test_a_sampled_mirror_needs_no_whole_pixels(width, origin):
    mask, pixels = np.ones((6, 6), bool), int(np.ceil(6 * width + origin))
    x = (np.arange(pixels) + 0.5 - origin) / width - 2
    poke = np.exp(-(x**2) - x[:, None] ** 2).reshape(-1, 1)
    mirror = SampledMirror(mask, poke, np.ones((pixels, pixels)), width, (origin, origin))
    found = Controller(frimgpu.Reconstructor(mask, PRIOR, 0.3), mirror).interaction_matrix()[:36, 0]
    edges = np.arange(-2.0, 5)
    exact = np.outer(np.diff(erf(edges)) * np.pi**0.5 / 2, np.diff(np.exp(-(edges**2)))).ravel()
    assert np.linalg.norm(found - exact) < 0.07 * np.linalg.norm(exact)


def test_an_empty_border_leaves_a_pyramid_as_it_is():
    y, x = np.indices((19, 19)) - 9.0
    phase = 0.01 * (x + 0.2 * x * y)[None]
    tight, padded = (frimgpu.Pyramid(each, 3) for each in (MASK, np.pad(MASK, 3)))
    expected = tight.forward(phase[:, 3:-3, 3:-3])
    found = padded.forward(phase)[..., 3:-3, 3:-3]
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


def test_a_pyramids_noise_is_never_below_the_error_of_its_model():
    sensor, prior = frimgpu.Pyramid(MASK, 3), frimgpu.VonKarman(30.0, 60.0)
    slopes = frimgpu.simulate(sensor, prior).slopes
    bright, default, faint = (
        frimgpu.Reconstructor(sensor, prior, noise, backend="numpy").reconstruct(slopes).phase
        for noise in (1e-4, None, 0.2)
    )
    assert abs(bright - default).max() < 1e-6 < abs(faint - default).max()
