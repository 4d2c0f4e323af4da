"""A mask that is an index map orders the packed slopes, and changes nothing else in a loop."""

import numpy as np
import plain_simulator
import pytest

import frimgpu
from frimgpu.loop import Controller, FriedMirror
from frimgpu.tomography import Atmosphere, GuideStar, Tomograph

MASK, PITCH, PRIOR = frimgpu.annulus(8, 0.2), 0.5, frimgpu.VonKarman(0.3, 25.0)
KINDS = "lenslets", "pyramid", "two stars"


def shuffled(mask):
    """Return an index map, and the row-major place of each of its packed slopes."""
    places = np.random.default_rng(0).permutation(mask.sum())
    order = np.full(mask.shape, -1)
    order[mask] = np.argsort(places)
    return order, np.r_[places, places + len(places)]


def reconstructor(kind, mask):
    if kind == "two stars":
        stars = [GuideStar(each, PITCH, 0.3, (x, 0)) for each, x in ((MASK, -5), (mask, 5))]
        return Tomograph(Atmosphere(PRIOR, [0], [1]), stars, backend="numba")
    sensor = frimgpu.Pyramid(mask, 3) if kind == "pyramid" else mask
    return frimgpu.Reconstructor(sensor, PRIOR, 0.3, PITCH, backend="numba")


def places_in(kind):
    _, places = shuffled(MASK)
    return np.r_[np.arange(len(places)), len(places) + places] if kind == "two stars" else places


@pytest.mark.parametrize("kind", KINDS)
def test_the_matrices_have_the_slopes_in_the_order_of_a_frame(kind):
    plain, ordered = (
        Controller(reconstructor(kind, mask), FriedMirror(MASK))
        for mask in (MASK, shuffled(MASK)[0])
    )
    places = places_in(kind)
    expected = plain.interaction_matrix()[places]
    np.testing.assert_allclose(ordered.interaction_matrix(), expected, atol=1e-5)
    expected = plain.control_matrix()[:, places]
    np.testing.assert_allclose(ordered.control_matrix(), expected, atol=0.01 * abs(expected).max())


def test_a_pyramids_matrix_has_them_in_that_order(random):
    ordered = reconstructor("pyramid", shuffled(MASK)[0])
    slopes = random.normal(scale=0.05, size=(1, 2 * MASK.sum()))
    phase = ordered.reconstruct(slopes).phase[0][ordered.support]
    np.testing.assert_allclose(ordered.matrix() @ slopes[0], phase, atol=0.02 * abs(phase).max())


@pytest.mark.parametrize("method", ["fourier", "matrix"])
def test_a_pyramids_dark_half_is_the_same_in_any_order(backend, method, random):
    order, places = shuffled(MASK)
    slopes = random.normal(scale=0.05, size=(3, len(places)))
    slopes[1, np.tile(np.nonzero(MASK)[1] < 4, 2)] = np.nan
    plain, ordered = (
        frimgpu.Reconstructor(
            frimgpu.Pyramid(mask, 3), PRIOR, 0.3, PITCH, backend=backend, preconditioner=method
        )
        for mask in (MASK, order)
    )
    expected = plain.reconstruct(slopes).phase
    assert np.isnan(expected[1]).any()
    found = ordered.reconstruct(slopes[:, places]).phase
    np.testing.assert_allclose(found, expected, atol=0.02 * np.nanmax(abs(expected)))


@pytest.mark.parametrize("kind", KINDS)
def test_a_measured_matrix_has_them_in_that_order_too(kind, random):
    order, _ = shuffled(MASK)
    model = Controller(reconstructor(kind, MASK), FriedMirror(MASK)).interaction_matrix()
    measured = 0.8 * model[places_in(kind)]
    controller = Controller(
        reconstructor(kind, order), FriedMirror(MASK), 1.0, interaction_matrix=measured
    )
    np.testing.assert_allclose(controller.interaction_matrix(), measured, atol=1e-5)

    turbulence = random.normal(size=len(measured))
    commands = np.zeros(measured.shape[1])
    for _ in range(2):
        frame = turbulence - measured @ commands
        commands = controller.step(np.split(frame, 2) if kind == "two stars" else frame)
    np.testing.assert_allclose(np.ravel(controller.open_loop_slopes), turbulence, atol=1e-3)


def test_a_shifted_mirror_is_found_whatever_the_order():
    telescope = plain_simulator.Telescope(12)
    sky = telescope.frozen(500, ((20, 2), (-8, 24), (21, -21)), seed=1)
    order, places = shuffled(telescope.mask)
    prior = frimgpu.VonKarman(plain_simulator.R0, plain_simulator.OUTER_SCALE)
    ordered = frimgpu.Reconstructor(order, prior, 0.1, plain_simulator.PITCH, backend="numba")
    controller = Controller(ordered, telescope.mirror(), delay=2)
    shifted = telescope.influence(shift=(0.3, -0.2))
    telescope.variances(lambda frame: controller.step(frame[places]), sky, 0.1, 2, shifted)
    np.testing.assert_allclose(controller.plant.shifts[0], (0.3, -0.2), atol=0.04)
    assert controller.plant.gains == pytest.approx(1, abs=0.12)
