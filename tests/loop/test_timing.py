"""Latency, slower sensors and clipped mirrors, in loops whose every frame is worked out here."""

import pickle

import numpy as np
import pytest

import frimgpu
from frimgpu.loop import Controller, FriedMirror, TiltMirror
from frimgpu.operators.fried import fried
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, Tomograph, simulate

MASK, PITCH, PRIOR = frimgpu.annulus(6), 0.5, frimgpu.VonKarman(0.3, 25.0)
AIR = Atmosphere(PRIOR, [0, 8000], [0.7, 0.3], winds=[(8, 0), (0, 12)])
STARS = [GuideStar(MASK, PITCH, 0.3, xy, 90e3, "tilt") for xy in ((5, 0), (-5, 0))]
STARS.append(TiltStar(MASK, PITCH, 0.02))
MIRROR = FriedMirror(MASK)


def seen_by(star, commands):
    slopes = fried(MIRROR.shape(commands))
    return slopes[:, MASK].mean(axis=1) if isinstance(star, TiltStar) else slopes


def during(history, delay, exposure):
    """The mean commands in a reading. Each was sent at a whole step, and lasts for one."""
    lags = np.floor(delay + (np.arange(100 * exposure) + 0.5) / 100).astype(int)
    return np.mean([history[-lag] if lag <= len(history) else 0 * history[0] for lag in lags], 0)


@pytest.mark.parametrize("between", ["repeated", "NaN"])
def test_the_mirror_that_each_star_saw_is_added_back(backend, between):
    delays, exposures, stroke = [1, 2.25, 1.5], [1, 1, 3], 2.0
    sky = simulate(AIR, STARS, frames=8, rate=1000).slopes
    tomograph = Tomograph(AIR, STARS, backend=backend)
    controller = Controller(tomograph, MIRROR, delay=delays, exposure=exposures, iterations=1)
    history, frame, expected = [np.zeros(MIRROR.count)], [None] * 3, [None] * 3
    for step in range(8):
        for n, star in enumerate(STARS):
            if step % exposures[n] == 0:
                expected[n] = sky[n][step]
                frame[n] = expected[n] - seen_by(star, during(history, delays[n], exposures[n]))
            elif between == "NaN":
                frame[n] = np.full(2, np.nan)
        history.append(controller.step(frame, applied=history[-1]).clip(-stroke, stroke))
        *lasers, tilt = controller.open_loop_slopes
        np.testing.assert_allclose(np.array(lasers) * MASK, expected[:2], atol=1e-4)
        np.testing.assert_allclose(tilt, expected[2], atol=1e-4)
        if step == 4:
            controller = pickle.loads(pickle.dumps(controller))
    assert (abs(history[-1]) == stroke).any()


def test_a_lost_star_is_held_only_until_its_next_reading_is_due(backend):
    frame = [each[0] for each in simulate(AIR, STARS).slopes]
    controller = Controller(Tomograph(AIR, STARS, backend=backend), MIRROR, exposure=[1, 1, 2])
    is_missing = []
    for tilt in [np.nan, 1.0, np.nan, np.nan]:
        controller.step([*frame[:2], np.full(2, tilt)])
        is_missing.append(np.isnan(controller.open_loop_slopes[2]).all())
    assert is_missing == [True, False, False, True]


@pytest.mark.parametrize("exposure", [1, 10], ids=["a glance", "a mean"])
def test_a_slow_tilt_star_that_repeats_itself_needs_no_setting(exposure, draw):
    sky = simulate(AIR, STARS, frames=80, rate=1000, seed=draw)

    def residual(period):
        controller = Controller(Tomograph(AIR, STARS, backend="numba"), MIRROR, iterations=5)
        history, left = [np.zeros(MIRROR.count)], []
        for step in range(80):
            if step % period == 0:
                commands = during(history, 1, min(exposure, period))
                tilt = sky.slopes[2][step] - seen_by(STARS[2], commands)
            lasers = [each[step] - seen_by(STARS[0], history[-1]) for each in sky.slopes[:2]]
            left.append(sky.phase[step, 0] - MIRROR.shape(history[-1]))
            history.append(controller.step([*lasers, tilt]))
        return frimgpu.phase_variance(np.array(left[40:]), sky.support).mean()

    assert residual(10) < 1.5 * residual(1) + 0.1


def one_sensor(backend="numba"):
    return frimgpu.Reconstructor(MASK, PRIOR, 0.1, PITCH, backend=backend)


