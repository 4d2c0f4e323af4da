from collections import deque

import numpy as np
import pytest
from scipy import sparse

import frimgpu
from frimgpu.loop import Controller, FriedMirror, MatrixMirror, SampledMirror, Zernike
from frimgpu.operators.fried import fried
from tests.support import PRIOR, error_variance, lopsided_mask

MASK = lopsided_mask(12, 12)
SCREENS = frimgpu.simulate(MASK, PRIOR, frames=2, dtype="float64")
SUPPORT = SCREENS.support


def reconstructor(noise=0.2, mask=MASK, **options):
    return frimgpu.Reconstructor(mask, PRIOR, noise, **{"backend": "numpy"} | options)


@pytest.mark.parametrize("rings", [0, 1, 2])
@pytest.mark.parametrize("coupling", [0.0, 0.15, 0.4])
def test_a_fried_mirror_takes_the_shape_asked_of_it(coupling, rings):
    mirror = FriedMirror(MASK, coupling, rings)
    commands = mirror.commands(SCREENS.phase[0])
    np.testing.assert_allclose(mirror.shape(commands), SCREENS.phase[0], atol=2e-3)
    actuators, corners = np.argwhere(mirror.actuators) - rings, np.argwhere(SUPPORT)
    gaussians = coupling ** np.sum((corners[:, None] - actuators) ** 2.0, axis=-1)
    np.testing.assert_allclose(gaussians @ commands, SCREENS.phase[0][SUPPORT], atol=5e-3)
    assert (mirror.count > SUPPORT.sum()) == (rings > 0)


def test_actuators_outside_the_pupil_continue_a_tilt():
    mirror, (y, x) = FriedMirror(MASK, coupling=0.0), np.indices(SUPPORT.shape)
    expected = (np.argwhere(mirror.actuators) - 1) @ [-1.0, 2.0]
    np.testing.assert_allclose(mirror.commands((2.0 * x - y) * SUPPORT), expected, atol=1e-6)


@pytest.mark.parametrize(("cubic", "error"), [(False, 2e-3), (True, 1e-2)])
def test_a_sampled_mirror_has_the_slopes_and_the_fit_of_its_modes(cubic, error):
    """A cubic reaches past the rim, where the phase is continued as a plane."""
    y, x = (np.indices((70, 70)) + 0.5 - [[[3.0]], [[7.0]]]) / 5
    pupil = np.pad(np.kron(MASK, np.ones((5, 5))), ((3, 7), (7, 3)))
    modes = lambda y, x: np.stack([np.ones_like(x), x - 6, y - 6, (x - 6) * (y - 6) / 3], -1)  # noqa: E731
    mirror = SampledMirror(MASK, modes(y, x).reshape(-1, 4), pupil, 5, (3, 7), cubic=cubic)
    wanted = np.array([1.0, -2.0, 0.5, 3.0])
    phase = modes(*np.indices(SUPPORT.shape).astype(float)) @ wanted
    np.testing.assert_allclose(mirror.commands(phase), wanted, atol=error)
    np.testing.assert_allclose(
        mirror.interaction_matrix @ wanted, fried(phase)[:, MASK].ravel(), atol=1e-9
    )


@pytest.mark.parametrize("delay", [1, 3])
def test_the_control_law(delay):
    """On a still wavefront, the pseudo-open-loop slopes never change, whatever the delay."""
    modes = Zernike(SUPPORT, 5).modes[:, SUPPORT].T
    mirror, rec = MatrixMirror(MASK, np.linalg.pinv(modes)), reconstructor(dtype="float64")
    controller = Controller(rec, mirror, gain=0.4, leak=0.1, delay=delay, iterations=150)
    fit = mirror.commands(rec.reconstruct(SCREENS.slopes[0], 150).phase)
    sent = deque([np.zeros(5)] * delay, maxlen=delay)
    for _ in range(6):
        expected = 0.9 * (0.6 * sent[-1] + 0.4 * fit)
        sent.append(controller.step(SCREENS.slopes[0] - fried(mirror.shape(sent[0]))))
        np.testing.assert_allclose(sent[-1], expected, atol=1e-6)


def closed_loop(controller, mirror, steps, noise, place=np.asarray, packed=False, seed=0):
    """Yields the residual and the commands, on turbulence that turns slowly into another."""
    random, commands = np.random.default_rng(seed), np.zeros(mirror.count)
    for step in range(steps):
        turbulence = (
            np.cos(0.004 * step) * SCREENS.phase[0] + np.sin(0.004 * step) * SCREENS.phase[1]
        )
        residual = turbulence - mirror.shape(commands)
        slopes = fried(residual) + noise * random.normal(size=(2, *MASK.shape))
        commands = controller.step(place(slopes[:, MASK].ravel() if packed else slopes))
        commands = commands.get() if hasattr(commands, "get") else commands
        yield residual, commands


def test_the_loop_closes_alike_on_every_back_end(engine):
    mirror = FriedMirror(MASK)
    ours, reference = (
        list(
            closed_loop(
                Controller(reconstructor(**options), mirror), mirror, 40, 0.2, packed=packed
            )
        )
        for options, packed in ((engine, True), ({}, False))
    )
    np.testing.assert_allclose(ours[-1][1], reference[-1][1], atol=1e-2)
    assert error_variance(ours[-1][0], 0, SUPPORT) < 0.01 * error_variance(ours[0][0], 0, SUPPORT)


