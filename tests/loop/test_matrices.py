"""Loops that are closed with nothing but a controller's two matrices."""

import numpy as np
import pytest

import frimgpu
from frimgpu.loop import Controller, FriedMirror, TiltMirror
from frimgpu.operators.fried import fried
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, Tomograph, simulate

MASK, PITCH, PRIOR = frimgpu.annulus(8, 0.2), 0.5, frimgpu.VonKarman(0.3, 25.0)


def test_one_sensors_loop_flattens_the_wavefront(backend):
    mirrors = TiltMirror(MASK), FriedMirror(MASK)
    rec = frimgpu.Reconstructor(MASK, PRIOR, 0.05, PITCH, backend=backend)
    controller = Controller(rec, mirrors)
    control, interaction = controller.control_matrix(), controller.interaction_matrix()
    phase = frimgpu.simulate(MASK, PRIOR, pitch=PITCH).phase[0]
    commands = np.zeros(len(control))
    for _ in range(20):
        residual = phase - mirrors[0].shape(commands[:2]) - mirrors[1].shape(commands[2:])
        slopes = fried(residual)[:, MASK].ravel()
        commands += 0.5 * (control @ (slopes + interaction @ commands) - commands)
    left = frimgpu.phase_variance(residual, rec.support)
    assert left < 0.01 * frimgpu.phase_variance(phase, rec.support)
    assert abs(commands[:2]).max() > 0.1


@pytest.mark.parametrize("kind", ["lenslets", "pyramid", "matrix"])
def test_the_control_matrix_follows_an_update(kind):
    sensor = {
        "lenslets": MASK,
        "pyramid": frimgpu.Pyramid(MASK, 3),
        "matrix": frimgpu.lenslet_sensor(*np.nonzero(MASK), 1.0),
    }[kind]

    def controller_for(r0, noise):
        prior = frimgpu.VonKarman(r0, 25.0)
        rec = frimgpu.Reconstructor(sensor, prior, noise, PITCH, backend="numpy", dtype="float64")
        return Controller(rec, FriedMirror(rec.mask))

    updated = controller_for(0.3, 0.05)
    updated.stream.update(r0=2.0, noise=0.4)
    expected = controller_for(2.0, 0.4).control_matrix()
    np.testing.assert_allclose(updated.control_matrix(), expected, atol=0.01 * abs(expected).max())


@pytest.mark.parametrize("heights", [(0,), (0, 6000)])
def test_with_several_stars_they_settle_where_the_controller_does(heights):
    air = Atmosphere(PRIOR, [0, 6000], [0.6, 0.4])
    ring = [(12, 0), (-6, 10), (-6, -10)]
    stars = [GuideStar(MASK, PITCH, 0.3, xy, 90e3, "tilt", rotation=xy[1]) for xy in ring]
    stars.append(TiltStar(MASK, PITCH, 0.05))
    tomograph = Tomograph(air, stars, [(0, 0), (8, 3), (-5, 6)], backend="numba", dtype="float64")
    mirrors = [FriedMirror(tomograph.metapupil(h), height=h) for h in heights] + [TiltMirror(MASK)]
    controller = Controller(tomograph, mirrors, 0.5, iterations=20, target_weights=[2, 1, 1])
    controller.stream.update(r0=0.2)
    told = []
    control = controller.control_matrix(progress=told.append)
    interaction = controller.interaction_matrix()
    assert sum(told) == len(control) == interaction.shape[1]

    frames = simulate(air, stars, dtype="float64").slopes
    turbulence = np.r_[*(each[0][:, MASK].ravel() for each in frames[:3]), frames[3][0]]
    ends = np.cumsum([2 * MASK.sum()] * 3)
    by_steps = np.zeros(len(control))
    for _ in range(80):
        by_steps = controller.step(np.split(turbulence - interaction @ by_steps, ends))
    np.testing.assert_allclose(np.concatenate(controller.open_loop_slopes), turbulence, atol=1e-3)
    # Shapes that cancel between two heights settle over thousands of steps, but no star sees them.
    unsettled = interaction @ (control @ turbulence - by_steps)
    assert unsettled.std() < 0.02 * turbulence.std()
    phase = controller.result.phase[None].copy()
    for _ in range(20_000):
        fit = controller._loop.fit(phase, np.zeros(1))
    np.testing.assert_allclose(
        control @ turbulence, fit[controller._loop.places], atol=0.01 * fit.std()
    )
