"""Sensors that are known by their matrix, against dense minimum variance."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import frimgpu
from frimgpu import LinearSensor, curvature_sensor, lenslet_sensor
from frimgpu.loop import Controller, FriedMirror
from tests import dense
from tests.ideal import Reconstructor, ideal_frames
from tests.support import PRIOR, error_variance, lopsided_mask

FORMS = {"sparse": sparse.csr_array, "dense": np.array, "operator": aslinearoperator}


def hexagonal(across):
    rows, columns = np.indices((2 * across, across))
    x, y = columns + rows % 2 / 2 - across / 2, (rows - across) * 3**0.5 / 2
    inside = np.hypot(x, y) < across / 2
    return x[inside], y[inside]


def random_sensor(kind, random):
    size = int(random.integers(7, 15))
    support = lopsided_mask(size + 1, size + int(random.integers(-1, 3)))
    if kind == "hexagonal":
        return lenslet_sensor(*hexagonal(size), 1.0, shape="hexagon")
    if kind == "scattered":
        return lenslet_sensor(*random.uniform(0, size, (2, size**2)), 1.0, shape="circle")
    if kind == "curvature":
        return curvature_sensor(support)
    shape = int(support.sum() * random.uniform(0.5, 3)), support.size
    matrix = random.normal(size=shape) * support.ravel() * 10 ** random.uniform(-6, 6)
    return LinearSensor(matrix, support)


def direct(sensor, noise, data):
    matrix = sensor.matrix().toarray()
    covariance = dense.covariance(np.ones(sensor.shape, bool), PRIOR)
    phases = []
    for frame in data.astype(float):
        s, d = matrix[~np.isnan(frame)], frame[~np.isnan(frame)]
        w = covariance @ s.T @ np.linalg.solve(s @ covariance @ s.T + noise**2 * np.eye(len(d)), d)
        phases.append(w.reshape(sensor.support.shape))
    return np.array(phases)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["hexagonal", "scattered", "curvature", "random"])
def test_the_default_is_as_good_as_the_direct_solution(kind, form, backend, draw):
    random = np.random.default_rng([draw, *map(ord, kind + form + backend)])
    made = random_sensor(kind, random)
    sensor = LinearSensor(FORMS[form](made.matrix().toarray()), made.support)
    noise = sensor.gain * 10 ** random.uniform(-2.5, 0.3)
    data = ideal_frames(sensor, PRIOR, noise, frames=6, seed=draw)
    data.slopes[1, random.random(sensor.count) < 0.2] = np.nan
    result = Reconstructor(sensor, PRIOR, noise, backend=backend).reconstruct(data.slopes)
    best = direct(sensor, noise, data.slopes)
    least = error_variance(best, data.phase, sensor.support)
    assert result.converged.all() and result.preconditioner == "cholesky"
    assert error_variance(result.phase, best, sensor.support) < 0.01 * least


@pytest.mark.parametrize("kind", ["hexagonal", "curvature"])
def test_iterating_is_close_to_it_too(kind, random):
    sensor = random_sensor(kind, random)
    data = ideal_frames(sensor, PRIOR, 0.2, frames=6)
    rec = Reconstructor(sensor, PRIOR, 0.2, backend="numpy", preconditioner="row-norm")
    best = direct(sensor, 0.2, data.slopes)
    least = error_variance(best, data.phase, sensor.support)
    assert error_variance(rec.reconstruct(data.slopes).phase, best, sensor.support) < 0.02 * least


@pytest.mark.parametrize(("frames", "noise"), [(1, 0.3), (19, 0.3), (5, 1e-9)])
def test_a_large_sparse_one_is_the_fried_sensor_that_it_copies(frames, noise, backend):
    mask = lopsided_mask(48, 44)
    data = ideal_frames(mask, PRIOR, noise, frames=frames, dtype="float64")
    matrix = sparse.csr_array(dense.fried_matrix(mask))
    packed = data.slopes[:, :, mask].reshape(frames, -1)
    rec = Reconstructor(
        LinearSensor(matrix, data.support), PRIOR, noise, dtype="float64", backend=backend
    )
    result = rec.reconstruct(packed)
    own = Reconstructor(
        mask, PRIOR, noise, backend="numpy", dtype="float64", preconditioner="cholesky"
    )
    np.testing.assert_allclose(result.phase, own.reconstruct(packed).phase, atol=2e-3)
    assert result.preconditioner == "cholesky" and result.iterations.max() <= (
        1 if noise == 0.3 else 9
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_loop_closes_and_goes_on_from_a_pickle(form, backend):
    made = lenslet_sensor(*hexagonal(8), 1.0, shape="hexagon")
    sensor = LinearSensor(FORMS[form](made.matrix().toarray()), made.support)
    rec = Reconstructor(sensor, PRIOR, 0.05, backend=backend)
    mirror = FriedMirror(rec.mask)
    truth = ideal_frames(sensor, PRIOR).phase[0]
    controller = Controller(rec, mirror, gain=0.6)
    commands = np.zeros(mirror.count)
    for _ in range(12):
        residual = truth - mirror.shape(commands)
        slopes = made.matrix() @ residual.ravel()
        twin = pickle.loads(pickle.dumps(controller))
        commands = controller.step(slopes)
    np.testing.assert_allclose(twin.step(slopes), commands, atol=1e-3)
    inner = np.pad(rec.mask, ((0, 1), (0, 1)))
    assert residual[inner].var() < 0.02 * truth[inner].var()


def test_dask_and_the_matrix_give_what_a_batch_does(random):
    import dask.array

    sensor = random_sensor("hexagonal", random)
    data = ideal_frames(sensor, PRIOR, 0.3, frames=9).slopes
    rec = Reconstructor(sensor, PRIOR, 0.3, backend="numpy")
    phase = rec.reconstruct(data).phase
    lazy = rec.reconstruct(dask.array.from_array(data, chunks=(4, -1))).phase
    np.testing.assert_allclose(lazy.compute(), phase, atol=1e-3)
    np.testing.assert_allclose(data @ rec.matrix().T, phase[:, sensor.support], atol=2e-3)


@pytest.mark.parametrize("shape", ["rectangle", "hexagon", "circle"])
def test_a_lenslet_gives_the_gradient_at_its_centre(shape, random):
    x, y = random.uniform(-3, 9, (2, 60))
    sensor = lenslet_sensor(x, y, 0.5, width=0.9, height=1.3, shape=shape)
    at_y, at_x = 0.5 * (np.indices(sensor.support.shape) - np.reshape(sensor.shape, (2, 1, 1)) / 2)
    x, y = (each - (each.min() + each.max()) / 2 for each in (x, y))
    slopes = sensor.forward((2 * at_x - at_y + 0.3 * at_x * at_y)[None] * sensor.support)
    np.testing.assert_allclose(slopes[0], 0.5 * np.r_[2 + 0.3 * y, -1 + 0.3 * x], atol=1e-9)


def test_square_lenslets_are_the_fried_sensor():
    mask = lopsided_mask(7, 9)
    y, x = np.nonzero(mask)
    found = lenslet_sensor(x, y, 1.0).matrix().toarray()
    np.testing.assert_allclose(found, dense.fried_matrix(mask), atol=1e-12)


def test_a_curvature_sensor_sees_the_laplacian_and_the_edge():
    y, x = np.indices((9, 9)) - 4.0
    regions = np.where(np.maximum(abs(x), abs(y)) < 4, 0, 1 + (x > 0))
    sensor = curvature_sensor(regions)
    bowl, tilt = sensor.forward(np.array([x**2 + y**2, x]))
    areas = np.bincount(regions.ravel())
    assert bowl[0] == pytest.approx(4) and bowl @ areas == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(tilt * areas, [0, 9, -9], atol=1e-9)


def spoilt(change):
    matrix = dense.fried_matrix(np.ones((6, 6), bool))
    other = change(matrix.copy())
    return LinearOperator(matrix.shape, lambda w: matrix @ w, lambda d: other.T @ d)


def one_entry(matrix):
    matrix[3, 4] *= -1
    return matrix


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (spoilt(np.negative), "not the adjoint"),
        (spoilt(lambda m: 1.01 * m), "not the adjoint"),
        (spoilt(lambda m: m[::-1]), "not the adjoint"),
        (spoilt(one_entry), "not the adjoint"),
        (spoilt(lambda m: 0 * m), "adjoint"),
        (LinearOperator((49, 49), lambda w: w), "no rmatvec"),
        (np.ones((49, 5)), r"give \(rows, 49\)"),
        (np.full((5, 49), np.nan), "finite"),
        (sparse.csr_array((5, 49)), "not zero"),
        (sparse.eye_array(49) * 1j, "complex"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, message):
    with pytest.raises(frimgpu.InputError, match=message):
        LinearSensor(matrix, np.ones((7, 7), bool))


def test_data_that_see_beyond_the_support_are_refused():
    with pytest.raises(frimgpu.InputError, match="outside the support"):
        LinearSensor(np.eye(49), np.tri(7, dtype=bool))
