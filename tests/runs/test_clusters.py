"""Workers that write their own chunks, in processes that die, freeze and pause."""

import os
import signal
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import frimgpu
from frimgpu.common import memory
from frimgpu.runs.options import RunOptions
from frimgpu.runs.run import Run
from frimgpu.writing.partial import PartialOutput
from tests.ideal import Reconstructor, ideal_frames
from tests.support import PRIOR, lopsided_mask, run_python

MASK = lopsided_mask(24, 24)
RUN = {"mask": MASK, "noise": 0.3, "r0": 1.0, "backend": "numpy", "chunk": 8, "iterations": 20}


@pytest.fixture(autouse=True)
def expected(scratch):
    slopes = ideal_frames(MASK, PRIOR, 0.3, frames=237).slopes
    np.save("in.npy", slopes)
    rec = Reconstructor(MASK, frimgpu.Kolmogorov(1.0), 0.3, backend="numpy")
    return rec.reconstruct(slopes, 20).phase


@pytest.fixture(scope="module")
def shared_cluster():
    import dask

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 20}),
        LocalCluster(n_workers=2, memory_limit="4GiB", **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def cluster(shared_cluster):
    shared_cluster.wait_for_workers(2)
    return shared_cluster


def run(cluster, output, **options):
    address = cluster.scheduler.address
    return frimgpu.reconstruct_file("in.npy", output, scheduler=address, **RUN, **options)


@pytest.fixture
def relayed(monkeypatch):
    """Gets whether each chunk's phase came through the client."""
    found = []
    store = PartialOutput.store

    def noting(self, first, phase, statistics):
        found.append(phase is not None)
        store(self, first, phase, statistics)

    monkeypatch.setattr(PartialOutput, "store", noting)
    return found


@pytest.mark.parametrize("output", ["out.zarr", "out.fits", "out.h5", "out.npz"])
def test_workers_write_their_own_chunks(cluster, expected, relayed, output):
    run(cluster, output)
    assert relayed == [False] * 30
    np.testing.assert_array_equal(frimgpu.read_result(output).phase, expected)


@pytest.mark.parametrize("output", ["out.zarr", "out.fits"])
def test_without_a_shared_folder_results_come_through_the_client(
    cluster, expected, relayed, caplog, output
):
    caplog.set_level("INFO", "frimgpu")
    cluster.run(os.chdir, "/")
    run(cluster, f"/proc/self/cwd/{output}")  # which is another folder to each process
    assert relayed == [True] * 30 and caplog.text.count("come through the client") == 1
    np.testing.assert_array_equal(frimgpu.read_result(output).phase, expected)


def write_slowly():
    """Garbage first, so that a kill in the middle of a chunk leaves wrong bytes behind."""
    from frimgpu.writing.cubes import ChunkFiles, Cube

    for kind in (Cube, ChunkFiles):

        def slowly(cube, first, phase, write=kind.write):
            write(cube, first, np.full_like(phase, 1e9))
            time.sleep(0.1)
            write(cube, first, phase)

        kind.write = slowly


@pytest.mark.parametrize("output", ["out.zarr", "out.fits"])
def test_workers_killed_at_random_moments_leave_no_wrong_bytes(cluster, expected, output, draw):
    random = np.random.default_rng([draw, len(output), ord(output[-1])])
    cluster.run(write_slowly)
    victims = list(cluster.run(os.getpid).values())
    moments = sorted(random.integers(8, 160, 2))
    timers = []

    def kill(done, total):
        if victims and done >= moments[-len(victims)]:
            arguments = victims.pop(), signal.SIGKILL
            timers.append(threading.Timer(random.uniform(0, 0.1), os.kill, arguments))
            timers[-1].start()

    run(cluster, output, progress=kill)
    assert not victims and not any(timer.is_alive() for timer in timers)
    np.testing.assert_array_equal(frimgpu.read_result(output).phase, expected)


@pytest.mark.parametrize("output", ["out.zarr", "out.fits"])
@pytest.mark.parametrize("moment", ["before its check", "after its check"])
def test_a_worker_cut_off_from_an_earlier_run_cannot_touch_a_new_one(
    expected, output, moment, monkeypatch
):
    run = Run([Path("in.npy")], Path(output), RunOptions.from_keywords(mask=MASK))
    record = run.record_of(run.examine(), {})
    with closing(PartialOutput(Path(output), record, {"backend": "", "chunk": 8}, False)) as old:
        cube = old.cube
        old.store(8, expected[:8], np.zeros(8, record.statistics))
    has_checked, may_go_on = threading.Event(), threading.Event()
    check = type(cube).require_current

    def frozen(self):
        if self is cube and moment == "after its check":
            check(self)
        if self is cube:
            has_checked.set(), may_go_on.wait()
        if self is not cube or moment == "before its check":
            check(self)

    def write():
        try:
            cube.write(0, np.full_like(expected[:8], 1e9))
        except OSError:
            return

    def thaw(done, total):
        if done == total:
            may_go_on.set(), worker.join()

    monkeypatch.setattr(type(cube), "require_current", frozen)
    worker = threading.Thread(target=write, daemon=True)
    worker.start(), has_checked.wait()
    frimgpu.reconstruct_file("in.npy", output, overwrite=True, progress=thaw, **RUN)
    np.testing.assert_array_equal(frimgpu.read_result(output).phase, expected)


def set_limit(limit, dask_worker):
    dask_worker.memory_manager.memory_limit = limit


@pytest.mark.parametrize("count", [1, 2])
def test_paused_workers_do_not_hang_a_run(cluster, expected, count, monkeypatch, caplog):
    monkeypatch.setattr("frimgpu.runs.cluster.watch.WORKER_SECONDS", 1)
    caplog.set_level("INFO", "frimgpu")
    workers = list(cluster.nthreads())[:count]

    def pause(done, total):
        if done == 16:
            cluster.run(set_limit, 50 * 2**20, workers=workers)
            time.sleep(0.3)  # Dask looks ten times a second

    try:
        if count == 2:
            with pytest.raises(frimgpu.BackendError, match=r"paused every.*memory-limit.*--resume"):
                run(cluster, "out.fits", progress=pause)
        else:
            run(cluster, "out.fits", progress=pause)
    finally:
        cluster.run(set_limit, 4 * 2**30)
    assert "short of memory" in caplog.text
    assert (run(cluster, "out.fits", resume=True).solved > 0) == (count == 2)
    np.testing.assert_array_equal(frimgpu.read_result("out.fits").phase, expected)


def test_a_worker_sizes_its_work_by_its_own_limit(cluster):
    assert 2**30 < cluster.submit(memory.available_bytes).result() < 0.8 * 4 * 2**30


@pytest.mark.slow
def test_a_script_needs_no_main_guard(expected):
    np.save("mask.npy", MASK)
    options = RUN | {"mask": "mask.npy", "scheduler": "local", "workers": 1}
    script = (
        f"import frimgpu\nprint('once')\nfrimgpu.reconstruct_file('in.npy', 'o.npy', **{options})"
    )
    Path("script.py").write_text(script)
    done = run_python("script.py", cwd=".")
    assert (done.stdout, done.stderr) == ("once\n", "")
    np.testing.assert_array_equal(np.load("o.npy"), expected)
