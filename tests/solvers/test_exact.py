"""The exact solver on every back end, against dense algebra and SciPy's sparse solver."""

import pickle

import numpy as np
import pytest

import frimgpu
from frimgpu.model.matrices import factorise, normal_matrix, sensor_matrix_on_grid
from frimgpu.solvers.exact import dissection
from frimgpu.solvers.exact.blocks import Blocks
from tests import dense
from tests.ideal import Reconstructor, ideal_frames
from tests.reconstructor.test_reconstructor import MASKS
from tests.support import PRIOR, choice_of, error_variance, lopsided_mask, six_petals

MASK = lopsided_mask(17, 13)
SLOPES = ideal_frames(MASK, PRIOR, 0.05, frames=37, dtype="float64").slopes


def exact(backend, noise=0.05, mask=MASK, prior=PRIOR, **options):
    return Reconstructor(mask, prior, noise, backend=backend, preconditioner="cholesky", **options)


@pytest.mark.parametrize("seed", range(6))
def test_blocks_solve_any_sparse_system_on_a_grid(seed):
    from scipy import sparse

    random = np.random.default_rng(seed)
    y, x = np.nonzero(random.random(random.integers(3, 25, 2)) < random.uniform(0.3, 1))
    near = np.hypot(y[:, None] - y, x[:, None] - x) < random.uniform(1, 3)
    links = random.normal(size=near.shape) * (near | (random.random(near.shape) < 1e-3))
    matrix = links.T @ links + np.eye(len(y))
    blocks = Blocks(sparse.csr_array(matrix), y, x, np.array([1]))
    assert blocks.order[-1] == 1 and np.bincount(blocks.parents + 1).max() <= 2
    assert (blocks.parents[:-1] > np.arange(len(blocks.parents) - 1)).all()
    b = random.normal(size=len(y))
    v = b[blocks.order]
    for own, border, block in blocks.nodes():
        v[border] += block[:, len(block) :].T @ v[own]
    for own, border, block in reversed(list(blocks.nodes())):
        v[own] = block @ np.r_[v[own], v[border]]
    np.testing.assert_allclose(v, np.linalg.solve(matrix, b)[blocks.order], atol=1e-10)


@pytest.mark.parametrize("frames", [1, 3, 5, 37])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 2e-4)])
def test_one_step_gives_the_dense_solution(backend, dtype, tolerance, frames, random):
    noise = random.uniform(0.05, 0.2, (2, *MASK.shape))
    result = exact(backend, noise, dtype=dtype).reconstruct(SLOPES[:frames])
    phase, chi2 = dense.solve(MASK, PRIOR, noise, SLOPES[:frames])
    assert (result.iterations == 1).all() and result.converged.all()
    assert result.phase.dtype == result.chi2.dtype == dtype
    np.testing.assert_allclose(result.phase, phase, atol=tolerance)
    np.testing.assert_allclose(result.chi2, chi2, rtol=10 * tolerance)


@pytest.mark.parametrize("root", ["auto", "corners"])
@pytest.mark.parametrize("name", [*MASKS, "scattered"])
def test_any_mask_in_any_order(backend, name, root, random):
    mask, prior = MASKS.get(name, random.random((23, 23)) < 0.15), frimgpu.Kolmogorov(0.8)
    slopes = ideal_frames(mask, prior, 0.3, frames=5, dtype="float64").slopes
    order = np.full(mask.shape, -1)
    order[mask] = random.permutation(mask.sum())
    packed = np.empty((5, 2, mask.sum()))
    packed[:, :, order[mask]] = slopes[:, :, mask]
    rec = exact(backend, 0.3, order if mask.size > 1 else mask, prior, dtype="float64", root=root)
    expected = dense.solve(mask, prior, 0.3, slopes, root=root)[0]
    np.testing.assert_allclose(rec.reconstruct(packed.reshape(5, -1)).phase, expected, atol=1e-6)
    np.testing.assert_allclose(rec.reconstruct(slopes[2]).phase, expected[2], atol=1e-6)


def test_with_missing_slopes_it_preconditions(backend):
    slopes = SLOPES[:4].copy()
    slopes[1, :, 8, 8:10], slopes[2] = np.nan, np.nan
    rec, (phase, chi2) = exact(backend), dense.solve(MASK, PRIOR, 0.05, slopes)
    result = rec.reconstruct(slopes)
    phase[2] = chi2[2] = np.nan
    assert result.converged.tolist() == [1, 1, 0, 1]
    assert result.iterations[0] == 1 < result.iterations[1] < 9
    np.testing.assert_allclose(result.phase, phase, atol=2e-4)
    np.testing.assert_allclose(result.chi2, chi2, rtol=1e-3)
    fixed = rec.reconstruct(slopes[:2], 12, initial=phase[0])
    assert (fixed.iterations == 12).all() and fixed.phase.dtype == np.float32
    np.testing.assert_allclose(fixed.phase, phase[:2], atol=2e-4)
    assert rec.reconstruct(slopes, max_iterations=2).converged.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("start", [False, True])
