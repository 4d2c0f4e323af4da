"""The pyramid's model against OOPAO's diffractive one, and its solvers against dense algebra."""

import pickle

import numpy as np
import pytest
from scipy import ndimage

import frimgpu
from frimgpu import Pyramid
from frimgpu.loop import Controller, FriedMirror
from frimgpu.operators.pyramid_rim import PrismOptics
from frimgpu.tomography import GuideStar
from tests import dense
from tests.ideal import Reconstructor, ideal_frames
from tests.support import DATA, error_variance, lopsided_mask, six_petals

OOPAO = dict(np.load(DATA / "pyramid" / "oopao_a.npz"))
SENSOR = Pyramid(OOPAO["mask"], OOPAO["modulation"].item(), OOPAO["illumination"])
PRIOR = frimgpu.VonKarman(200.0, 125.0)


def random_pyramid(random):
    size = int(random.integers(8, 23))
    mask = six_petals(size) if size > 17 else lopsided_mask(size, size)
    return Pyramid(mask, random.uniform(1, 6), mask * random.uniform(0.8, 1, mask.shape))


@pytest.mark.parametrize("noise", [OOPAO["noise"], None])
def test_oopaos_frames_come_close_to_a_calibrated_dense_solver(noise, backend):
    result = Reconstructor(SENSOR, PRIOR, noise, backend=backend).reconstruct(OOPAO["slopes"])
    assert result.converged.all() and result.preconditioner == "fourier"
    assert error_variance(result.phase, OOPAO["phase"], SENSOR.support) < 1.1 * OOPAO["dense_error"]


def test_little_modulation_comes_close_to_it_too(backend):
    """Here the rim matters: a convolution alone has over twice the dense solver's error."""
    known = np.load(DATA / "pyramid" / "oopao_b.npz")
    sensor = Pyramid(known["mask"], known["modulation"].item(), known["illumination"])
    phase = Reconstructor(sensor, PRIOR, backend=backend).reconstruct(known["slopes"]).phase
    assert error_variance(phase, known["phase"], sensor.support) < 1.35 * known["dense_error"]


def test_light_outside_the_mask_still_counts():
    """The well-lit pixels alone give their own corners better than all give the whole support."""
    light = OOPAO["illumination"]
    sensor = Pyramid(light > 0.99, 3, light)
    slopes = OOPAO["slopes"] * SENSOR.mean_intensity / sensor.mean_intensity
    phase = Reconstructor(sensor, PRIOR, backend="numpy").reconstruct(slopes).phase
    assert error_variance(phase, OOPAO["phase"], sensor.support) < 0.7 * OOPAO["dense_error"]


@pytest.mark.parametrize("modulation", [1.3, 4.0])
def test_the_rims_optics_are_the_derivative_of_four_images(modulation, random):
    size = 8
    samples = 2 if modulation < 2 else 4
    light = lopsided_mask(size, size) * 1.0
    phase = random.normal(size=(size + 1, size + 1))
    at = (np.arange(samples * size) + 0.5) / samples
    fine = ndimage.map_coordinates(phase, np.meshgrid(at, at, indexing="ij"), order=1)
    amplitude = np.kron(light, np.ones((samples, samples)))
    is_positive = (1 + np.sign(np.fft.fftfreq(512)) * (np.arange(512) != 256)) / 2
    slopes = np.zeros((2, *fine.shape))
    for angle in np.linspace(0, 2 * np.pi, 40, endpoint=False):
        tilt = 2 * np.pi * modulation / size * (np.cos(angle) * at + np.sin(angle) * at[:, None])
        for poke in 1e-4, -1e-4:
            spot = np.fft.fft2(amplitude * np.exp(1j * (tilt + poke * fine)), (512, 512))
            for x, y in np.ndindex(2, 2):
                face = np.outer(abs(1 - y - is_positive), abs(1 - x - is_positive))
                image = abs(np.fft.ifft2(face * spot)[: len(at), : len(at)]) ** 2
                slopes += np.multiply.outer([2 * x - 1, 2 * y - 1], image) / (80 * poke)
    expected = slopes.reshape(2, size, samples, size, samples).mean(axis=(2, 4))
    pixels = np.argwhere(np.ones_like(light))
    optics = PrismOptics(light, modulation, pixels)
    found = [np.sum(optics.response(n) * phase, axis=(1, 2)) for n in range(len(pixels))]
    np.testing.assert_allclose(np.transpose(found), expected.reshape(2, -1), atol=3e-3)


