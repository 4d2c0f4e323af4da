"""Every public call that takes device arrays, on a GPU that is not the current one."""

import numpy as np
import pytest

import frimgpu
from frimgpu import Reconstructor, loop
from frimgpu.common.arrays import on_device, to_host
from frimgpu.tomography import Tomograph, simulate
from tests.dense_layers import TARGETS, small_system
from tests.support import PRIOR, lopsided_mask

pytestmark = pytest.mark.gpu

MASK = lopsided_mask(8, 7)
DATA = frimgpu.simulate(MASK, PRIOR, 0.3, frames=20)
GAPS = DATA.slopes.copy()
GAPS[:, :, 3, 4] = GAPS[2, :, 4, 5] = GAPS[5, :, 2:5, :4] = np.nan
AIR, STARS = small_system()
OF_STARS = simulate(AIR, STARS, TARGETS, frames=2).slopes
MIRRORS = {
    "fried": lambda: loop.FriedMirror(MASK),
    "tilt": lambda: loop.TiltMirror(MASK),
    "sampled": lambda: loop.SampledMirror(MASK, np.eye(224)[:, ::9], np.ones((16, 14))),
}


def rec(where, **options):
    return Reconstructor(MASK, PRIOR, 0.3, **where, **options)


def stars(where, **options):
    return Tomograph(AIR, STARS, TARGETS, **where, **options)


def tomographic_step(where, put):
    controller = loop.Controller(stars(where), [loop.FriedMirror(STARS[0].mask)], iterations=3)
    return controller.step([put(each[0]) for each in OF_STARS])[0]


def commands(make):
    def call(where, put):
        mirror = make()
        fitted = mirror.commands(put(DATA.phase[0]))
        return mirror.shape(fitted) if hasattr(mirror, "shape") else fitted

    return call


def by(name):
    return lambda where, put: rec(where, preconditioner=name).reconstruct(put(GAPS)).phase


CALLS = {
    **{name: by(name) for name in ("auto", "cholesky", "matrix")},
    "reject": lambda where, put: rec(where).reconstruct(put(GAPS[:2]), reject=5).phase,
    "out": lambda where, put: rec(where).reconstruct(put(GAPS), 2, out=put(0 * DATA.phase)).phase,
    "initial": lambda w, put: rec(w).reconstruct(put(GAPS), 2, initial=put(DATA.phase)).phase,
    "stream": lambda w, put: rec(w).stream().step(put(GAPS[2]), put(1 + 0 * DATA.slopes[0])).phase,
    "exact stream": lambda w, put: rec(w).stream(None).step(put(GAPS[2])).phase,
    "layers": lambda w, put: stars(w).reconstruct([*map(put, OF_STARS)], 3, layers=True).layers[1],
    "tomographic matrix": lambda where, put: (
        stars(where, preconditioner="matrix").reconstruct([*map(put, OF_STARS)]).phase
    ),
    "controller": lambda w, put: loop.Controller(rec(w), loop.FriedMirror(MASK)).step(put(GAPS[0])),
    "tomographic controller": tomographic_step,
    **{f"{name} mirror": commands(make) for name, make in MIRRORS.items()},
    "variance": lambda where, put: frimgpu.phase_variance(put(DATA.phase), DATA.support),
    "strehl": lambda where, put: frimgpu.strehl_ratio(put(DATA.phase / 9), DATA.support),
    "zernike": lambda where, put: loop.Zernike(DATA.support, 4).coefficients(put(DATA.phase)),
    "estimate": lambda where, put: np.array(frimgpu.estimate_parameters(put(GAPS), MASK).r0),
}


@pytest.fixture
def cupy():
    import cupy

    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs, as the emulator has")
    return cupy


@pytest.mark.filterwarnings("error")  # CuPy only warns when it reaches across GPUs
@pytest.mark.parametrize("name", CALLS)
def test_a_call_works_where_its_arrays_are(name, cupy):
    def put(array):
        with cupy.cuda.Device(1):
            return cupy.asarray(array)

    cupy.zeros(1)
    found = CALLS[name]({"device": 1}, put)
    assert cupy.cuda.Device().id == 0 and (not on_device(found) or found.device.id == 1)
    expected = CALLS[name]({"backend": "numpy"}, np.array)
    assert np.linalg.norm(to_host(found) - expected) < 0.1 * np.linalg.norm(expected)


@pytest.mark.filterwarnings("error")
def test_a_run_works_on_its_gpu(cupy, scratch):
    cupy.zeros(1)
    np.savez("in.npz", slopes=DATA.slopes, mask=MASK)
    options = {"iterations": 3, "zernikes": 3, "samples": "centres", "chunk": 6}
    found = frimgpu.reconstruct_file("in.npz", "a.fits", device=1, **options)
    expected = frimgpu.reconstruct_file("in.npz", "b.fits", backend="numpy", **options)
    np.testing.assert_allclose(found.zernikes, expected.zernikes, atol=1e-3)


def test_an_operator_on_another_gpu_says_so(cupy):
    with cupy.cuda.Device(1):
        grid = cupy.ones((9, 9))
        operator = frimgpu.FractalOperator(8, PRIOR, backend="cupy")
    expected = frimgpu.FractalOperator(8, PRIOR, backend="numpy").apply(np.ones((9, 9)))
    np.testing.assert_allclose(operator.apply(grid).get(), expected)
    with pytest.raises(frimgpu.InputError, match="move the array"):
        operator.apply(cupy.ones((9, 9)))
