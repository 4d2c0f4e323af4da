"""Loops that lose frames, or diverge."""

import warnings
from collections import deque

import numpy as np
import pytest

import frimgpu
from frimgpu.loop import Controller, FriedMirror
from frimgpu.operators.fried import fried
from tests.loop.test_loop import MASK, SCREENS, reconstructor
from tests.loop.test_tomographic_loops import FRAMES, controlled

MIRROR = FriedMirror(MASK)


@pytest.mark.parametrize("iterations", [2, None])
@pytest.mark.parametrize("by_weights", [False, True])
def test_a_lost_frame_is_as_if_it_had_not_come(engine, iterations, by_weights):
    ours, twin = (Controller(reconstructor(**engine), MIRROR, iterations=iterations) for _ in "ab")
    before = ours.step(SCREENS.slopes[0])
    assert before.std() > 0.3
    twin.step(SCREENS.slopes[0])
    nothing = np.zeros(SCREENS.slopes[0].shape)
    for _ in range(2):
        held = ours.step(nothing + 9, nothing) if by_weights else ours.step(nothing + np.nan)
        np.testing.assert_array_equal(held, before)
    np.testing.assert_allclose(
        ours.step(SCREENS.slopes[1]), twin.step(SCREENS.slopes[1]), atol=0.02
    )


def test_commands_on_their_way_arrive_while_frames_are_lost(backend):
    controller = Controller(reconstructor(backend=backend), MIRROR, delay=3)
    sent = deque([np.zeros(MIRROR.count)] * 3, maxlen=3)
    for step in range(8):
        residual = SCREENS.slopes[0] - fried(MIRROR.shape(sent[0]))
        is_lost = step in (2, 3)
        sent.append(controller.step(residual + np.nan if is_lost else residual))
        if not is_lost:
            seen = controller.open_loop_slopes[:, MASK]
            np.testing.assert_allclose(seen, SCREENS.slopes[0][:, MASK], atol=1e-3)
    assert residual[:, MASK].std() < 0.5 * SCREENS.slopes[0][:, MASK].std()


def test_tilt_stars_alone_move_no_mirror(backend):
    ours, twin = (controlled(backend=backend)[0] for _ in "ab")
    before = ours.step(FRAMES[0])
    assert before.std() > 0.1
    twin.step(FRAMES[0])
    without_lasers = [each + np.nan for each in FRAMES[1][:4]] + FRAMES[1][4:]
    np.testing.assert_array_equal(ours.step(without_lasers), before)
    np.testing.assert_allclose(ours.step(FRAMES[2]), twin.step(FRAMES[2]), atol=0.05)


def alarms(backend, sign, disturbance):
    controller = Controller(reconstructor(backend=backend), MIRROR)
    commands = np.zeros(MIRROR.count)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", frimgpu.DataWarning)
        for step in range(24):
            own = sign * fried(MIRROR.shape(commands))
            commands = controller.step(SCREENS.slopes[0] + disturbance(step) - own)
    assert commands.std() > 0.3
    return [str(each.message) for each in told if each.category is frimgpu.DataWarning]


def test_a_loop_that_diverges_says_so_once(backend):
    (alarm,) = alarms(backend, sign=-1, disturbance=lambda step: 0)
    assert "diverges" in alarm


@pytest.mark.parametrize(
    "disturbance",
    [lambda n: 1e3 * (n > 5), lambda n: 30.0 * n, lambda n: 1e4 * (n % 7 == 3)],
    ids=["jump", "ramp", "wild frames"],
)
def test_a_sound_loop_does_not_however_it_is_disturbed(disturbance):
    assert alarms("numba", sign=1, disturbance=disturbance) == []
