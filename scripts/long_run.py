"""Time runs from file to file. It needs Linux, the tests' packages, and 16 GB of memory.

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
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import frimgpu
from frimgpu.common.folders import extent_of
from frimgpu.common.memory import process_figure
from frimgpu.writing.containers import image_header

MASK = frimgpu.annulus(80, 0.28)
PRIOR = frimgpu.VonKarman(1.0, 50.0)
MODEL = {"mask": MASK, "noise": 0.3, "r0": 1.0, "outer_scale": 50.0}
BARE_FRAMES = 500  # at a time
FEW_BYTES = 1 << 16
TURNS = 3
SHORT = 30_000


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


def some_frames(count):
    few = frimgpu.simulate(MASK, PRIOR, 0.3, frames=50).slopes[..., MASK].reshape(50, -1)
    return np.resize(few, (count, few.shape[1]))


@contextmanager
def recording(path, frames):
    block = some_frames(BARE_FRAMES)
    shape = frames, block.shape[1]
    with path.open("wb") as file:
        if path.suffix == ".fits":
            file.write(image_header(shape, block.dtype).tostring().encode())
            block = block.astype(">f4")
        else:
            header = {"descr": block.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        for _ in range(frames // BARE_FRAMES):
            file.write(block)
        file.write(bytes(-file.tell() % 2880))
    yield path
    path.unlink()


def run(source, suffix, frames, **options):
    output = source.with_name("out" + suffix)
    frimgpu.reconstruct_file(source, output, frames=slice(frames), **MODEL, **options)
    return partial(shutil.rmtree, output) if output.is_dir() else output.unlink


def bare(source, frames, writes=True, solve=None):
    slopes = np.empty((BARE_FRAMES, 2 * MASK.sum()), np.float32)
    phase = np.ones((BARE_FRAMES, 81, 81), np.float32)
    output = source.with_name("bare")
    with source.open("rb", 0) as reading, output.open("wb", 0) as writing:
        reading.seek(128 if source.suffix == ".npy" else 2880)
        for _ in range(frames // BARE_FRAMES):
            reading.readinto(slopes)
            if solve:
                solve(slopes, out=phase)
            if writes:
                writing.write(phase)
        os.fsync(writing.fileno())
    return output.unlink


def compare(name, frames, job, floor):
    """Both take a number of frames. The ratio is for the whole call, and again for a short one."""
    cells = []
    for count in (frames, SHORT):
        found = in_turns(job=partial(job, count), floor=partial(floor, count))
        cells += [f"{count / found[each]:,.0f}" for each in found if count == frames]
        cells.append(f"{found['job'] / found['floor']:.2f}")
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def idle_emulator():
    """Its launches and transfers do nothing, so only the host's own work is left.

    The frames' few numbers come back as zeros, or else stale memory would pass for wild frames.
    """
    sys.path.append(str(Path(__file__).parents[1]))
    os.environ["FRIMGPU_EMULATE"] = "1"
    from tests.emulator import install_unless_gpu, runtime

    submit, allocate = runtime.Runtime.submit, runtime.Runtime._allocate  # noqa: SLF001

    def do_nothing(self, stream, call, action, *rest):
        last = self.transfers[-1] if call.kind == "transfer" else None
        if last and last.size <= FEW_BYTES and not last.is_upload:
            ctypes.memset(last.host_address, 0, last.size)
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
    for suffix in (".npy", ".fits"):
        with recording(folder / f"in{suffix}", frames) as source:
            job = partial(run, source, suffix, **gpu)
            compare(f"idle GPU, {suffix}", frames, job, partial(bare, source))
            if suffix == ".fits":
                reading = partial(bare, source, writes=False)
                compare("idle GPU, no phase", frames, partial(job, no_phase=True), reading)

    slopes = some_frames(2 * SHORT)
    rec = frimgpu.Reconstructor(MASK, PRIOR, 0.3, backend="cupy")
    inward, outward = some_frames(BARE_FRAMES), np.ones((BARE_FRAMES, 81, 81), np.float32)

    def copies(count):
        phase = np.empty((count, 81, 81), np.float32)
        for first in range(0, count, BARE_FRAMES):
            inward[...] = slopes[first : first + BARE_FRAMES]
            phase[first : first + BARE_FRAMES] = outward
        return phase

    compare("idle GPU, arrays", len(slopes), lambda n: rec.reconstruct(slopes[:n], 10), copies)


def cpu(folder, frames):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    core = {"backend": "numba", "threads": 1}
    solve = frimgpu.Reconstructor(MASK, PRIOR, 0.3, preconditioner="cholesky", **core).reconstruct
    with recording(folder / "in.npy", frames) as source:
        job = partial(run, source, ".npy", **core)
        compare("one core, .npy", frames, job, partial(bare, source, solve=solve))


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
    with (
        recording(folder / "in.npy", frames) as source,
        LocalCluster(n_workers=2, **loopback) as local,
        Client(local) as client,
    ):
        options = {"backend": "numba", "scheduler": local.scheduler_address}
        run(source, ".zarr", 4000, **options)()
        counted.clear()
        theirs = -sum(client.run(time.process_time).values())
        ours, start = -time.process_time(), time.perf_counter()
        tidy = run(source, ".zarr", frames, **options)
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
    run(source, source.suffix, frames, backend="numba")()
    return process_figure("VmHWM") / 2**20


def memory(folder, frames):
    with recording(folder / "in.fits", frames) as source:
        short, long = (in_a_new_process(peak, source, n) for n in (frames // 10, frames))
    print(f"{short:.0f} MiB at the peak, and {long:.0f} for ten times the frames")


def in_a_new_process(*job):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(*job).result()


def main():
    parts = {part.__name__: part for part in (idle, cpu, cluster, memory)}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--frames", type=int, default=200_000)
    parser.add_argument("--folder", default="/dev/shm")
    asked = parser.parse_args()
    print(f"| job | frames/s | bare | ratio of times | at {SHORT} frames |", flush=True)
    with tempfile.TemporaryDirectory(dir=asked.folder) as folder:
        for part in asked.parts:
            in_a_new_process(parts[part], Path(folder), asked.frames)


if __name__ == "__main__":
    main()
