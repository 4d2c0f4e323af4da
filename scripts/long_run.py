"""Measure the memory and rates in docs/long-runs.md. Needs Linux, and 5 GB of disk.

python scripts/long_run.py [DIRECTORY]
"""

import multiprocessing
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np
from astropy.io import fits

import frimgpu
from frimgpu.common.memory import process_figure

MASK = frimgpu.annulus(80, 0.28)
PRIOR = frimgpu.Kolmogorov(1.0)
NOISE = 0.3
SHORT = 3_000
LONG = 30_000


def write(path, slopes):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["slopes"] = slopes
    else:
        (fits.writeto if path.suffix == ".fits" else np.save)(path, slopes)


def file_to_file(source, frames, options):
    """Frames a second, and the most private memory in MiB."""
    samples = []
    done = threading.Event()

    def watch():
        while not done.wait(0.02):
            samples.append(process_figure("RssAnon"))

    threading.Thread(target=watch).start()
    output = source.with_stem("phase")
    model = {"mask": MASK, "noise": NOISE, "r0": 1.0, "backend": "numba"}
    summary = frimgpu.reconstruct_file(source, output, frames=slice(frames), **model, **options)
    done.set()
    output.unlink()
    return frames / summary.seconds, max(samples) / 2**20


def in_a_new_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(file_to_file, *arguments).result()


def main(directory):
    slopes = np.tile(
        frimgpu.simulate(MASK, PRIOR, NOISE, frames=300).slopes, (LONG // 300, 1, 1, 1)
    )
    for suffix in (".npy", ".fits", ".h5"):
        source = Path(directory, "slopes" + suffix)
        write(source, slopes)
        for name in ("balanced", "cholesky"):
            rec = frimgpu.Reconstructor(MASK, PRIOR, NOISE, backend="numba", preconditioner=name)
            rec.reconstruct(slopes[:64])
            start = time.perf_counter()
            rec.reconstruct(slopes)
            in_memory = LONG / (time.perf_counter() - start)
            (rate, long), (_, short) = (
                in_a_new_process(source, frames, {"preconditioner": name})
                for frames in (LONG, SHORT)
            )
            cells = (
                f"{short:.0f} | {long:.0f} | {rate:.0f} | {in_memory:.0f} | {rate / in_memory:.0%}"
            )
            print(f"| {suffix} | {name} | {cells} |", flush=True)
        source.unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if len(sys.argv) > 1 else None) as scratch:
        main(scratch)
