import pickle

import numpy as np
import pytest

import frimgpu
from tests import dense
from tests.ideal import Reconstructor, ideal_frames
from tests.support import DENSE_ERROR, PRIOR, SIMULATORS, error_variance, lopsided_mask

TIGHT = {"tolerance": 1e-14}
MASK = lopsided_mask(11, 14)
SLOPES = ideal_frames(MASK, PRIOR, 0.3, frames=19, dtype="float64").slopes


def petals():
    mask = frimgpu.annulus(18, 0.3)
    mask[8:10], mask[:, 8:10] = False, False
    return mask


def off_centre():
    mask = np.zeros((20, 20), bool)
    mask[:6, 13:] = True
    return mask


MASKS = {
    "1x1": np.ones((1, 1), bool),
    "2x2": np.ones((2, 2), bool),
    "1x9": np.ones((1, 9), bool),
    "7x3": np.ones((7, 3), bool),
    "16x16": np.ones((16, 16), bool),
    "lopsided": MASK,
    "petals": petals(),
    "off-centre": off_centre(),
}


@pytest.mark.parametrize("root", ["auto", "corners"])
@pytest.mark.parametrize("name", MASKS)
def test_converged_results_match_a_dense_solve(engine, name, root):
    mask, prior = MASKS[name], frimgpu.Kolmogorov(0.4)
    slopes = ideal_frames(mask, prior, 0.3, 0.5, frames=2, dtype="float64").slopes
    rec = Reconstructor(mask, prior, 0.3, 0.5, dtype="float64", root=root, **engine)
    result = rec.reconstruct(slopes, **TIGHT)
    phase, chi2 = dense.solve(mask, prior, 0.3, slopes, 0.5, root)
    assert result.converged.all()
    np.testing.assert_allclose(result.phase, phase, atol=1e-5)
    np.testing.assert_allclose(result.chi2, chi2, rtol=1e-5)


