"""Whole systems drawn at random, solved with no options, against dense minimum variance."""

from dataclasses import replace

import numpy as np
import pytest

import frimgpu
from frimgpu.loop import Controller, FriedMirror
from frimgpu.operators.fried import fried
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, simulate
from tests import dense, dense_layers
from tests.ideal import Reconstructor, Tomograph, ideal_frames
from tests.support import PRIOR, error_variance, lopsided_mask


def log_uniform(random, least, most):
    return float(np.exp(random.uniform(np.log(least), np.log(most))))


@pytest.mark.parametrize("seed", range(12))
def test_one_sensor(seed, draw):
    random = np.random.default_rng([seed, draw])
    size = int(random.integers(8, 19))
    mask = frimgpu.annulus(size, 0.25) if seed % 2 else lopsided_mask(size, size - 2)
    noise = log_uniform(random, 0.004, 1.0)
    data = ideal_frames(mask, PRIOR, noise, frames=10, seed=seed + 100 * draw)
    lost = random.random((10, 1, *mask.shape)) < random.choice([0, 0.02, 0.2])
    lost[..., size // 2 - 1 : size // 2 + 1, :] |= random.random() < 0.5  # a spider
    slopes = np.where(lost, np.nan, data.slopes)
    dtype = random.choice(["float32", "float32", "float64"])
    rec = Reconstructor(mask, PRIOR, noise, backend="numba", dtype=dtype)
    stream = rec.stream(None)
    exact, _ = dense.solve(mask, PRIOR, noise, slopes)
    least = error_variance(exact, data.phase, rec.support)
    steps = [stream.step(frame) for frame in slopes]
    batch = rec.reconstruct(slopes)
    assert batch.converged.all() and all(step.converged for step in steps)
    for phase in (batch.phase, np.array([step.phase for step in steps])):
        assert error_variance(phase, exact, rec.support) < 0.1 * least


def random_system(random):
    layers = int(random.integers(2, 4))
    heights = np.r_[0, random.uniform(1000, 14000, layers - 1)]
    air = Atmosphere(frimgpu.VonKarman(0.3, 25.0), heights, random.dirichlet([3] * layers))
    mask = frimgpu.annulus(6)
    angles = random.uniform(0, 6) + np.arange(3) * 2 * np.pi / 3
    ring = log_uniform(random, 3, 30) * np.c_[np.cos(angles), np.sin(angles)]
    noise = log_uniform(random, 0.1, 1.0)
    stars = [GuideStar(mask, 0.7, noise, xy, 90e3, "tilt") for xy in ring]
    whole = np.ones((2, 2), bool)
    stars.insert(random.integers(4), GuideStar(whole, 2.1, noise, -ring[0], illumination=whole))
    stars += [TiltStar(mask, 0.7, noise / 10, -xy) for xy in ring[1 : random.integers(1, 4)]]
    return air, stars, [(0, 0), 0.6 * ring[1]]


@pytest.mark.parametrize("seed", range(6))
def test_several_stars(seed, draw):
    random = np.random.default_rng([seed, draw])
    air, stars, targets = random_system(random)
    data = simulate(air, stars, targets, frames=24, seed=seed)
    lost = random.random((1, 1, 6, 6)) < 0.1
    slopes = [np.where(lost, np.nan, s) if s.shape[-1] == 6 else s for s in data.slopes]
    dtype = ("float32", "float64")[seed % 2]
    tomograph = Tomograph(air, stars, targets, backend="numba", dtype=dtype)
    result = tomograph.reconstruct(slopes)
    converged = tomograph.reconstruct(slopes, tolerance=1e-6).phase
    exact, _, _ = dense_layers.solve(tomograph, [each[0] for each in slopes])
    least = error_variance(converged, data.phase, data.support)
    assert error_variance(converged[0], exact, data.support) < 0.01 * least
    assert result.converged.all()
    assert error_variance(result.phase, converged, data.support) < 0.05 * least


def spider_frames(noise, steps):
    mask = frimgpu.annulus(24, 0.25)
    prior = frimgpu.VonKarman(0.8, 100.0)
    screens = ideal_frames(mask, prior, frames=2, screens="fourier", dtype="float64").phase
    angles = 0.01 * np.arange(steps)
    truth = np.tensordot(np.c_[np.cos(angles), np.sin(angles)], screens, 1)
    slopes = fried(truth) + np.random.default_rng(0).normal(0, noise, (steps, 2, 24, 24))
    slopes[..., 12:14, :] = slopes[..., :, 12:14] = np.nan
    return mask, prior, slopes


@pytest.mark.parametrize("first_noise", [0.005, 0.5])
@pytest.mark.gpu
def test_an_exact_stream_on_a_bright_star_with_spiders(backend, first_noise):
    mask, prior, slopes = spider_frames(0.005, 2 if backend == "cupy" else 12)
    rec = Reconstructor(mask, prior, first_noise, backend=backend, preconditioner="cholesky")
    stream = rec.stream(None)
    stream.update(noise=0.005)
    last = [stream.step(frame) for frame in slopes][-1]
    exact, _ = dense.solve(mask, prior, 0.005, slopes[-1:])
    assert last.converged and last.phase.dtype == np.float32
    assert error_variance(last.phase, exact[0], rec.support) < 0.01


@pytest.mark.gpu
def test_a_controller_that_iterates_in_float64_stays_one_graph(watched):
    import cupy

    mask, prior, slopes = spider_frames(0.005, 3)
    ours, reference = (
        Controller(
            Reconstructor(mask, prior, 0.005, backend=name, preconditioner="cholesky"),
            FriedMirror(mask),
            iterations=3,
        )
        for name in ("cupy", "numpy")
    )
    for frame, there in zip(slopes, cupy.asarray(slopes, "f4"), strict=True):
        watched.clear()
        commands = ours.step(there)
        expected = reference.step(frame)
    watched.expect(graph=1, sync=0, transfer=0)
    np.testing.assert_allclose(commands.get(), expected, atol=0.02)


@pytest.mark.parametrize("radius", [10, 60])
def test_bright_lasers_do_not_stop_early(radius):
    air = Atmosphere(frimgpu.VonKarman(0.15, 25.0), [0, 12000], [0.6, 0.4])
    mask = frimgpu.annulus(16)
    ring = radius * np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
    stars = [GuideStar(mask, 0.5, 0.2, xy, 90e3, "tilt") for xy in ring]
    stars.append(TiltStar(mask, 0.5, 0.02))
    targets = ring @ [[0.55, 0.23], [-0.23, 0.55]]
    data = simulate(air, stars, targets, frames=24, seed=1)
    tomograph = Tomograph(air, stars, targets, backend="numba")
    stopped, finished = (
        error_variance(tomograph.reconstruct(data.slopes, count).phase, data.phase, data.support)
        for count in (None, 400)
    )
    assert stopped < 1.05 * finished


def test_the_stars_order_changes_nothing():
    air, stars, targets = random_system(np.random.default_rng(3))
    stars = sorted(stars, key=lambda star: isinstance(star, TiltStar) or star.pitch > 1)
    slopes = simulate(air, stars, targets, frames=2).slopes
    order = [3, 0, 1, 2, *range(4, len(stars))]
    last, first = (
        Tomograph(air, [stars[n] for n in each], targets, backend="numba", dtype="float64")
        for each in (range(len(stars)), order)
    )
    assert first.stars[0].pitch == 2.1
    expected = last.reconstruct(slopes, layers=True, tolerance=1e-8).layers
    found = first.reconstruct([slopes[n] for n in order], layers=True, tolerance=1e-8)
    for ours, theirs in zip(found.layers, expected, strict=True):
        both = (ours != 0) & (theirs != 0)
        np.testing.assert_allclose(ours[both], theirs[both], atol=1e-2)
    with pytest.warns(frimgpu.DataWarning, match="list that one first"):
        Controller(first, FriedMirror(first.metapupil(0)))


def test_a_rayleigh_laser_has_no_ray_through_a_layer_above_it(backend, caplog):
    air, stars = dense_layers.small_system()
    air = replace(air, heights=[0, 19e3, 24e3])
    with caplog.at_level("INFO", "frimgpu"):
        tomograph = Tomograph(air, stars, dense_layers.TARGETS, backend=backend, dtype="float64")
    assert "20 % of the turbulence lies above a laser" in caplog.text
    frame = [each[0] for each in simulate(air, stars).slopes]
    exact, _, _ = dense_layers.solve(tomograph, frame)
    found = tomograph.reconstruct(frame, tolerance=1e-6).phase
    np.testing.assert_allclose(found, exact, atol=1e-2)


def test_a_tomograph_rejects_wild_slopes(backend):
    air, stars = dense_layers.small_system(10)
    slopes = simulate(air, stars, frames=2).slopes
    wild = [each.copy() for each in slopes]
    wild[1][1, 0, 6, 6] += 8
    slopes[1][1, :, 6, 6] = np.nan
    tomograph = Tomograph(air, stars, backend=backend)
    result = tomograph.reconstruct(wild, reject=5)
    assert result.rejected.tolist() == [0, 1]
    np.testing.assert_allclose(result.phase, tomograph.reconstruct(slopes).phase, atol=1e-3)


@pytest.mark.parametrize(("share", "name"), [(0, "cholesky"), (0.2, "balanced")])
def test_auto_looks_at_the_missing_slopes(scratch, share, name):
    mask = frimgpu.annulus(48)
    slopes = ideal_frames(mask, PRIOR, 0.3, frames=8).slopes
    slopes[:, :, 24] = np.nan  # dead throughout, which costs the factor nothing
    slopes = np.where(np.random.default_rng(0).random((8, 1, 48, 48)) < share, np.nan, slopes)
    rec = Reconstructor(mask, PRIOR, 0.3, backend="numba")
    assert rec.reconstruct(slopes, total_frames=100_000).preconditioner == name
    np.savez("in.npz", slopes=slopes.repeat(20, axis=0), mask=mask)
    run = frimgpu.reconstruct_file("in.npz", "out.npy", noise=0.3, r0=1, backend="numpy")
    assert run.parameters["preconditioner"] == name


@pytest.mark.parametrize("how", ["batch", "stream", "weights"])
def test_iterating_crosses_a_hole_before_it_stops(engine, how):
    mask = frimgpu.annulus(20, 0.25)
    data = ideal_frames(mask, PRIOR, 0.1, frames=2)
    slopes = data.slopes.copy()
    slopes[1, :, :12] = np.nan
    rec = Reconstructor(mask, PRIOR, 0.1, preconditioner="balanced", **engine)
    if how == "batch":
        phase = rec.reconstruct(slopes).phase[1]
    elif how == "stream":
        phase = rec.stream(None).step(slopes[1]).phase
    else:
        phase = rec.stream(None).step(data.slopes[1], 1.0 * ~np.isnan(slopes[1])).phase
    exact, _ = dense.solve(mask, PRIOR, 0.1, slopes[1:])
    assert np.isnan(phase[:10][rec.support[:10]]).all()
    assert error_variance(phase[10:], exact[0, 10:], rec.support[10:]) < 0.05


def test_a_frame_with_huge_weights_is_not_vouched_for(backend):
    mask = frimgpu.annulus(8)
    (slopes,) = ideal_frames(mask, PRIOR, 0.01).slopes
    stream = Reconstructor(mask, PRIOR, 1.0, backend=backend).stream(None)
    with pytest.warns(frimgpu.DataWarning, match="update"):
        assert not stream.step(slopes, np.full(slopes.shape, 1e4)).converged
    assert stream.step(slopes, np.full(slopes.shape, 4.0)).converged
