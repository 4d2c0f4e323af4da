"""Direct methods as chains of dense products: their values, their precision and their costs."""

import json
from dataclasses import replace

import numpy as np
import pytest

import frimgpu
from frimgpu.backends.cupy.products import estimates
from frimgpu.reconstructor.planning import JobOutline, plan
from frimgpu.reconstructor.setup import setup_of
from frimgpu.solvers import costs
from frimgpu.solvers.exact import cut
from frimgpu.solvers.matrix import tiles
from frimgpu.tomography import simulate
from tests import dense, dense_layers
from tests.conftest import EMULATOR
from tests.dense_layers import TARGETS, small_system
from tests.ideal import Reconstructor, Tomograph, ideal_frames
from tests.support import (
    PRIOR,
    error_variance,
    kapa_with_its_matrix,
    lopsided_mask,
    run_python,
    six_petals,
)

pytestmark = pytest.mark.gpu

MASK = lopsided_mask(20, 22)
DATA = ideal_frames(MASK, PRIOR, 0.3, frames=19)
EXACT, CHI2 = dense.solve(MASK, PRIOR, 0.3, DATA.slopes)
ERROR = error_variance(EXACT, DATA.phase, DATA.support)
LONG = {"total_frames": 10**5}


@pytest.fixture(autouse=True)
def small_patches(monkeypatch):
    """Cut even these small sensors twice."""
    monkeypatch.setattr(cut._Cut, "_candidates", lambda self: [(25, 120)])


@pytest.fixture
def tensor_cores(monkeypatch):
    """Make float16 worth it at any size."""
    from frimgpu.backends import open_backend

    if not open_backend("cupy").card.multiply_adds("float16"):
        pytest.skip("this GPU has no tensor cores")
    monkeypatch.setattr(estimates, "_WORTH_HALF", 1.1)


def on_gpu(mask=MASK, noise=0.3, **options):
    return Reconstructor(mask, PRIOR, noise, backend="cupy", **options)


def gemms():
    return [call for call in EMULATOR.log if call.name == "cublas gemm"]


@pytest.mark.parametrize(("dtype", "limit"), [("float32", 1e-4), ("float64", 1e-8)])
def test_spiders_uneven_noise_and_missing_slopes_stay_exact(dtype, limit, random):
    import cupy

    mask = six_petals(22)
    order = np.full(mask.shape, -1)
    order[mask] = random.permutation(mask.sum())
    noise = random.uniform(0.1, 0.6, (2, *mask.shape))
    slopes = ideal_frames(mask, PRIOR, 0.3, frames=19, dtype="float64").slopes
    cells = np.argwhere(mask)
    slopes[:, 0, *cells[5]] = slopes[3, 1, *cells[40]] = slopes[18, :, *cells[99]] = np.nan
    expected, chi2 = dense.solve(mask, PRIOR, noise, slopes)
    packed = np.empty((19, 2, mask.sum()))
    packed[:, :, order[mask]] = slopes[:, :, mask]
    rec = on_gpu(order, noise, dtype=dtype)
    for given in (np.where(mask, slopes, np.nan), packed.reshape(19, -1)):
        for placed in (given, cupy.asarray(given, order="F")):
            result = rec.reconstruct(placed, tolerance=1e-9)
            assert (result.preconditioner, result.precision) == ("cholesky", dtype)
            assert np.flatnonzero(cupy.asnumpy(result.iterations) > 1).tolist() == [3, 18]
            np.testing.assert_allclose(cupy.asnumpy(result.phase), expected, atol=30 * limit)
            np.testing.assert_allclose(cupy.asnumpy(result.chi2), chi2, rtol=10 * limit)


@pytest.mark.parametrize("preconditioner", ["cholesky", "matrix"])
def test_float16_adds_next_to_nothing_and_the_result_says_so(preconditioner, tensor_cores, watched):
    rec = on_gpu(preconditioner=preconditioner)
    rec.reconstruct(DATA.slopes)
    watched.clear()
    result = rec.reconstruct(DATA.slopes)
    assert result.precision == "float16" and result.converged.all()
    assert 1e-7 < error_variance(result.phase, EXACT, DATA.support) / ERROR < 1e-3
    assert abs(result.phase[:, DATA.support].mean(axis=1)).max() < 1e-5
    np.testing.assert_allclose(result.chi2, CHI2, rtol=2e-3)
    assert not EMULATOR or {(c.operands, c.is_aligned) for c in gemms()} == {("float16", True)}