SCREEN = frimgpu.simulate(MASK, PRIOR, pitch=PITCH, screens="fourier")


def test_one_slow_sensor_is_stable_too():
    controller, commands = Controller(one_sensor(), MIRROR), np.zeros(MIRROR.count)
    for step in range(60):
        left = SCREEN.phase[0] - MIRROR.shape(commands)
        if step % 8 == 0:
            slopes = fried(left)
        commands = controller.step(slopes)
    assert left[SCREEN.support].var() < 0.1 * SCREEN.phase[0][SCREEN.support].var()


def test_a_constant_frame_and_zeros_are_never_taken_for_an_old_reading(backend):
    controller, tilt = Controller(one_sensor(backend), TiltMirror(MASK), 0.5), np.ones((2, 6, 6))
    ramp = [controller.step(tilt)[0] for _ in range(3)]
    np.testing.assert_allclose(ramp, [0.5, 1, 1.5], atol=0.05)
    controller.leak = 0.5
    decay = [controller.step(0 * tilt)[0] for _ in range(3)]
    np.testing.assert_allclose(decay, [0.75, 0.375, 0.19], atol=0.03)


def test_a_clipped_mirror_does_not_wind_up():
    needed = abs(MIRROR.commands(SCREEN.phase[0])).max()

    def largest(is_told):
        controller, commands = Controller(one_sensor(), MIRROR), np.zeros(MIRROR.count)
        for step in range(60):
            applied = commands.clip(-needed / 3, needed / 3)
            slopes = fried(SCREEN.phase[0] * (1 + 1e-4 * step) - MIRROR.shape(applied))
            commands = controller.step(slopes, applied=applied if is_told else None)
        return abs(commands).max() / needed

    assert largest(True) < 1.3 and largest(False) > 3


def test_a_mirror_that_the_sensor_does_not_see_runs_in_open_loop():
    tilt = TiltMirror(MASK)
    controller, commands = Controller(one_sensor(), [tilt, MIRROR], seen=[True, False]), [0, 0]
    for step in range(30):
        commands = controller.step(
            fried(SCREEN.phase[0] * (1 + 1e-4 * step) - tilt.shape(commands[:2]))
        )
    left = SCREEN.phase[0] - tilt.shape(commands[:2]) - MIRROR.shape(commands[2:])
    assert left[SCREEN.support].var() < 0.1 * SCREEN.phase[0][SCREEN.support].var()


@pytest.mark.gpu
def test_on_a_gpu_all_of_it_is_one_graph(watched):
    import cupy

    sky = simulate(AIR, STARS, frames=4, rate=1000).slopes
    stars = [STARS[0], GuideStar(MASK, PITCH, 0.3, rotation=10), STARS[2]]
    ours, reference = (
        Controller(
            Tomograph(AIR, stars, backend=name),
            [TiltMirror(MASK), MIRROR],
            delay=[1, 1.5, 2],
            iterations=1,
            exposure=[1, 1, 2],
        )
        for name in ("cupy", "numpy")
    )
    applied = np.zeros(2 + MIRROR.count, "f4")
    for step in range(4):
        frame = [sky[0][step], sky[1][step], sky[2][step // 2]]
        there, applied_there = list(map(cupy.asarray, frame)), cupy.asarray(applied)
        watched.clear()
        commands = ours.step(there, applied=applied_there)
        expected = reference.step(frame, applied=applied)
        applied = expected.clip(-1, 1)
    watched.expect(graph=1, sync=0, transfer=0, most_others=len(stars) + 2)
    np.testing.assert_allclose(commands.get(), expected, atol=5e-3)


@pytest.mark.parametrize(
    ("options", "step", "message"),
    [
        ({"delay": 0.5}, {}, "delay must be a number of steps of at least 1"),
        ({"delay": [1, 2]}, {}, "one for each of the 1 sensors"),
        ({"delay": np.nan}, {}, "delay must be"),
        ({"exposure": 2.5}, {}, "whole number of steps"),
        ({"seen": [True, False]}, {}, "seen is True or False"),
        ({}, {"applied": np.zeros(3)}, f"all {MIRROR.count} commands"),
        ({}, {"applied": np.full(MIRROR.count, np.nan)}, "applied must be finite"),
    ],
)
def test_bad_timing_is_refused(options, step, message):
    with pytest.raises(frimgpu.InputError, match=message):
        Controller(one_sensor("numpy"), MIRROR, **options).step(SCREEN.slopes[0], **step)