ODD = {
    "one pixel": (np.arange(36).reshape(6, 6) == 15, 2),
    "no pixel on the rim": (np.pad(np.ones((4, 4), bool), 8), 3, np.ones((20, 20))),
    "the most modulation": (frimgpu.annulus(10), 10),
    "mostly dark": (np.ones((12, 12), bool), 2, np.pad(np.ones((3, 3)), (0, 9))),
    "speckled": (np.ones((9, 9), bool), 2, np.random.default_rng(0).random((9, 9))),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ODD)
def test_odd_pupils_against_dense_algebra(name, backend):
    sensor = Pyramid(*ODD[name])
    data = ideal_frames(sensor, PRIOR, 1e-3)
    s, covariance = sensor.matrix().toarray(), dense.covariance(sensor.mask, PRIOR)
    of_slopes = s @ covariance @ s.T + 1e-6 * np.eye(len(s))
    best = covariance @ s.T @ np.linalg.solve(of_slopes, sensor.pack(data.slopes[0]))
    best = best.reshape(data.phase.shape)
    rec = Reconstructor(sensor, PRIOR, 1e-3, backend=backend)
    phase = rec.reconstruct(data.slopes, tolerance=1e-4).phase
    least = error_variance(best, data.phase, sensor.support)
    assert error_variance(phase, best, sensor.support) < 0.01 * least


def test_a_loop_of_few_iterations_never_computes_the_rim():
    sensor = Pyramid(SENSOR.mask, 3)
    rec = Reconstructor(sensor, PRIOR, backend="numpy")
    Controller(rec, FriedMirror(sensor.mask)).step(OOPAO["slopes"][0])
    assert "rim" not in vars(sensor)


def test_a_loop_of_many_iterations_takes_the_rim_on_every_back_end(backend):
    ours, plain = (
        Controller(
            Reconstructor(SENSOR, PRIOR, backend=name), FriedMirror(SENSOR.mask), iterations=9
        )
        for name in (backend, "numpy")
    )
    for frame in OOPAO["slopes"][:3]:
        np.testing.assert_allclose(ours.step(frame), plain.step(frame), atol=2e-4)


def test_the_model_gives_oopaos_slopes():
    error = SENSOR.forward(OOPAO["phase"]) - OOPAO["slopes"]
    assert np.linalg.norm(error) < 0.17 * np.linalg.norm(OOPAO["slopes"])


def test_a_petals_piston_has_about_its_true_signal():
    known = np.load(DATA / "pyramid" / "oopao_petals.npz")
    labels = known["petals"]
    nearest = labels[tuple(ndimage.distance_transform_edt(labels == 0, return_indices=True)[1])]
    pistons = np.pad(nearest, 1, "edge") == np.arange(1, 7)[:, None, None]
    on_corners = ndimage.uniform_filter(1.0 * pistons, (1, 2, 2))[:, 1::4, 1::4]
    model = Pyramid(known["mask"], 3, known["illumination"]).forward(on_corners)
    norm, true_norm = np.linalg.norm(model), np.linalg.norm(known["signals"])
    assert 0.9 < norm / true_norm < 1.1
    assert np.sum(model * known["signals"]) > 0.75 * norm * true_norm


def test_a_phase_of_integers_is_one_of_floats():
    tilt = np.indices(SENSOR.support.shape)
    np.testing.assert_allclose(SENSOR.forward(tilt), SENSOR.forward(1.0 * tilt))
    with pytest.raises(frimgpu.InputError, match=r"shape \(frames, 21, 21\)"):
        SENSOR.forward(tilt[0])


