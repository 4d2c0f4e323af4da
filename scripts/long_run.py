"""Measure the figures in docs/long-runs.md. Needs Linux, the tests' packages, and 10 GB of memory.

python scripts/long_run.py [idle] [cpu] [cluster] [memory] [--frames N] [--folder FOLDER]
"""

import argparse
import ctypes
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

import frimgpu
from frimgpu.common.folders import extent_of
from frimgpu.common.memory import process_figure

MASK = frimgpu.annulus(80, 0.28)
PRIOR = frimgpu.VonKarman(1.0, 50.0)
MODEL = {"mask": MASK, "noise": 0.3, "r0": 1.0, "outer_scale": 50.0}
BARE_FRAMES = 500  # at a time
TURNS = 5


def in_turns(**jobs):
    """The median seconds of each job. A job may return what to call once the clock has stopped."""
    seconds = {name: [] for name in jobs}
    for _ in range(1 + TURNS):
        for name, job in jobs.items():
            start = time.perf_counter()
            tidy = job()
            seconds[name].append(time.perf_counter() - start)
            if callable(tidy):
                tidy()
    return {name: float(np.median(each[1:])) for name, each in seconds.items()}


def run(source, suffix, **options):
    output = source.with_name("out" + suffix)
    frimgpu.reconstruct_file(source, output, **MODEL, **options)
    return partial(shutil.rmtree, output) if output.is_dir() else output.unlink


def bare(source, frames, writes=True):
    slopes = np.empty((BARE_FRAMES, 2 * MASK.sum()), np.float32)
    phase = np.ones((BARE_FRAMES, 81, 81), np.float32)
    output = source.with_name("bare")
    with source.open("rb", 0) as reading, output.open("wb", 0) as writing:
        for _ in range(frames // BARE_FRAMES):
            reading.readinto(slopes)
            if writes:
                writing.write(phase)
        os.fsync(writing.fileno())
    return output.unlink


def show(name, frames, seconds, floor):
    print(f"| {name} | {frames / seconds:,.0f} | {frames / floor:,.0f} | {seconds / floor:.2f} |")


def idle_emulator():
    """Its launches and transfers do nothing, so only the host's own work is left."""
    sys.path.append(str(Path(__file__).parents[1]))
    os.environ["FRIMGPU_EMULATE"] = "1"
    from tests.emulator import install_unless_gpu, runtime

    submit, allocate = runtime.Runtime.submit, runtime.Runtime._allocate  # noqa: SLF001

    def do_nothing(self, stream, call, action, *rest):
        submit(self, stream, call, lambda: None, *rest)

    def zeroed(self, size, kind):
        return ctypes.memset(allocate(self, size, kind), 0, size)

    runtime.Runtime.submit = do_nothing
    runtime.Runtime._allocate = zeroed  # noqa: SLF001
    install_unless_gpu().memory = 8 << 30


def idle(folder, frames):
    """A GPU that takes no time. It converges nothing, so its iterations are fixed."""
    idle_emulator()
    warnings.simplefilter("ignore")
    gpu = {"backend": "cupy", "iterations": 10}
    source = folder / "in.npy"
    found = in_turns(
        npy=partial(run, source, ".npy", **gpu),
        fits=partial(run, folder / "in.fits", ".fits", **gpu),
        numbers=partial(run, source, ".fits", no_phase=True, **gpu),
        both=partial(bare, source, frames),
        reading=partial(bare, source, frames, writes=False),
    )
    show("npy to npy", frames, found["npy"], found["both"])
    show("FITS to FITS", frames, found["fits"], found["both"])
    show("no phase", frames, found["numbers"], found["reading"])

    slopes = np.load(source)
    rec = frimgpu.Reconstructor(MASK, PRIOR, 0.3, backend="cupy")
    inward, outward = slopes[:BARE_FRAMES].copy(), np.ones((BARE_FRAMES, 81, 81), np.float32)

    def copies():
        phase = np.empty((frames, 81, 81), np.float32)
        for first in range(0, frames, BARE_FRAMES):
            inward[...] = slopes[first : first + BARE_FRAMES]
            phase[first : first + BARE_FRAMES] = outward
        return phase

    found = in_turns(arrays=partial(rec.reconstruct, slopes, 10), copies=copies)
    show("array to array", frames, found["arrays"], found["copies"])


def cpu(folder, frames):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    core = {"backend": "numba", "threads": 1}
    slopes = np.load(folder / "in.npy")
    rec = frimgpu.Reconstructor(MASK, PRIOR, 0.3, **core)
    found = in_turns(
        npy=partial(run, folder / "in.npy", ".npy", **core),
        fits=partial(run, folder / "in.fits", ".fits", **core),
        both=partial(bare, folder / "in.npy", frames),
        solving=partial(rec.reconstruct, slopes),
    )
    for name in ("npy", "fits"):
        show(f"one core, {name}", frames, found[name], found["both"] + found["solving"])


def cluster(folder, frames):
    """The scheduler is in the client's process, so its time counts as the client's."""
    import distributed.comm.tcp
    from distributed import Client, LocalCluster

    counted = []
    from_frames = distributed.comm.tcp.from_frames

    def counting(parts, *rest, **more):
        counted.append(sum(memoryview(each).nbytes for each in parts))
        return from_frames(parts, *rest, **more)

    distributed.comm.tcp.from_frames = counting
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **loopback) as local, Client(local) as client:
        options = {"backend": "numba", "scheduler": local.scheduler_address}
        run(folder / "in.npy", ".zarr", frames=slice(4000), **options)()
        counted.clear()
        theirs = -sum(client.run(time.process_time).values())
        ours, start = -time.process_time(), time.perf_counter()
        tidy = run(folder / "in.npy", ".zarr", **options)
        ours += time.process_time()
        seconds = time.perf_counter() - start
        theirs += sum(client.run(time.process_time).values())
        share = sum(counted) / extent_of(folder / "out.zarr").size
        tidy()
    print(
        f"two workers: {frames / seconds:,.0f} frames/s; the client gets {share:.2%} of the bytes,"
    )
    print(f"and takes {ours:.2f} s of processor time, or {ours / theirs:.1%} of the workers'")


def peak(source, frames):
    run(source, source.suffix, backend="numba", frames=slice(frames))()
    return process_figure("VmHWM") / 2**20


def memory(folder, frames):
    for source in (folder / "in.npy", folder / "in.fits"):
        short, long = (in_a_new_process(peak, source, n) for n in (frames // 10, frames))
        print(f"{source.suffix}: {short:.0f} MiB at the peak, and {long:.0f} for ten times as many")


def in_a_new_process(*job):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(*job).result()


def main():
    parts = {part.__name__: part for part in (idle, cpu, cluster, memory)}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--frames", type=int, default=60_000)
    parser.add_argument("--folder", default="/dev/shm")
    asked = parser.parse_args()
    few = frimgpu.simulate(MASK, PRIOR, 0.3, frames=50).slopes[..., MASK].reshape(50, -1)
    with tempfile.TemporaryDirectory(dir=asked.folder) as name:
        folder = Path(name)
        np.save(folder / "in.npy", np.resize(few, (asked.frames, few.shape[1])))
        fits.writeto(folder / "in.fits", np.load(folder / "in.npy"))
        print("| job | frames/s | bare | ratio of times |", flush=True)
        for part in asked.parts:
            in_a_new_process(parts[part], folder, asked.frames)


if __name__ == "__main__":
    main()
