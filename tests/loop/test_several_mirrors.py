"""Mirrors at one height, or too coarse for their own: who takes what, and what is left."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import frimgpu
from frimgpu.loop import Controller, FriedMirror, MatrixMirror, SampledMirror, TiltMirror, sharing
from frimgpu.loop.mirror_matrices import mirror_matrices
from frimgpu.operators.fried import fried
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, Tomograph
from tests import covariances

MASK, PITCH, PRIOR = frimgpu.annulus(12, 0.2), 0.25, frimgpu.VonKarman(0.2, 25.0)
STAR = GuideStar(MASK, PITCH, 0.1)
SUPPORT = STAR.grid.support
Y, X = np.indices(SUPPORT.shape) - 6.0


def modal(orders, **place):
    modes = np.array([(X / 6) ** i * (Y / 6) ** (n - i) for n in orders for i in range(n + 1)])
    modes = modes[:, SUPPORT].T
    modes = np.linalg.qr(modes - modes.mean(axis=0))[0]
    return MatrixMirror(MASK, modes.T, modes, **place)


MIRRORS = {
    "tilt": TiltMirror(MASK),
    "fine": FriedMirror(MASK),
    "woofer": FriedMirror(np.ones((4, 4), bool), 0.3, pitch=3 * PITCH),
    "low modes": modal(range(1, 4)),
    "many modes": modal(range(1, 10)),
    "no tilt": modal(range(2, 8)),
    "tweeter": FriedMirror(np.ones((24, 24), bool), pitch=PITCH / 2),
}


def reconstructor(kind, backend="numba"):
    if kind == "one sensor":
        return frimgpu.Reconstructor(MASK, PRIOR, 0.1, PITCH, backend=backend)
    return Tomograph(Atmosphere(PRIOR, [0], [1]), [STAR], sampling=1, backend=backend)


def on_corners(mirror, commands):
    shape = mirror.shape(commands)
    along = (np.arange(len(shape)) - (len(shape) - 1) / 2) * (mirror.pitch or PITCH) / PITCH
    return RegularGridInterpolator((along, along), shape)(np.stack([Y, X], axis=-1)) * SUPPORT


def settled(controller, mirrors, phase, steps=60):
    """The residual's variance, and each mirror's shape."""
    ends = np.cumsum([mirror.count for mirror in mirrors])[:-1]
    shapes = [0 * phase]
    for _ in range(steps):
        slopes = fried(phase - sum(shapes))
        commands = controller.step([slopes] if controller.stream.problem.takes_lists else slopes)
        shapes = list(map(on_corners, mirrors, np.split(commands, ends)))
    return frimgpu.phase_variance(phase - sum(shapes), SUPPORT), shapes


@pytest.fixture
def phase(draw):
    screen = frimgpu.simulate(MASK, PRIOR, pitch=PITCH, seed=draw, screens="fourier").phase[0]
    return screen + SUPPORT * (X - 2 * Y)


@pytest.mark.parametrize("kind", ["one sensor", "stars"])
@pytest.mark.parametrize(
    "names",
    [
        ("fine", "tilt"),
        ("tilt", "low modes", "fine"),
        ("woofer", "fine"),
        ("tilt", "woofer"),
        ("woofer", "many modes"),
        ("low modes", "woofer"),
        ("tilt", "no tilt"),
        ("fine", "fine"),
    ],
    ids=" and ".join,
)
def test_mirrors_together_do_no_worse_than_the_best_alone(kind, names, phase):
    rec, mirrors = reconstructor(kind), [MIRRORS[name] for name in names]
    alone = [settled(Controller(rec, each), [each], phase)[0] for each in mirrors]
    together, shapes = settled(Controller(rec, mirrors), mirrors, phase)
    assert together < 1.1 * min(alone) + 0.02
    strokes = [frimgpu.phase_variance(shape, SUPPORT) for shape in shapes]
    coarsest = np.argmin([mirror.count for mirror in mirrors])
    assert np.argmax(strokes) == coarsest and sum(strokes) < 1.6 * phase[SUPPORT].var()


@pytest.mark.parametrize("kind", ["one sensor", "stars"])
def test_the_tilt_mirror_takes_the_tilt_and_the_woofer_the_low_orders(kind, phase):
    mirrors = [MIRRORS[name] for name in ("fine", "tilt", "low modes")]
    _, (fine, tilt, low) = settled(Controller(reconstructor(kind), mirrors), mirrors, phase)
    for coarser, finer in (MIRRORS["tilt"], fine + low), (MIRRORS["low modes"], fine):
        assert coarser.shape(coarser.commands(finer))[SUPPORT].var() < 0.02 * finer[SUPPORT].var()
    assert tilt[SUPPORT].var() > 10


def test_mirrors_too_large_for_a_joint_fit_take_turns(monkeypatch, phase):
    monkeypatch.setattr(sharing, "_MOST_DENSE", 0)
    rec, mirrors = reconstructor("one sensor"), [MIRRORS["fine"], MIRRORS["woofer"]]
    together, (fine, woofer) = settled(Controller(rec, mirrors), mirrors, phase)
    assert together < 1.1 * settled(Controller(rec, mirrors[0]), mirrors[:1], phase)[0] + 0.02
    assert fine[SUPPORT].var() < 0.3 * woofer[SUPPORT].var()


def test_a_mirror_finer_than_the_phase_follows_it_between_its_corners():
    controller, tweeter = (
        Controller(reconstructor("stars"), MIRRORS["tweeter"], 1),
        MIRRORS["tweeter"],
    )
    shape = tweeter.shape(controller.step([fried(X * 2.0)]))
    np.testing.assert_allclose(np.diff(shape[4:8, 6:18], axis=1), 1, atol=0.2)


@pytest.mark.parametrize("coarse", ["tilt", "low modes"])
def test_what_a_coarse_mirror_cannot_take_goes_to_one_at_another_height(coarse, phase):
    rec, mirrors = reconstructor("stars"), [MIRRORS[coarse], FriedMirror(MASK, height=600)]
    alone, _ = settled(Controller(rec, mirrors[1]), mirrors[1:], phase)
    together, (low, high) = settled(Controller(rec, mirrors), mirrors, phase)
    assert together < 1.1 * alone + 0.02 and high[SUPPORT].var() < low[SUPPORT].var()


def test_every_back_end_shares_alike_and_pickles(backend, phase):
    mirrors = [MIRRORS[name] for name in ("fine", "tilt", "woofer")]
    ours, reference = (
        Controller(reconstructor("one sensor", b), mirrors) for b in (backend, "numpy")
    )
    for n in range(3):
        slopes = fried(phase) / (n + 1)
        np.testing.assert_allclose(ours.step(slopes), reference.step(slopes), atol=5e-3)
        ours = pickle.loads(pickle.dumps(ours)) if n == 1 else ours
    tilt = pickle.loads(pickle.dumps(MIRRORS["tilt"]))
    np.testing.assert_allclose(tilt.commands(3 + X - 2 * Y), [1, -2])


def test_placed_stars_see_each_kind_of_mirror_along_their_own_axes(random):
    place = {"rotation": random.uniform(-180, 180), "offset": (0.05, -0.08), "gain": 2.0}
    laser = GuideStar(MASK, PITCH, 0.1, (5, 0), 20e3, **place)
    stars = [STAR, laser, TiltStar(MASK, PITCH, 0.1, **place)]
    tomograph = Tomograph(Atmosphere(PRIOR, [0], [1]), stars, backend="numpy")
    y, x = (np.indices((64, 64)) - 31.5) / 16
    images = np.stack([x, x * y], axis=-1).reshape(-1, 2)
    sampled = SampledMirror(np.ones((16, 16)), images, np.ones((64, 64)), height=4000)
    matrix = mirror_matrices(tomograph, [sampled, MIRRORS["tilt"]], None, True)[0].toarray()
    of_laser = matrix[2 * MASK.sum() : -2].reshape(2, -1, 4)

    to_own = 2.0 * PITCH * np.exp(-1j * np.radians(place["rotation"]))
    centres = covariances.in_pupil(laser, *(np.argwhere(MASK).T + 0.5))
    there = 0.8 * centres + 4000 * np.radians(5 / 3600)
    ones = np.ones(len(there))
    gradients = [0.8 * ones, 0.8j * there.conj(), ones / PITCH, 1j * ones / PITCH]
    np.testing.assert_allclose(
        of_laser[0] + 1j * of_laser[1], to_own * np.transpose(gradients), atol=2e-3
    )
    np.testing.assert_allclose(matrix[-2, 2] + 1j * matrix[-1, 2], to_own / PITCH)


def test_a_metapupil_holds_a_turned_sensor():
    stars = [STAR, replace(STAR, mask=np.ones((12, 12), bool), rotation=45)]
    tomograph = Tomograph(Atmosphere(PRIOR, [0], [1]), stars, backend="numpy")
    with pytest.raises(frimgpu.InputError, match="star 1 looks past the edge"):
        Controller(tomograph, MIRRORS["fine"])
    assert len(tomograph.metapupil(0)) == 18
    Controller(tomograph, FriedMirror(tomograph.metapupil(0)))
