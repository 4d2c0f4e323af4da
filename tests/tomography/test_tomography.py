"""Tomography against dense algebra, other simulators' frames and the one-sensor reconstructor."""

import logging
import pickle
from dataclasses import replace

import numpy as np
import pytest

import frimgpu
from frimgpu.solvers.equations import LayerEquations, Operators
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, simulate
from tests import covariances, dense_layers
from tests.dense_layers import TARGETS, small_system
from tests.ideal import Reconstructor, Tomograph
from tests.support import DATA, DENSE_ERROR, SIMULATORS, choice_of, error_variance

AIR, STARS = small_system()
SLOPES = simulate(AIR, STARS, TARGETS, frames=4, dtype="float64").slopes
# Error variance in rad² of dense minimum variance with the true covariance, on and off axis.
DENSE_TOMOGRAPHY = {"soapy": (1.79, 1.87), "oopao": (1.61, 1.76), "specula": (1.55, 1.68)}
DOUBLE = np.dtype(float)


def frame_of(slopes, number=0):
    return [each[number] for each in slopes]


def exact(backend, air=AIR, stars=STARS):
    return Tomograph(air, stars, TARGETS, backend=backend, dtype="float64")


def test_converged_results_match_a_dense_solve(backend):
    slopes = [each.copy() for each in SLOPES]
    slopes[0][1, 0, 2, 1:4] = slopes[1][1, :, 1] = slopes[4][1, 1] = np.nan
    slopes[0][2] = slopes[4][2] = np.nan
    slopes[0][3, :, 1:], slopes[1][3, 0, :, :2] = np.nan, np.nan
    tomograph = exact(backend)
    result = tomograph.reconstruct(slopes, tolerance=1e-16, layers=True)
    seen = np.concatenate([layer.footprint.ravel() for layer in tomograph.layers])
    for n in range(4):
        phase, layers, chi2 = dense_layers.solve(tomograph, frame_of(slopes, n))
        np.testing.assert_allclose(result.phase[n], phase, atol=1e-5)
        found = np.concatenate(frame_of(result.layers, n), axis=None)
        np.testing.assert_allclose(found, layers * seen, atol=1e-4)
        assert result.chi2[n] == pytest.approx(chi2, rel=1e-5)
    assert result.converged.all()


def numpy_operators(method):
    operators = LayerEquations(method.problem, Operators(), DOUBLE)

    def forward(u):
        return [each[0] for each in operators.sense(operators.expand(u[None]))]

    return forward, lambda slopes: operators.back_project([each[None] for each in slopes])[0]


def numba_operators(method):
    import numba

    from frimgpu.backends.numba.tomography import layers
    from frimgpu.backends.numba.tomography.tables import NumbaLayerTables

    tables, stars = NumbaLayerTables(method.problem.geometry, DOUBLE), method.problem.geometry.stars
    system, arrays, room = tables.system(method), tables.allocate(), tables.strips()
    planes = arrays.frame.slopes.reshape(len(stars), 2, -1, system.stride).swapaxes(2, 3)
    maps = [p[:, : s.mask.shape[0], : s.mask.shape[1]] for p, s in zip(planes, stars, strict=True)]

    @numba.njit
    def run(system, arrays, room, forward):
        for s in range(len(arrays.frame.slopes)):
            layers.fill_lattice(system, arrays, s)
        for n in range(len(arrays.x)):
            if forward:
                layers.expand(system, arrays, n, not forward, 0.0)
            else:
                layers.contract(system, arrays, n, forward, 0.0, room)
        for s in range(len(arrays.frame.slopes) * forward):
            layers.sense(system, arrays, s, room)

    def forward(u):
        arrays.x.flat[tables.slots] = u[tables.points]
        run(system, arrays, room, True)
        return [each.copy() for each in maps]

    def backward(slopes):
        planes[...] = 0
        arrays.x[...], u = 0, np.zeros(method.problem.geometry.starts[-1])
        for target, each in zip(maps, slopes, strict=True):
            target[...] = each
        run(system, arrays, room, False)
        u[tables.points] = -arrays.r.flat[tables.slots]
        return u

    return forward, backward


def cupy_operators(method):
    import cupy

    from frimgpu.backends.cupy.tomography.path import LayerPath
    from frimgpu.backends.cupy.tomography.tables import LayerTables

    path = LayerPath(LayerTables(method, DOUBLE), 1)
    shapes = [star.mask.shape for star in method.problem.geometry.stars]

    def forward(u):
        path.set_unknowns(u[None])
        path.expand(False)
        path.sense(False)
        return [p[:, :y, :x] for p, (y, x) in zip(path.slopes.get()[0], shapes, strict=True)]

    def backward(slopes):
        planes = np.zeros(path.slopes.shape)
        for plane, each, (y, x) in zip(planes[0], slopes, shapes, strict=True):
            plane[:, :y, :x] = each
        path.slopes[...] = cupy.asarray(planes)
        path.x.fill(0)
        path.project_back(False)
        path.contract(False)
        path.x[...] = path.z
        return -path.unknowns() / method.diagonal

    return forward, backward


