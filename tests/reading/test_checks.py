"""Each cause of slopes that do not fit the model is named, and right data draw no warning."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import frimgpu
from frimgpu.reading.systems.system_file import preset_names
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar
from frimgpu.tomography.system import System
from tests.ideal import ideal_frames
from tests.support import PRIOR, SIMULATORS

pytestmark = pytest.mark.usefixtures("scratch")
MASK = frimgpu.annulus(20, 0.2)


def told(action, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", frimgpu.DataWarning)
        action(*arguments, **options)
    return [str(each.message) for each in caught if each.category is frimgpu.DataWarning]


def diagnosis_of(slopes, **options):
    np.save("in.npy", slopes)
    return told(lambda: frimgpu.check_layout(frimgpu.open_slopes("in.npy", **options)))


def sampled(seed, rows=6, shift=0):
    """8 frames of slopes, from screens of 6 points a pitch. Each lenslet is `rows` of them high."""
    fine = np.ones((20 * rows + 6, 126), bool)
    w = ideal_frames(fine, PRIOR, pitch=1 / 6, frames=8, seed=seed, screens="fourier").phase
    slopes = np.zeros((8, 2, 20, 20))
    for y, x in np.ndindex(20, 20):
        cell = w[:, rows * y :, 6 * x + shift * (y % 2) :][:, : rows + 1, :7]
        slopes[:, 0, y, x] = (cell[:, :, -1] - cell[:, :, 0]).mean(axis=1)
        slopes[:, 1, y, x] = (cell[:, -1] - cell[:, 0]).mean(axis=1) * 6 / rows
    return slopes + np.random.default_rng(seed).normal(0, 0.1, slopes.shape)


def turned(slopes, degrees):
    z = (slopes[:, 0] + 1j * slopes[:, 1]) * np.exp(1j * np.radians(degrees))
    return np.stack([z.real, z.imag], axis=1)


def with_vortex(slopes):
    y, x = np.indices(MASK.shape) - 9.3
    return 0.05 * slopes + np.stack([-y, x]) / (x**2 + y**2)


def with_junk(slopes):
    junk = np.random.default_rng(0).normal(0, 5, slopes.shape)
    return np.where(np.pad(frimgpu.annulus(16), 2), slopes, junk)


CAUSES = {
    "--swap-xy": lambda seed: sampled(seed)[:, ::-1],
    "--turn -[12]": lambda seed: turned(sampled(seed), 20),
    "--flip-x --turn": lambda seed: turned(sampled(seed), 35) * [[[-1]], [[1]]],
    "y scaled by 1.[2-5]": lambda seed: sampled(seed, rows=8),
    "hexagonal": lambda seed: sampled(seed, rows=5, shift=3),
    "look unlit; give --mask": lambda seed: with_junk(sampled(seed)),
    "row 9, column 9: a vortex|row 10, .* a vortex": lambda seed: with_vortex(sampled(seed)),
}


@pytest.mark.parametrize("words", CAUSES)
def test_one_warning_names_the_cause(words, draw):
    (warning,) = diagnosis_of(CAUSES[words](draw))
    assert re.search(words, warning), warning


@pytest.mark.parametrize("odd_one", ["blank", "noisy", "the only strong one"])
def test_an_odd_frame_does_not_hide_a_large_sensors_flip(odd_one, random):
    mask = frimgpu.annulus(72)
    slopes = ideal_frames(mask, PRIOR, frames=8).slopes * [[[-1]], [[1]]]
    noise = random.normal(0, 0.5, slopes.shape)
    if odd_one == "blank":
        slopes[0] = noise[0] = 0
    elif odd_one == "noisy":
        noise[0] *= 8
    else:
        slopes[1:] = 0
        noise *= 0.8
    (warning,) = diagnosis_of(slopes + noise, mask=mask)
    assert "--flip-x" in warning


def test_the_advice_mends_turned_slopes():
    right = ideal_frames(MASK, PRIOR, 0.02, frames=4, dtype="float64").slopes
    (warning,) = diagnosis_of(turned(right, -52), mask=MASK)
    advice = float(re.search(r"--turn (\S+),", warning)[1])
    mended = frimgpu.open_slopes("in.npy", mask=MASK, turn=advice).read()
    np.testing.assert_allclose(mended, right[:, :, MASK].reshape(4, -1), atol=0.02)


@pytest.mark.parametrize("seed", range(40))
def test_random_sensors_draw_no_false_alarm(seed, draw):
    random = np.random.default_rng([seed, draw])
    size = int(random.choice([5, 8, 14, 24, 40]))
    mask = frimgpu.annulus(size, 0.3) if seed % 3 else np.ones((size, size), bool)
    prior = frimgpu.VonKarman(random.choice([0.3, 1, 10]), random.choice([10, 100]))
    frames = int(random.choice([1, 4, 30]))
    slopes = ideal_frames(mask, prior, frames=frames, seed=seed, screens="fourier").slopes
    # Elongated spots: up to four times the noise at one edge, and more in x than in y.
    deviations = np.linspace(1, random.choice([1, 4]), size) * [[[1]], [[random.choice([1, 0.5])]]]
    noise = random.choice([0.01, 0.2, 2]) * deviations * random.normal(size=slopes.shape)
    lost = random.random((frames, 1, size, size)) < random.choice([0, 0.1])
    assert diagnosis_of(np.where(mask & ~lost, slopes + noise, np.nan)) == []


@pytest.mark.parametrize("name", ["hcipy", "oopao", "soapy", "specula"])
def test_the_simulators_draw_no_false_alarm(name):
    file = frimgpu.open_slopes(SIMULATORS / f"{name}_a.npz")
    for frames in (slice(None), slice(1), slice(2, 5)):
        assert told(frimgpu.check_layout, file, frames) == []


def system_of(directions, noise=0.3, size=12, heights=(0, 4500, 9000)):
    air = Atmosphere(frimgpu.VonKarman(0.25, 30.0), heights, [0.6, 0.25, 0.15])
    mask = frimgpu.annulus(size)
    stars = [GuideStar(mask, 8 / size, noise, xy, 90e3, "tilt") for xy in directions]
    stars.append(TiltStar(mask, 8 / size, 0.02))
    return System("test", "", air, stars, np.zeros((1, 2)), 2, 6e-7, None, (0,))


def run_as(stated, slopes, **options):
    np.savez("in.npz", **{f"slopes_{n}": each for n, each in enumerate(slopes)})
    options = {"system": stated, "backend": "numba", "overwrite": True, "force": True} | options
    return told(frimgpu.reconstruct_file, "in.npz", "out.npz", **options)


TRIANGLE = np.array([(0, 12), (10, -6), (-9, -3)])


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        (TRIANGLE[:, ::-1], "x and y swapped"),
        (TRIANGLE * [1, -1], "y negated"),
        (-TRIANGLE, "x and y negated"),
        (TRIANGLE[[2, 1, 0]], "stars 0 and 2 swapped"),
    ],
)
def test_stars_in_another_frame_or_order(stated, words, draw):
    slopes = system_of(TRIANGLE).simulate(frames=8, seed=draw).slopes
    (warning,) = run_as(system_of(stated), slopes)
    assert words in warning


def test_a_noise_stated_too_low_is_blamed_on_the_noise_alone():
    slopes = system_of(TRIANGLE, noise=1.5).simulate(frames=4).slopes
    (warning,) = run_as(system_of(TRIANGLE, noise=0.1), slopes)
    assert "more noise than the system states" in warning and "order" not in warning


@pytest.mark.parametrize("seed", range(8))
def test_random_systems_draw_no_false_alarm(seed, draw):
    random = np.random.default_rng([seed, draw])
    directions = random.normal(0, random.choice([2, 10, 25]), (random.integers(2, 6), 2))
    system = system_of(directions, random.choice([0.05, 0.3, 2]), random.choice([8, 12]))
    frames = int(random.choice([1, 6]))
    assert run_as(system, system.simulate(frames=frames, seed=seed).slopes) == []


@pytest.mark.parametrize("name", preset_names())
def test_the_presets_draw_no_false_alarm(name):
    from frimgpu.reading.star_order import comparable, misplaced

    system = frimgpu.load_system(name)
    slopes = system.simulate(frames=1, sampling=1).slopes
    maps = {n: np.where(system.stars[n].mask, slopes[n], np.nan) for n in comparable(system.stars)}
    assert misplaced(maps, system.stars, system.atmosphere) is None
    assert diagnosis_of(maps[0]) == []
    mirrored = [replace(star, direction=np.negative(star.direction)) for star in system.stars]
    assert name == "kapa" or misplaced(maps, mirrored, system.atmosphere)


def test_frames_without_tilt_are_named_and_counted():
    system = system_of(TRIANGLE)
    slopes = system.simulate(frames=5).slopes
    slopes[-1][1:3] = np.nan
    (warning,) = run_as(system, slopes, reject=5)
    assert "no star measured tilt in frames 1, 2," in warning
    valid = frimgpu.read_result("out.npz").valid
    assert valid[:, -1].tolist() == [1, 0, 0, 1, 1] and (valid[:, 0] == 112).all()


def test_frames_cleaned_of_wild_slopes_still_show_a_wrong_scale():
    slopes = 6 * ideal_frames(MASK, PRIOR, 0.1, frames=4).slopes
    slopes[:, 0, 4, 9] = 500
    np.savez("in.npz", slopes=slopes, mask=MASK)
    with pytest.raises(frimgpu.InputError, match="the scale is wrong"):
        frimgpu.reconstruct_file("in.npz", "out.npz", noise=0.1, reject=5, aliasing=False)