def test_piston_and_waffle_do_not_build_up(draw):
    mirror = FriedMirror(MASK)
    controller = Controller(reconstructor(0.5, backend="numba"), mirror, gain=0.7)
    residuals, commands = map(
        np.array, zip(*closed_loop(controller, mirror, 10_000, 0.5, seed=draw), strict=True)
    )
    waffle = (-1.0) ** np.indices(SUPPORT.shape).sum(axis=0)[SUPPORT]
    for mode in (np.ones_like(waffle), waffle):
        amount = abs(residuals[:, SUPPORT] @ mode) / len(mode)
        early, late = (np.mean(part**2) ** 0.5 for part in (amount[100:3100], amount[-3000:]))
        assert late < 1.2 * early and amount[100:].max() < 0.4
    assert abs(commands[-3000:]).max() < 1.1 * abs(commands[100:3100]).max()


@pytest.mark.parametrize("kind", ["fried", "dense", "sparse"])
@pytest.mark.gpu
def test_on_a_gpu_nothing_passes_through_the_host(watched, kind):
    import cupy

    zernike, identity = Zernike(SUPPORT, 6), sparse.eye_array(int(SUPPORT.sum()))
    mirror = {
        "fried": lambda: FriedMirror(MASK),
        "dense": lambda: MatrixMirror(MASK, np.linalg.pinv(zernike.modes.reshape(6, -1).T)),
        "sparse": lambda: MatrixMirror(MASK, identity, identity),
    }[kind]()
    on_gpu, on_cpu = (Controller(reconstructor(backend=name), mirror) for name in ("cupy", "numpy"))
    slopes = SCREENS.slopes[0].astype("f4")
    there, spoilt = cupy.asarray(slopes), cupy.asarray(slopes + np.inf)
    for _ in range(3):
        watched.clear()
        commands, expected = on_gpu.step(there), on_cpu.step(slopes)
    watched.expect(graph=1, sync=0, transfer=0, most_others=2)  # a copy in, and a copy out
    zernike.coefficients(on_gpu.result.phase)
    watched.clear()
    coefficients = zernike.coefficients(on_gpu.result.phase)
    watched.expect(sync=0, transfer=0)
    assert expected.std() > 0.1
    np.testing.assert_allclose(commands.get(), expected, atol=1e-3)
    np.testing.assert_allclose(
        coefficients.get(), zernike.coefficients(on_cpu.result.phase), atol=1e-3
    )
    np.testing.assert_array_equal(on_gpu.step(spoilt).get(), commands.get())


def test_zernike_modes_are_nolls():
    import hcipy

    support = frimgpu.annulus(40)
    zernike = Zernike(support, 20, diameter=40)
    theirs = hcipy.make_zernike_basis(20, 40, hcipy.make_pupil_grid(40, 40), starting_mode=2)
    np.testing.assert_allclose(
        zernike.modes.reshape(20, -1), theirs.transformation_matrix.T, atol=1e-9
    )
    wanted = np.arange(40.0).reshape(2, 20)
    np.testing.assert_allclose(
        zernike.coefficients(np.tensordot(wanted, zernike.modes, 1) + 7), wanted, atol=1e-9
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Controller(reconstructor(), FriedMirror(MASK.T)), "same mask"),
        (lambda: Controller(reconstructor(), FriedMirror(MASK), gain=0), "gain must be"),
        (lambda: Controller(reconstructor(), FriedMirror(MASK), delay=0), "delay must be"),
        (lambda: FriedMirror(MASK, coupling=0.9), "coupling must be"),
        (lambda: FriedMirror(MASK).commands(np.zeros((3, 3))), "phase must have shape"),
        (lambda: MatrixMirror(MASK, np.ones((2, 5))), "has 5 points"),
        (lambda: SampledMirror(MASK, np.ones((576, 2)), np.eye(24)), "get no light"),
        (lambda: Zernike(np.ones((2, 2)), 9), "ask for fewer"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(frimgpu.InputError, match=message):
        make()


def test_a_step_leaves_earlier_results_alone_and_survives_a_bad_frame(engine):
    controller, twin = (Controller(reconstructor(**engine), FriedMirror(MASK)) for _ in range(2))
    commands = controller.step(SCREENS.slopes[0])
    assert commands.std() > 0.1
    kept = commands, controller.result.phase, controller.open_loop_slopes
    copies = [each.copy() for each in kept]
    with pytest.raises(frimgpu.InputError, match="infinite slope"):
        controller.step(SCREENS.slopes[1] + np.inf)
    outside = np.where(MASK, SCREENS.slopes[1], np.inf)
    twin.step(SCREENS.slopes[0])
    np.testing.assert_allclose(controller.step(outside), twin.step(SCREENS.slopes[1]), atol=1e-3)
    for before, after in zip(copies, kept, strict=True):
        np.testing.assert_array_equal(before, after)
    controller.reset()
    assert controller.result is None
    np.testing.assert_allclose(controller.step(SCREENS.slopes[0]), commands, atol=1e-3)


@pytest.mark.parametrize("iterations", [2, None])
def test_the_exact_solver_and_commands_in_any_order(backend, iterations, random):
    y, x = (np.indices((48, 48)) + 0.5) / 4
    centres = np.argwhere(SUPPORT)
    influence = 0.2 ** ((y[..., None] - centres[:, 0]) ** 2 + (x[..., None] - centres[:, 1]) ** 2)
    pupil, order, found = np.kron(MASK, np.ones((4, 4))), random.permutation(len(centres)), []
    for name, columns in (("numpy", slice(None)), (backend, order)):
        mirror = SampledMirror(MASK, influence.reshape(48**2, -1)[:, columns], pupil)
        rec = reconstructor(backend=name, preconditioner="cholesky")
        controller = Controller(rec, mirror, iterations=iterations)
        found.append([*map(controller.step, SCREENS.slopes), mirror.commands(SCREENS.phase[0])])
    assert found[0][0].std() > 0.1
    np.testing.assert_allclose(found[1], np.array(found[0])[:, order], atol=2e-3)
