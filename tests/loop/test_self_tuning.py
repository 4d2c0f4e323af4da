"""The law that tunes itself, in a simulator that shares no code with frimgpu."""

import pickle
from functools import cache

import numpy as np
import pytest
from plain_simulator import Sky, Telescope, rms

import frimgpu
from frimgpu.loop import Controller, FriedMirror, TiltMirror
from frimgpu.loop.identification import Mismatch
from frimgpu.loop.recent_frames import RecentFrames
from frimgpu.operators.fried import fried

TELESCOPE = Telescope(12)
MIRROR = TELESCOPE.mirror()
LATE = slice(500, None)


@cache
def sky(steps=800):
    if steps < 800:
        return Sky(*(part[:steps] for part in sky()))
    return TELESCOPE.frozen(steps, ((20, 2), (-8, 24), (21, -21)), seed=1)


def controller(noise=0.3, backend="numba", **options):
    return Controller(TELESCOPE.reconstructor(noise, backend=backend), MIRROR, **options)


def left_by(step, turbulence=None, noise=0.3, delay=2, **errors):
    mirror = TELESCOPE.influence(**errors)
    return rms(TELESCOPE.variances(step, turbulence or sky(), noise, delay, mirror)[LATE])


@pytest.mark.parametrize(("noise", "delay", "ratio"), [(0.3, 1, 1), (0.3, 3, 0.92), (3, 2, 0.95)])
def test_it_beats_modal_gains_that_are_tuned_on_the_truth(noise, delay, ratio):
    ours = controller(noise, delay=delay)
    theirs = TELESCOPE.modal_integrator(sky(), noise, delay)
    assert left_by(ours.step, None, noise, delay) < ratio * left_by(theirs, None, noise, delay)
    assert ours.is_predicting
    assert ours.plant.delay == delay and ours.plant.gains == 1 and not ours.plant.shifts.any()


@pytest.mark.parametrize("sensor_gain", [1, 0.15])
def test_a_very_faint_star_is_soon_averaged_enough(sensor_gain):
    """With under a photon to a lenslet, a centroid's gain is low too."""
    slow = TELESCOPE.frozen(300, ((6, 1), (-3, 9), (12, -16)), seed=2)
    ours = controller(25 * sensor_gain, delay=3)
    theirs = TELESCOPE.modal_integrator(slow, 25, 3)
    left, tuned = (
        rms(TELESCOPE.variances(step, slow, 25, 3)[120:])
        for step in (lambda frame: ours.step(sensor_gain * frame), theirs)
    )
    assert left < 1.05 * tuned
    assert not (ours.plant.shifts.any() or ours.plant.turns.any())


def test_a_sure_gain_does_not_vouch_for_a_doubtful_shift():
    identifier = controller()._loop.search._identifier
    identifier._moments.covariance += 1
    identifier._fit = lambda _: Mismatch(1, np.array([-0.7, 0, 0.25, 0, 0]), np.full(5, 0.1))
    assert np.flatnonzero(identifier.mismatch().changes).tolist() == [0]


def test_a_vibration_line_is_taken_out():
    shaken = TELESCOPE.vibrating(sky(), 70, 150)
    ours = left_by(controller(delay=3).step, shaken, delay=3)
    assert ours < 0.7 * left_by(TELESCOPE.modal_integrator(shaken, 0.3, 3), shaken, delay=3)


def test_boiling_turbulence_costs_nothing():
    boiling = TELESCOPE.boiling(800, seed=2)
    fixed = [left_by(controller(0.7, gain=g, delay=2).step, boiling, 1) for g in (0.5, 0.7, 0.9)]
    assert left_by(controller(1, delay=2).step, boiling, 1) < 1.02 * min(fixed)


def test_it_follows_a_star_that_fades():
    noise = np.where(np.arange(800) < 150, 0.4, 3.2)
    faint = left_by(controller(3.2, delay=2).step, noise=3.2)
    assert left_by(controller(0.4, delay=2).step, noise=noise) < 1.06 * faint


