"""Sound data of many kinds pass every check, and no frame of them gets a status."""

import numpy as np
import pytest
from scipy.special import erf

import frimgpu
from frimgpu.loop import Zernike
from frimgpu.model.sensors.shack_hartmann import corners_of
from frimgpu.operators.fried import fried
from tests import loops
from tests.support import error_variance, lopsided_mask

pytestmark = pytest.mark.usefixtures("scratch")
HARMLESS = frimgpu.Status.SOLVED_APART


def passes(slopes, **options):
    np.save("in.npy", slopes)
    run = frimgpu.reconstruct_file("in.npy", "out.npz", backend="numpy", **options)
    assert not (run.status & ~int(HARMLESS)).any(), run.status
    return frimgpu.read_result("out.npz")


def random_mask(random):
    size = int(random.choice([5, 8, 13, 20]))
    masks = frimgpu.annulus(size, 0.25), np.ones((size, size), bool), lopsided_mask(size, size + 3)
    return masks[random.integers(3)]


@pytest.mark.parametrize("seed", range(24))
def test_turbulence(seed, draw):
    random = np.random.default_rng([seed, draw])
    mask, noise, r0 = random_mask(random), 10 ** random.uniform(-2, 0.3), random.uniform(0.5, 4)
    options = {"aliasing": bool(seed % 3), "screens": ("fractal", "fourier")[seed % 2]}
    frames = int(random.choice([1, 5, 60]))
    prior = frimgpu.VonKarman(r0, random.choice([15, 100]))
    data = frimgpu.simulate(mask, prior, noise, frames=frames, seed=seed + 99 * draw, **options)
    passes(data.slopes, mask=mask, **{"noise": noise, "r0": r0} if seed % 4 == 0 else {})


@pytest.mark.parametrize("seed", range(16))
def test_shapes_on_a_bench(seed, draw):
    random = np.random.default_rng([seed, draw])
    mask = frimgpu.annulus(int(random.choice([8, 14, 24])))
    modes = Zernike(corners_of(mask), 14).modes
    sizes = random.normal(size=(1, 14)) * (random.random(14) < 0.4) + np.eye(14)[seed % 14]
    sizes = sizes * np.linspace(1, random.choice([1, -1]), int(random.choice([1, 2, 20])))[:, None]
    truth = 10 ** random.uniform(0, 2) * np.tensordot(sizes, modes, 1)
    noise = random.choice([0, 0.003, 0.03]) * fried(truth).std()
    saved = passes(random.normal(fried(truth), noise), mask=mask)
    size = error_variance(0, truth, saved.support)
    assert error_variance(saved.phase, truth, saved.support) < 0.01 * size


@pytest.mark.parametrize("tilt", [(1, 1), (-3, 3), (0, 2)])
def test_a_perfect_tilt(tilt):
    saved = passes(np.multiply.outer(tilt, np.ones((8, 8))))
    np.testing.assert_allclose(fried(saved.phase)[0, :, 3, 3], tilt, atol=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_pokes_between_the_corners(seed, draw):
    """Real lenslets average over such a poke, so its slopes are far from a Fried gradient."""
    random = np.random.default_rng([seed, draw])
    mask, width = frimgpu.annulus(11), random.uniform(0.8, 1.3)
    x, y = (np.arange(12) - random.uniform(2, 9, (2, 40, 1))) / width

    def slopes(along, across):
        mean = np.diff(erf(across)) * width * np.pi**0.5 / 2
        return mean[:, :, None] * np.diff(np.exp(-(along**2)))[:, None]

    pokes = np.stack([slopes(x, y), slopes(y, x).swapaxes(1, 2)], axis=1)
    passes(random.normal(pokes, random.choice([0.002, 0.02])), mask=mask)


@pytest.mark.parametrize("seed", range(8))
def test_recorded_loops(seed, draw):
    random = np.random.default_rng([seed, draw])
    delay, sign = random.uniform(1, 2.5), random.choice([1, -1])
    whole = loops.turbulence(int(random.choice([100, 400])), draw)
    loop = loops.closed(whole, delay, gain=random.uniform(0.1, 0.45))
    np.save("in.npy", loop.residual)
    options = {"commands": loop.commands, "interaction_matrix": sign * loop.matrix, "delay": delay}
    options |= {"mask": loops.MASK, "open_loop": True, "backend": "numpy"}
    assert not frimgpu.reconstruct_file("in.npy", "out.npz", **options).status[3:].any()
