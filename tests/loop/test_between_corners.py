"""What a loop leaves between the corners, on which its phase and its mirrors' planes are known."""

import pickle
from functools import cache

import numpy as np
import pytest
from correctable import POINTS, Bench, GaussianMirror

import frimgpu
from frimgpu.loop import Controller, FriedMirror, SampledMirror
from frimgpu.operators.sampling import fitted_corners
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, Tomograph, simulate
from frimgpu.tomography.system import System
from tests import dense_layers

MASK, PITCH = frimgpu.annulus(10, 0.25), 0.5
AIR = Atmosphere(frimgpu.VonKarman(0.2, 25.0), [0, 5000], [0.8, 0.2], winds=[(8, 2), (-5, 9)])
RING = [(6, 0), (0, 6), (-6, 0), (0, -6)]
LASERS = [GuideStar(MASK, PITCH, 0.3, xy, 90e3, "tilt") for xy in RING]
STARS = [*LASERS, TiltStar(MASK, PITCH, 0.01)]
AXIS = np.zeros((1, 2))


@cache
def bench(pitch=PITCH, steps=60):
    system = System("test", "", AIR, STARS, AXIS, 2, 1e-6, 1000, (0,), mirror_pitches=(pitch,))
    return Bench(system, AXIS, steps, backend="numba")


def correctable(on, gain=0.7):
    return on.variances(on.controller(gain))[1]


@pytest.mark.parametrize("cells", [1, 3, 12])
def test_fitted_corners_keep_a_tilt(cells):
    x = np.arange(4 * cells + 1) / 4
    np.testing.assert_allclose(fitted_corners(cells, 4) @ (2 + x), 2 + x[::4], atol=0.04)


@pytest.mark.parametrize(("frequency", "least", "most"), [(0.2, 0.95, 1.05), (0.8, 0, 0.15)])
def test_fitted_corners_keep_a_slow_wave_and_do_not_alias_a_quick_one(frequency, least, most):
    wave = np.exp(2j * np.pi * frequency * np.arange(49) / 4)
    amplitudes = abs(fitted_corners(12, 4) @ wave)[2:-2]
    assert least <= amplitudes.min() and amplitudes.max() <= most


def test_the_layers_fine_detail_does_not_alias_into_the_mirror(monkeypatch):
    fitted = correctable(bench())
    monkeypatch.setattr(bench().mirrors[0].model, "is_cubic", False)
    assert fitted < 0.97 * correctable(bench())


@pytest.mark.parametrize("pitch", [0.56, 0.7])
def test_a_mirror_on_another_pitch_is_fitted_about_as_well(pitch):
    assert correctable(bench(pitch)) < 1.3 * correctable(bench())


@pytest.mark.parametrize("pitch", [0.6, 0.62])
def test_actuators_that_the_pupil_barely_sees_keep_near_their_neighbours(pitch):
    tomograph = Tomograph(AIR, STARS, backend="numba")
    mirror = FriedMirror(tomograph.metapupil(0, pitch), pitch=pitch)
    control = Controller(tomograph, mirror, 1.0).control_matrix()
    data = simulate(AIR, STARS, frames=20)
    slopes = np.hstack(
        [*(each[..., MASK].reshape(20, -1) for each in data.slopes[:4]), data.slopes[4]]
    )
    assert abs(slopes @ control.T).max() < 2 * abs(data.phase).max()


@pytest.mark.parametrize("iterations", [None, 300])
def test_every_back_end_fits_the_same_corners_to_the_layers(backend, iterations):
    targets = [(0, 0), (4, 3)]
    frame = [each[0] for each in simulate(AIR, STARS).slopes]
    plain = Tomograph(AIR, STARS, targets, backend="numpy", dtype="float64")
    vars(plain._geometry)["footprints"] = [np.ones_like(f) for f in plain._geometry.footprints]
    layers = np.concatenate(plain.stream(None, layers=True).step(frame).layers, axis=None)
    along = (np.arange(4 * len(MASK) + 1) / 4 - len(MASK) / 2) * PITCH
    points = np.stack(np.meshgrid(along, along, indexing="ij"), axis=-1).reshape(-1, 2)
    fine = np.array([dense_layers.rays(plain, points, xy) @ layers for xy in targets])
    fit = fitted_corners(len(MASK), 4)
    expected = (fit @ fine.reshape(2, len(along), -1) @ fit.T)[:, plain.support]

    tomograph = Tomograph(AIR, STARS, targets, backend=backend)
    mirror = GaussianMirror(tomograph, 0, PITCH).model
    controller = Controller(tomograph, mirror, 1.0, iterations=iterations)
    controller = pickle.loads(pickle.dumps(controller))
    controller.stream.update(atmosphere=AIR)
    controller.step(frame)
    error = controller.result.phase[:, plain.support] - expected
    at_corners = tomograph.reconstruct([each[None] for each in frame]).phase[0][:, plain.support]
    assert error.std(axis=1).max() < 0.3 * (at_corners - expected).std(axis=1).min()


def test_a_mirror_is_fitted_over_its_region_alone():
    side = POINTS * len(MASK)
    y, x = np.indices((side, side)) / side
    modes = np.c_[x.ravel(), y.ravel()]
    phase = abs(np.indices((11, 11))[1] - 5.0)  # a roof, which slopes up on the right
    mirror = SampledMirror(MASK, modes, np.ones((side, side)), region=x > 0.6)
    np.testing.assert_allclose(mirror.commands(phase), [10, 0], atol=0.2)
    with pytest.raises(frimgpu.InputError, match="region must have the pupil's shape"):
        SampledMirror(MASK, modes, np.ones((side, side)), region=x[1:] > 0.6)
