"""Sensors that are turned, shifted, coarse, or of another gain."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

import frimgpu
from frimgpu.model.tomography.beams import Grid
from frimgpu.model.tomography.sightlines import sightlines_of
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, Tomograph, simulate
from tests import covariances
from tests.dense_layers import TARGETS, small_system
from tests.support import DATA, error_variance, lopsided_mask

TURNED = np.load(DATA / "tomography" / "turned_a.npz")
AIR = Atmosphere(frimgpu.VonKarman(0.18, 25.0), TURNED["layer_heights"], TURNED["fractions"])


def lasers(mask, rotations, offsets):
    placed = zip(TURNED["star_directions"], rotations, offsets, strict=True)
    return [GuideStar(mask, 0.5, 0.5, xy, 90e3, rotation=r, offset=o) for xy, r, o in placed]


def test_frames_from_turned_sensors_come_near_dense_minimum_variance():
    def error(rotations):
        stars = lasers(TURNED["mask"], rotations, TURNED["offsets"])
        tomograph = Tomograph(AIR, stars, backend="numba")
        phase = tomograph.reconstruct(list(TURNED["slopes"].swapaxes(0, 1))).phase[:, 0]
        return error_variance(phase, TURNED["phase_on_axis"], tomograph.support)

    assert error(TURNED["rotations"]) < 1.15 * TURNED["dense_error"]
    assert error(-TURNED["rotations"]) > 10 * TURNED["dense_error"]


def test_any_angles_come_near_the_least_possible_error(random):
    stars = lasers(frimgpu.annulus(6), random.uniform(-90, 90, 4), random.normal(0, 0.1, (4, 2)))
    stars[1] = replace(stars[1], pitch=0.45, gain=3.0, noise=1.5)
    ours, least = covariances.expected_errors(Tomograph(AIR, stars, backend="numba"))
    assert least < ours < 1.2 * least


def test_turned_sensors_under_one_layer_see_finer_detail(random):
    air = Atmosphere(AIR.prior, [0], [1])
    stars = lasers(frimgpu.annulus(6), random.uniform(-45, 45, 4), random.normal(0, 0.1, (4, 2)))
    stars = [replace(star, noise=0.2) for star in stars]
    ours, least = covariances.expected_errors(Tomograph(air, stars, backend="numba"))
    assert least < ours < 1.1 * least


def placed_system():
    air, stars = small_system(7)
    places = [(20, (0.1, 0), 1), (0, (0.2, -0.1), 2), (90, (0, 0.1), 0.5), (0, (0, 0), 1)]
    places.append((33, (0, 0), 3))
    pairs = zip(stars, places, strict=True)
    return air, [replace(s, rotation=r, offset=o, gain=g) for s, (r, o, g) in pairs]


def test_every_back_end_agrees(backend):
    air, stars = placed_system()
    slopes = simulate(air, stars, frames=2, dtype="float64").slopes
    slopes[0][1, 0, 2] = slopes[3][1, :, 0, 0] = np.nan
    ours, reference = (
        Tomograph(air, stars, TARGETS, backend=name, dtype="float64") for name in (backend, "numpy")
    )
    expected = reference.reconstruct(slopes, 6)
    found = ours.reconstruct(slopes, 6)
    np.testing.assert_allclose(found.phase, expected.phase, atol=1e-9)
    np.testing.assert_allclose(found.chi2, expected.chi2, rtol=1e-9)
    streams = ours.stream(2), reference.stream(2)
    for n in range(2):
        steps = [stream.step([each[n] for each in slopes]).phase for stream in streams]
    np.testing.assert_allclose(*steps, atol=1e-9)


@pytest.mark.parametrize("turns", [1, 2, -1])
def test_a_quarter_turn_and_a_gain_lose_nothing(turns):
    mask = lopsided_mask(6, 5)
    stars = lasers(mask, [0] * 4, [(0, 0), (0.1, -0.2), (0, 0), (0, 0)])
    slopes = simulate(AIR, stars, frames=2, dtype="float64").slopes
    expected = Tomograph(AIR, stars, backend="numpy", dtype="float64").reconstruct(slopes, 5)

    stars[1] = replace(stars[1], mask=np.rot90(mask, turns), rotation=90 * turns, gain=4, noise=2)
    along_axes = (slopes[1][:, 0] + 1j * slopes[1][:, 1]) * 1j**-turns
    slopes[1] = 4 * np.rot90(np.stack([along_axes.real, along_axes.imag], 1), turns, (2, 3))
    turned = Tomograph(AIR, stars, backend="numpy", dtype="float64").reconstruct(slopes, 5)
    np.testing.assert_allclose(turned.phase, expected.phase, atol=1e-6)


def slopes_of(stars, number, phase):
    """That star's, for a function of x + iy in a layer on the ground."""
    grid = Grid(0.0, 0.025, (-4.0, -4.0), 321)
    y, x = grid.coordinates()
    line = sightlines_of(stars, 0.125, 1.0)[number]
    return line.slopes(line.rays(grid).apply(phase(x + 1j * y[:, None])))