def test_each_iterate_is_the_same_on_every_back_end(backend, start, random):
    mask = MASKS["petals"]
    data = ideal_frames(mask, PRIOR, 0.2, frames=6, dtype="float64")
    slopes = np.where(random.random(data.slopes.shape) < 0.1, np.nan, data.slopes)
    slopes[4], options = data.slopes[4], {"initial": data.phase[::-1] if start else None}
    ours, reference = (
        exact(name, 0.2, mask, dtype="float64").reconstruct(slopes, history=True, **options)
        for name in (backend, "numpy")
    )
    assert ours.iterations.tolist() == reference.iterations.tolist()
    np.testing.assert_allclose(ours.history.phase, reference.history.phase, atol=1e-7)
    np.testing.assert_allclose(ours.history.chi2, reference.history.chi2, rtol=1e-6)
    np.testing.assert_allclose(ours.history.phase[0], data.phase[::-1] * start, atol=1e-9)
    np.testing.assert_allclose(ours.phase, dense.solve(mask, PRIOR, 0.2, slopes)[0], atol=0.02)


@pytest.mark.parametrize("packed", [False, True])
def test_a_slope_that_is_dead_throughout_goes_into_the_factor(backend, packed):
    slopes = SLOPES[:20].copy()
    slopes[:, :, 8, 9], slopes[:, 1, 3, 5], slopes[[0, -1], 0, 4, 4] = np.nan, np.nan, np.nan
    result = exact(backend).reconstruct(slopes[:, :, MASK].reshape(20, -1) if packed else slopes)
    assert (result.iterations[1:-1] == 1).all() and result.iterations[0] > 1
    phase, chi2 = dense.solve(MASK, PRIOR, 0.05, slopes)
    np.testing.assert_allclose(result.phase, phase, atol=2e-4)
    np.testing.assert_allclose(result.chi2, chi2, rtol=1e-3)
    assert np.isnan(exact(backend).reconstruct(slopes * np.nan).phase).all()


@pytest.mark.parametrize("preconditioner", ["cholesky", "balanced"])
def test_a_frame_does_not_feel_its_neighbours(backend, preconditioner):
    rec = Reconstructor(MASK, PRIOR, 0.05, backend=backend, preconditioner=preconditioner)
    slopes, others = SLOPES[:9].copy(), [0, 1, 3, 4, 6, 7, 8]
    expected = rec.reconstruct(slopes).phase
    slopes[2, 0, 8, 8], slopes[5] = np.nan, 1e4 * slopes[5]
    changed = rec.reconstruct(slopes).phase
    np.testing.assert_array_equal(changed[others], expected[others])
    slopes[others, 1, 3, 5] = np.nan
    np.testing.assert_allclose(rec.reconstruct(slopes).phase[2], changed[2], atol=1e-4)


def test_an_infinite_slope_is_refused_and_leaves_no_trace(backend):
    rec, slopes = exact(backend), SLOPES[:9].copy()
    expected = rec.reconstruct(slopes).phase, rec.reconstruct(slopes[0]).phase
    slopes[2, 1, 5, 8], slopes[2, 0, 8, 8] = -np.inf, np.nan
    for spoilt, frame in ((slopes, 2), (slopes[2], 0)):
        with pytest.raises(frimgpu.InputError, match=f"frame {frame} has an infinite slope"):
            rec.reconstruct(spoilt)
    np.testing.assert_equal(
        (rec.reconstruct(SLOPES[:9]).phase, rec.reconstruct(SLOPES[0]).phase), expected
    )


def test_a_stream_takes_weights_updates_and_pickling(backend, random):
    stream = Reconstructor(MASK, PRIOR, 0.3, backend=backend, dtype="float64").stream(None)
    first = stream.step(SLOPES[0])
    assert (first.preconditioner, first.iterations) == ("cholesky", 1)
    np.testing.assert_allclose(
        first.phase, dense.solve(MASK, PRIOR, 0.3, SLOPES[:1])[0][0], atol=1e-7
    )

    stream.update(r0=2.0, noise=0.5)
    weights = random.uniform(0.1, 4, SLOPES[1].shape)
    twin, result = pickle.loads(pickle.dumps(stream)), stream.step(SLOPES[1], weights)
    phase, chi2 = dense.solve(MASK, frimgpu.VonKarman(2.0, 60.0), 0.5 / weights**0.5, SLOPES[1:2])
    assert result.converged and result.chi2 == pytest.approx(chi2[0], rel=1e-3)
    np.testing.assert_allclose(result.phase, phase[0], atol=0.02)
    np.testing.assert_allclose(twin.step(SLOPES[1], weights).phase, result.phase, atol=1e-7)


def test_a_stream_fills_a_lost_slope_from_the_last_frame(backend):
    stream, frame = exact(backend).stream(1), SLOPES[0].copy()
    expected = stream.step(frame).phase
    frame[:, 8, 9] = np.nan
    assert abs(stream.step(frame).phase - expected).max() < 0.1
    stream.reset()
    assert abs(stream.step(frame).phase - expected).max() > 0.3


