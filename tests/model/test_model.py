import mpmath
import numpy as np
import pytest

import frimgpu
from frimgpu.model.fractal import build_fractal, grid_for
from frimgpu.model.sensors.shack_hartmann import ShackHartmann


def exact_von_karman(r, r0, outer_scale):
    """Covariance from the Bessel form, to 60 digits."""
    nu, gamma = mpmath.mpf(5) / 6, mpmath.gamma
    factor = (24 * gamma(mpmath.mpf(6) / 5) / 5) ** nu * gamma(nu + 1) * gamma(nu) / 2
    variance = factor * (mpmath.mpf(outer_scale) / r0 / mpmath.pi ** (mpmath.mpf(8) / 5)) ** (
        2 * nu
    )
    x = 2 * mpmath.pi * r / outer_scale
    return variance if r == 0 else variance * 2 * (x / 2) ** nu * mpmath.besselk(nu, x) / gamma(nu)


@pytest.mark.parametrize("outer_scale", [2.0, 5.0, 30.0, 1e3, 1e6])
def test_coefficients_are_free_of_cancellation(outer_scale):
    fractal = build_fractal(16, frimgpu.VonKarman(0.7, outer_scale), 1.0, "corners")
    shapes = {
        "square": [(-1, -1), (-1, 1), (1, -1), (1, 1)],
        "triangle": [(0, -1), (0, 1), (1, 0)],
        "diamond": [(0, -1), (0, 1), (1, 0), (-1, 0)],
    }
    with mpmath.workdps(60):
        for step, level in fractal.steps():

            def c(a, b, step=step):
                distance = step * mpmath.hypot(a[0] - b[0], a[1] - b[1])
                return exact_von_karman(distance, mpmath.mpf(0.7), outer_scale)

            for name, points in shapes.items():
                right = mpmath.matrix([c(p, (0, 0)) for p in points])
                left = mpmath.matrix([[c(a, b) for a in points] for b in points])
                alpha = mpmath.lu_solve(left, right)
                own = mpmath.sqrt(c((0, 0), (0, 0)) - (right.T * alpha)[0])
                expected = [float(own), float(alpha[0]), float(alpha[2])]
                np.testing.assert_allclose(getattr(level, name), expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("outer_scale", [3.0, 1e6])
def test_the_root_has_the_structure_function_of_the_law(outer_scale):
    prior = frimgpu.VonKarman(1.0, outer_scale)
    root = build_fractal(5, prior, 1.0, "auto").root
    y, x = np.divmod(np.arange(36), 6)
    implied = np.sum((root[:, None] - root) ** 2, axis=-1)
    law = prior.structure_function(np.hypot(y[:, None] - y, x[:, None] - x))
    np.testing.assert_allclose(implied, law, rtol=1e-11)


@pytest.mark.parametrize(
    ("size", "root", "side"),
    [(80, "auto", 81), (80, "corners", 129), (128, "auto", 129), (1, "auto", 2), (41, "auto", 49)],
)
def test_grid_sizes(size, root, side):
    cells, levels = grid_for(size, root)
    assert (cells << levels) + 1 == side


def test_structure_function_can_restate_a_built_in_law(random):
    u = random.normal(size=(21, 21))
    law = frimgpu.VonKarman(0.5, 30.0)
    pairs = [
        (
            frimgpu.Kolmogorov(0.5),
            frimgpu.StructureFunction(lambda r: 6.88 * (float(r) / 0.5) ** (5 / 3)),
        ),
        (law, frimgpu.StructureFunction(law.structure_function, law.variance)),
    ]
    for pair in pairs:
        a, b = (frimgpu.FractalOperator(20, p, root="auto", backend="numpy").apply(u) for p in pair)
        np.testing.assert_allclose(a, b, atol=1e-7)


def cubic(r):
    return r**3


def quadratic(r):
    return r**2


def negative(r):
    return -r


def undefined(r):
    return np.log(r - 3)


def oscillating(r):
    return 1.01 + np.sign(np.sin(3 * r))


@pytest.mark.parametrize("root", ["auto", "corners"])
@pytest.mark.parametrize("law", [cubic, quadratic, negative, undefined, oscillating])
def test_a_law_that_is_no_covariance_is_refused_by_name(law, root):
    with pytest.raises(frimgpu.InputError, match=f"{law.__name__}.*not a valid covariance"):
        frimgpu.FractalOperator(16, frimgpu.StructureFunction(law), root=root)


def test_a_variance_too_small_for_its_law_is_refused():
    with pytest.raises(frimgpu.InputError, match="not a valid covariance"):
        frimgpu.FractalOperator(16, frimgpu.StructureFunction(np.sqrt, variance=0.1))


def test_an_index_map_sets_the_packed_order():
    sensor = ShackHartmann.from_mask([[2, -1], [0, 1]])
    maps = np.arange(8.0).reshape(2, 2, 2)
    assert sensor.pack(maps).tolist() == [2, 3, 0, 6, 7, 4]
    assert sensor.unpack(sensor.pack(maps)).tolist() == [[[0, 0], [2, 3]], [[4, 0], [6, 7]]]


def test_variance_and_strehl_ignore_piston_and_the_outside():
    phase, support = np.array([[5.0, 7.0], [99.0, 6.0]]), np.array([[1, 1], [0, 1]], bool)
    assert frimgpu.phase_variance(phase, support) == pytest.approx(2 / 3)
    assert frimgpu.strehl_ratio(phase[None], support) == pytest.approx([np.exp(-2 / 3)])


@pytest.mark.parametrize("screens", ["fractal", "fourier"])
@pytest.mark.parametrize("prior", [frimgpu.Kolmogorov(0.3), frimgpu.VonKarman(0.3, 15.0)])
def test_screens_follow_the_law(draw, prior, screens):
    mask = np.ones((32, 32), bool)
    w = frimgpu.simulate(mask, prior, pitch=0.5, frames=3000, seed=draw, screens=screens).phase
    for lag in (1, 4, 12):
        measured = (
            np.mean(
                (w[:, lag:] - w[:, :-lag]) ** 2 + (w[..., lag:] - w[..., :-lag]).swapaxes(1, 2) ** 2
            )
            / 2
        )
        # Mid-point interpolation is smoother than the law between the nodes of its coarse levels.
        # Subharmonics leave out a tenth of the tilt where there is no outer scale.
        low = 0.75 if screens == "fractal" and lag > 1 else 0.9 if prior.variance else 0.86
        assert low < measured / prior.structure_function(lag * 0.5) < 1.1
