"""The exact factor, cut into a chain of dense products, beside a dense solve."""

import pytest

import frimgpu
from frimgpu.reconstructor.setup import setup_of
from frimgpu.solvers.exact import cut
from frimgpu.solvers.methods import Cholesky
from tests import dense
from tests.ideal import Reconstructor, ideal_frames
from tests.support import PRIOR, lopsided_mask, six_petals


def stages_and_error(monkeypatch, limits, mask, prior, noise):
    """Cut at these sizes of patch, or not at all if they would part a slope."""
    monkeypatch.setattr(cut._Cut, "_candidates", lambda self: [limits, ()])
    monkeypatch.setattr(cut._Cut, "_cost", lambda self, limits: -len(limits))
    problem = setup_of(Reconstructor(mask, prior, noise, backend="numpy")).problem
    chain = cut.cut_factor(Cholesky(problem))
    slopes = ideal_frames(mask, prior, 0.3, frames=3, dtype="float64").slopes
    found = chain.apply(problem.sensor.pack(slopes))
    expected = dense.solve(mask, prior, noise, slopes)[0][:, problem.sensor.support]
    return len(chain.stages), abs(found - found.mean(axis=1, keepdims=True) - expected).max()


@pytest.mark.parametrize("limits", [(), (30,), (17, 90)], ids=str)
@pytest.mark.parametrize("pupil", ["lopsided", "petals", "scattered"])
def test_any_cut_of_any_pupil_is_exact(limits, pupil, random, monkeypatch):
    mask = {
        "lopsided": lopsided_mask(17, 21),
        "petals": six_petals(22),
        "scattered": random.random((19, 18)) < 0.4,
    }[pupil]
    noise = 10 ** random.uniform(-1.5, 0.5, (2, *mask.shape))
    stages, error = stages_and_error(monkeypatch, limits, mask, PRIOR, noise)
    assert stages == 2 * len(limits) + 1 and error < 1e-7


def test_a_prior_that_links_no_neighbours_is_exact_too(monkeypatch):
    white = frimgpu.StructureFunction(lambda r: 2.0 * (r > 0), variance=1.0)
    _, error = stages_and_error(monkeypatch, (20,), lopsided_mask(16, 16), white, 0.3)
    assert error < 1e-7
