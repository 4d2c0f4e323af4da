"""Streams and controllers that are given no count of iterations, and take stored products."""

import pickle

import numpy as np
import pytest

import frimgpu
from frimgpu.backends.cupy.products import estimates
from frimgpu.loop import Controller, FriedMirror
from frimgpu.reconstructor.setup import setup_of
from frimgpu.reconstructor.stream import resolved_iterations
from frimgpu.tomography import simulate
from tests import dense, dense_layers
from tests.dense_layers import TARGETS, small_system
from tests.ideal import Reconstructor, Tomograph, ideal_frames
from tests.support import PRIOR, error_variance, kapa_with_its_matrix, lopsided_mask

pytestmark = pytest.mark.gpu

MASK = lopsided_mask(11, 12)
SLOPES = ideal_frames(MASK, PRIOR, 0.3, frames=8).slopes
AIR, STARS = small_system()
OF_STARS = simulate(AIR, STARS, TARGETS, frames=4)


def exact(slopes, noise=0.3):
    return dense.solve(MASK, PRIOR, noise, slopes[None])[0][0]


def frame_of_stars(number):
    return [each[number].copy() for each in OF_STARS.slopes]


def test_auto_solves_to_the_end_only_where_that_is_quicker(emulator):
    def count(size, **options):
        rec = Reconstructor(frimgpu.annulus(size), PRIOR, 0.3, **{"backend": "cupy"} | options)
        return resolved_iterations(setup_of(rec), "auto", 3)

    assert count(80) is None and count(128) is None
    assert count(12) == count(80, backend="numba") == 3
    assert count(80, preconditioner="balanced") == count(80, path="fused") == 3
    nfiraos = setup_of(frimgpu.load_system("nfiraos").tomograph(backend="cupy"))
    assert resolved_iterations(nfiraos, "auto", 5) == 5  # its matrix does not fit
    emulator.memory = 78 << 30
    nfiraos = setup_of(frimgpu.load_system("nfiraos").tomograph(backend="cupy"))
    assert (
        resolved_iterations(nfiraos, "auto", 5) is None and resolved_iterations(nfiraos, 5, 5) == 5
    )


def test_a_converged_kapa_frame_takes_few_kernels(watched):
    import cupy

    kapa = frimgpu.load_system("kapa")
    data = kapa.simulate(frames=2)
    stream = kapa_with_its_matrix()[0].stream()
    frames = [[cupy.asarray(each[n]) for each in data.slopes] for n in range(2)]
    stream.step(frames[0])
    watched.clear()
    result = stream.step(frames[1])
    watched.expect(most_others=20, graph=0, sync=1, transfer=0)
    iterating = kapa.tomograph(backend="numba", preconditioner="row-norm")
    expected = iterating.reconstruct(data.slopes, tolerance=1e-5).phase[1]
    assert result.preconditioner == "matrix" and result.converged.get()
    error = error_variance(expected, data.phase[1], data.support)
    assert error_variance(result.phase.get(), expected, data.support) < 2e-3 * error


@pytest.mark.parametrize("where", ["host", "device"])
def test_a_frame_with_gaps_or_weights_is_still_right(where, random):
    import cupy

    put = cupy.asarray if where == "device" else np.asarray
    stream = Reconstructor(MASK, PRIOR, 0.3, backend="cupy").stream(None)
    gaps = np.where(random.random(SLOPES[1].shape) < 0.1, np.nan, SLOPES[1])
    weights = random.uniform(0.3, 2, SLOPES[2].shape)
    for slopes, factors in (
        (SLOPES[0], None),
        (gaps, None),
        (SLOPES[2], weights),
        (SLOPES[3], None),
    ):
        out = put(np.empty(exact(slopes).shape, "f4"))
        result = stream.step(put(slopes), None if factors is None else put(factors), out=out)
        expected = exact(slopes, 0.3 if factors is None else 0.3 / np.sqrt(factors))
        assert result.phase is out and result.converged
        np.testing.assert_allclose(cupy.asnumpy(out), expected, atol=5e-3)


def test_a_tomograph_iterates_for_a_frame_that_its_matrix_cannot_take():
    tomograph = Tomograph(AIR, STARS, TARGETS, backend="cupy")
    stream = tomograph.stream()
    frames = list(map(frame_of_stars, range(3)))
    frames[1][0][:, 2:4] = np.nan
    for frame, name in zip(frames, ("matrix", "row-norm", "matrix"), strict=True):
        result = stream.step(frame)
        expected, _, _ = dense_layers.solve(tomograph, frame)
        assert result.preconditioner == name and result.converged
        assert error_variance(result.phase, expected, OF_STARS.support) < 0.01
        stream = pickle.loads(pickle.dumps(stream))


@pytest.mark.parametrize("cause", ["dead slopes", "update", "strong frames"])
def test_a_lasting_change_is_built_into_the_products(cause, monkeypatch):
    monkeypatch.setattr(estimates, "_WORTH_HALF", 1.1 if cause == "strong frames" else 0)
    stream = Reconstructor(MASK, PRIOR, 0.3, backend="cupy").stream(None)
    stream._direct._patience = 3
    stream.step(SLOPES[0])
    slopes, noise = SLOPES * (300 if cause == "strong frames" else 1), 0.3
    if cause == "dead slopes":
        slopes[:, :, 5, 7] = np.nan
    if cause == "update":
        stream.update(noise=(noise := 0.7))
    iterated = []
    iterate = stream._iterate
    monkeypatch.setattr(stream, "_iterate", lambda job: iterated.append(number) or iterate(job))
    for number, frame in enumerate([*slopes[:6], SLOPES[6]]):  # noqa: B007
        np.testing.assert_allclose(stream.step(frame).phase, exact(frame, noise), atol=5e-3)
    assert iterated == [0, 1, 2] + [6] * (cause == "dead slopes")  # which have come to life
    assert stream._direct._patience == 12


def test_the_products_are_built_once(monkeypatch):
    from frimgpu.backends.cupy.products.step import ProductStep

    tomograph = Tomograph(AIR, STARS, backend="cupy")
    tomograph.matrix()
    stream = tomograph.stream(None)
    stream.step(frame_of_stars(0))
    monkeypatch.setattr(ProductStep, "__init__", None)
    assert stream.step(frame_of_stars(1)).preconditioner == "matrix"


def test_a_controller_takes_the_same_steps_as_numpy(watched):
    import cupy

    ours, reference = (
        Controller(
            Reconstructor(MASK, PRIOR, 0.3, backend=name, preconditioner="cholesky"),
            FriedMirror(MASK),
            gain=0.5,
            delay=2,
            iterations=None,
        )
        for name in ("cupy", "numpy")
    )
    slopes = SLOPES.copy()
    slopes[2, 0, 4:6] = slopes[4] = np.nan  # some gaps, and a lost frame
    for number, frame in enumerate(slopes):
        there = cupy.asarray(frame)
        watched.clear()
        commands = ours.step(there)
        if number in (1, 3):
            watched.expect(graph=2, sync=1, transfer=0, most_others=2)
        np.testing.assert_allclose(commands.get(), reference.step(frame), atol=1e-2)
        ours = pickle.loads(pickle.dumps(ours)) if number == 5 else ours
    np.testing.assert_allclose(ours.result.phase.get(), reference.result.phase, atol=1e-2)
