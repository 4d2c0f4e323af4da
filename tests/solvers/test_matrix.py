"""The reconstructor as a matrix: its rows, its product, and when "auto" takes it."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import frimgpu
from frimgpu.common.arrays import to_host
from frimgpu.solvers import costs
from frimgpu.solvers.matrix import method
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, simulate
from tests import dense, dense_layers
from tests.conftest import EMULATOR
from tests.dense_layers import TARGETS, small_system
from tests.ideal import Reconstructor, Tomograph, ideal_frames
from tests.support import PRIOR, error_variance, lopsided_mask

AIR, STARS = small_system()
FRAMES = simulate(AIR, STARS, TARGETS, frames=300)
MASK = lopsided_mask(7, 9)


def packed(stars, slopes):
    pairs = zip(stars, slopes, strict=True)
    return [each if each.ndim == 2 else star.grid.pack(each) for star, each in pairs]


def fresh_slopes():
    return [each.copy() for each in FRAMES.slopes]


def converged(slopes, stars=STARS, air=AIR):
    iterating = Tomograph(
        air, stars, TARGETS, backend="numba", dtype="float64", preconditioner="row-norm"
    )
    return iterating.reconstruct(slopes, tolerance=1e-9, max_iterations=20_000)


@pytest.fixture
def builds(monkeypatch):
    """Gets the dead slopes of each matrix that is built."""
    found = []
    build = method.Matrix._build

    def counted(self, *arguments):
        found.append(self.dead.tolist())
        return build(self, *arguments)

    monkeypatch.setattr(method.Matrix, "_build", counted)
    return found


@pytest.mark.parametrize(("dtype", "limit"), [("float32", 3e-3), ("float64", 1e-6)])
def test_a_tomographs_matrix_is_dense_minimum_variance(backend, dtype, limit):
    tomograph = Tomograph(AIR, STARS, TARGETS, backend=backend, dtype=dtype)
    told = []
    matrix = tomograph.matrix(progress=told.append)
    assert matrix.dtype == dtype and sum(told) == len(matrix) and len(told) > 1
    expected, _, _ = dense_layers.solve(tomograph, [each[0] for each in FRAMES.slopes])
    found = matrix @ np.hstack(packed(STARS, FRAMES.slopes))[0]
    np.testing.assert_allclose(found, expected[:, tomograph.support].ravel(), atol=limit)


@pytest.mark.parametrize("backend", ["numpy", "numba", "cupy"])
@pytest.mark.gpu
def test_without_room_for_a_factor_the_rows_iterate_to_their_tolerance(backend, monkeypatch):
    air, stars = small_system(3)
    stars = [replace(star, noise=3 * star.noise) for star in stars[: 2 if backend == "cupy" else 5]]
    data = simulate(air, stars, frames=400)
    slopes = np.hstack(packed(stars, data.slopes))
    exact = slopes @ Tomograph(air, stars, backend="numba", dtype="float64").matrix().T
    error = np.mean((exact - data.phase[:, 0, data.support]) ** 2)
    monkeypatch.setattr(costs, "FACTOR_SHARE", 0)
    for tolerance in (1,) if backend == "cupy" else (1, 0.01):
        matrix = Tomograph(air, stars, backend=backend).matrix(tolerance=tolerance)
        assert (
            1e-6 * tolerance
            < np.mean((slopes @ matrix.T - exact) ** 2) / error
            < 1.3e-3 * tolerance
        )


@pytest.mark.parametrize("seed", range(8))
def test_random_systems_get_the_converged_phase(seed):
    """From stars so bright that float32 cannot factor them, to faint ones."""
    random = np.random.default_rng(seed)
    size, noise = random.integers(3, 9), 10 ** random.uniform(-2, 0.5)
    heights = np.r_[0, random.uniform(1e3, 15e3, random.integers(0, 3))]
    prior = frimgpu.VonKarman(0.3, 25.0) if seed % 2 else frimgpu.Kolmogorov(0.3)
    air = Atmosphere(prior, heights, random.dirichlet(heights * 0 + 3), random.uniform(0, 50))
    stars = [
        GuideStar(
            lopsided_mask(size, size),
            0.5,
            noise,
            random.normal(0, 8, 2),
            random.choice([90e3, np.inf]),
            [(), "tilt", ("tilt", "focus")][random.integers(3)],
            rotation=random.choice([0, random.uniform(-90, 90)]),
            gain=random.choice([1, 0.6]),
        )
        for _ in range(random.integers(1, 5))
    ]
    stars.append(TiltStar(stars[0].mask, 0.5, noise / size, (3, 1), rotation=10.0, gain=2.0))
    data = simulate(air, stars, TARGETS, frames=4, seed=seed)
    found = Tomograph(air, stars, TARGETS, backend="numba", preconditioner="matrix")
    iterating = Tomograph(air, stars, TARGETS, backend="numba", preconditioner="row-norm")
    expected = iterating.reconstruct(data.slopes, tolerance=1e-7, max_iterations=20_000).phase
    excess = error_variance(found.reconstruct(data.slopes).phase, expected, data.support)
    assert excess < 3e-3 * error_variance(expected, data.phase, data.support)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_one_sensors_matrix_and_its_product_are_exact(backend, dtype, random):
    order = np.where(MASK, 0, -1)
    order[MASK] = random.permutation(MASK.sum())
    noise = random.uniform(0.1, 0.5, (2, *MASK.shape))
    slopes = ideal_frames(MASK, PRIOR, 0.3, frames=37).slopes
    expected, chi2 = dense.solve(MASK, PRIOR, noise, slopes)
    rec = Reconstructor(order, PRIOR, noise, backend=backend, dtype=dtype, preconditioner="matrix")
    in_order = np.empty((37, 2, MASK.sum()))
    in_order[:, :, order[MASK]] = slopes[:, :, MASK]
    in_order = in_order.reshape(37, -1)
    np.testing.assert_allclose(in_order @ rec.matrix().T, expected[:, rec.support], atol=1e-4)
    for given in (in_order, np.where(MASK, slopes, np.nan)):
        result = rec.reconstruct(given)
        assert result.preconditioner == "matrix" and result.converged.all()
        np.testing.assert_allclose(result.phase, expected, atol=1e-4)
        np.testing.assert_allclose(result.chi2, chi2, rtol=1e-3)


def test_one_sensors_dead_and_missing_slopes(backend, builds):
    slopes = ideal_frames(MASK, PRIOR, 0.3, frames=20).slopes
    slopes[:, 0, 3, 4] = slopes[5, :, 1, 2] = np.nan
    ours, exact = (
        Reconstructor(MASK, PRIOR, 0.3, backend=where, preconditioner=name).reconstruct(slopes)
        for where, name in ((backend, "matrix"), ("numpy", "cholesky"))
    )
    np.testing.assert_allclose(ours.phase, exact.phase, atol=2e-3)
    np.testing.assert_allclose(ours.chi2, exact.chi2, rtol=2e-3)
    assert [len(dead) for dead in builds] == [1] and np.flatnonzero(ours.iterations > 1) == [5]


def test_a_long_job_takes_the_matrix_and_agrees_with_a_short_one(builds):
    tomograph = Tomograph(AIR, STARS, TARGETS, backend="numba")
    few = [each[:40] for each in FRAMES.slopes]
    short = tomograph.reconstruct(few)
    assert short.preconditioner == "row-norm" and tomograph.preconditioner_for(5000) == "matrix"
    done = []
    long = tomograph.reconstruct(FRAMES.slopes, total_frames=5000, progress=done.append)
    assert long.preconditioner == "matrix" and sum(done) == 300
    error = error_variance(short.phase, FRAMES.phase[:40], FRAMES.support)
    assert error_variance(short.phase, long.phase[:40], FRAMES.support) < 0.1 * error
    assert not long.phase[:, :, ~FRAMES.support].any()
    assert tomograph.reconstruct(few).preconditioner == "matrix"
    tomograph.matrix()[...] = 0  # the caller's own copy
    np.testing.assert_allclose(tomograph.reconstruct(few).phase, long.phase[:40], atol=1e-4)
    assert len(builds) == 1


@pytest.mark.parametrize(
    "options", [{"iterations": 3}, {"layers": True}, {"history": [1]}, {"reject": 5}], ids=str
)
def test_what_a_matrix_cannot_give_is_iterated(options, builds):
    tomograph = Tomograph(AIR, STARS, backend="numba", preconditioner="matrix")
    result = tomograph.reconstruct([each[:2] for each in FRAMES.slopes], **options)
    step = tomograph.stream(None).step([each[0] for each in FRAMES.slopes])
    assert result.preconditioner == step.preconditioner == "row-norm" and not builds


def test_it_can_be_refused_by_name_and_that_is_pickled():
    refusing = pickle.loads(pickle.dumps(Tomograph(AIR, STARS, preconditioner="row-norm")))
    assert refusing.preconditioner_for(10**6) == "row-norm"
    with pytest.raises(frimgpu.InputError, match="preconditioner"):
        Tomograph(AIR, STARS, preconditioner="cholesky")


@pytest.mark.parametrize("backend", ["numba", "cupy"])
def test_dead_slopes_go_into_the_matrix_and_other_gaps_are_iterated(backend, builds):
    slopes = [each[:40] for each in fresh_slopes()]
    slopes[0][:, 0, 2, 2] = slopes[1][:, :, 3, 3] = slopes[3][...] = slopes[4][:, 1] = np.nan
    slopes[1][7, :, 3, 3] = 2.0  # a dead one that lives for a frame
    slopes[2][21, 1, 1, 1] = np.nan
    tomograph = Tomograph(AIR, STARS, TARGETS, backend=backend, preconditioner="matrix")
    result, expected = tomograph.reconstruct(slopes, tolerance=0.01), converged(slopes)
    assert np.flatnonzero(result.iterations > 1).tolist() == [7, 21]
    assert [len(dead) for dead in builds] == [1 + 2 + 8 + 1]
    errors = abs(result.phase - expected.phase).max(axis=(1, 2, 3))
    assert np.delete(errors, [7, 21]).max() < 3e-3 and errors.max() < 0.1


def test_frames_that_all_differ_are_not_worth_a_matrix(random):
    slopes = fresh_slopes()
    slopes[0][random.random(slopes[0].shape) < 0.1] = np.nan
    result = Tomograph(AIR, STARS, backend="numba").reconstruct(slopes, total_frames=5000)
    assert result.preconditioner == "row-norm"


def test_an_infinite_slope_is_refused_by_its_frame(backend):
    slopes = [each[:9] for each in fresh_slopes()]
    slopes[1][6, 0, 2, 2] = np.inf
    with pytest.raises(frimgpu.InputError, match="frame 6 has an infinite slope"):
        Tomograph(AIR, STARS, backend=backend, preconditioner="matrix").reconstruct(slopes)


@pytest.mark.parametrize("fault", ["none", "noisy", "another sky"])
def test_the_estimate_of_chi2_is_right_on_average(fault, draw):
    slopes = simulate(AIR, STARS, frames=150, seed=draw).slopes
    if fault == "noisy":
        slopes[1] += np.random.default_rng(draw).normal(0, 2, slopes[1].shape)
    if fault == "another sky":
        slopes[1] = slopes[1][::-1]
    found = Tomograph(AIR, STARS, TARGETS, backend="numba", preconditioner="matrix").reconstruct(
        slopes
    )
    assert np.isnan(found.chi2).all()
    ratios = found.chi2_estimate / converged(slopes).chi2
    assert abs(ratios.mean() - 1) < 0.12 and ratios.std() < 0.3


def test_any_array_in_and_any_threads_give_the_same(backend):
    def solved(slopes, threads=1, **options):
        tomograph = Tomograph(AIR, STARS, backend=backend, threads=threads, preconditioner="matrix")
        return tomograph.reconstruct(slopes, **options).phase

    expected = solved(FRAMES.slopes)
    odd = [np.asfortranarray(each.astype(">f8")) for each in packed(STARS, FRAMES.slopes)]
    out = np.full(expected.shape, np.nan, np.float32)
    assert solved(odd, threads=3, out=out) is out
    np.testing.assert_allclose(out, expected, atol=1e-4)
    np.testing.assert_allclose(solved([each[5] for each in odd]), expected[5], atol=1e-4)
    assert solved([each[:0] for each in odd]).shape == (0, *expected.shape[1:])


@pytest.mark.gpu
def test_frames_on_a_gpu_stay_there_and_meet_cublas(watched):
    import cupy

    tomograph = Tomograph(AIR, STARS, backend="cupy", preconditioner="matrix")
    slopes = [each[:20] for each in FRAMES.slopes]
    expected = tomograph.reconstruct(slopes).phase
    watched.clear()
    with cupy.cuda.Stream(non_blocking=True):
        phase = tomograph.reconstruct(list(map(cupy.asarray, slopes))).phase
    assert isinstance(phase, cupy.ndarray)
    assert not EMULATOR or [call.name for call in EMULATOR.log].count("cublas gemm") == 1
    np.testing.assert_array_equal(to_host(phase), expected)


def test_a_matrix_that_does_not_fit_is_refused_or_left_out(monkeypatch):
    tomograph = Tomograph(
        AIR, STARS, np.random.default_rng(0).normal(0, 3, (2000, 2)), backend="numba"
    )
    for module in ("frimgpu.common.memory", "frimgpu.solvers.matrix.method"):
        monkeypatch.setattr(f"{module}.available_bytes", lambda: 10e6)
    assert tomograph.preconditioner_for(10**7) == "row-norm"
    with pytest.raises(frimgpu.InputError, match="rows would fit"):
        tomograph.matrix()


def test_a_dask_array_builds_one_matrix_for_all_its_chunks(builds):
    import dask.array

    slopes = fresh_slopes()
    slopes[0][:, :, 2, 2] = np.nan
    tomograph = Tomograph(AIR, STARS, TARGETS, backend="numba", preconditioner="matrix")
    lazy = tomograph.reconstruct([dask.array.from_array(each, {0: 70}) for each in slopes])
    assert lazy.preconditioner == "matrix" and not builds
    phase, iterations = dask.compute(lazy.phase, lazy.iterations)
    assert [len(dead) for dead in builds] == [2] and (iterations == 1).all()
    np.testing.assert_allclose(phase, converged(slopes).phase, atol=3e-3)


def test_dask_knows_the_size_of_a_matrix_and_of_a_result():
    from dask.sizeof import sizeof

    result = Tomograph(AIR, STARS, backend="numba").reconstruct(FRAMES.slopes, 1, layers=True)
    arrays = result.phase.nbytes + sum(each.nbytes for each in result.layers)
    assert arrays < sizeof(result) < 1.1 * arrays
    assert 8e6 < sizeof(method.BuiltMatrix((), np.zeros((1000, 1000)))) < 8.1e6