@pytest.mark.parametrize("reason", ["float64", "bright star", "tolerance", "measured"])
def test_float16_is_left_out(reason, tensor_cores, monkeypatch):
    noise = 0.005 if reason == "bright star" else 0.3
    if reason == "measured":  # the noise tells wrongly
        monkeypatch.setattr(estimates, "_expected_excess", lambda method: 0.0)
    dtype = "float64" if reason == "float64" else "float32"
    rec = on_gpu(noise=noise, dtype=dtype)
    result = rec.reconstruct(
        DATA.slopes, tolerance=1e-3 if reason in ("tolerance", "measured") else 1, **LONG
    )
    assert result.precision == dtype
    np.testing.assert_allclose(
        result.phase, dense.solve(MASK, PRIOR, noise, DATA.slopes)[0], atol=3e-4
    )


def test_frames_unlike_the_model_get_the_bits_that_they_need(tensor_cores):
    y, x = np.indices(MASK.shape) - 10
    slopes = DATA.slopes[:8].astype(float)
    slopes[1] *= 200
    slopes[2] *= 1e6  # beyond float16's range
    slopes[3] *= 1e-9  # and below it
    slopes[4] += 500  # a tilt is never rounded
    slopes[5] += 8 * np.array([x, y])  # a focus has a large phase
    slopes[6] = 0
    result = on_gpu().reconstruct(slopes)
    expected = dense.solve(MASK, PRIOR, 0.3, slopes)[0]
    assert result.precision == "float16" and result.converged.all()
    added = frimgpu.phase_variance(result.phase - expected, DATA.support)
    relative = added[[2, 3]] / frimgpu.phase_variance(expected[[2, 3]], DATA.support)
    assert (np.delete(added, 2) < 0.005 * ERROR).all() and (relative < 1e-11).all()
    slopes[7, 0, 10, 10] = np.inf
    with pytest.raises(frimgpu.InputError, match="frame 7 has an infinite slope"):
        on_gpu().reconstruct(slopes)


def test_a_batch_is_read_and_written_in_place(watched):
    import cupy

    rec, slopes = on_gpu(), cupy.asarray(DATA.slopes[:15])
    out = cupy.empty(EXACT[:15].shape, "f4")
    rec.reconstruct(slopes, out=out)
    out.fill(np.nan)
    watched.clear()
    assert rec.reconstruct(slopes, out=out).phase is out
    if EMULATOR:
        names = {call.name for call in EMULATOR.log if call.kind in ("launch", "copy")}
        assert names == {
            "load_frames",
            "cublas gemm",
            "regroup_results",
            "measure_frames",
            "store_frames",
        }
    np.testing.assert_allclose(out.get(), EXACT[:15], atol=1e-4)


def test_a_batch_at_80_does_a_fifth_of_the_dense_work_and_moves_few_bytes():
    run = run_python("-m", "tests.backends.cupy.counts", "--json", "batches", 80)
    assert run.returncode == 0, run.stderr
    half, full = json.loads(run.stdout)
    assert (half["precision"], full["precision"]) == ("float16", "float32")
    for row in (half, full):
        assert 0.05 < row["over dense"] <= 0.2 and 1 < row["over slopes and phase"] <= 4


def test_a_frame_takes_few_kernels(watched):
    import cupy

    rec, slopes = on_gpu(), cupy.asarray(DATA.slopes)
    stream = rec.stream(None)
    for solve in (stream.step, rec.reconstruct):
        first = solve(slopes[0])
        watched.clear()
        second = solve(slopes[1])
        watched.expect(most_others=10, graph=0)
        np.testing.assert_allclose([first.phase.get(), second.phase.get()], EXACT[:2], atol=1e-4)


@pytest.mark.parametrize("order", ["lazy", "uploads first"])
def test_host_frames_travel_while_others_are_multiplied(emulator, order):
    emulator.multiprocessors, emulator.scheduler.order = 4, order
    rec = on_gpu(preconditioner="matrix")
    rec.reconstruct(DATA.slopes[::-1], tolerance=1e-9)
    emulator.log.clear()
    emulator.transfers.clear()
    np.testing.assert_allclose(rec.reconstruct(DATA.slopes, tolerance=1e-9).phase, EXACT, atol=1e-4)
    assert len(gemms()) == 4 and all(each.is_pinned for each in emulator.transfers)


