"""Chunks, kills, full disks and clusters, with real processes."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import frimgpu
from tests.ideal import Reconstructor, ideal_frames
from tests.support import PRIOR, ROOT, fails, lopsided_mask, run_python, succeeds

pytestmark = [pytest.mark.usefixtures("scratch"), pytest.mark.slow]
MASK = lopsided_mask(24, 24)
OPTIONS = "--mask", "mask.npy", "--backend", "numpy", "--chunk", 8, "--iterations", 40
KEYWORDS = {"mask": "mask.npy", "backend": "numpy", "chunk": 8, "iterations": 40}


@pytest.fixture
def slopes():
    frames = ideal_frames(MASK, PRIOR, 0.3, frames=240).slopes
    np.save("in.npy", frames), np.save("mask.npy", MASK)
    return frames


def start(output, *options, prelude="pass"):
    program = f"{prelude}; import frimgpu.cli as c; c.main()"
    arguments = [
        sys.executable,
        "-c",
        program,
        "reconstruct",
        "in.npy",
        "-o",
        output,
        *OPTIONS,
        *options,
    ]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "CUDA_VISIBLE_DEVICES": ""}
    return subprocess.Popen(
        list(map(str, arguments)), stderr=subprocess.PIPE, text=True, env=environment
    )


def wait_for_a_chunk(output, process):
    log = Path(output + ".partial", "frames")
    while not (log.exists() and log.stat().st_size):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


def interrupted(output, signal_number=signal.SIGKILL):
    process = start(output, prelude="import signal; signal.signal(2, signal.default_int_handler)")
    wait_for_a_chunk(output, process)
    process.send_signal(signal_number)
    return process.communicate()[1], process.returncode


def test_several_files_and_a_range_of_frames(slopes):
    np.save("a.npy", slopes[:7]), np.savez("b.npz", slopes[7:8]), np.save("c.npy", slopes[8:30])
    model = {"noise": 0.3, "r0": 1.0}
    rec = Reconstructor(MASK, frimgpu.Kolmogorov(1.0), 0.3, backend="numpy")
    for frames in (slice(None), slice(2, -3, 5), slice(9, 11), slice(None, None, 11)):
        frimgpu.reconstruct_file(
            ["a.npy", "b.npz", "c.npy"],
            "out.npy",
            frames=frames,
            overwrite=True,
            **KEYWORDS,
            **model,
        )
        np.testing.assert_array_equal(
            np.load("out.npy"), rec.reconstruct(slopes[:30][frames], 40).phase
        )
    np.save("other.npy", np.ones((2, 24, 24)))
    fails("different masks", "reconstruct", "a.npy", "other.npy", "-o", "x.npy")


@pytest.mark.parametrize(
    ("output", "signal_number"),
    [
        ("out.fits", signal.SIGKILL),
        ("out.h5", signal.SIGKILL),
        ("out.npz", signal.SIGTERM),
        ("out.npy", signal.SIGINT),
    ],
)
def test_a_killed_run_resumes_to_the_same_bytes(slopes, output, signal_number):
    message, status = interrupted(output, signal_number)
    assert status != 0 and "Traceback" not in message and not Path(output).exists()
    with pytest.raises(frimgpu.InputError):
        frimgpu.open_slopes(output + ".partial/cube")
    fails("give --resume", "reconstruct", "in.npy", "-o", output, *OPTIONS)

    summary = frimgpu.reconstruct_file("in.npy", output, resume=True, **KEYWORDS)
    assert 0 < summary.solved < len(slopes) and not Path(output + ".partial").exists()
    succeeds("reconstruct", "in.npy", "-o", "whole" + output, *OPTIONS)
    if output.endswith(".h5"):  # HDF5 stamps its objects with the time
        resumed, whole = (frimgpu.read_result(name) for name in (output, "whole" + output))
        np.testing.assert_equal(vars(resumed), vars(whole))
    else:
        assert Path(output).read_bytes() == Path("whole" + output).read_bytes()


def test_resume_refuses_a_changed_run(slopes):
    interrupted("out.npy")
    resume = "reconstruct", "in.npy", "-o", "out.npy", "--resume", *OPTIONS
    fails("noise", *resume, "--noise", 0.4)
    fails("fixed_iterations changed", *resume, "--iterations", 3)
    fails("the input", *resume, "--flip-x", "--flip-y")
    slopes[-1, 0, 12, 12] += 1
    np.save("in.npy", slopes)
    fails("the input", *resume)
    assert Path("out.npy.partial/frames").stat().st_size > 0


def test_two_runs_cannot_share_an_output(slopes):
    process = start("out.npy")
    wait_for_a_chunk("out.npy", process)
    process.send_signal(signal.SIGSTOP)
    try:
        fails("another run", "reconstruct", "in.npy", "-o", "out.npy", "--overwrite", *OPTIONS)
    finally:
        process.send_signal(signal.SIGCONT)
    assert process.wait() == 0


def test_a_full_disk_keeps_the_finished_chunks(slopes):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))"
    message = start(
        "out.fits", prelude=limit + "; import sys; sys.dont_write_bytecode = True"
    ).communicate()[1]
    assert "--resume" in message and "Traceback" not in message and not Path("out.fits").exists()
    assert (
        frimgpu.reconstruct_file("in.npy", "out.fits", resume=True, **KEYWORDS).solved == 240 - 32
    )
    succeeds("reconstruct", "in.npy", "-o", "whole.fits", *OPTIONS)
    assert Path("out.fits").read_bytes() == Path("whole.fits").read_bytes()


def save_slopes(name, slopes):
    import h5py
    from astropy.io import fits

    if name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file["slopes"] = slopes
    else:
        (np.save if name.endswith(".npy") else fits.writeto)(name, slopes)


@pytest.mark.parametrize("suffix", [".fits", ".h5"])
def test_memory_does_not_grow_with_the_frames(suffix):
    frames = ideal_frames(frimgpu.annulus(40), PRIOR, 1.0, frames=60).slopes
    save_slopes("in" + suffix, np.tile(frames, (100, 1, 1, 1)))
    program = (
        "import sys, frimgpu.common.memory; "
        "frimgpu.reconstruct_file(sys.argv[1], sys.argv[2], chunk=100, "
        "frames=slice(int(sys.argv[3])), iterations=0, backend='numpy', overwrite=True); "
        "print(frimgpu.common.memory.process_figure('VmHWM'))"
    )
    short, long = (
        int(run_python("-c", program, "in" + suffix, "out" + suffix, n, cwd=".").stdout)
        for n in (600, 6000)
    )
    assert long - short < 15e6  # the slopes alone are 77 MB, and the phases 40


@pytest.fixture
def cluster():
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as local,
        Client(local) as client,
    ):
        yield client


def test_a_cluster_gives_the_one_process_result_even_if_a_worker_dies(slopes, cluster):
    victims = list(cluster.run(os.getpid).values())

    def kill_one(done, total):
        if done >= 40 and len(victims) == 2:
            os.kill(victims.pop(), signal.SIGKILL)

    frimgpu.reconstruct_file("in.npy", "one.fits", **KEYWORDS)
    address = cluster.scheduler.address
    frimgpu.reconstruct_file(
        "in.npy", "many.fits", scheduler=address, progress=kill_one, **KEYWORDS
    )
    assert len(victims) == 1 and Path("one.fits").read_bytes() == Path("many.fits").read_bytes()


def test_workers_read_their_own_frames_and_set_up_once(slopes, cluster, monkeypatch):
    from frimgpu.common.worker_payload import WorkerPayload
    from frimgpu.runs.cluster import client as module

    def count_set_ups():
        original = frimgpu.Reconstructor.__init__

        def counted(self, *arguments, **options):
            Path(f"built {os.getpid()} {time.time_ns()}").touch()
            original(self, *arguments, **options)

        frimgpu.Reconstructor.__init__ = counted

    np.savez("in.npz", slopes=slopes)  # read whole by the client, yet not sent
    sent = []
    monkeypatch.setattr(
        module, "WorkerPayload", lambda content: sent.append(WorkerPayload(content)) or sent[0]
    )
    cluster.run(count_set_ups)
    frimgpu.reconstruct_file("in.npz", "out.npy", scheduler=cluster.scheduler.address, **KEYWORDS)
    assert len(list(Path().glob("built *"))) == 2 and len(sent[0]._pickled) < slopes.nbytes / 50


def test_a_worker_that_cannot_see_the_file_is_named(slopes, cluster):
    # /proc/self/cwd is one path that means another directory to each process.
    Path("elsewhere").mkdir()
    cluster.run(os.chdir, str(Path("elsewhere").absolute()))
    arguments = "/proc/self/cwd/in.npy", "-o", "out.npy", "--scheduler", cluster.scheduler.address
    fails("every worker must see the input", "reconstruct", *arguments, *OPTIONS)


def test_an_unreachable_scheduler_is_an_error(slopes, monkeypatch):
    monkeypatch.setattr("frimgpu.runs.cluster.connecting.CONNECT_SECONDS", 1)
    with socket.socket() as unused:  # bound, so that the port is ours, but not listening
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        fails(
            "no Dask scheduler answers",
            "reconstruct",
            "in.npy",
            "-o",
            "out.npy",
            "--scheduler",
            address,
            *OPTIONS,
        )


def test_a_local_cluster_from_the_command_line(slopes):
    process = start("many.npy", "--scheduler", "local", "--workers", 2, "--frames", ":50")
    succeeds("reconstruct", "in.npy", "-o", "one.npy", *OPTIONS, "--frames", ":50")
    message = process.communicate()[1]
    assert process.returncode == 0 and message.count("\n") == 2, message
    assert Path("one.npy").read_bytes() == Path("many.npy").read_bytes()


def test_a_dask_array_gives_lazy_dask_arrays(slopes, cluster):
    import dask.array

    law = frimgpu.StructureFunction(lambda r: 6.88 * r ** (5 / 3))
    rec = Reconstructor(MASK, law, 0.3, backend="numpy")
    lazy = rec.reconstruct(dask.array.from_array(slopes[:25], chunks=(10, 1, 12, 24)))
    assert lazy.phase.chunks == ((10, 10, 5), (25,), (25,)) and lazy.phase.dtype == np.float32
    expected = rec.reconstruct(slopes[:25])
    np.testing.assert_equal(
        dask.compute(lazy.phase, lazy.iterations), (expected.phase, expected.iterations)
    )
    one = rec.reconstruct(dask.array.from_array(slopes[3])).phase.compute(scheduler="threads")
    np.testing.assert_array_equal(one, expected.phase[3])


def test_a_lazy_error_names_the_frame_of_the_whole_array(slopes):
    import dask.array

    slopes[73, 0, 12, 12] = np.inf
    rec = Reconstructor(MASK, PRIOR, 0.3, backend="numpy")
    lazy = rec.reconstruct(dask.array.from_array(slopes[:90], chunks=(10, -1, -1, -1)), 1)
    with pytest.raises(frimgpu.InputError, match="frame 73 has"):
        lazy.phase.compute(scheduler="threads")


def test_a_lazy_graph_has_few_layers_and_its_tasks_share_the_cores(slopes, monkeypatch):
    import dask.array

    from frimgpu.backends.numba.solver import NumbaSolver

    rec = Reconstructor(MASK, PRIOR, 0.3, backend="numba")
    many = rec.reconstruct(dask.array.zeros((4000, 2, 24, 24), chunks=(2, -1, -1, -1)))
    assert many.phase.numblocks[0] == 2000 and len(many.phase.dask.layers) < 8

    threads, solve = [], NumbaSolver.solve
    monkeypatch.setattr("dask.system.CPU_COUNT", 8)
    monkeypatch.setattr(
        NumbaSolver, "solve", lambda self, job: threads.append(job.threads) or solve(self, job)
    )
    for size in (120, 10):
        lazy = rec.reconstruct(dask.array.from_array(slopes, chunks=(size, -1, -1, -1)), 1)
        dask.compute(lazy.phase, lazy.chi2, scheduler="threads")
    assert threads == [4] * 2 + [1] * 24


def test_a_cluster_that_loses_every_worker_says_so(slopes, cluster, monkeypatch, caplog):
    monkeypatch.setattr("frimgpu.runs.cluster.watch.WORKER_SECONDS", 1)
    caplog.set_level("INFO", "frimgpu")

    def lose_all(done, total):
        if done == 16:
            cluster.cluster.scale(0)
            while cluster.nthreads():
                time.sleep(0.05)

    address = cluster.scheduler.address
    with pytest.raises(frimgpu.BackendError, match=r"no workers.*--resume"):
        frimgpu.reconstruct_file(
            "in.npy", "a.npy", scheduler=address, progress=lose_all, **KEYWORDS
        )
    assert "waiting up to 1 s" in caplog.text
    assert frimgpu.reconstruct_file("in.npy", "a.npy", resume=True, **KEYWORDS).solved <= 224


QUICK = KEYWORDS | {"iterations": 2, "frames": slice(24)}


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("output", ["out.npy", "out.npz"])
def test_an_output_that_appears_during_the_run_is_left_alone(slopes, output, links, monkeypatch):
    def refuse(*paths):
        raise PermissionError("this file system has no links")

    if not links:
        monkeypatch.setattr(os, "link", refuse)
    with pytest.raises(frimgpu.InputError, match=r"appeared during the run.*--resume"):
        frimgpu.reconstruct_file(
            "in.npy", output, progress=lambda *_: Path(output).write_text("theirs"), **QUICK
        )
    assert Path(output).read_text() == "theirs"
    os.rename(output, "theirs")
    assert frimgpu.reconstruct_file("in.npy", output, resume=True, **QUICK).solved == 0
    frimgpu.reconstruct_file("in.npy", "whole" + output, **QUICK)
    assert Path(output).read_bytes() == Path("whole" + output).read_bytes()


def test_a_plot_that_appears_during_the_run_is_left_alone(slopes):
    theirs = Path("a.png")
    with pytest.raises(frimgpu.InputError, match=r"a\.png appeared"):
        frimgpu.reconstruct_file(
            "in.npy", "a.npy", plot=theirs, progress=lambda *_: theirs.write_text("x"), **QUICK
        )
    assert theirs.read_text() == "x"


@pytest.mark.parametrize("output", ["out.npy", "out.npz", "out.fits", "out.h5"])
def test_a_requeued_job_finds_its_work_done(slopes, output):
    job = "reconstruct", "in.npy", "-o", output, "--resume", *OPTIONS, "--frames", ":20"
    succeeds(*job)
    before = Path(output).stat().st_mtime_ns
    assert "no frames left" in succeeds(*job).stdout
    for _ in range(2):
        succeeds(*job, "--plot", "a.png")
    assert Path(output).stat().st_mtime_ns == before and Path("a.png").exists()

    for change in (("--noise", 1), ("--frames", ":19"), ("--flip-x", "--flip-y")):
        fails("is not this run's result", *job, *change)
    np.save("in.npy", slopes[::-1])
    fails("is not this run's result", *job)
    assert "20 frames" in succeeds(*job, "--overwrite").stdout
    Path(output).write_text("something else")
    fails("is not this run's result", *job)


def test_a_kill_just_after_the_output_is_named_harms_nothing(slopes):
    dying = "import os, pathlib; link = os.link; os.link = lambda *a: (link(*a), os._exit(9))"
    for finish in ((), ("--overwrite",)):
        assert start("out.npy", "--frames", ":9", prelude=dying).wait() == 9
        whole = Path("out.npy").read_bytes()
        with open("out.npy", "rb") as held:
            succeeds(
                "reconstruct",
                "in.npy",
                "-o",
                "out.npy",
                *OPTIONS,
                "--frames",
                ":9",
                "--resume",
                *finish,
            )
            assert held.read() == Path("out.npy").read_bytes() == whole
        assert not Path("out.npy.partial").exists()
        os.remove("out.npy")


def test_another_versions_unfinished_run_is_refused_and_kept(slopes):
    interrupted("out.npz")
    manifest = Path("out.npz.partial/manifest.json")
    manifest.write_text(manifest.read_text().replace('"version": 5', '"version": 2'))
    before = {path: path.read_bytes() for path in manifest.parent.iterdir()}
    options = *OPTIONS, "--resume", "--zernikes", 200  # which lays the log out otherwise
    fails("version, ", "reconstruct", "in.npy", "-o", "out.npz", *options)
    assert {path: path.read_bytes() for path in manifest.parent.iterdir()} == before
