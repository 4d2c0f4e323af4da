"""A sensor that is not Fried's needs nothing outside this file, on any back end."""

import pickle
from functools import partial

import numpy as np
import pytest

import frimgpu
from frimgpu import Reconstructor
from frimgpu.common.arrays import namespace
from frimgpu.loop import Controller, FriedMirror, SampledMirror
from frimgpu.model.sensors.base import Sensor
from tests import dense
from tests.support import PRIOR

NY, NX, GAIN, NOISE = 6, 7, 0.02, 0.004
close = partial(np.testing.assert_allclose, atol=1e-5)


class ThreeShears(Sensor):
    """The phase at each cell's other three corners less that at its first, in a small unit."""

    support = np.ones((NY + 1, NX + 1), bool)
    data_shape = NY, NX, 3

    def forward(self, phase):
        first = phase[:, :-1, :-1]
        others = phase[:, :-1, 1:], phase[:, 1:, :-1], phase[:, 1:, 1:]
        return GAIN * namespace(phase).stack([each - first for each in others], axis=-1)

    def adjoint(self, data):
        phase = namespace(data).zeros((len(data), NY + 1, NX + 1), data.dtype)
        for n, corner in enumerate((phase[:, :-1, 1:], phase[:, 1:, :-1], phase[:, 1:, 1:])):
            corner += data[..., n]
            phase[:, :-1, :-1] -= data[..., n]
        return GAIN * phase


def shear_matrix():
    s = np.zeros((NY, NX, 3, NY + 1, NX + 1))
    for y, x, n in np.ndindex(NY, NX, 3):
        dy, dx = divmod(n + 1, 2)
        s[y, x, n, y + dy, x + dx] = GAIN
        s[y, x, n, y, x] = -GAIN
    return s.reshape(NY * NX * 3, -1)


MASK = np.ones((NY, NX), bool)
S = shear_matrix()
TRUTH = frimgpu.simulate(MASK, PRIOR, frames=3, dtype="float64").phase
DATA = (TRUTH.reshape(3, -1) @ S.T).reshape(3, NY, NX, 3)
DATA += NOISE * np.random.default_rng(0).normal(size=DATA.shape)
DATA[1, 2, 3, :2] = np.nan


def minimum_variance(frame, noise=NOISE):
    known = ~np.isnan(frame).ravel()
    s, c = S[known], dense.covariance(MASK, PRIOR)
    variances = np.broadcast_to(noise, frame.shape).ravel()[known] ** 2
    w = c @ s.T @ np.linalg.solve(s @ c @ s.T + np.diag(variances), frame.ravel()[known])
    return (w - w.mean()).reshape(NY + 1, NX + 1)


def reconstructor(backend, **options):
    return Reconstructor(ThreeShears(), PRIOR, NOISE, backend=backend, dtype="float64", **options)


@pytest.mark.parametrize("space", ["generator", "phase"])
def test_a_batch(backend, space):
    rec = reconstructor(backend, space=space)
    expected = np.array([minimum_variance(frame) for frame in DATA])
    close(rec.reconstruct(DATA, tolerance=1e-10).phase, expected)
    default = rec.reconstruct(DATA[0])
    assert default.converged and default.backend == backend
    assert np.var(default.phase - expected[0]) < 0.01 * np.var(expected[0] - TRUTH[0])


def test_a_stream(backend, random):
    stream = reconstructor(backend).stream(15)
    noise = NOISE * random.uniform(0.5, 2, (NY, NX, 3))
    stream.update(noise=noise)
    cold = stream.step(DATA[1], weights=np.full(noise.shape, 4.0)).phase
    stream = pickle.loads(pickle.dumps(stream))
    for _ in range(20):
        warm = stream.step(DATA[1], weights=np.full(noise.shape, 4.0)).phase
    expected = minimum_variance(DATA[1], noise / 2)
    close(warm, expected, atol=1e-4)
    assert abs(cold - expected).max() > 1e-3


def test_a_controller(backend):
    mirror = FriedMirror(MASK)
    controller = Controller(reconstructor(backend), mirror, delay=2, iterations=4)
    on_their_way = [np.zeros(mirror.count)] * 2
    for _ in range(16):
        residual = TRUTH[0] - mirror.shape(on_their_way.pop(0))
        on_their_way.append(controller.step((S @ residual.ravel()).reshape(NY, NX, 3)))
    assert np.var(residual) < 1e-3 * np.var(TRUTH[0])
    close(controller.open_loop_slopes.ravel(), S @ TRUTH[0].ravel())


def test_a_mirror_of_images():
    y, x = (np.indices((4 * NY + 8, 4 * NX + 8)) - 3.5) / 4
    modes = np.stack([x - NX / 2, y - NY / 2, 1 + 0 * x], axis=-1).reshape(-1, 3)
    mirror = SampledMirror(MASK, modes, np.ones(x.shape), width=4, origin=(4, 4))
    controller = Controller(reconstructor("numpy"), mirror, iterations=10)
    tilts = np.array([2.0, -1.0])
    commands = np.zeros(3)
    for _ in range(30):
        along_x, along_y = tilts - commands[:2]
        frame = np.broadcast_to([along_x, along_y, along_x + along_y], (NY, NX, 3))
        commands = controller.step(GAIN * frame)
    close(commands[:2], tilts, atol=0.01)


@pytest.mark.gpu
def test_on_a_gpu_a_fixed_step_never_waits_and_survives_a_bad_frame(watched):
    import cupy

    stream, twin = (reconstructor("cupy").stream(2) for _ in range(2))
    first, second, spoilt = (cupy.asarray(each) for each in (DATA[0], DATA[2], np.inf + DATA[0]))
    stream.step(first)
    twin.step(first)
    lost = stream.step(spoilt)
    watched.clear()
    result = stream.step(second)
    watched.expect(sync=0, transfer=0)
    assert not lost.converged and np.isnan(lost.phase.get()).all()
    close(result.phase.get(), twin.step(second).phase.get(), atol=1e-12)


def test_what_needs_a_shack_hartmann_sensor_says_so():
    with pytest.raises(frimgpu.InputError, match="needs a Shack-Hartmann sensor or a LinearSensor"):
        reconstructor("numpy", preconditioner="cholesky")
    with pytest.raises(frimgpu.InputError, match=r"give \(frames, 6, 7, 3\)"):
        reconstructor("numpy").reconstruct(DATA[..., :2])