OPERATORS = {"numpy": numpy_operators, "numba": numba_operators, "cupy": cupy_operators}


@pytest.mark.gpu
def test_each_star_and_layer_has_its_exact_adjoint(backend, random):
    air, stars = small_system(19)
    method = choice_of(exact("numpy", air, stars)).method
    geometry = method.problem.geometry
    forward, backward = OPERATORS[backend](method)
    for chosen in range(len(stars)):
        if backend == "cupy" and isinstance(stars[chosen], TiltStar):
            continue  # it has only their means, which the comparisons with NumPy cover
        e = [random.normal(size=(2, *s.mask.shape)) * s.mask * (s is stars[chosen]) for s in stars]
        gradient = backward(e)
        for start, end in zip(geometry.starts, geometry.starts[1:], strict=False):
            u = np.zeros(geometry.starts[-1])
            u[start:end] = random.normal(size=end - start)
            assert np.sum(forward(u)[chosen] * e[chosen]) == pytest.approx(u @ gradient, rel=1e-9)


@pytest.mark.parametrize("name", DENSE_TOMOGRAPHY)
@pytest.mark.parametrize("tilt_star", [False, True])
def test_laser_frames_of_other_simulators(name, tilt_star, draw):
    data = np.load(DATA / "tomography" / f"{name}_a.npz")
    prior, mask, pitch = frimgpu.VonKarman(data["r0"], data["L0"]), data["mask"], data["pitch"]
    air = Atmosphere(prior, data["layer_heights"], data["fractions"])
    ignore, slopes = ("tilt",) * tilt_star, list(data["slopes"].swapaxes(0, 1))
    stars = [GuideStar(mask, pitch, 0.5, xy, 90e3, ignore) for xy in data["star_directions"][:4]]
    natural = slopes.pop()[:, :, mask].mean(axis=-1)
    if tilt_star:
        jitter = np.random.default_rng(draw).normal(scale=5, size=(4, 24, 2, 1, 1))
        stars, slopes = [*stars, TiltStar(mask, pitch, 0.05)], [*(slopes + jitter), natural]
    tomograph = Tomograph(air, stars, TARGETS, backend="numba")
    result = tomograph.reconstruct(slopes)
    error = result.phase - np.stack([data["phase_on_axis"], data["phase_off_axis"]], axis=1)
    on, off = frimgpu.phase_variance(error, tomograph.support).mean(0) / DENSE_TOMOGRAPHY[name]
    assert result.converged.all()
    assert on < 1.2 if tilt_star else max(on, off) < 1.05


@pytest.mark.parametrize("name", DENSE_ERROR)
def test_one_star_and_a_ground_layer_agree_with_the_reconstructor(name):
    data = np.load(SIMULATORS / f"{name}_a.npz")
    prior, mask, pitch = frimgpu.VonKarman(data["r0"], data["L0"]), data["mask"], data["pitch"]
    single = Reconstructor(
        mask, prior, 0.5, pitch, preconditioner="cholesky", backend="numpy"
    ).reconstruct(data["slopes"])
    parts = Atmosphere(prior, [0], [1]), [GuideStar(mask, pitch, 0.5)]
    tomograph = Tomograph(*parts, sampling=1, backend="numba")
    same = tomograph.reconstruct([data["slopes"]], tolerance=1e-6).phase[:, 0]
    assert error_variance(same, single.phase, tomograph.support) < 1e-4
    default = Tomograph(*parts, backend="numba").reconstruct([data["slopes"]]).phase[:, 0]
    ours, theirs = (
        error_variance(p, data["phase"], tomograph.support) for p in (default, single.phase)
    )
    assert ours < 1.1 * theirs


def test_a_warm_stream_keeps_up_with_the_wind(draw):
    system = frimgpu.load_system("kapa")
    data, tomograph = system.simulate(frames=50, seed=draw), system.tomograph(backend="numba")
    stream = tomograph.stream(5)
    warm = np.array([stream.step(frame_of(data.slopes, n)).phase for n in range(50)])
    cold = tomograph.reconstruct(data.slopes, tolerance=1e-3).phase
    ours, best = (error_variance(p[25:], data.phase[25:], data.support) for p in (warm, cold))
    assert ours < 1.15 * best and best < 0.1 * error_variance(0, data.phase, data.support)