def test_the_adjoint_is_one_and_piston_gives_nothing(random):
    sensor = random_pyramid(random)
    phase = random.normal(size=(3, *sensor.support.shape))
    data = random.normal(size=(3, *sensor.data_shape))
    assert np.sum(sensor.forward(phase) * data) == pytest.approx(
        np.sum(phase * sensor.adjoint(data))
    )
    assert abs(sensor.forward(1.0 + 0 * phase)).max() < 1e-12


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_random_pyramids_against_dense_algebra(backend, dtype, draw):
    random = np.random.default_rng([draw, *map(ord, backend + dtype)])
    sensor = random_pyramid(random)
    noise = 10 ** random.uniform(-2.7, -1.3)
    data = ideal_frames(sensor, PRIOR, noise, frames=3, seed=draw)
    packed = sensor.pack(data.slopes)
    packed[1, random.random(sensor.count) < 0.1] = np.nan
    matrix, covariance = sensor.matrix().toarray(), dense.covariance(sensor.mask, PRIOR)
    best = []
    for frame in packed:
        s, d = matrix[~np.isnan(frame)], frame[~np.isnan(frame)]
        best.append(
            covariance @ s.T @ np.linalg.solve(s @ covariance @ s.T + noise**2 * np.eye(len(d)), d)
        )
    best = np.reshape(best, data.phase.shape)
    least = error_variance(best, data.phase, sensor.support)
    rec = Reconstructor(sensor, PRIOR, noise, backend=backend, dtype=dtype)
    for tolerance, share in (1, 0.03), (1e-4, 1e-4):
        phase = rec.reconstruct(packed, tolerance=tolerance).phase
        assert error_variance(phase, best, sensor.support) < share * least


def test_the_back_ends_take_the_same_steps(backend):
    rec, plain = (Reconstructor(SENSOR, PRIOR, backend=name) for name in (backend, "numpy"))
    options = {"iterations": 4, "initial": OOPAO["phase"][5], "history": [0, 2]}
    found, expected = (each.reconstruct(OOPAO["slopes"][:2], **options) for each in (rec, plain))
    np.testing.assert_allclose(found.history.phase, expected.history.phase, atol=1e-4)
    np.testing.assert_allclose(found.chi2, expected.chi2, rtol=1e-2)
    streams = rec.stream(3), plain.stream(3)
    weights = np.random.default_rng(0).random(SENSOR.data_shape)
    for step, frame in enumerate(OOPAO["slopes"][:4]):
        for stream in streams if step == 2 else ():
            stream.update(noise=0.02, r0=100.0)
        found, expected = (each.step(frame, weights).phase for each in streams)
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_folding_suits_every_size_and_forgets_an_overflow(dtype, random):
    """Odd and even sizes, from less than a vector to each width of a product's tiles."""
    for size in (*range(2, 19), 31, 32, 33, 47, 64, 79):
        sensor = Pyramid(np.ones((size, size), bool), 2, random.uniform(0.8, 1, (size, size)))
        frames = ideal_frames(sensor, PRIOR, 1e-3, frames=2).slopes
        compiled, plain = (
            Controller(
                Reconstructor(sensor, PRIOR, 1e-3, backend=name, dtype=dtype),
                FriedMirror(sensor.mask),
            )
            for name in ("numba", "numpy")
        )
        with pytest.raises(frimgpu.InputError, match="overflows"):
            compiled.step(np.full(sensor.data_shape, np.finfo(dtype).max / 2))
        for slopes in frames:
            found, expected = compiled.step(slopes), plain.step(slopes)
        np.testing.assert_allclose(found, expected, atol=2e-3 * abs(expected).max(), err_msg=size)


