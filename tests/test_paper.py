"""Quick, seeded versions of the claims that scripts/reproduce_paper.py measures in full."""

import numpy as np
import pytest

import frimgpu
from tests import dense
from tests.ideal import Reconstructor, ideal_frames
from tests.support import error_variance, run_python, six_petals

pytestmark = pytest.mark.slow

KOLMOGOROV = frimgpu.Kolmogorov(1.0)


def descent(draw, size, noise, counts, frames=32, space="generator", preconditioner="optimal"):
    """Median error variance after each count of iterations, starting with 0."""
    mask = frimgpu.annulus(size, 1 / 3)
    data = ideal_frames(mask, KOLMOGOROV, noise, frames=frames, seed=size + 1000 * draw)
    rec = Reconstructor(
        mask,
        KOLMOGOROV,
        noise,
        backend="numba",
        root="corners",
        space=space,
        preconditioner=preconditioner,
    )
    history = rec.reconstruct(data.slopes, counts[-1], history=[0, *counts]).history
    return np.median(frimgpu.phase_variance(history.phase - data.phase, data.support), axis=1)


@pytest.mark.parametrize("size", [32, 64, 128])
def test_the_first_iterations_gain_what_the_paper_says(draw, size):
    start, one, two = descent(draw, size, 0.1, [1, 2], frames=100)
    assert 25 < start / one < 100 and 85 < start / two < 340


def test_six_iterations_gain_ten_thousand_only_on_a_large_sensor(draw):
    small, large = (np.divide(*descent(draw, size, 0.1, [6], frames=200)) for size in (32, 256))
    assert small < 1e4 < large


def test_ten_iterations_suffice_on_faint_stars_and_the_error_barely_grows_with_size(draw):
    sizes = {32: 600, 64: 300, 128: 150}
    ten, final = np.transpose([descent(draw, n, 1.0, [10, 60], sizes[n])[1:] for n in sizes])
    # It grows as the logarithm of the size: by about a quarter for 16 times the subapertures.
    assert (ten < 1.06 * final).all() and 1.1 * final[0] < final[-1] < 1.35 * final[0]


def test_ten_iterations_do_not_suffice_on_bright_stars(draw):
    _, ten, final = descent(draw, 64, 0.05, [10, 300])
    assert ten > 2 * final


def test_generators_are_over_ten_times_faster_than_phase_samples(draw):
    generators = descent(draw, 64, 1.0, [5])[-1]
    assert descent(draw, 64, 1.0, [50], space="phase")[-1] > generators


def test_minimum_variance_beats_least_squares(draw):
    mask = frimgpu.annulus(16, 1 / 3)
    data = ideal_frames(mask, KOLMOGOROV, 1.0, frames=300, screens="fourier", seed=draw)
    least_squares = (
        data.slopes[:, :, mask].reshape(300, -1) @ np.linalg.pinv(dense.fried_matrix(mask), 1e-8).T
    )
    ours = Reconstructor(mask, KOLMOGOROV, 1.0, backend="numba").reconstruct(data.slopes).phase
    errors = [
        error_variance(w.reshape(ours.shape), data.phase, data.support)
        for w in (ours, least_squares)
    ]
    assert 0.3 * errors[1] < errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize(("screens", "outer_scale"), [("fractal", np.inf), ("fourier", 30.0)])
@pytest.mark.parametrize(("noise", "most_iterations"), [(1.0, 30), (0.3, 60), (0.05, 260)])
@pytest.mark.parametrize(("size", "frames"), [(16, 256), (64, 48), (256, 16)])
def test_the_default_comes_within_three_percent(
    draw, size, frames, noise, most_iterations, outer_scale, screens
):
    mask, prior = frimgpu.annulus(size, 1 / 3), frimgpu.VonKarman(1.0, outer_scale)
    data = ideal_frames(mask, prior, noise, frames=frames, screens=screens, seed=draw)
    default, exact = (
        Reconstructor(mask, prior, noise, backend="numba", preconditioner=name).reconstruct(
            data.slopes
        )
        for name in ("balanced", "cholesky")
    )
    ours, attainable = (error_variance(r.phase, data.phase, data.support) for r in (default, exact))
    assert default.converged.all() and default.iterations.mean() < most_iterations
    assert ours < 1.03 * attainable


@pytest.mark.parametrize("noise", [0.3, 0.1])
def test_the_default_waits_for_the_petals(draw, noise):
    mask = six_petals(80)
    data = ideal_frames(mask, KOLMOGOROV, noise, frames=64, seed=draw)
    ours, attainable = (
        error_variance(
            Reconstructor(mask, KOLMOGOROV, noise, backend="numba", preconditioner=name)
            .reconstruct(data.slopes)
            .phase,
            data.phase,
            data.support,
        )
        for name in ("balanced", "cholesky")
    )
    assert ours < 1.03 * attainable


@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "optimal", "row-norm"])
@pytest.mark.parametrize("space", ["generator", "phase"])
def test_no_solver_stops_early(draw, space, preconditioner):
    mask = frimgpu.annulus(64, 1 / 3)
    data = ideal_frames(mask, KOLMOGOROV, 0.3, frames=32, seed=draw)
    result, exact = (
        Reconstructor(mask, KOLMOGOROV, 0.3, backend="numba", **options).reconstruct(data.slopes)
        for options in (
            {"space": space, "preconditioner": preconditioner},
            {"preconditioner": "cholesky"},
        )
    )
    ours, attainable = (error_variance(r.phase, data.phase, data.support) for r in (result, exact))
    assert result.converged.all() and ours < 1.03 * attainable


def test_the_quick_reproduction_runs(tmp_path):
    run = run_python("scripts/reproduce_paper.py", "--quick", "--output", tmp_path)
    assert run.returncode == 0, run.stderr
    assert len(list(tmp_path.glob("*.png"))) == 3 and "after 1 iteration" in run.stdout


def test_the_constants_can_be_refitted():
    run = run_python("scripts/refit.py", "--quick")
    fitted = [float(line.split()[-1]) for line in run.stdout.splitlines()]
    assert run.returncode == 0 and len(fitted) == 18 and min(fitted[:12]) > 0, run.stderr
