import numpy as np
import pytest

import frimgpu
from tests import dense
from tests.ideal import Reconstructor, ideal_frames
from tests.support import PRIOR, error_variance, lopsided_mask

MASK = lopsided_mask(12, 9)
SLOPES = ideal_frames(MASK, PRIOR, 0.3, frames=3, dtype="float64").slopes


def test_the_first_step_is_a_cold_solve_and_reset_returns_to_it(engine):
    rec = Reconstructor(MASK, PRIOR, 0.3, **engine)
    stream, cold = rec.stream(iterations=4), rec.reconstruct(SLOPES[0], 4)
    first = stream.step(SLOPES[0])
    second = stream.step(SLOPES[0][:, MASK].ravel())
    np.testing.assert_allclose(first.phase, cold.phase, atol=1e-5)
    assert first.iterations == 4 and second.chi2 < first.chi2
    stream.reset()
    np.testing.assert_array_equal(stream.step(SLOPES[0]).phase, first.phase)


@pytest.mark.parametrize("noise", [1.0, 0.3])
def test_three_warm_iterations_track_slow_turbulence(draw, engine, noise):
    mask = frimgpu.annulus(20, 0.3)
    a, b = (ideal_frames(mask, PRIOR, seed=seed) for seed in (2 * draw + 1, 2 * draw + 2))
    cos, sin = (f(0.003 * np.arange(80))[:, None, None] for f in (np.cos, np.sin))
    truth, slopes = (
        cos * a.phase + sin * b.phase,
        cos[..., None] * a.slopes + sin[..., None] * b.slopes,
    )
    slopes += noise * np.random.default_rng(draw).normal(size=slopes.shape)
    stream = Reconstructor(mask, PRIOR, noise, **engine).stream(iterations=3)
    phase = np.array([stream.step(frame).phase for frame in slopes])
    exact = Reconstructor(
        mask, PRIOR, noise, backend="numpy", preconditioner="cholesky"
    ).reconstruct(slopes)
    errors = [error_variance(w[30:], truth[30:], a.support) for w in (phase, exact.phase)]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("packed", [False, True])
def test_weights_hold_for_one_frame(engine, packed, random):
    stream = Reconstructor(MASK, PRIOR, 0.5, dtype="float64", **engine).stream(iterations=120)
    weights, slopes = random.uniform(0.1, 2, SLOPES[0].shape), SLOPES[:1].copy()
    weights[1, 6, 5] = 0
    form = (lambda maps: maps[:, MASK].ravel()) if packed else (lambda maps: maps)
    weighted = stream.step(form(slopes[0]), form(weights))
    plain = stream.step(form(slopes[0]))
    np.testing.assert_allclose(plain.phase, dense.solve(MASK, PRIOR, 0.5, slopes)[0][0], atol=1e-6)
    slopes[0, 1, 6, 5], weights[1, 6, 5] = np.nan, 1
    phase, chi2 = dense.solve(MASK, PRIOR, 0.5 / np.sqrt(weights), slopes)
    np.testing.assert_allclose(weighted.phase, phase[0], atol=1e-6)
    assert weighted.chi2 == pytest.approx(chi2[0])


def test_r0_and_noise_change_without_losing_the_state(engine):
    stream = Reconstructor(MASK, PRIOR, 0.5, dtype="float64", **engine).stream(iterations=8)
    for _ in range(4):
        stream.step(SLOPES[0])
    stream.update(r0=2.0, noise=0.8)
    phase, chi2 = dense.solve(MASK, frimgpu.VonKarman(2.0, 60.0), 0.8, SLOPES[:1])
    for _ in range(6):
        result = stream.step(SLOPES[0])
    np.testing.assert_allclose(result.phase, phase[0], atol=1e-5)
    assert result.chi2 == pytest.approx(chi2[0], rel=1e-4)

    brief = Reconstructor(MASK, PRIOR, 0.5, **engine).stream(iterations=1)
    for _ in range(60):
        before = brief.step(SLOPES[0]).phase
    brief.update(r0=1.02, noise=0.51)
    assert np.std(brief.step(SLOPES[0]).phase - before) < 0.02 < 0.1 * np.std(before)


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "numpy", "preconditioner": "cholesky"},
        {"backend": "numba", "preconditioner": "cholesky"},
        {"backend": "numba", "space": "phase"},
        {"backend": "cupy", "space": "phase"},
    ],
)
def test_the_other_solvers_stream_too(options):
    stream = Reconstructor(MASK, PRIOR, 0.5, dtype="float64", **options).stream(iterations=150)
    stream.step(SLOPES[1])
    stream.update(noise=0.7)
    expected = dense.solve(MASK, PRIOR, 0.7, SLOPES[:1])[0][0]
    np.testing.assert_allclose(stream.step(SLOPES[0]).phase, expected, atol=1e-4)


def test_bad_frames_are_refused_and_leave_the_state_alone(engine):
    stream, twin = (Reconstructor(MASK, PRIOR, 0.3, **engine).stream() for _ in range(2))
    stream.step(SLOPES[0]), twin.step(SLOPES[0])
    for arguments, message in (
        ((SLOPES,), "one frame"),
        ((SLOPES[0] + np.inf,), "infinite"),
        ((SLOPES[0], -np.ones_like(SLOPES[0])), "not negative"),
        ((SLOPES[0], np.ones(3)), "slopes' shape"),
    ):
        with pytest.raises(frimgpu.InputError, match=message):
            stream.step(*arguments)
    np.testing.assert_array_equal(stream.step(SLOPES[1]).phase, twin.step(SLOPES[1]).phase)