def test_slopes_lie_along_the_sensors_own_axes(random):
    mask = lopsided_mask(8, 7)
    place = {"rotation": random.uniform(-180, 180), "offset": random.normal(0, 0.2, 2), "gain": 1.5}
    star = GuideStar(mask, 0.25, 1.0, **place)
    centres = covariances.in_pupil(star, *(np.indices(mask.shape) + 0.5))
    expected = 1.5 * 0.25 * (2 * centres + 3 - 1j) * np.exp(-1j * np.radians(star.rotation))
    x, y = slopes_of([star], 0, lambda z: abs(z) ** 2 + 3 * z.real - z.imag)
    np.testing.assert_allclose((x + 1j * y)[mask], expected[mask], atol=0.01)


@pytest.mark.parametrize("rotation", [0, 25])
def test_a_coarse_sensor_takes_the_mean_over_the_lit_part(rotation):
    fine = GuideStar(frimgpu.annulus(16, 0.3), 0.25, 1.0)
    coarse = GuideStar(np.ones((2, 2), bool), 2.0, 1.0, rotation=rotation)
    points = covariances.in_pupil(coarse, *(np.indices((400, 400)) + 0.5) / 200)
    is_lit = map_coordinates(
        1 * fine.mask, np.floor([points.imag * 4 + 8, points.real * 4 + 8]), order=0
    )
    sums = [each.reshape(2, 200, 2, 200).sum(axis=(1, 3)) for each in (is_lit * points, is_lit)]
    expected = 2.0 * 2 * sums[0] / sums[1] * np.exp(-1j * np.radians(rotation))
    assert abs(expected.real).max() < 3.7  # whole squares would give 4

    x, y = slopes_of([fine, coarse], 1, lambda z: abs(z) ** 2)
    np.testing.assert_allclose(x + 1j * y, expected, atol=0.02)
    x, y = slopes_of([replace(coarse, illumination=is_lit)], 0, lambda z: abs(z) ** 2)
    np.testing.assert_allclose(x + 1j * y, expected, atol=0.02)


def test_a_turned_tilt_star_gives_the_tilt_along_its_own_axes():
    mask = frimgpu.annulus(6)
    stars = [GuideStar(mask, 0.5, 0.5, ignore="tilt"), TiltStar(mask, 0.5, 1e-4)]
    turned = [stars[0], replace(stars[1], rotation=90)]
    upright, along_axes = (simulate(AIR, each, frames=3).slopes[1] for each in (stars, turned))
    np.testing.assert_allclose(along_axes, upright[:, ::-1] * [1, -1], atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rotation": 400}, "one angle from -360 to 360"),
        ({"rotation": [1, 2]}, "one angle"),
        ({"offset": 0.1}, "offset is x and y in metres"),
        ({"offset": (30, 0)}, "more than the sensor's width"),
        ({"gain": 0}, "gain must be a positive"),
        ({"illumination": np.zeros((8, 8))}, "not all dark"),
        ({"illumination": np.ones((8, 16))}, "cannot have the edges of 4 x 4"),
    ],
)
def test_bad_placings_are_refused(changes, message):
    with pytest.raises(frimgpu.InputError, match=message):
        GuideStar(frimgpu.annulus(4), 0.5, 0.5, **changes)