@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "optimal", "row-norm", "balanced"])
@pytest.mark.parametrize("space", ["generator", "phase"])
def test_every_solver_with_uneven_noise_and_missing_slopes(backend, space, preconditioner, random):
    noise, slopes = random.uniform(0.3, 0.9, (2, *MASK.shape)), SLOPES[:2].copy()
    slopes[1][random.random(slopes[1].shape) < 0.2] = np.nan
    options = {"backend": backend, "space": space, "preconditioner": preconditioner}
    result = Reconstructor(MASK, PRIOR, noise, dtype="float64", **options).reconstruct(
        slopes, **TIGHT
    )
    phase, chi2 = dense.solve(MASK, PRIOR, noise, slopes)
    np.testing.assert_allclose(result.phase, phase, atol=1e-5)
    np.testing.assert_allclose(result.chi2, chi2, rtol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_random_problems_agree_with_numpy(engine, seed):
    random = np.random.default_rng(seed)
    mask = random.random(random.integers(1, 70, 2)) < random.uniform(0.3, 1)
    mask.flat[random.integers(mask.size)] = True
    prior = frimgpu.VonKarman(random.uniform(0.5, 2), 10 ** random.uniform(0.5, 4))
    noise = random.uniform(0.2, 2, (2, *mask.shape) if seed % 2 else ())
    slopes = ideal_frames(mask, prior, 0.3, frames=[1, 9][seed % 3 == 0], seed=seed).slopes
    slopes[random.random(slopes.shape) < 0.05 * (seed % 4 > 1)] = np.nan
    ours, reference = (
        Reconstructor(mask, prior, noise, dtype="float64", **options).reconstruct(slopes, 6)
        for options in (engine, {"backend": "numpy"})
    )
    np.testing.assert_allclose(ours.phase, reference.phase, atol=1e-8)
    np.testing.assert_allclose(ours.chi2, reference.chi2, rtol=1e-8)
    assert (ours.iterations == 6).all()


@pytest.mark.parametrize("name", DENSE_ERROR)
def test_simulators_frames_come_close_to_dense_minimum_variance(engine, name):
    data = np.load(SIMULATORS / f"{name}_a.npz")
    prior = frimgpu.VonKarman(data["r0"], data["L0"])
    rec = Reconstructor(data["mask"], prior, 0.5, data["pitch"], **engine)
    error = error_variance(rec.reconstruct(data["slopes"]).phase, data["phase"], rec.support)
    assert error < 1.15 * DENSE_ERROR[name]


@pytest.mark.parametrize("amplitude", [1.0, 1e-6])
def test_a_tilt_keeps_its_sign_axis_and_size(engine, amplitude):
    slopes = np.zeros((2, *MASK.shape))
    slopes[0], slopes[1] = 2 * amplitude, -amplitude
    rec = Reconstructor(MASK, frimgpu.Kolmogorov(1.0), 0.1, **engine)
    y, x = np.indices(rec.support.shape)
    plane = 2.0 * x - y
    expected = (plane - plane[rec.support].mean()) * rec.support
    np.testing.assert_allclose(rec.reconstruct(slopes).phase / amplitude, expected, atol=0.3)


def test_frames_do_not_disturb_each_other(engine):
    rec = Reconstructor(MASK, PRIOR, 0.3, dtype="float64", **engine)
    slopes = SLOPES[:6].copy()
    slopes[1], slopes[3], slopes[4] = 0, np.nan, 1e3 * slopes[4]
    together = rec.reconstruct(slopes)
    assert together.converged.tolist() == [n != 3 for n in range(6)]
    assert not together.phase[1].any() and np.isnan(together.phase[3]).all()
    assert together.iterations[1] == 0 < together.iterations[0] < together.iterations[4]
    for n in (0, 2, 5):
        alone = rec.reconstruct(slopes[n])
        assert alone.iterations == together.iterations[n]
        np.testing.assert_allclose(alone.phase, together.phase[n], atol=1e-6)


def test_every_form_of_the_same_slopes_gives_the_same_phase(engine):
    rec, maps = Reconstructor(MASK, PRIOR, 0.3, **engine), SLOPES[:3].copy()
    maps[1, 0, 5, 8] = np.nan
    expected = rec.reconstruct(maps, 5).phase
    untouched = maps.copy()
    forms = [
        maps[:, :, MASK].reshape(3, -1),
        np.asfortranarray(maps),
        maps.astype(">f4"),
        np.where(MASK, maps, np.inf),
        np.ma.masked_equal(np.nan_to_num(maps, nan=77), 77),
        maps.tolist(),
    ]
    for form in forms:
        np.testing.assert_array_equal(rec.reconstruct(form, 5).phase, expected)
    np.testing.assert_array_equal(maps, untouched)

    order = np.full(MASK.shape, -1)
    order.T[MASK.T] = np.arange(MASK.sum())
    by_column = maps.swapaxes(2, 3)[:, :, MASK.T].reshape(3, -1)
    phase = Reconstructor(order, PRIOR, 0.3, **engine).reconstruct(by_column, 5).phase
    np.testing.assert_array_equal(phase, expected)


def test_no_frames_give_an_empty_result(engine):
    result = Reconstructor(MASK, PRIOR, 0.3, **engine).reconstruct(SLOPES[:0])
    assert result.phase.shape == (0, 12, 15) and result.chi2.shape == (0,)


def test_far_too_many_iterations_do_no_harm(engine):
    result = Reconstructor(MASK, PRIOR, 1.0, **engine).reconstruct(SLOPES[:1], 3000)
    assert result.iterations == 3000 and result.converged
    np.testing.assert_allclose(
        result.phase, dense.solve(MASK, PRIOR, 1.0, SLOPES[:1])[0], atol=2e-4
    )


def test_a_frame_that_runs_out_of_iterations_is_flagged(engine):
    slopes = np.stack([SLOPES[0], 0 * SLOPES[0]])
    result = Reconstructor(MASK, PRIOR, 0.05, **engine).reconstruct(slopes, max_iterations=6)
    assert result.converged.tolist() == [False, True] and result.iterations.tolist() == [6, 0]


@pytest.mark.parametrize("outer_scale", [3.0, 1e6])
@pytest.mark.parametrize("root", ["auto", "corners"])
def test_float32_holds_at_extreme_outer_scales(engine, outer_scale, root):
    mask, prior = frimgpu.annulus(40, 0.3), frimgpu.VonKarman(1.0, outer_scale)
    slopes = ideal_frames(mask, prior, 0.3, dtype="float64").slopes
    exact = Reconstructor(
        mask, prior, 0.3, root=root, backend="numpy", dtype="float64", preconditioner="cholesky"
    ).reconstruct(slopes)
    single = Reconstructor(mask, prior, 0.3, root=root, **engine).reconstruct(
        slopes, tolerance=1e-5
    )
    np.testing.assert_allclose(single.phase, exact.phase, atol=0.02)


@pytest.mark.parametrize("preconditioner", ["auto", "cholesky"])
@pytest.mark.parametrize("noise", [1e-3, 1e-30])
def test_a_vanishing_noise_does_not_let_rounding_in(draw, noise, preconditioner):
    data = ideal_frames(frimgpu.annulus(48, 0.3), PRIOR, frames=32, seed=draw)
    rec = Reconstructor(data.mask, PRIOR, noise, backend="numba", preconditioner=preconditioner)
    result = rec.reconstruct(data.slopes)
    assert result.converged.all() and error_variance(result.phase, data.phase, data.support) < 2e-3


@pytest.mark.parametrize("space", ["generator", "phase"])
def test_starting_from_the_solution_stays_there(backend, space):
    rec = Reconstructor(MASK, PRIOR, 0.3, backend=backend, dtype="float64", space=space)
    exact = dense.solve(MASK, PRIOR, 0.3, SLOPES[:2])[0]
    for iterations in (0, 1, None):
        result = rec.reconstruct(SLOPES[:2], iterations, initial=exact + 5.0)
        np.testing.assert_allclose(result.phase, exact, atol=1e-7)
        assert result.iterations.max() <= 2
    from_elsewhere = rec.reconstruct(SLOPES[:2], initial=exact[1], **TIGHT)
    np.testing.assert_allclose(from_elsewhere.phase, exact, atol=1e-5)


def test_history_holds_each_iterate(engine):
    rec = Reconstructor(MASK, PRIOR, 0.5, **engine)
    result = rec.reconstruct(SLOPES[:2], history=True)
    history = result.history
    assert history.iterations.tolist() == list(range(result.iterations.max() + 1))
    assert not history.phase[0].any()
    np.testing.assert_array_equal(history.phase[-1], result.phase)
    chosen = rec.reconstruct(SLOPES[:2], 9, history=[5, 2]).history
    for n, count in enumerate((2, 5)):
        fixed = rec.reconstruct(SLOPES[:2], count)
        np.testing.assert_array_equal(history.phase[count], fixed.phase)
        np.testing.assert_array_equal(chosen.chi2[n], fixed.chi2)


def test_a_pickled_reconstructor_gives_the_same_result(engine):
    order = np.where(MASK, MASK.sum() - np.cumsum(MASK).reshape(MASK.shape), -1)
    rec = Reconstructor(order, PRIOR, 0.3, 0.5, dtype="float64", root="corners", **engine)
    packed = SLOPES[0][:, MASK].ravel()
    expected = rec.reconstruct(packed).phase
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(rec)).reconstruct(packed).phase, expected
    )


