"""The atmosphere from several stars' slopes, on frames that frimgpu did not simulate."""

import runpy
import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import frimgpu
from frimgpu.tomography import (
    Atmosphere,
    GuideStar,
    TiltStar,
    Tomograph,
    elongated_noise,
    estimate_atmosphere,
    simulate,
)
from tests.recorded_sky import AIR, LASERS, RECORDED, SLOPES, error_with
from tests.support import ROOT

PlainSky = runpy.run_path(str(ROOT / "scripts" / "plain_sky.py"))["PlainSky"]


@cache
def from_two_seconds():
    return estimate_atmosphere([own[:200] for own in SLOPES], LASERS)


def assert_like(found, true, within=0.05):
    assert found.prior.r0 == pytest.approx(true.prior.r0, rel=within)
    assert found.isoplanatic_angle == pytest.approx(true.isoplanatic_angle, rel=within)


def test_the_angle_and_the_time_of_one_layer_are_roddiers():
    air = Atmosphere(frimgpu.Kolmogorov(0.1), [10e3], [1], winds=[(6, 8)])
    assert air.isoplanatic_angle == pytest.approx(0.648, rel=1e-3)
    assert air.coherence_time == pytest.approx(3.14e-3)


def test_two_seconds_give_a_profile_as_good_as_the_true_one():
    assert_like(from_two_seconds(), AIR)
    assert (error_with(from_two_seconds()) < 1.02 * error_with(AIR)).all()


def test_five_seconds_give_the_winds():
    found = estimate_atmosphere(SLOPES, LASERS, float(RECORDED["rate"]))
    assert found.coherence_time == pytest.approx(AIR.coherence_time, rel=0.06)
    strongest = AIR.fractions.argmax()
    nearest = abs(found.heights - AIR.heights[strongest]).argmin()
    assert np.hypot(*found.winds[nearest] - AIR.winds[strongest]) < 3


def test_slow_layers_that_the_stars_cannot_part_give_the_coherence_time():
    winds = [(6, 0), (4, 5), (-8, 3), (-3, -20)]
    air = Atmosphere(AIR.prior, [0, 500, 2000, 8000], [0.5, 0.2, 0.2, 0.1], winds=winds)
    stars = [replace(star, direction=tuple(np.multiply(star.direction, 0.45))) for star in LASERS]
    slopes, _ = PlainSky(air, stars, [], 0, 512).frames(150, 40)
    found = estimate_atmosphere(slopes, stars, 40)
    assert found.coherence_time == pytest.approx(air.coherence_time, rel=0.1)


def test_winds_that_a_recording_is_too_short_for_are_nan():
    found = estimate_atmosphere([own[:100] for own in SLOPES], LASERS, 100.0)
    assert np.isnan(found.winds).all() and np.isnan(found.coherence_time)
    assert np.isfinite(simulate(found, LASERS).phase).all()
    with pytest.raises(frimgpu.InputError, match="winds are not known"):
        simulate(found, LASERS, rate=100)


def test_placed_sensors_elongation_gaps_and_offsets_are_allowed_for(draw):
    random = np.random.default_rng(draw)
    air = Atmosphere(AIR.prior, [0, random.uniform(4e3, 13e3)], [0.6, 0.4], zenith_angle=30)
    stars = [
        replace(
            star,
            noise=elongated_noise(star.mask, 0.5, 0.5, tuple(np.divide(star.direction, 4))),
            rotation=random.uniform(-90, 90),
            offset=tuple(random.normal(0, 0.1, 2)),
            gain=random.uniform(0.7, 1.4),
        )
        for star in LASERS
    ]
    slopes, _ = PlainSky(air, stars, [], draw, 512).frames(50)
    for own in slopes:
        own += random.normal(size=own.shape[1:])
        own[random.random(own.shape) < 0.02] = np.nan
    slopes[1][7], slopes[2][9, 0, 5, 5] = np.nan, 1e6
    assert_like(estimate_atmosphere(slopes, stars, zenith_angle=30), air)


def test_maps_tilt_stars_and_a_gpu_change_nothing(emulator):
    maps = [star.grid.unpack(own[:40], 0.0) for star, own in zip(LASERS, SLOPES, strict=True)]
    stars = [*LASERS, TiltStar(LASERS[0].mask, 0.5, 0.1)]
    found = estimate_atmosphere([*maps, np.zeros((40, 2))], stars, backend="cupy")
    expected = estimate_atmosphere([own[:40] for own in SLOPES], LASERS, backend="numpy")
    assert_like(found, expected, 1e-3)


def test_the_memory_does_not_grow_with_the_frames(tmp_path):
    peaks = []
    for repeats in 1, 6:
        np.save(tmp_path / "a.npy", np.tile(np.array(SLOPES)[:, :256], (1, repeats, 1)))
        on_disk = list(np.load(tmp_path / "a.npy", mmap_mode="r"))
        tracemalloc.start()
        estimate_atmosphere(on_disk, LASERS, backend="numpy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.05 * peaks[0]


@pytest.mark.parametrize(
    ("slopes", "stars", "message"),
    [
        (SLOPES[:1], LASERS[:1], "two stars"),
        (SLOPES[:2], [LASERS[0]] * 2, "arcseconds apart"),
        ([own[0] for own in SLOPES], LASERS, "one frame"),
        ([own[:3] for own in SLOPES], LASERS, "too little independent"),
        ([own[:1].repeat(50, 0) for own in SLOPES], LASERS, "too little independent"),
        ([0 * own[:50] for own in SLOPES], LASERS, "too little independent"),
        ([np.nan * own[:50] for own in SLOPES], LASERS, "too little independent"),
        ([own[: 40 + n] for n, own in enumerate(SLOPES)], LASERS, "the same frames"),
        (SLOPES[:3], LASERS, "each of the 4 stars"),
        (
            [np.ones((9, 2, 4, 4))] * 2,
            [GuideStar(np.ones((4, 4)), 0.5, 0.5, (x, 0)) for x in (-20, 20)],
            "at least 7",
        ),
    ],
)
def test_too_little_to_tell_is_refused(slopes, stars, message):
    with pytest.raises(frimgpu.InputError, match=message):
        estimate_atmosphere(slopes, stars)


def test_a_stream_takes_a_new_atmosphere_and_keeps_its_state(backend):
    stars = [replace(star, mask=frimgpu.annulus(4), ignore=()) for star in LASERS[:3]]
    stale, new = (Atmosphere(AIR.prior, h, [0.6, 0.4]) for h in ([0, 6e3], [500, 8e3]))
    frame = [own[0] for own in simulate(new, stars).slopes]
    noisier = Tomograph(new, [replace(star, noise=2.0) for star in stars], backend="numba")
    settled = noisier.stream(1)
    for _ in range(400):
        expected = settled.step(frame).phase
    stream = Tomograph(stale, stars, backend=backend).stream(1)
    stream.update(noise=[2.0] * 3)
    for _ in range(25):
        before = stream.step(frame).phase.copy()
    stream.update(atmosphere=new)
    warm, cold = (abs(s.step(frame).phase - expected).mean() for s in (stream, noisier.stream(1)))
    assert warm < cold / 3
    if backend != "cupy":
        for _ in range(400):
            phase = stream.step(frame).phase
        assert abs(phase - expected).mean() < abs(before - expected).mean() / 3


def test_one_sensors_stream_takes_no_atmosphere():
    stream = frimgpu.Reconstructor(frimgpu.annulus(4), AIR.prior, 0.3).stream()
    with pytest.raises(frimgpu.InputError, match="for a Tomograph"):
        stream.update(atmosphere=AIR)