def test_a_loop_closes_as_its_matrices_say_and_goes_on_from_a_pickle(backend):
    sensor = Pyramid(lopsided_mask(10, 10), 2)
    mirror = FriedMirror(sensor.mask)
    controller = Controller(
        Reconstructor(sensor, PRIOR, 1e-3, backend=backend), mirror, 0.7, iterations=3
    )
    truth = ideal_frames(sensor, PRIOR).phase[0]
    commands = np.zeros(mirror.count)
    for _ in range(20):
        residual = truth - mirror.shape(commands)
        slopes = sensor.pack(sensor.forward(residual[None]))[0]
        twin = pickle.loads(pickle.dumps(controller))
        commands = controller.step(slopes)
    assert residual[sensor.support].var() < 0.01 * truth[sensor.support].var()
    np.testing.assert_allclose(twin.step(slopes), commands, atol=1e-4)
    fit = controller.control_matrix() @ (slopes + controller.interaction_matrix() @ commands)
    assert np.std(mirror.shape(fit - commands)) < 0.02 * truth.std()


@pytest.mark.gpu
def test_a_warm_gpu_step_is_one_graph(watched):
    import cupy

    on_gpu, on_cpu = (
        Controller(
            Reconstructor(SENSOR, PRIOR, backend=name), FriedMirror(SENSOR.mask), iterations=3
        )
        for name in ("cupy", "numpy")
    )
    slopes = OOPAO["slopes"][0].astype("f4")
    there, spoilt = cupy.asarray(slopes), cupy.asarray(slopes + np.inf)
    for _ in range(3):
        watched.clear()
        commands, expected = on_gpu.step(there), on_cpu.step(slopes)
    watched.expect(graph=1, sync=0, transfer=0, most_others=2)  # a copy in, and a copy out
    np.testing.assert_allclose(commands.get(), expected, atol=1e-4)
    np.testing.assert_array_equal(on_gpu.step(spoilt).get(), commands.get())
    np.testing.assert_allclose(on_gpu.step(there).get(), on_cpu.step(slopes), atol=1e-4)


def test_it_says_where_the_model_ends(random):
    with pytest.warns(frimgpu.DataWarning, match="modulation of 0.5"):
        Pyramid(SENSOR.mask, 0.5)
    rec = Reconstructor(SENSOR, PRIOR, backend="numpy")
    saturated = np.tanh(SENSOR.forward(70 * OOPAO["phase"][:3]))
    for solve in rec.reconstruct, lambda frames: rec.stream().step(frames[0]):
        with pytest.warns(frimgpu.DataWarning, match="saturate"):
            solve(saturated)


@pytest.mark.filterwarnings("error")
def test_a_faint_star_is_not_taken_for_saturation(random):
    noisy = OOPAO["slopes"] + random.normal(0, 0.7, OOPAO["slopes"].shape)
    rec = Reconstructor(SENSOR, PRIOR, 0.7, backend="numpy")
    assert rec.reconstruct(noisy).chi2.mean() == pytest.approx(1, abs=0.05)
    assert rec.reconstruct(noisy[:0]).phase.shape == (0, 21, 21)


@pytest.mark.parametrize(
    "take",
    [
        FriedMirror,
        lambda mask: frimgpu.estimate_parameters(OOPAO["slopes"], mask),
        lambda mask: GuideStar(mask, pitch=0.2, noise=0.1),
        lambda mask: Pyramid(mask, 3),
    ],
)
def test_it_is_not_taken_for_a_mask(take):
    with pytest.raises(frimgpu.InputError, match="mask of square lenslets, not a Pyramid"):
        take(SENSOR)


def test_an_infinite_slope_is_refused(backend):
    slopes = OOPAO["slopes"][:2].copy()
    slopes[1, 0, 9, 9] = np.inf
    with pytest.raises(frimgpu.InputError, match="frame 1 has an infinite slope"):
        Reconstructor(SENSOR, PRIOR, backend=backend).reconstruct(slopes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((8, 9), bool), 3), "one square image"),
        ((np.ones((8, 8), bool), -1), "modulation"),
        ((np.ones((8, 8), bool), 80), "is in λ/D"),
        ((np.ones((8, 8), bool), 3, np.ones((9, 9))), "illumination"),
        ((np.ones((8, 8), bool), 3, np.full((8, 8), 900.0)), "from 0 to 1"),
    ],
)
def test_a_bad_pyramid_is_refused(arguments, message):
    with pytest.raises(frimgpu.InputError, match=message):
        Pyramid(*arguments)
