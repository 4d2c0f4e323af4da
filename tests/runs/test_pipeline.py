"""A run's ring of buffers: its order on a GPU, what crosses the bus, and what is read."""

import gzip
import time
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from scipy.io import savemat

import frimgpu
from frimgpu.loop import Zernike
from frimgpu.reading.formats import hdf5
from frimgpu.reading.storage import chunked, input_file, stored
from frimgpu.writing.cubes import Cube
from tests.ideal import Reconstructor, ideal_frames
from tests.support import PRIOR, lopsided_mask

pytestmark = pytest.mark.usefixtures("scratch")
MASK = lopsided_mask(10, 12)
SLOPES = ideal_frames(MASK, PRIOR, 0.3, frames=29).slopes
MODEL = {"mask": MASK, "noise": 0.3, "r0": 1.0, "outer_scale": 60.0, "iterations": 3}
EXPECTED = Reconstructor(MASK, PRIOR, 0.3, backend="numpy").reconstruct(SLOPES, 3).phase
GPU = MODEL | {"backend": "cupy", "path": "levels", "chunk": 3, "overwrite": True}
SYSTEM = """
diameter = 4.0
wavelength = 589e-9
atmosphere = { r0 = 0.15, heights = [0, 8000], fractions = [0.7, 0.3] }
stars = [
    { kind = "laser", subapertures = 8, noise = 0.5, ring = { count = 3, radius = 15.0 } },
    { kind = "tilt", noise = 0.05 },
]
targets = [[0, 0], [5, 0]]
"""


def is_right(sign=1):
    fits.writeto("in.fits", sign * SLOPES, overwrite=True)
    frimgpu.reconstruct_file("in.fits", "out.fits", **GPU)
    return np.allclose(frimgpu.read_result("out.fits").phase, sign * EXPECTED, atol=1e-4)


@pytest.mark.parametrize("order", ["lazy", "uploads first"])
def test_the_ring_survives_any_schedule_and_a_slow_disk(emulator, order, monkeypatch):
    write = Cube.write
    monkeypatch.setattr(Cube, "write", lambda *a: time.sleep(0.02) or write(*a))
    emulator.scheduler.order = order
    assert is_right()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("missing", ["solve", "host"])
def test_the_waits_for_transfers_are_needed(emulator, missing, monkeypatch):
    from frimgpu.backends.cupy.transfers import CupyTransfers

    emulator.scheduler.order = "lazy"
    assert is_right(-1)
    stream = CupyTransfers.stream
    if missing == "host":
        monkeypatch.setattr(CupyTransfers, "wait_for", lambda transfers, event: None)
    else:
        monkeypatch.setattr(
            CupyTransfers, "stream", lambda own, name, after=None: stream(own, name)
        )
    try:
        assert not is_right()
    except frimgpu.InputError as error:  # it solved memory that was never written
        assert "overflows" in str(error) or "infinite" in str(error)


def test_a_chunk_is_uploaded_before_the_last_is_solved_and_fetched_after_the_next(monkeypatch):
    from frimgpu.runs.pipeline import ChunkPipeline

    log = []
    for name in ("upload", "solve", "download", "collect"):

        def noting(pipeline, turn, name=name, stage=getattr(ChunkPipeline, name)):  # noqa: B008
            log.append((name, turn.chunk.start // 3))
            return stage(pipeline, turn)

        monkeypatch.setattr(ChunkPipeline, name, noting)
    assert is_right()
    for n in range(1, 9):
        under_way = max(log.index(("upload", n + 1)), log.index(("download", n - 1)))
        assert under_way < log.index(("solve", n)) < log.index(("collect", n - 1))


def test_no_map_crosses_the_bus_without_a_phase_and_the_buffers_are_reused(emulator):
    np.save("in.npy", np.tile(SLOPES, (4, 1, 1, 1)))
    options = GPU | {
        "no_phase": True,
        "zernikes": 4,
        "zernike_diameter": 10,
        "low_orders": 0,
        "samples": "centres",
        "chunk": 8,
    }
    frimgpu.reconstruct_file("in.npy", "out.npz", frames=slice(8), **options)
    emulator.transfers.clear()
    frimgpu.reconstruct_file("in.npy", "out.npz", **options)
    downloaded = sum(each.size for each in emulator.transfers if not each.is_upload)
    assert 0 < downloaded < 0.2 * 4 * EXPECTED.nbytes
    chunks = [each for each in emulator.transfers if each.size == 8 * SLOPES[0].nbytes]
    assert len(chunks) == 14 and all(each.is_pinned for each in chunks)
    assert len({each.host_address for each in chunks}) == 3


@pytest.mark.parametrize("suffix", [".fits", ".npz", ".h5", ".zarr"])
def test_every_back_end_gives_a_systems_numbers(backend, suffix):
    Path("system.toml").write_text(SYSTEM)
    system = frimgpu.load_system("system.toml")
    slopes = system.simulate(frames=5).slopes
    slopes[0][1, :, 3, 3] = slopes[3][2] = np.nan
    np.savez("in.npz", **{f"slopes_{n}": each for n, each in enumerate(slopes)})
    tomograph = system.tomograph(backend="numpy")
    phase = tomograph.reconstruct(slopes, 4).phase * 589 / (2 * np.pi)
    options = {"system": system, "iterations": 4, "chunk": 2, "output_units": "nm", "zernikes": 3}
    with pytest.warns(frimgpu.DataWarning, match="tilt in frame 2"):
        frimgpu.reconstruct_file("in.npz", "o" + suffix, backend=backend, no_phase=True, **options)
    saved = frimgpu.read_result("o" + suffix)
    assert saved.phase is None and saved.parameters["format_version"] == 3
    np.testing.assert_allclose(saved.rms, phase[..., tomograph.support].std(axis=-1), rtol=1e-3)
    modes = Zernike(tomograph.support, 3).coefficients(phase)
    np.testing.assert_allclose(saved.zernikes, modes, atol=0.5)
    lacking = [*[system.stars[0].grid.valid] * 3, 1] - saved.valid
    assert np.argwhere(lacking).tolist() == [[1, 0], [2, 3]]


@pytest.fixture
def stars():
    """Frames of three stars, (frames, stars, 2, 8, 8), and the options to reconstruct them."""
    Path("system.toml").write_text(SYSTEM.replace('{ kind = "tilt", noise = 0.05 },', ""))
    system = frimgpu.load_system("system.toml")
    slopes = np.tile(np.stack(system.simulate(frames=30).slopes, axis=1), (20, 1, 1, 1, 1))
    expected = system.tomograph(backend="numpy").reconstruct(list(slopes.swapaxes(0, 1)), 1).phase

    def run(name):
        options = {"system": system, "iterations": 1, "backend": "numpy", "chunk": 32}
        frimgpu.reconstruct_file(name, "out.npy", **options)
        np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-3)

    return slopes, run


def counting(monkeypatch, owner, name, amount):
    counts = []
    method = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: counts.append(amount(*a)) or method(*a))
    return counts


