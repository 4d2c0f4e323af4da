"""Each back end's conversions of a run's frames, beside NumPy's own arithmetic."""

import numpy as np
import pytest

from frimgpu.backends import open_backend
from frimgpu.common.arrays import to_host
from frimgpu.model.decoding import Decoder, Packing, RowFormat
from tests.support import lopsided_mask

MASK = lopsided_mask(21, 19)
VALID = int(MASK.sum())


@pytest.fixture(autouse=True)
def threads_for_few_frames(monkeypatch):
    monkeypatch.setattr("frimgpu.backends.numba.frame_kernels._BYTES_A_THREAD", 1)


def random_format(random, stored):
    width = 2 * VALID + 40
    positions = random.choice(
        [
            np.arange(2 * VALID),
            random.permutation(width)[: 2 * VALID],
            np.sort(random.permutation(width)[: 2 * VALID]),
        ]
    )
    reference = random.normal(size=width) if random.random() < 0.5 else None
    factors = np.repeat(random.choice([1, -1, 0.3], 2), VALID)
    turn = random.choice([None, 0.4])
    decoder = Decoder(MASK, positions, factors, reference, random.random() < 0.3, turn)
    packing = Packing(0.5, -3.0, (99.0,)) if random.random() < 0.5 else Packing()
    if random.random() < 0.4:
        decoder = decoder._replace(factors=np.ones(2 * VALID), reference=None, turn=None)
        packing = Packing()
        if random.random() < 0.5:
            decoder = decoder._replace(positions=np.arange(2 * VALID))
            return RowFormat(np.dtype(stored), 0, packing, decoder), 2 * VALID
    return RowFormat(np.dtype(stored), int(random.integers(0, 2) * 7), packing, decoder), width + 7


@pytest.mark.parametrize(
    ("stored", "dtype"),
    [("<f4", "f4"), (">f4", "f4"), (">f8", "f4"), ("<f8", "f8"), (">i2", "f4"), ("u1", "f8")],
)
@pytest.mark.parametrize("name", ["numba", "cupy"])
def test_any_stored_form_is_decoded(name, stored, dtype, random):
    lost_any = False
    for _ in range(25):
        backend = open_backend(name, threads=int(random.choice([1, 3])))
        kernels = backend.frame_kernels(np.dtype(dtype))
        form, width = random_format(random, stored)
        values = random.integers(0 if stored == "u1" else -120, 120, (5, width)).astype(float)
        x, y = form.start + form.decoder.positions.reshape(2, -1)
        zero = 0 if form.packing == Packing() else 6
        values[1, x[:9]] = values[1, y[:9]] = zero  # lost spots
        values[2, x[::2]] = values[2, y[::3]] = zero  # zeros by chance
        values[3] = zero  # a flat frame
        if "f" in stored:
            values[4, x[5]] = np.nan
        rows = values.astype(stored)
        expected = form.decode(rows, np.dtype(dtype)).copy()
        lost_any |= np.isnan(expected[1, :9]).all()

        slopes, valid = backend.xp.empty(expected.shape, dtype), backend.xp.empty(5, "i4")
        if kernels.decodes_in_place(rows[0].nbytes, slopes[0].nbytes) and random.random() < 0.7:
            slopes = rows.ravel().view("u1")[: slopes.nbytes].view(dtype).reshape(slopes.shape)
        kernels.decoding(form)(backend.xp.asarray(rows.view("u1")), slopes, valid)
        np.testing.assert_allclose(to_host(slopes), expected, atol=1e-4)
        is_whole = ~np.isnan(expected.reshape(5, 2, -1)).any(axis=1)
        np.testing.assert_array_equal(to_host(valid), is_whole.sum(axis=1))
    assert lost_any


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("scale", "swaps"), [(1.0, False), (2.5, False), (1.0, True), (0.1, True)])
def test_maps_are_centred_summed_and_converted(backend, dtype, scale, swaps, random):
    opened = open_backend(backend, threads=2)
    xp, kernels = opened.xp, opened.frame_kernels(np.dtype(dtype))
    corners = random.normal(size=(3, 22, 20)).astype(dtype)
    windows = np.lib.stride_tricks.sliding_window_view(corners, (2, 2), (1, 2))
    expected = windows.mean(axis=(3, 4))
    expected = (expected - expected[:, MASK].mean(axis=1)[:, None, None]) * MASK

    centres, squares = xp.empty((3, *MASK.shape), dtype), xp.empty(3, float)
    kernels.centring(MASK)(xp.asarray(corners), centres)
    kernels.finishing(scale, swaps)(centres.reshape(3, -1), squares)
    stored = to_host(centres).view((">" if swaps else "<") + dtype)
    np.testing.assert_allclose(stored, scale * expected, atol=1e-5)
    np.testing.assert_allclose(to_host(squares), (expected**2).sum(axis=(1, 2)), rtol=1e-5)