def test_progress_counts_every_frame_once(engine):
    done = []
    Reconstructor(MASK, PRIOR, 0.3, **engine).reconstruct(SLOPES, 1, progress=done.append)
    assert sum(done) == len(SLOPES)


def test_an_infinite_slope_is_refused_and_leaves_no_trace(engine):
    rec, slopes = Reconstructor(MASK, PRIOR, 0.3, **engine), SLOPES[:9].copy()
    expected = rec.reconstruct(slopes, 3).phase
    slopes[2, 1, 5, 8] = -np.inf
    with pytest.raises(frimgpu.InputError, match="frame 2 has an infinite slope"):
        rec.reconstruct(slopes)
    with pytest.raises(frimgpu.InputError, match="frame 0 overflows float32"):
        rec.reconstruct(SLOPES[:9] * 1e25)
    np.testing.assert_array_equal(rec.reconstruct(SLOPES[:9], 3).phase, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mask": np.zeros((4, 4), bool)}, "mask is empty"),
        ({"mask": np.full((4, 4), -1)}, "mask is empty"),
        ({"mask": np.ones(4, bool)}, "2-D"),
        ({"mask": [[0, 2], [2, -1]]}, "exactly once"),
        ({"mask": np.ones((1, 2049), bool)}, "limit of 2048"),
        ({"prior": 0.15}, "prior must be"),
        ({"noise": 0}, "noise must be a positive"),
        ({"noise": np.nan}, "noise must be a positive"),
        ({"noise": np.inf}, "noise must be a positive"),
        ({"noise": np.ones(3)}, "noise of shape"),
        ({"pitch": -1}, "pitch must be a positive"),
        ({"backend": "opencl"}, "backend must be one of"),
        ({"dtype": "int8"}, "dtype must be"),
        ({"space": "u"}, "space must be one of"),
        ({"root": "edges"}, "root must be one of"),
        ({"preconditioner": "ilu"}, "preconditioner must be one of"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(frimgpu.InputError, match=message):
        Reconstructor(**{"mask": MASK, "prior": PRIOR, "noise": 0.3, "backend": "numpy", **change})


@pytest.mark.parametrize("r0", [0, -1.0, np.nan, np.inf, "big"])
def test_bad_r0(r0):
    with pytest.raises(frimgpu.InputError, match="r0 must be a positive"):
        frimgpu.Kolmogorov(r0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"slopes": SLOPES[..., 1:]}, r"give \(frames, 2, 11, 14\)"),
        ({"slopes": SLOPES[None]}, "do not fit"),
        ({"slopes": SLOPES * 1j}, "real numbers"),
        ({"slopes": [[1], [1, 2]]}, "rectangular"),
        ({"iterations": -1}, "iterations must be"),
        ({"iterations": 2.5}, "iterations must be"),
        ({"initial": np.zeros((3, 3))}, "initial must have shape"),
        ({"initial": np.full((12, 15), np.nan)}, "finite"),
        ({"iterations": 3, "history": [4]}, "the last is 3"),
    ],
)
def test_bad_calls(arguments, message):
    with pytest.raises(frimgpu.InputError, match=message):
        Reconstructor(MASK, PRIOR, 0.3, backend="numpy").reconstruct(
            **{"slopes": SLOPES, **arguments}
        )