def test_the_simulated_slopes_are_those_of_its_phase_and_noise(draw):
    mask, air = frimgpu.annulus(12), replace(AIR, zenith_angle=0.0)
    stars = [GuideStar(mask, 0.25, noise, (9, -4)) for noise in (1e-6, 0.3)]
    data = simulate(air, stars, [(9, -4), (-9, 4)], frames=150, seed=draw)
    assert np.std((data.slopes[1] - data.slopes[0])[:, :, mask]) == pytest.approx(0.3, rel=0.03)
    steps = np.diff(data.phase, axis=-1)
    own, other = ((steps[:, n, 1:] + steps[:, n, :-1]) / 2 - data.slopes[0][:, 0] for n in (0, 1))
    assert own[:, mask].var() < 0.15 * data.slopes[0][:, 0, mask].var() < other[:, mask].var()
    expected = air.prior.structure_function(np.array(0.25))
    assert np.mean(steps[:, 0, :-1][:, mask] ** 2) == pytest.approx(expected, rel=0.15)


def test_a_stream_takes_weights_updates_and_pickling(backend):
    stream = exact(backend).stream(150, layers=True)
    stream.step(frame_of(SLOPES, 1))
    stream.update(r0=0.3, noise=[None, 0.7, None, None, None])
    stream = pickle.loads(pickle.dumps(stream))
    weights = [np.full(each.shape[1:], w) for each, w in zip(SLOPES, (1, 1, 0, 4, 1), strict=True)]
    result = stream.step(frame_of(SLOPES), weights)

    stars = [
        STARS[0],
        replace(STARS[1], noise=0.7),
        STARS[2],
        replace(STARS[3], noise=0.25),
        STARS[4],
    ]
    other = exact("numpy", replace(AIR, prior=frimgpu.VonKarman(0.3, 20.0)), stars)
    frame = frame_of(SLOPES)
    frame[2] = frame[2] * np.nan
    phase, _, chi2 = dense_layers.solve(other, frame)
    np.testing.assert_allclose(result.phase, phase, atol=1e-3)
    assert result.chi2 == pytest.approx(chi2, rel=1e-3)
    assert [each.shape for each in result.layers] == [each.footprint.shape for each in other.layers]


def test_a_pickled_stream_goes_on_where_it_was(backend):
    stream = exact(backend).stream(3)
    stream.step(frame_of(SLOPES))
    copy = pickle.loads(pickle.dumps(stream))
    np.testing.assert_allclose(*(s.step(frame_of(SLOPES)).phase for s in (stream, copy)), atol=1e-9)


def test_layouts_history_and_iteration_counts_match_numpy(backend):
    slopes = list(SLOPES)
    slopes[1] = slopes[1][:, :, STARS[1].mask].reshape(4, -1)
    # From about 30 iterations on, rounding has grown enough to move the stop.
    options = {"history": [0, 2], "tolerance": 100}
    ours = exact(backend).reconstruct(slopes, **options)
    reference = exact("numpy").reconstruct(SLOPES, **options)
    np.testing.assert_allclose(ours.history.phase, reference.history.phase, atol=1e-9)
    np.testing.assert_array_equal(ours.iterations, reference.iterations)


@pytest.mark.parametrize("star", [0, 4])
def test_an_infinite_slope_is_named_and_harms_no_later_call(backend, star):
    tomograph, slopes = Tomograph(AIR, STARS, backend=backend), [each.copy() for each in SLOPES]
    before = tomograph.reconstruct(SLOPES, 4).phase
    slopes[star][2, 1] = np.inf
    with pytest.raises(frimgpu.InputError, match="frame 2 has an infinite"):
        tomograph.reconstruct(slopes, 4)
    np.testing.assert_array_equal(tomograph.reconstruct(SLOPES, 4).phase, before)
    blank = tomograph.reconstruct([each * np.nan for each in SLOPES])
    assert np.isnan(blank.phase).all() and (blank.status == frimgpu.Status.NO_DATA).all()


def test_threads_change_no_bit():
    system = frimgpu.load_system("mavis")
    slopes = system.simulate(frames=2).slopes
    one, several = (system.tomograph(backend="numba", threads=n) for n in (1, 5))
    expected = one.reconstruct(slopes, 6).phase
    np.testing.assert_array_equal(several.reconstruct(slopes, 6).phase, expected)
    np.testing.assert_array_equal(several.reconstruct(frame_of(slopes), 6).phase, expected[0])
    reference = system.tomograph(backend="numpy").reconstruct(slopes, 6).phase
    np.testing.assert_allclose(expected, reference, atol=5e-3)


