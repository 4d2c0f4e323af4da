import numpy as np
import pytest

import frimgpu
from frimgpu.backends import open_backend
from frimgpu.common.arrays import to_host
from tests import dense
from tests.support import DATA, PRIOR

NAMES = {
    "apply": "K_v",
    "apply_transpose": "Kt_v",
    "apply_inverse": "Kinv_v",
    "apply_inverse_transpose": "Kinvt_v",
}


@pytest.mark.parametrize("law", ["kolmogorov", "von_karman"])
def test_operators_match_the_authors_library(backend, law):
    reference = np.load(DATA / "fractal" / f"{law}_17.npz")
    prior = frimgpu.VonKarman(float(reference["r0"]), float(reference["outer_scale"]))
    k = frimgpu.FractalOperator(16, prior, backend=backend)
    for name, key in NAMES.items():
        np.testing.assert_allclose(
            getattr(k, name)(reference["v"]), reference[key], rtol=0, atol=1e-8
        )


@pytest.mark.parametrize(
    ("n", "root"),
    [(1, "corners"), (2, "corners"), (128, "corners"), (3, "auto"), (80, "auto"), (28, "auto")],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 2e-3)])
def test_adjoints_and_inverses(backend, n, root, dtype, tolerance, random):
    k = frimgpu.FractalOperator(n, PRIOR, root=root, backend=backend, dtype=dtype)
    a, b = random.normal(size=(2, 3, 1, n + 1, n + 1))
    for forward, transpose in (
        (k.apply, k.apply_transpose),
        (k.apply_inverse, k.apply_inverse_transpose),
    ):
        assert forward(a).dtype == dtype
        assert np.vdot(forward(a), b) == pytest.approx(np.vdot(a, transpose(b)), rel=tolerance)
    np.testing.assert_allclose(k.apply_inverse(k.apply(a)), a, atol=tolerance)
    np.testing.assert_allclose(k.apply_inverse_transpose(k.apply_transpose(a)), a, atol=tolerance)


@pytest.mark.parametrize("prior", [PRIOR, frimgpu.Kolmogorov(0.4)])
def test_a_finer_root_gives_the_dense_covariance(backend, prior, random):
    k, v = frimgpu.FractalOperator(20, prior, 0.5, "auto", backend), random.normal(size=(21, 21))
    expected = dense.covariance(np.ones((20, 20), bool), prior, 0.5) @ v.ravel()
    np.testing.assert_allclose(k.apply(k.apply_transpose(v)).ravel(), expected, rtol=1e-8)


def test_the_fried_operator_and_its_transpose(backend, random):
    operators = open_backend(backend)
    forward, adjoint = operators.fried_operators()
    s = dense.fried_matrix(np.ones((3, 5), bool))
    w, d = random.normal(size=(2, 4, 6)), random.normal(size=(2, 2, 3, 5))
    slopes = to_host(forward(operators.array(w, float)))
    phase = to_host(adjoint(operators.array(d, float)))
    np.testing.assert_allclose(slopes.reshape(2, -1), w.reshape(2, -1) @ s.T)
    np.testing.assert_allclose(phase.reshape(2, -1), d.reshape(2, -1) @ s)


def test_a_size_with_no_grid_names_the_next():
    with pytest.raises(frimgpu.InputError, match="the next is 32"):
        frimgpu.FractalOperator(20, PRIOR, backend="numpy")