@pytest.mark.parametrize(
    ("delay", "told", "errors"),
    [
        (2, 1, {}),
        (1, 2, {}),
        (2, 2, {"shift": (0.5, 0)}),
        (2, 2, {"shift": (-0.2, 0.25), "turn": 2.0}),
        (3, 2, {"gain": 0.7}),
        (1, 1, {"gain": 1.35}),
    ],
)
def test_it_finds_its_plant_and_allows_for_it(delay, told, errors):
    ours = controller(0.1, delay=told)
    left = left_by(ours.step, None, 0.1, delay, **errors)
    assert left < 1.25 * left_by(controller(0.1, delay=delay).step, None, 0.1, delay)
    plant = ours.plant
    assert plant.delay == delay
    np.testing.assert_allclose(plant.gains, errors.get("gain", 1), rtol=0.12)
    np.testing.assert_allclose(plant.shifts[0], errors.get("shift", 0), atol=0.04)
    np.testing.assert_allclose(plant.turns, errors.get("turn", 0), atol=0.4)


def test_any_small_errors_leave_it_as_safe_as_a_fixed_gain(draw):
    random = np.random.default_rng(draw)
    for noise in 0.01, 0.3, 2:
        delay = int(random.integers(1, 4))
        told = max(1, delay + int(random.integers(-1, 2)))
        errors = {"shift": tuple(random.uniform(-0.2, 0.2, 2)), "gain": random.uniform(0.7, 1.35)}
        ours, fixed = (
            left_by(controller(noise, gain=gain, delay=told).step, None, noise, delay, **errors)
            for gain in ("auto", 0.5)
        )
        assert ours < 1.02 * fixed


def test_a_delay_that_changes_is_caught_before_anything_grows():
    ours, sent = controller(delay=2), []

    def step(frame):
        sent.append(ours.step(frame))
        return sent[-1 - (len(sent) > 300)]

    variances = TELESCOPE.variances(step, sky(), 0.3, 2)
    assert rms(variances[300:].max()) < 3 * rms(variances[200:300])
    assert ours.plant.delay == 3 and ours.is_predicting


def test_lost_frames_outliers_and_clipping_do_not_stop_it(random):
    def spoilt(controller):
        applied, steps = None, iter(range(800))

        def step(frame):
            nonlocal applied
            number = next(steps)
            frame[random.integers(len(frame), size=2)] = np.nan
            frame = frame + np.nan if number % 23 == 7 else frame
            frame = frame + 30 * random.normal(size=len(frame)) if number == 200 else frame
            applied = controller.step(frame, applied=applied).clip(-12, 12)
            return applied

        return step

    ours = controller(delay=1)
    assert left_by(spoilt(ours)) < 0.95 * left_by(spoilt(controller(gain=0.5, delay=2)))
    assert ours.plant.delay == 2 and ours.is_predicting


@pytest.mark.parametrize(("noise", "delay", "found"), [(0, 3, 5.75), (0.3, 3, 5.75), (0, 1, 2.25)])
def test_a_wrong_finding_is_undone(noise, delay, found):
    ours, steps = controller(delay=delay), iter(range(800))

    def step(frame):
        if next(steps) == 200:
            wrong = ours.plant._replace(delay=found, shifts=np.array([[-0.2, 0.3]]))
            ours._loop.tuning._assume(wrong)
            ours._loop._allow_for(wrong)
        return ours.step(frame)

    variances = TELESCOPE.variances(step, sky(), noise, delay)
    assert ours.plant.delay == delay and abs(ours.plant.shifts).max() < 0.05
    fixed = controller(gain=0.5, delay=delay)
    assert rms(variances[300:]) < 1.02 * left_by(fixed.step, None, noise, delay)


def test_a_faint_ripple_under_the_turbulence_is_not_taken_for_noise(random):
    """A simulator that interpolates its moving screens linearly leaves such a ripple."""
    probes = controller()._loop.search._probes
    steps = np.arange(40)[:, None]
    shape = len(steps), len(probes.rows)
    smooth = np.cos(0.28 * steps + 10 * random.random(shape[1]))
    ripple = np.cos(2.47 * steps + 10 * random.random(shape[1]))
    still = [np.zeros((len(steps) + 1, MIRROR.count))]
    of_noise, of_ripple = (
        RecentFrames(probes, smooth + 0.004 * rough, still, 2, 1).spectrum(2).echo
        for rough in (random.normal(size=shape), ripple)
    )
    assert of_noise < 0.15 and of_ripple > 0.8