@pytest.mark.gpu
def test_device_frames_stay_there_and_a_warm_step_is_one_graph(watched):
    import cupy

    tomograph, slopes = exact("cupy"), list(map(cupy.asarray, SLOPES))
    batch, expected = (
        t.reconstruct(s, 3, layers=True) for t, s in ((tomograph, slopes), (exact("numpy"), SLOPES))
    )
    np.testing.assert_allclose(batch.layers[2].get(), expected.layers[2], atol=1e-9)
    stream = tomograph.stream(5)
    for n in range(3):
        watched.clear()
        assert isinstance(stream.step(frame_of(slopes, n)).phase, cupy.ndarray)
    watched.expect(graph=1, sync=0, transfer=0, most_others=len(STARS) + 1)


def test_dask_arrays_stay_lazy():
    import dask.array

    tomograph = exact("numpy")
    lazy = tomograph.reconstruct([dask.array.from_array(s, chunks=2) for s in SLOPES], 4).phase
    np.testing.assert_allclose(lazy.compute(), tomograph.reconstruct(SLOPES, 4).phase, atol=1e-9)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: replace(AIR, fractions=[0.5, 0.3, 0.9]), "sum to 1.7"),
        (lambda: replace(AIR, heights=[0, 1]), "2 heights and 3 fractions"),
        (
            lambda: Tomograph(replace(AIR, heights=[21e3, 22e3, 25e3]), STARS),
            "every layer is above a laser",
        ),
        (lambda: replace(STARS[0], height=90), "in metres"),
        (lambda: replace(STARS[0], ignore="tip"), "tilt"),
        (lambda: simulate(AIR, []), "at least one GuideStar"),
        (lambda: simulate(STARS, AIR), "must be an Atmosphere"),
        (lambda: replace(STARS[0], ignore=3), "tilt"),
        (lambda: Tomograph(AIR, STARS[::-1]), "first star"),
        (lambda: Tomograph(AIR, [replace(STARS[0], noise=-STARS[0].noise)]), "star 0: each 2 x 2"),
        (lambda: Tomograph(AIR, STARS, [(3000, 0)], 16), "subapertures across would fit"),
        (lambda: exact("numpy").reconstruct(SLOPES[:3]), "each of the 5 stars, not 3"),
        (lambda: exact("numpy").reconstruct(SLOPES[::-1]), "slopes of star 0"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises(frimgpu.InputError, match=message):
        action()


def test_a_footprint_has_no_holes_between_the_edges_of_the_subapertures():
    ground = Tomograph(AIR, STARS[3:4], sampling=4, backend="numpy").layers[0]
    inside = np.outer(abs(ground.y) < 1.5 + 1e-9, abs(ground.x) < 1.5 + 1e-9)
    np.testing.assert_array_equal(ground.footprint, inside)


def test_lasers_alone_draw_a_note(caplog):
    with caplog.at_level(logging.INFO, "frimgpu"):
        Tomograph(AIR, STARS, backend="numpy")
        assert "tilt" not in caplog.text
        Tomograph(AIR, STARS[:2], backend="numpy")
    assert "the tilt is a guess" in caplog.text


def test_dask_arrays_in_unequal_chunks():
    import dask.array

    sizes = 2, 3, 1, 4, 3
    lazy = [dask.array.from_array(each, chunks=n) for each, n in zip(SLOPES, sizes, strict=True)]
    tomograph = exact("numpy")
    expected = tomograph.reconstruct(SLOPES).phase
    np.testing.assert_allclose(tomograph.reconstruct(lazy).phase.compute(), expected, atol=1e-9)


def test_errors_name_the_star():
    for third, message in (
        (SLOPES[2][:3], "slopes of star 2 have 3 frames"),
        (SLOPES[2][..., 1:], "slopes of star 2 of shape"),
    ):
        with pytest.raises(frimgpu.InputError, match=message):
            exact("numpy").reconstruct([*SLOPES[:2], third, *SLOPES[3:]])


def test_twelve_neighbours_come_nearer_the_least_error_than_a_quick_streams_four():
    """By the true covariances, with no frames drawn."""
    kapa = frimgpu.load_system("kapa")
    mask = frimgpu.annulus(8)
    stars = [GuideStar(mask, 1.0, 0.5, s.direction, s.height) for s in kapa.stars[:4]]
    tomograph = Tomograph(kapa.atmosphere, stars, backend="numba", preconditioner="matrix")
    twelve, least = covariances.expected_errors(tomograph)
    tomograph._setup = tomograph._setup.for_few_iterations
    four, _ = covariances.expected_errors(tomograph)
    assert least < twelve < 1.04 * least and four > 1.005 * twelve
