"""Objects shared between threads, and sent to other processes."""

import copy
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import frimgpu
from frimgpu import Reconstructor
from frimgpu.common.once import once_in
from frimgpu.loop import Controller, FriedMirror, Zernike
from tests.support import PRIOR, lopsided_mask

MASK = lopsided_mask(11, 12)
SLOPES = frimgpu.simulate(MASK, PRIOR, 0.3, frames=4).slopes


def at_once(action, threads=8):
    gate = threading.Barrier(threads)
    with ThreadPoolExecutor(threads) as pool:
        return [pool.submit(lambda: (gate.wait(), action())[1]) for _ in range(threads)]


@pytest.mark.parametrize(
    ("preconditioner", "builder"),
    [
        ("cholesky", "frimgpu.solvers.exact.factor:ExactFactor.__init__"),
        ("balanced", "frimgpu.solvers.preconditioners:Balanced.compute"),
        ("balanced", "frimgpu.backends.numba.tables:NumbaTables.__init__"),
    ],
)
def test_eight_threads_set_up_once(preconditioner, builder, monkeypatch):
    import pkgutil

    original, calls = pkgutil.resolve_name(builder), []

    def slowly(*arguments, **options):
        calls.append(time.sleep(0.1))
        return original(*arguments, **options)

    monkeypatch.setattr(builder.replace(":", "."), slowly)
    rec = Reconstructor(MASK, PRIOR, 0.3, backend="numba", preconditioner=preconditioner)
    phases = [each.result().phase.tobytes() for each in at_once(lambda: rec.reconstruct(SLOPES))]
    assert len(calls) == len(set(phases)) == 1


def test_a_failed_set_up_is_tried_again_by_those_who_waited():
    store, tries = {}, []

    def build():
        tries.append(time.sleep(0.05))
        return 1 / (len(tries) - 1)

    outcomes = [
        each.exception() or each.result() for each in at_once(lambda: once_in(store, 0, build))
    ]
    assert len(tries) == 2 and outcomes.count(1.0) == 7


def through_a_pickle(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("clone", [through_a_pickle, copy.deepcopy])
def test_a_controller_goes_on_where_it_was(engine, clone):
    rec = Reconstructor(MASK, PRIOR, 0.3, **engine)
    controller = Controller(rec, FriedMirror(MASK), delay=2, iterations=1)
    controller.step(SLOPES[0])
    controller.stream.update(r0=2.0)
    controller.stream.update(noise=0.5)
    controller.step(SLOPES[1])
    twin = clone(controller)
    for frame in SLOPES[2:]:
        np.testing.assert_array_equal(twin.step(frame), controller.step(frame))
        assert twin.result.chi2 == controller.result.chi2


@pytest.mark.gpu
def test_a_controller_on_the_device_pickles():
    import cupy

    rec = Reconstructor(MASK, PRIOR, 0.3, backend="cupy", path="fused")
    controller, slopes = Controller(rec, FriedMirror(MASK)), cupy.asarray(SLOPES)
    controller.step(slopes[0])
    twin = through_a_pickle(controller)
    np.testing.assert_array_equal(twin.step(slopes[1]).get(), controller.step(slopes[1]).get())


def test_a_used_fractal_operator_pickles(backend, random):
    k, u = frimgpu.FractalOperator(8, PRIOR, 0.5, "auto", backend), random.normal(size=(9, 9))
    expected = k.apply(u)
    np.testing.assert_array_equal(through_a_pickle(k).apply(u), expected)


def test_what_else_users_hold_pickles(scratch):
    np.savez("a.npz", slopes=SLOPES, mask=MASK)
    result = Reconstructor(MASK, PRIOR, 0.3, backend="numpy").reconstruct(SLOPES, history=[1])
    zernike = Zernike(frimgpu.simulate(MASK, PRIOR).support, 4)
    np.testing.assert_array_equal(
        through_a_pickle(zernike).coefficients(through_a_pickle(result).phase),
        zernike.coefficients(result.phase),
    )
    summary = frimgpu.reconstruct_file("a.npz", "b.npz", backend="numpy")
    for held in (summary, frimgpu.read_result("b.npz"), frimgpu.estimate_parameters(SLOPES, MASK)):
        np.testing.assert_equal(vars(through_a_pickle(held)), vars(held))