def test_a_tomographic_matrix_is_built_and_kept_on_the_device(watched, tensor_cores):
    import cupy

    air, stars = small_system()
    data = simulate(air, stars, TARGETS, frames=9)
    tomograph = Tomograph(air, stars, TARGETS, backend="cupy", preconditioner="matrix")
    slopes = list(map(cupy.asarray, data.slopes))
    watched.clear()
    result = tomograph.reconstruct(slopes)
    if EMULATOR:
        assert {"cusolver potrf", "cublas trsm"} <= {call.name for call in EMULATOR.log}
        assert (gemms()[-1].operands, gemms()[-1].is_aligned) == ("float16", True)
    expected, _, _ = dense_layers.solve(tomograph, [each[0] for each in data.slopes])
    added = error_variance(result.phase.get()[0], expected, data.support)
    assert result.precision == "float16"
    assert added < 1e-3 * error_variance(expected, data.phase[0], data.support)


def test_tiles_on_the_tensor_cores_keep_their_share_and_ignore_jitter(
    tensor_cores, random, monkeypatch
):
    monkeypatch.setattr(costs, "SMALLEST_TILED", 0)
    monkeypatch.setattr(estimates, "_TILING", 0)
    for name, value in {"_ROWS": 150, "_SLOPES": 400, "_LEAST_GAIN": 1.0}.items():
        monkeypatch.setattr(tiles, name, value)
    data = replace(frimgpu.load_system("kapa"), rate=None).simulate(frames=12)
    tomograph, on_cpu = kapa_with_its_matrix()
    whole = on_cpu.reconstruct(data.slopes, tolerance=0.1)
    shaken = [each + 300 * random.normal(size=(12, 2, 1, 1)) for each in data.slopes[:4]]
    result = tomograph.reconstruct([*shaken, data.slopes[4]], **LONG)
    added = error_variance(result.phase, whole.phase, data.support)
    assert result.precision == "float16" and (result.iterations == 1).all()
    assert 1e-4 < added / error_variance(whole.phase, data.phase, data.support) < 0.005
    np.testing.assert_allclose(result.chi2, whole.chi2, rtol=1e-2)


def test_a_pyramids_long_batch_takes_a_matrix_with_an_exact_chi2():
    sensor = frimgpu.Pyramid(lopsided_mask(5, 5), 2)
    prior = frimgpu.Kolmogorov(10.0)
    slopes = ideal_frames(sensor, prior, 1e-2, frames=4).slopes
    slopes[2, 0, 2, 2] = np.nan
    result = Reconstructor(sensor, prior, 1e-2, backend="cupy").reconstruct(
        slopes, tolerance=1e-2, **LONG
    )
    expected = Reconstructor(sensor, prior, 1e-2, backend="numpy", dtype="f8").reconstruct(
        slopes, tolerance=1e-8
    )
    assert result.preconditioner == "matrix" and np.flatnonzero(result.iterations > 1) == [2]
    np.testing.assert_allclose(result.phase, expected.phase, atol=2e-3 * expected.phase.std())
    np.testing.assert_allclose(result.chi2, expected.chi2, rtol=1e-2)


def test_a_run_records_its_float16(tensor_cores, scratch):
    np.savez("a.npz", slopes=DATA.slopes, mask=MASK)
    model = {"noise": 0.3, "r0": 1.0, "outer_scale": 60.0, "backend": "cupy"}
    for name, tolerance, precision in (("half.npz", 1.0, "float16"), ("full.npz", 1e-6, None)):
        frimgpu.reconstruct_file("a.npz", name, tolerance=tolerance, **model)
        saved = frimgpu.read_result(name)
        assert saved.parameters.get("precision") == precision
        added = error_variance(saved.phase, EXACT, DATA.support) / ERROR
        assert 1e-7 < added < 1e-3 if precision else added < 1e-8


def test_auto_goes_by_the_cards_properties(emulator):
    def forms(dtype):
        rec = Reconstructor(frimgpu.annulus(80), PRIOR, 0.3, backend="cupy", dtype=dtype)
        chosen = plan(setup_of(rec), JobOutline(16384))
        return chosen.method, chosen.form and chosen.form.precision

    assert (forms("f4"), forms("f8")) == (("cholesky", "float16"), ("cholesky", "float64"))
    emulator.capability = 6, 1  # no tensor cores, and next to no float64
    assert forms("f4") == ("cholesky", "float32")
    emulator.capability = 8, 9
    assert forms("f4") == ("cholesky", "float16")
