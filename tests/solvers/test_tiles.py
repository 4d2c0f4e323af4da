"""A large matrix in tiles of low rank, beside the same matrix whole."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

import frimgpu
from frimgpu.reconstructor.setup import setup_of
from frimgpu.solvers import costs
from frimgpu.solvers.matrix import tiles
from frimgpu.tomography import GuideStar, TiltStar
from tests.support import lopsided_mask

KAPA = replace(frimgpu.load_system("kapa"), rate=None)


@pytest.fixture(autouse=True)
def cuts(monkeypatch):
    """Makes a small matrix count as large, and gets the tiles that are cut."""
    found = []
    tiles_of = tiles.tiles_of
    monkeypatch.setattr(costs, "SMALLEST_TILED", 0)
    monkeypatch.setattr(tiles, "_ROWS", 150)
    monkeypatch.setattr(tiles, "_SLOPES", 400)
    monkeypatch.setattr(tiles, "_LEAST_GAIN", 1.0)
    monkeypatch.setattr(tiles, "tiles_of", lambda *a: found.append(tiles_of(*a)) or found[-1])
    return found


def random_system(random):
    stars = [
        GuideStar(
            lopsided_mask(20, 20),
            0.5,
            10 ** random.uniform(-1, 0),
            star.direction,
            star.height,
            ignore=("tilt", "focus"),
            rotation=random.choice([0, 90, 25]) if n else 0,
        )
        for n, star in enumerate(KAPA.stars[:4])
    ]
    tilt_star = TiltStar(stars[0].mask, 0.5, 0.05, (5, 5))
    return replace(KAPA, stars=[*stars, tilt_star], targets=random.uniform(-15, 15, (2, 2)))


def packed(system, slopes):
    pairs = zip(system.stars, slopes, strict=True)
    return [each if each.ndim == 2 else star.grid.pack(each) for star, each in pairs]


@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_tiles_add_under_one_per_cent_to_each_targets_error(backend, draw, cuts):
    system = random_system(np.random.default_rng([draw, *backend.encode()]))
    data = system.simulate(frames=40, seed=draw)
    tomograph = system.tomograph(backend=backend, preconditioner="matrix")
    whole = np.hstack(packed(system, data.slopes)) @ tomograph.matrix().T
    whole = whole.reshape(40, 2, -1)
    result = tomograph.reconstruct(data.slopes)
    assert cuts[0] is not None and 0.2 < result.chi2_estimate.mean() < 2

    found, truth = result.phase[..., data.support], data.phase[..., data.support]
    added = ((found - whole) ** 2).mean(axis=(0, 2)) / (whole - truth).var(axis=2).mean(axis=0)
    assert (added > 1e-5).all() and (added < 0.01).all()
    assert abs(found.mean(axis=2)).max() < 1e-4


def test_tiles_ignore_a_lasers_tilt_and_dead_slopes_as_the_whole_matrix_does(random, cuts):
    system = random_system(random)
    data = system.simulate(frames=20)
    slopes = data.slopes
    slopes[1][:, :, 8:11, 3] = np.nan
    slopes[2][7, 0, 10, 15] = np.nan
    tomograph = system.tomograph(backend="numba", preconditioner="matrix")
    steady = tomograph.reconstruct(slopes)
    assert cuts[0] is not None and list(np.flatnonzero(steady.iterations > 1)) == [7]
    iterated = system.tomograph(backend="numba").reconstruct(slopes, tolerance=1e-4)
    assert np.var(steady.phase - iterated.phase) < 0.01 * np.var(iterated.phase - data.phase)

    for laser in slopes[:4]:
        laser += 300 * random.normal(size=(20, 2, 1, 1))
        laser += 30 * (np.indices((20, 20))[::-1] - 9.5)
    shaken = tomograph.reconstruct(slopes)
    assert np.var(np.delete(shaken.phase - steady.phase, 7, axis=0)) < 1e-5


@pytest.mark.parametrize("reason", ["tolerance", "failed check"])
def test_the_matrix_stays_whole(reason, monkeypatch, cuts):
    if reason == "failed check":
        monkeypatch.setattr(tiles, "_AIM", 5.0)
    slopes = KAPA.simulate(frames=4).slopes
    tomograph = KAPA.tomograph(backend="numba", preconditioner="matrix")
    tolerance = 0.1 if reason == "tolerance" else 1.0
    whole = np.hstack(packed(KAPA, slopes)) @ tomograph.matrix(tolerance=tolerance).T
    found = tomograph.reconstruct(slopes, tolerance=tolerance).phase[..., tomograph.support]
    assert cuts == ([] if reason == "tolerance" else [None])
    np.testing.assert_allclose(found.reshape(4, -1), whole, atol=1e-3)


def test_the_ranks_allow_for_what_a_rough_fit_leaves_of_each_stars_tilt(random):
    """A GPU fits the tilts to 32 slopes, which leaves much of them in a large sensor."""
    tomograph = KAPA.tomograph(backend="numba")
    data = KAPA.simulate(frames=40)
    tilts = linalg.block_diag(*(np.eye(2).repeat(s.sensor.valid, 1) for s in KAPA.stars))
    tilts[-2:] = 0  # the tilt star's own two slopes are fitted exactly

    def rough(slopes):
        errors = 5 * random.normal(size=(len(slopes), len(tilts)))
        return (slopes + errors @ tilts).astype("f4") * tilts.any(axis=0)

    setup = setup_of(tomograph)
    chain = setup.matrix((), 1.0).tiled_chain(setup.best_backend, rough)
    slopes, matrix = np.hstack(packed(KAPA, data.slopes)), tomograph.matrix()
    error = slopes @ matrix.T - data.phase[..., data.support].reshape(40, -1)
    given = rough(slopes)
    added = chain.apply(given)[:, : len(matrix)] - given @ matrix.T
    assert 1e-5 < added.var() / error.var() < 0.004
