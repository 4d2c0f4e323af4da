"""Results go into a caller's array, and frames are read into one."""

import tracemalloc

import numpy as np
import pytest

import frimgpu
from frimgpu.loop import Controller, FriedMirror
from frimgpu.tomography import simulate
from tests.dense_layers import TARGETS, small_system
from tests.ideal import Reconstructor, Tomograph, ideal_frames
from tests.support import PRIOR, lopsided_mask

MASK = lopsided_mask(11, 12)
SLOPES = ideal_frames(MASK, PRIOR, 0.3, frames=5).slopes
SLOPES[2, 0, 5, 5] = np.nan
same = np.testing.assert_array_equal


def nans(*shape, order="C"):
    return np.full(shape, np.nan, np.float32, order)


@pytest.mark.parametrize(
    ("noise", "preconditioner"), [(0.3, "balanced"), (0.3, "cholesky"), (0.005, "cholesky")]
)
@pytest.mark.parametrize("options", [{}, {"iterations": 3}, {"history": [1]}, {"reject": 5}])
def test_a_batch_fills_any_array_of_its_shape(backend, noise, preconditioner, options):
    rec = Reconstructor(MASK, PRIOR, noise, backend=backend, preconditioner=preconditioner)
    for slopes, out in (
        (SLOPES, nans(5, 12, 13)),
        (SLOPES, nans(5, 12, 13, order="F")),
        (SLOPES[2], nans(12, 13)),
    ):
        assert rec.reconstruct(slopes, out=out, **options).phase is out
        same(out, rec.reconstruct(slopes, **options).phase)


@pytest.mark.parametrize("preconditioner", ["balanced", "cholesky"])
def test_no_second_cube_is_made(preconditioner):
    rec = Reconstructor(MASK, PRIOR, 0.3, backend="numba", preconditioner=preconditioner)
    slopes, out = np.tile(SLOPES[0], (4000, 1, 1, 1)), nans(4000, 12, 13)
    rec.reconstruct(slopes)
    peaks = []
    for lent in (out, None):
        tracemalloc.start()
        rec.reconstruct(slopes, out=lent)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < 0.2 * out.nbytes < out.nbytes < peaks[1]


@pytest.mark.gpu
def test_device_arrays(backend):
    import cupy

    rec = Reconstructor(MASK, PRIOR, 0.3, backend=backend)
    out = cupy.asarray(nans(5, 12, 13))
    assert rec.reconstruct(cupy.asarray(SLOPES), 3, out=out).phase is out
    same(out.get(), rec.reconstruct(SLOPES, 3).phase)
    with pytest.raises(frimgpu.InputError, match="plain numpy array"):
        rec.reconstruct(SLOPES, out=out)


def test_tomography(backend):
    air, stars = small_system()
    slopes = simulate(air, stars, TARGETS, frames=2).slopes
    tomograph = Tomograph(air, stars, TARGETS, backend=backend)
    expected = tomograph.reconstruct(slopes, 2).phase
    out = nans(*expected.shape)
    assert tomograph.reconstruct(slopes, 2, out=out).phase is out
    same(out, expected)


def test_a_stream_and_a_controller(backend):
    rec = Reconstructor(MASK, PRIOR, 0.3, backend=backend)
    mirror = FriedMirror(MASK)
    phase, commands = nans(12, 13), nans(mirror.count)
    assert rec.stream().step(SLOPES[0], out=phase).phase is phase
    assert Controller(rec, mirror).step(SLOPES[0], out=commands) is commands
    same(phase, rec.stream().step(SLOPES[0]).phase)
    same(commands, Controller(rec, mirror).step(SLOPES[0]))
    assert commands.std() > 0.1


def test_an_array_that_will_not_do_is_refused():
    import dask.array

    rec = Reconstructor(MASK, PRIOR, 0.3, backend="numpy")
    memory = np.zeros(SLOPES.shape, np.float32)
    for slopes, out, message in (
        (SLOPES, nans(4, 12, 13), r"float32 of shape \(5, 12, 13\)"),
        (SLOPES, np.zeros((5, 12, 13)), "not float64"),
        (SLOPES, np.broadcast_to(nans(12, 13), (5, 12, 13)), "read-only"),
        (SLOPES, nans(5, 12, 13).tolist(), "plain numpy array"),
        (memory, memory.ravel()[:780].reshape(5, 12, 13), "overlaps the input"),
        (dask.array.from_array(SLOPES), nans(5, 12, 13), "needs slopes in memory"),
    ):
        with pytest.raises(frimgpu.InputError, match=message):
            rec.reconstruct(slopes, out=out)


def save(name, values):
    import h5py
    from astropy.io import fits

    if name.endswith("fits"):
        fits.writeto(name, values)
    elif name.endswith("h5"):
        with h5py.File(name, "w") as file:
            file["slopes"] = values
    else:
        np.save(name, values)


@pytest.mark.parametrize("name", ["a.npy", "a.fits", "a.h5"])
@pytest.mark.parametrize("form", ["packed", "maps", "double", "frames last", "lost spot"])
def test_a_file_is_read_into_any_array_of_its_shape(scratch, name, form):
    packed = SLOPES[:, :, MASK].reshape(5, -1)
    expected = packed.copy()
    if form == "lost spot":
        packed[3, [7, 7 + MASK.sum()]] = 0
        expected[3, [7, 7 + MASK.sum()]] = np.nan
    save(
        name,
        {"maps": SLOPES, "double": packed.astype(float), "frames last": packed.T.copy()}.get(
            form, packed
        ),
    )
    file = frimgpu.open_slopes(name, mask=MASK)
    for frames in (slice(None), slice(1, None, 2), slice(0, 0)):
        for order in "CF":
            out = nans(*expected[frames].shape, order=order)
            assert file.read(frames, out=out) is out
            same(out, expected[frames])
    with pytest.raises(frimgpu.InputError, match="out must be float64"):
        file.read(dtype="float64", out=nans(*expected.shape))


@pytest.mark.parametrize("name", ["a.npy", "a.fits", "a.h5"])
def test_packed_radians_are_read_with_no_copy(scratch, name):
    packed = np.tile(SLOPES[0][:, MASK].ravel(), (8000, 1))
    save(name, packed)
    file, out = frimgpu.open_slopes(name, mask=MASK), nans(*packed.shape)
    tracemalloc.start()
    file.read(out=out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    same(out, packed)
    assert peak < 0.5 * out.nbytes
