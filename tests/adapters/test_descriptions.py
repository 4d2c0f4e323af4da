"""The adapters' own logic, on a sensor that is worked out here."""

import pickle

import numpy as np
import pytest

import frimgpu
from frimgpu.adapters import _progress
from frimgpu.adapters._descriptions import (
    MirrorDescription,
    SensorDescription,
    for_one_sensor,
)
from frimgpu.adapters._gain import PupilImage, measured_gain
from frimgpu.adapters._loop import SimulatorLoop
from frimgpu.adapters._placement import Placement
from frimgpu.adapters._tomography import TomographyLoop, layered
from frimgpu.model.tomography.beams import Beam

SIDE = 48
Y, X = (np.indices((SIDE, SIDE)) - (SIDE - 1) / 2) / (SIDE / 2)
PUPIL = np.hypot(X, Y) <= 1
POWERS = [(i, n - i) for n in (1, 2, 3) for i in range(n + 1)]


def modes(x, y):
    return np.stack([x**i * y**j for i, j in POWERS], axis=-1)


MIRROR = MirrorDescription(
    modes(X, Y).reshape(SIDE**2, -1), np.ones((SIDE, SIDE)), SIDE / 2, 1.0, 0.0
)


def slopes_of(amounts, cells, placement):
    """Radians across the pupil: the mean gradient over each lenslet's lit part, along its axes."""
    turn = np.exp(1j * np.radians(placement.rotation))
    at = (X + 1j * Y) * placement.size * turn + complex(*placement.offset) / (SIDE / 2)

    def lit_sums(image):
        return (image * (abs(at) <= 1)).reshape(cells, -1, cells, SIDE // cells).sum(axis=(1, 3))

    light = lit_sums(1)
    mask = light >= 0.5 * light.max()
    steps = [at + 1e-6 * turn * axis for axis in (1, 1j)]
    changes = [(modes(z.real, z.imag) - modes(at.real, at.imag)) @ amounts for z in steps]
    return mask, np.array([2e6 * lit_sums(each)[mask] / light[mask] for each in changes]).ravel()


def left_by(step, sensors, amounts):
    commands = 0 * amounts
    for _ in range(35):
        commands = step([slopes_of(amounts - commands, *sensor)[1] for sensor in sensors])
    return np.std(modes(X, Y)[PUPIL] @ (amounts - commands)) / np.std(modes(X, Y)[PUPIL] @ amounts)


def test_one_sensor_may_lie_any_way(random):
    placement = Placement(random.uniform(-180, 180), tuple(random.uniform(-2, 2, 2)), 1.05)
    amounts = random.normal(0, 10, len(POWERS))
    mask, _ = slopes_of(amounts, 8, placement)
    mirror = for_one_sensor(MIRROR, SensorDescription(mask, 1, (0, 0), np.inf, placement), PUPIL)
    loop = SimulatorLoop(mask, mirror, 1.05 / 8, 0.5, r0=0.2, noise=0.05, backend="numba")
    assert left_by(lambda slopes: loop.step(slopes[0]), [(8, placement)], amounts) < 0.05


def test_sensors_may_come_in_any_order_and_lie_any_way(random):
    sensors = [(cells, Placement(random.uniform(-90, 90))) for cells in (2, 4, 12)]
    amounts = random.normal(0, 10, len(POWERS))
    described = [
        SensorDescription(slopes_of(amounts, cells, placement)[0], 1.0, (0, 0), np.inf, placement)
        for cells, placement in sensors
    ]
    described[2] = described[2]._replace(ignore=("tilt", "focus"))
    air = layered(0.2, [25, 25], heights=[0, 5000], shares=[3, 0])
    loop = TomographyLoop(described, [MIRROR], air, PUPIL, 4.0, backend="numba", delay=[1, 1, 1])
    loop = pickle.loads(pickle.dumps(loop))
    assert [len(star.mask) for star in loop.tomograph.stars] == [12, 2, 4]
    assert left_by(lambda slopes: loop.step(slopes)[0], sensors, amounts) < 0.05


def loop_for(sensors, amounts, ignore):
    described = [
        SensorDescription(slopes_of(amounts, cells, placement)[0], 1.0, (0, 0), np.inf, placement)
        for cells, placement in sensors
    ]
    described[0] = described[0]._replace(ignore=ignore)
    air = layered(0.2, [25], heights=[0], shares=[1])
    return TomographyLoop(described, [MIRROR], air, PUPIL, 4.0, backend="numba", noise=0.05)


def test_a_sensor_of_four_lenslets_gives_the_focus_that_the_others_lack():
    sensors = [(12, Placement()), (2, Placement())]
    focus = 10.0 * np.array([each in ((2, 0), (0, 2)) for each in POWERS])
    loop = loop_for(sensors, focus, ("tilt", "focus"))
    assert left_by(lambda slopes: loop.step(slopes)[0], sensors, focus) < 0.05


def test_a_tilt_star_sees_the_pupil_and_not_the_outline_of_the_lenslets(random):
    sensors = [(6, Placement(20)), (1, Placement())]
    amounts = random.normal(0, 10, len(POWERS))
    modelled = loop_for(sensors, amounts, ("tilt",)).controller.interaction_matrix()[-2:]
    true = np.transpose([slopes_of(each, 1, Placement())[1] for each in np.eye(len(POWERS))])
    np.testing.assert_allclose(modelled, true, atol=0.01 * abs(true).max())


def test_a_high_mirror_is_fitted_where_the_beams_cross_it():
    mirror = MIRROR._replace(lit=np.ones((80, 80)), centre=40, height=10e3)
    y, x = (np.indices((80, 80)) - 39.5) / 12  # in metres
    laser = Beam((1, 1), 4.0, 1, (20.6265, 0), 50e3)  # it passes 1 m from the axis
    star = Beam((1, 1), 4.0, 1, (0, -10.313), np.inf)
    expected = (np.hypot(x - 1, y) < 0.8 * 2) | (np.hypot(x, y + 0.5) < 2)
    assert np.mean(mirror.crossed_by([laser, star], PUPIL, 1 / 12) != expected) < 0.005


def gradients(phase):
    """(2, 8, 8): each cell's mean, in radians across it."""
    return np.array(np.gradient(phase)[::-1]).reshape(2, 8, 6, 8, 6).mean(axis=(2, 4)) * 6


IMAGE = PupilImage((SIDE, SIDE), subaperture=6, r0=3, corrected=6)


@pytest.mark.parametrize(("gain", "expected"), [(4.7, 4.7), (0.5, 0.5), (0.97, 1)])
def test_a_gain_is_measured_through_the_blur(gain, expected):
    found = measured_gain(lambda phase: gain * gradients(phase) + 3, IMAGE, 64, "it")
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    "matrix", [[[1, 0], [0, -1]], [[0, -1], [1, 0]], -np.eye(2), np.zeros((2, 2))]
)
def test_a_sensor_that_is_not_as_described_is_refused(matrix):
    with pytest.raises(frimgpu.InputError, match="slopes of WFS 3 do not follow a tilt"):
        measured_gain(lambda phase: np.tensordot(matrix, gradients(phase), 1), IMAGE, 64, "WFS 3")


def test_only_a_long_set_up_shows_its_progress(capsys, monkeypatch):
    assert list(_progress.shown(range(3), "poking")) == [0, 1, 2] and not capsys.readouterr().err
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    list(_progress.shown(range(3), "poking"))
    assert "poking" in capsys.readouterr().err