def test_the_stars_share_one_read(stars, monkeypatch):
    slopes, run = stars
    np.save("in.npy", slopes)
    counts = counting(monkeypatch, input_file._Raw, "_read", lambda _, part, out: (part, len(out)))
    run("in.npy")
    assert sum(rows for part, rows in counts if part.step == 1) == len(slopes)


@pytest.mark.parametrize("name", ["in.npz", "in.mat", "in.fits.gz"])
def test_the_stars_share_one_copy_of_what_cannot_be_streamed(stars, name, monkeypatch):
    slopes, run = stars
    np.savez("in.npz", slopes=slopes), savemat("in.mat", {"slopes": slopes})
    fits.writeto("in.fits", slopes)
    Path("in.fits.gz").write_bytes(gzip.compress(Path("in.fits").read_bytes(), 1))
    sizes = counting(monkeypatch, stored, "require_loadable", lambda size, what: size)
    unzipped = counting(monkeypatch, input_file, "_gunzip", lambda path: slopes.nbytes)
    run(name)
    assert len([size for size in sizes + unzipped if size >= slopes.nbytes]) == 1


@pytest.mark.parametrize(("kept", "readings"), [(1 << 26, 1), (400_000, 2)])
def test_a_stored_chunk_is_unpacked_once_and_once_for_the_samples(
    stars, monkeypatch, kept, readings
):
    slopes, run = stars
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("slopes", data=slopes, chunks=(150, 1, 1, 4, 8), compression="gzip")
    monkeypatch.setattr(chunked, "_KEPT_BYTES", kept)
    slabs = counting(monkeypatch, hdf5._Dataset, "take", lambda _, axis, part: part.start)
    run("in.h5")
    assert Counter(slabs) == dict.fromkeys(range(0, 600, 150), readings)


def test_stored_chunks_that_do_not_fit_draw_a_note(stars, monkeypatch, caplog):
    slopes, run = stars
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("slopes", data=slopes, chunks=(300, 3, 2, 8, 4))
    monkeypatch.setattr(chunked, "available_bytes", lambda: 1e5)
    caplog.set_level("INFO", "frimgpu")
    run("in.h5")
    assert caplog.text.count("span 300 frames") == 1


def test_chunked_arrays_give_any_frames_along_any_axis(random, monkeypatch):
    monkeypatch.setattr(chunked, "_KEPT_BYTES", 3000)
    values = random.normal(size=(23, 5, 17))
    array = chunked.Chunked(stored.Loaded.of(values), (4, 5, 6), "values")
    for _ in range(300):
        axis = random.integers(3)
        part = slice(*np.sort(random.integers(0, 25, 2)), random.integers(1, 8))
        np.testing.assert_array_equal(array.take(axis, part), values[stored.along(axis, part)])


def test_files_of_different_forms_meet_in_one_chunk(backend):
    packed = SLOPES[..., MASK].reshape(29, -1)
    np.save("a.npy", SLOPES[:4].astype(">f8")), np.save("b.npy", packed[4:5])
    scaled = fits.PrimaryHDU(packed[5:].copy())
    scaled.scale("int32", bscale=1e-6, bzero=1)
    scaled.writeto("c.fits")
    names = ["a.npy", "b.npy", "c.fits"]
    frimgpu.reconstruct_file(names, "out.npy", backend=backend, chunk=6, **MODEL)
    np.testing.assert_allclose(np.load("out.npy"), EXPECTED, atol=1e-4)


def test_several_threads_read_one_chunk(monkeypatch):
    monkeypatch.setattr("frimgpu.runs.pipeline._LEAST_PART", 1000)
    np.save("in.npy", SLOPES)
    counts = counting(monkeypatch, input_file._Raw, "fill", lambda _, part, out: len(out))
    options = MODEL | {"backend": "numpy", "threads": 3, "frames": slice(1, None, 2)}
    frimgpu.reconstruct_file("in.npy", "out.npy", **options)
    assert sorted(counts[-3:]) == [4, 5, 5]
    np.testing.assert_allclose(np.load("out.npy"), EXPECTED[1::2], atol=1e-4)
