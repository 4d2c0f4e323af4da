"""Loops of several stars and mirrors, closed in the project's own simulator."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from system_loop import closed_loop

import frimgpu
from frimgpu.loop import Controller, FriedMirror, SampledMirror, field_of_view
from frimgpu.loop.mirror_matrices import mirror_matrices
from frimgpu.loop.planes import ConjugatePlane
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, Tomograph, simulate
from frimgpu.tomography.system import System
from tests import dense_layers
from tests.support import run_python

MASK, FIELD, HIGH = frimgpu.annulus(8), [(0, 0), (12, 0), (-6, 10), (-6, -10)], 8000.0
AIR = Atmosphere(frimgpu.VonKarman(0.6, 25.0), [0, HIGH], [0.5, 0.5], winds=[(8, 0), (-5, 9)])
RING = [(14, 0), (0, 14), (-14, 0), (0, -14)]
LASERS = [GuideStar(MASK, 0.5, 0.1, xy, 90e3, "tilt") for xy in RING]
STARS = [*LASERS, *(TiltStar(MASK, 0.5, 0.01, xy) for xy in FIELD[1:])]
SYSTEM = System("test", "", AIR, STARS, np.array(FIELD), 2, 1e-6, 1000, (0, HIGH))
FRAMES = list(map(list, zip(*simulate(AIR, STARS, frames=6, rate=1000).slopes, strict=True)))


def interaction_matrix(tomograph, mirrors):
    return mirror_matrices(tomograph, mirrors, target_weights=None, seen=True)[0]


def controlled(heights=(0, HIGH), targets=FIELD, backend="numba", stars=STARS, **options):
    tomograph = Tomograph(AIR, stars, targets, backend=backend)
    mirrors = [FriedMirror(tomograph.metapupil(h), height=h) for h in heights]
    return Controller(tomograph, mirrors, **{"gain": 0.6, "iterations": 5} | options), mirrors


def test_one_class_gives_ground_layer_laser_and_multi_conjugate_control(draw):
    def residuals(*arguments, **options):
        steps = closed_loop(SYSTEM, *controlled(*arguments, **options), FIELD, 60, draw)
        phase = np.array([phase for phase, _ in steps])
        return frimgpu.phase_variance(phase, LASERS[0].grid.support)[20:].mean(axis=0)

    ground, both = residuals([0]), residuals()
    toward_one = residuals([0], target_weights=[0, 1, 0, 0])
    assert both.mean() < 0.5 * ground.mean() < 0.5 * toward_one.mean()
    assert toward_one[1] < 0.6 * ground[1] and both.max() < 0.35


def test_the_fit_is_dense_least_squares_over_the_field(random):
    tomograph, weights = Tomograph(AIR, STARS, FIELD, backend="numpy"), np.array([3, 1, 1, 2])
    mirrors = [
        FriedMirror(tomograph.metapupil(h, p), height=h, pitch=p)
        for h, p in ((0, 0.5), (HIGH, 0.7))
    ]
    field = field_of_view.FieldOfView.of(tomograph.support, 0.5, tomograph.targets, weights)
    planes = [ConjugatePlane.of(mirror, 0.5) for mirror in mirrors]
    solver, right_side = field_of_view.field_fit(field, planes, [False, False])
    phase, support = simulate(AIR, STARS, FIELD, dtype="float64").phase[0], tomograph.support
    shapes = np.zeros(right_side.shape[0])
    for _ in range(30):
        shapes = solver.sweep(right_side @ phase.ravel(), shapes)

    points = dense_layers.corners(STARS[0])[support]
    rays = np.array([dense_layers.rays(as_layers(mirrors), points, xy) for xy in FIELD])
    rays = (rays - rays.mean(axis=1, keepdims=True)) * np.sqrt(weights)[:, None, None]
    rays, wanted = np.vstack(rays), (phase[:, support] * np.sqrt(weights)[:, None]).ravel()
    least = np.var(rays @ np.linalg.lstsq(rays, wanted)[0] - wanted)
    ours = np.var(rays @ shapes[: rays.shape[1]] - wanted)
    assert least <= ours < 1.15 * least < 0.1 * wanted.var()


def as_layers(mirrors):
    """What the dense oracle needs to trace rays to mirrors."""
    from types import SimpleNamespace

    layers = []
    for mirror in mirrors:
        cells = len(mirror.sensor.mask)
        x = (np.arange(cells + 1) - cells / 2) * (mirror.pitch or 0.5)
        layers.append(SimpleNamespace(distance=mirror.height, x=x, y=x))
    return SimpleNamespace(atmosphere=AIR, layers=layers, stars=STARS)


def test_the_stars_see_a_high_mirror_through_their_cones(random):
    tomograph = Tomograph(AIR, STARS, FIELD, backend="numpy")
    mirror = FriedMirror(tomograph.metapupil(HIGH), height=HIGH)
    commands = random.normal(size=mirror.count)
    rays = np.vstack([dense_layers.sensing(as_layers([mirror]), star, 40) for star in STARS])
    found = interaction_matrix(tomograph, [mirror]) @ commands
    np.testing.assert_allclose(found, rays @ mirror.shape(commands).ravel(), atol=2e-3)

    y, x = (np.indices((60, 60)) - 29.5) / 10
    modes = np.stack([x, x * y, y * y], axis=-1).reshape(-1, 3)
    sampled = SampledMirror(np.ones((12, 12)), modes, np.ones((60, 60)), height=HIGH)
    cone, shift = 1 - HIGH / 90e3, HIGH * np.radians(14 / 3600)
    y, x = (np.argwhere(MASK).T - 3.5) * 0.5 * cone + [[0], [shift]]
    expected = 0.5 * cone * np.r_[np.c_[1 + 0 * x, y, 0 * x], np.c_[0 * x, x, 2 * y]]
    found = interaction_matrix(tomograph, [sampled]).toarray()[: len(expected)]
    np.testing.assert_allclose(found, expected, atol=3e-3)


@pytest.mark.parametrize("delay", [1, 3])
def test_every_back_end_gives_the_same_commands(backend, delay):
    ours, reference = (
        controlled(backend=name, delay=delay, leak=0.1)[0] for name in (backend, "numpy")
    )
    for n, frame in enumerate(FRAMES):
        weights = [np.full(each.shape, 0.5) for each in frame] if n == 4 else None
        if n == 2:
            ours = pickle.loads(pickle.dumps(ours))
        for each in (ours, reference) if n == 3 else ():
            each.gain = 0.3
            each.stream.update(r0=0.4)
        expected = reference.step(frame, weights)
        assert expected.std() > 0.1
        np.testing.assert_allclose(ours.step(frame, weights), expected, atol=2e-2)
    np.testing.assert_allclose(ours.result.phase, reference.result.phase, atol=2e-2)
    np.testing.assert_allclose(ours.open_loop_slopes[-1], reference.open_loop_slopes[-1], atol=1e-2)


@pytest.mark.gpu
def test_on_a_gpu_the_whole_step_is_one_graph(watched):
    import cupy

    ours, reference = controlled(backend="cupy")[0], controlled(backend="numpy")[0]
    for frame in FRAMES[:3]:
        there = list(map(cupy.asarray, frame))
        watched.clear()
        commands, expected = ours.step(there), reference.step(frame)
    watched.expect(graph=1, sync=0, transfer=0, most_others=len(STARS) + 1)
    assert expected.std() > 0.1
    np.testing.assert_allclose(commands.get(), expected, atol=2e-2)


def test_noise_that_the_sensors_share_counts_for_more(random):
    stars = [replace(each, noise=0.01) for each in LASERS] + STARS[4:]
    frames = list(zip(*simulate(AIR, stars, frames=120, rate=1000).slopes, strict=True))

    def measured_noise(cameras):
        tomograph = Tomograph(AIR, STARS, backend="numba")
        controller = Controller(tomograph, FriedMirror(MASK), iterations=20)
        interaction = controller.interaction_matrix()
        commands = np.zeros(interaction.shape[1])
        for frame in frames:
            noise = np.resize(random.normal(0, 2, (cameras, 2 * MASK.sum())), (4, 2 * MASK.sum()))
            lasers = np.array(frame[:4])[..., MASK].reshape(4, -1) + noise
            slopes = np.concatenate([lasers, *frame[4:]], axis=None) - interaction @ commands
            *of_lasers, of_tilt_stars = np.split(slopes, np.arange(1, 5) * lasers.shape[1])
            commands = controller.step([*of_lasers, *np.split(of_tilt_stars, 3)])
        assert not controller.plant.shifts.any() and controller.plant.gains == 1
        return controller._loop.search.white_noise[:4].mean()

    assert measured_noise(cameras=4) == pytest.approx(2, rel=0.2)
    assert measured_noise(cameras=1) == pytest.approx(2 * 4**0.5, rel=0.2)


def test_laser_tilts_move_no_mirror():
    plain, shaken = controlled()[0], controlled()[0]
    for frame in FRAMES:
        moved = [each + np.reshape([3, -2], (2, 1, 1)) for each in frame[:4]] + frame[4:]
        expected = plain.step(frame)
        assert expected.std() > 0.1
        np.testing.assert_allclose(shaken.step(moved), expected, atol=2e-2)


@pytest.mark.parametrize("stars", [STARS, LASERS], ids=["with tilt stars", "lasers alone"])
def test_modes_that_no_star_sees_do_not_build_up(stars, draw):
    controller, mirrors = controlled(stars=stars)
    response = interaction_matrix(Tomograph(AIR, stars, FIELD, backend="numpy"), mirrors).toarray()
    quiet = [replace(star, noise=1e-6) for star in stars]
    packed = [
        each if each.ndim == 2 else each[:, :, MASK].reshape(2, -1)
        for each in simulate(AIR, quiet, frames=2, seed=draw).slopes
    ]
    sizes, random = [each.shape[1] for each in packed], np.random.default_rng(draw)
    skies, noise = np.hstack(packed), np.repeat([star.noise for star in stars], sizes)
    commands = np.zeros((10_001, response.shape[1]))
    for n in range(10_000):
        sky = np.cos(n * np.pi / 500) * skies[0] + np.sin(n * np.pi / 500) * skies[1]
        slopes = sky - response @ commands[n] + noise * random.normal(size=len(noise))
        commands[n + 1] = controller.step(np.split(slopes, np.cumsum(sizes)[:-1]))
    _, strengths, modes = np.linalg.svd(response, full_matrices=False)
    unseen = modes[strengths < 1e-3 * strengths[0]]
    for amounts in (commands, commands @ unseen.T):
        assert len(unseen) and 0 < amounts[-2000:].std() < 1.05 * amounts[1000:3000].std()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda t: Controller(t, FriedMirror(MASK, height=30e3)), "past the edge.*metapupil"),
        (lambda t: Controller(t, FriedMirror(MASK, height=95e3)), "above star 0"),
        (lambda t: Controller(t, FriedMirror(MASK), target_weights=[1, 1]), "must be 4 numbers"),
        (lambda t: Controller("t", FriedMirror(MASK)), "Reconstructor or a Tomograph"),
        (lambda t: Controller(t, []), "one of frimgpu.loop's"),
        (lambda t: Controller(t, FriedMirror(MASK)).step(FRAMES[0][:3]), "each of the 7 stars"),
        (lambda t: FriedMirror(MASK, height="high"), "number of metres"),
        (lambda t: t.metapupil(1e6), "below every laser"),
        (
            lambda t: Controller(
                frimgpu.Reconstructor(MASK, AIR.prior, 1), FriedMirror(MASK, height=1)
            ),
            "need a Tomograph",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(frimgpu.InputError, match=message):
        make(Tomograph(AIR, STARS, FIELD, backend="numpy"))


@pytest.mark.slow
def test_the_example_closes_a_preset():
    run = run_python("scripts/loops/system_loop.py", "kapa", 0, 30, CUDA_VISIBLE_DEVICES="")
    assert run.returncode == 0, run.stderr
    strehl = np.loadtxt(run.stdout.splitlines()[2:])
    assert strehl[2, 2] == strehl.max() > 0.8
