from dataclasses import replace

import numpy as np
import pytest

import frimgpu
from frimgpu.backends import open_backend
from frimgpu.solvers import preconditioners
from frimgpu.solvers.preconditioners import PRECONDITIONERS
from tests import dense
from tests.ideal import Reconstructor
from tests.support import PRIOR, choice_of


def problem_for(size, **options):
    mask = frimgpu.annulus(size, 0.3)
    rec = Reconstructor(mask, PRIOR, 0.2, backend="numpy", dtype="float64", **options)
    return choice_of(rec, 1).method.problem


def diagonal(kind, problem, backend="numpy"):
    return PRECONDITIONERS[kind](problem, open_backend(backend))


@pytest.mark.parametrize("space", ["generator", "phase"])
def test_small_grids_get_the_exact_diagonals(space):
    problem = problem_for(16, space=space, root="corners")
    k = frimgpu.FractalOperator(16, PRIOR, backend="numpy").apply(np.eye(289).reshape(-1, 17, 17))
    k, s = k.reshape(289, 289).T, dense.fried_matrix(problem.sensor.mask)
    a = s.T @ s / 0.2**2 + np.linalg.inv(k @ k.T)
    a = k.T @ a @ k if space == "generator" else a
    squares = np.sum(a**2, axis=1)
    expected = {
        "jacobi": 1 / np.diag(a),
        "optimal": np.diag(a) / squares,
        "row-norm": squares**-0.5,
    }
    for kind, q in expected.items():
        np.testing.assert_allclose(diagonal(kind, problem).values.ravel(), q, rtol=1e-4)


@pytest.mark.parametrize(("kind", "spread"), [("jacobi", 0.2), ("optimal", 0.3), ("row-norm", 0.1)])
def test_estimates_are_close_to_the_exact_diagonals(kind, spread, monkeypatch):
    problem = problem_for(48)
    estimate = diagonal(kind, problem).values
    monkeypatch.setattr(preconditioners, "EXACT_SIDE", 49)
    error = np.log(estimate / diagonal(kind, problem).values)
    assert 0 < error.std() < spread and abs(error.mean()) < 0.03
    assert abs(error[::8, ::8]).max() < 1e-4


def test_compiled_probes_agree_with_numpy():
    problem = problem_for(160)
    compiled, plain = (diagonal("row-norm", problem, name).values for name in ("numba", "numpy"))
    np.testing.assert_allclose(compiled, plain, rtol=2e-3)


def test_rescaling_follows_a_change_of_weights():
    problem = problem_for(16)
    brighter = replace(problem, noise=problem.noise / 3)
    rescaled = diagonal("jacobi", problem).reweighted(brighter).values
    np.testing.assert_allclose(rescaled, diagonal("jacobi", brighter).values, rtol=1e-4)