def direct_solve(rec, slopes):
    problem = choice_of(rec).method.problem
    points, support = np.flatnonzero(problem.active), problem.on_grid(rec.support).ravel()
    weighted = problem.sensor.pack(problem.weights * slopes).T
    w = factorise(normal_matrix(problem, points)).solve(
        sensor_matrix_on_grid(problem)[:, points].T @ weighted
    )
    phase = np.zeros((len(slopes), *rec.support.shape))
    phase[:, rec.support] = w[support[points]].T
    return phase


@pytest.mark.parametrize("noise", [1.0, 0.05, 0.005])
@pytest.mark.parametrize("prior", [frimgpu.Kolmogorov(1.0), frimgpu.VonKarman(1.0, 50.0)])
@pytest.mark.parametrize(
    "mask", [frimgpu.annulus(128, 1 / 3), six_petals(128)], ids=["annulus", "petals"]
)
def test_float32_is_within_one_percent_of_a_direct_solve(draw, mask, prior, noise):
    data = ideal_frames(mask, prior, noise, frames=32, seed=draw, dtype="float64")
    direct = direct_solve(exact("numpy", noise, mask, prior, dtype="float64"), data.slopes)
    rec, attainable = (
        exact("numba", noise, mask, prior),
        error_variance(direct, data.phase, data.support),
    )
    for phase in (rec.reconstruct(data.slopes).phase, rec.reconstruct(data.slopes[:3]).phase):
        assert error_variance(phase, direct[: len(phase)], data.support) < 0.003 * attainable
    assert (
        error_variance(rec.reconstruct(data.slopes).phase, data.phase, data.support)
        < 1.01 * attainable
    )


@pytest.mark.parametrize("noise", [1.0, 0.3, 0.05, 0.005])
@pytest.mark.parametrize("lost", ["a thousandth", "a fifth", "spiders"])
def test_iterating_comes_within_one_percent(draw, lost, noise):
    mask, random = frimgpu.annulus(64, 0.28), np.random.default_rng(draw)
    data = ideal_frames(mask, PRIOR, noise, frames=12, seed=draw)
    share = 1e-3 if lost == "a thousandth" else 0.2
    gone = ~six_petals(64) if lost == "spiders" else random.random(mask.shape) < share
    slopes = np.where(gone, np.nan, data.slopes)
    ours = exact("numba", noise, mask).reconstruct(slopes)
    direct = exact("numpy", np.where(gone, np.inf, noise), mask, dtype="float64").reconstruct(
        slopes
    )
    assert ours.converged.all() and (direct.iterations == 1).all()
    attainable = error_variance(direct.phase, data.phase, data.support)
    assert error_variance(ours.phase, direct.phase, data.support) < 0.001 * attainable


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_share_one_frame(threads, monkeypatch):
    monkeypatch.setattr("frimgpu.backends.numba.exact.solver._VALUES_A_THREAD", 100)
    monkeypatch.setattr(dissection, "LEAF_POINTS", 9)
    phase = exact("numba", threads=threads, dtype="float64").reconstruct(SLOPES[:2]).phase
    np.testing.assert_allclose(phase, dense.solve(MASK, PRIOR, 0.05, SLOPES[:2])[0], atol=1e-7)


@pytest.mark.gpu
def test_auto_factors_only_where_it_pays(backend):
    rec = Reconstructor(MASK, PRIOR, 0.1, backend=backend)
    few = "cholesky" if backend == "cupy" else "balanced"  # a GPU's start outlasts the factoring
    assert rec.reconstruct(SLOPES[:2]).preconditioner == rec.preconditioner_for(2) == few
    assert rec.reconstruct(SLOPES[:2], 2, total_frames=10**7).preconditioner == "balanced"
    many = rec.reconstruct(SLOPES[:2], total_frames=10**7)
    quickest = "matrix" if backend == "numpy" else "cholesky"  # BLAS beats an uncompiled factor
    assert many.preconditioner == rec.preconditioner_for(10**7) == quickest
    assert (many.iterations == 1).all()


def test_auto_factors_where_iterating_would_overstate_the_noise():
    assert Reconstructor(MASK, PRIOR, 0.005, backend="numba").preconditioner_for(1) == "cholesky"


@pytest.mark.gpu
def test_auto_iterates_past_its_size_or_short_of_memory(monkeypatch, emulator):
    import cupy

    def choice(size, frames=10**7, backend="numba"):
        return Reconstructor(frimgpu.annulus(size), PRIOR, 0.3, backend=backend).preconditioner_for(
            frames
        )

    assert (choice(1024, 1), choice(1025), choice(128)) == ("balanced", "balanced", "cholesky")
    emulator.memory += 20_000_000 - emulator.memGetInfo()[0]
    monkeypatch.setattr("cupy.get_default_memory_pool", cupy.cuda.MemoryPool)
    assert (choice(128, backend="cupy"), choice(32, backend="cupy")) == ("balanced", "cholesky")
    monkeypatch.setattr("frimgpu.solvers.methods.available_bytes", lambda: 1e7)
    assert choice(128) == "balanced"
    with pytest.raises(frimgpu.InputError, match=r'needs about.*"auto" iterates'):
        exact("numba", mask=frimgpu.annulus(128)).reconstruct(np.zeros((2, 128, 128)))