@pytest.mark.parametrize("period", [3, 4, 7])
def test_the_steps_of_a_slower_first_stage_are_not_taken_for_the_plant(period):
    held = np.maximum(np.arange(800) // period * period - period, 0)
    second = Sky(*(part - 0.9 * part[held] for part in sky()))
    ours = controller(0.05, delay=2)
    fixed = left_by(controller(0.05, gain=0.5, delay=2).step, second, 0.05)
    assert left_by(ours.step, second, 0.05) < fixed
    assert ours.plant.delay == 2 and abs(ours.plant.gains - 1) < 0.2


def test_a_mirror_behind_the_sensor_is_predicted_for_too():
    def left(**options):
        ours, last = controller(delay=2, seen=False, **options), [np.zeros(MIRROR.count)] * 2

        def step(slopes):
            last.append(np.array(ours.step(slopes + ours_sees @ last[-2])))
            return last[-1]

        return left_by(step)

    ours_sees = controller().interaction_matrix()
    assert left() < 0.95 * left(gain=1)


def test_each_mirror_has_its_own_gain():
    mask = TELESCOPE.mask
    mirrors = [TiltMirror(mask), FriedMirror(mask)]
    matrix = np.hstack(
        [
            g * (m.interaction_matrix @ np.eye(m.count))
            for g, m in zip((1.4, 0.75), mirrors, strict=True)
        ]
    )
    ours = Controller(TELESCOPE.reconstructor(0.05, backend="numba"), mirrors)
    commands = np.zeros(matrix.shape[1])
    for frame in sky(200).slopes:
        commands = ours.step(frame - matrix @ commands)
    np.testing.assert_allclose(ours.plant.gains, [1.4, 0.75], rtol=0.1)

    fixed = Controller(TELESCOPE.reconstructor(0.05, backend="numba"), mirrors, gain=[0.2, 0.6])
    whole = Controller(TELESCOPE.reconstructor(0.05, backend="numba"), mirrors, gain=1.0)
    shares = np.repeat([0.2, 0.6], [2, mirrors[1].count])
    np.testing.assert_allclose(fixed.step(frame), shares * whole.step(frame), atol=1e-5)


def test_a_slow_sensor_is_predicted_too():
    def slow(controller):
        frames, reading = [], np.full(sky().slopes.shape[1], np.nan)

        def step(frame):
            frames.append(frame)
            return controller.step(
                np.mean(frames[-3:], axis=0) if len(frames) % 3 == 0 else reading
            )

        return step

    ours = controller(0.2, delay=2, exposure=3)
    fixed = [left_by(slow(controller(0.2, gain=g, delay=2, exposure=3))) for g in (0.5, 1.0)]
    assert left_by(slow(ours)) < 0.95 * min(fixed)
    assert ours.plant.delay == 2


@pytest.mark.parametrize("gain", ["auto", 0.5])
def test_a_measured_matrix_stands_in_for_the_model(gain, random):
    shifted = TELESCOPE.influence(shift=(0.3, -0.1), gain=0.6)
    strengths = random.uniform(0.8, 1.2, (MIRROR.count, 1))
    real = Sky(*(strengths * part for part in shifted))
    ours = controller(gain=gain, delay=2, interaction_matrix=real.slopes.T)
    np.testing.assert_allclose(ours.interaction_matrix(), real.slopes.T, atol=1e-6)
    left = rms(TELESCOPE.variances(ours.step, sky(), 0.3, 2, real)[LATE])
    assert left < 1.15 * left_by(controller(gain=gain, delay=2).step)
    with pytest.raises(frimgpu.InputError, match="does not resemble"):
        controller(interaction_matrix=random.permutation(real.slopes.T))
    with pytest.raises(frimgpu.InputError, match="slopes, commands"):
        controller(interaction_matrix=real.slopes)


@pytest.mark.parametrize(
    ("gain", "delay", "errors", "cause"),
    [
        ("auto", 1, {"gain": -1}, "wrong sign"),
        (0.5, 1, {"shift": (0.5, 0.5)}, "misregistered"),
        (1.0, 3, {}, "the delay is 3 steps, not 1"),
        (0.5, 1, {"gain": 5}, "with a gain of"),
    ],
)
def test_a_divergence_names_its_cause(gain, delay, errors, cause):
    with pytest.warns(frimgpu.DataWarning, match=cause):
        left_by(controller(gain=gain).step, delay=delay, **errors)


def test_a_mirror_that_does_not_answer_gets_the_careful_law():
    ours = controller(leak=0.1)
    for frame in sky(300).slopes:
        ours.step(frame)
        assert not ours.is_predicting and ours.plant.gains == 1


def run_of(controller, steps, at_step=lambda number, controller: controller):
    sent = []

    def step(frame):
        nonlocal controller
        controller = at_step(len(sent), controller)
        sent.append(controller.step(frame))
        return sent[-1]

    TELESCOPE.variances(step, sky(steps), 0.3, 2, TELESCOPE.influence(shift=(0.3, 0), gain=1.3))
    assert controller.is_predicting and controller.plant.delay == 2
    assert controller.plant.shifts[0, 0] > 0.2
    return np.array(sent)


@cache
def first_steps():
    return run_of(controller(), 70)


def test_all_back_ends_learn_the_same(backend):
    np.testing.assert_allclose(run_of(controller(backend=backend), 70), first_steps(), atol=0.05)


def test_a_run_repeats_through_pickles_and_a_reset():
    whole = run_of(ours := controller(), 400)
    copied = run_of(
        controller(), 400, lambda n, c: pickle.loads(pickle.dumps(c)) if n % 37 == 13 else c
    )
    np.testing.assert_allclose(copied, whole, atol=1e-3)
    ours.reset()
    np.testing.assert_allclose(run_of(ours, 400), whole, atol=1e-3)


def test_the_law_may_change_between_steps():
    ours, steps = controller(delay=2, gain=0.5), iter(range(800))

    def step(frame):
        ours.gain = 0.5 if (number := next(steps)) < 100 or 300 <= number < 400 else "auto"
        return ours.step(frame)

    variances = TELESCOPE.variances(step, sky(), 0.3, 2)
    assert rms(variances[50:].max()) < 1.5 * rms(variances[50:100])
    assert rms(variances[LATE]) < 0.92 * rms(variances[320:400])


@pytest.mark.parametrize("iterations", [3, None])
def test_on_a_gpu_a_learning_step_is_one_graph_with_no_wait(watched, iterations):
    import cupy

    mask = frimgpu.annulus(6)
    mirror, prior = FriedMirror(mask), frimgpu.Kolmogorov(1.0)
    rec = frimgpu.Reconstructor(
        mask, prior, 0.3, backend="cupy", preconditioner="auto" if iterations else "cholesky"
    )
    ours, commands = Controller(rec, mirror, iterations=iterations), np.zeros(mirror.count)
    screen, random = frimgpu.simulate(mask, prior).phase[0], np.random.default_rng(0)
    for step in range(50):
        slopes = fried(screen - mirror.shape(commands)) + random.normal(0, 0.3, (2, 6, 6))
        slopes[0, 2, 2] = np.nan if step == 40 else slopes[0, 2, 2]
        there = cupy.asarray(slopes, "f4")
        if 30 <= step <= 40:
            watched.clear()
        sent = ours.step(there)
        if 30 <= step <= 40:
            watched.expect(graph=1, sync=0, transfer=0, most_others=3)
        before, commands = commands, sent.get()
        assert (commands != before).any()
    assert ours.is_predicting and ours._loop.tuning.expects_whole_frames == bool(iterations)
    assert frimgpu.phase_variance(screen - mirror.shape(commands), rec.support) < 0.3
