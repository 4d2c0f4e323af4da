"""Measure the CPU figures in docs/benchmarks.md.

python scripts/cpu_targets.py [ratios] [set-up [SIZE ...]]

Each pair is timed in turns, so that a busy machine slows both alike; a ratio is the median of the
turns. Needs two cores and 4 GB, and takes a few minutes.
"""

import sys
import time

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

from frimgpu.bench import contenders
from frimgpu.bench.case import Case
from frimgpu.bench.timing import PeakMemory

LONG = 2048


def seconds(solve, slopes, calls):
    start = time.perf_counter()
    for _ in range(calls):
        solve(slopes)
    return (time.perf_counter() - start) / (calls * len(slopes))


def compare(label, ours, peer, turns=9):
    """`ours` and `peer` are each (solver, slopes, calls a turn)."""
    times = np.array([(seconds(*ours), seconds(*peer)) for _ in range(turns + 1)])[1:]
    ours_ms, peer_ms = np.median(times, axis=0) * 1e3
    ratio = np.median(times[:, 1] / times[:, 0])
    print(f"| {label} | {ours_ms:.3f} | {peer_ms:.3f} | {ratio:.2f} |", flush=True)


def frimgpu(case, iterations=None, threads=1, preconditioner="auto"):
    options = {"threads": threads, "dtype": "float32", "preconditioner": preconditioner}
    return contenders.ours(case, "numba", iterations, **options).set_up()


def peer(case, name):
    (found,) = (each for each in contenders.peers(case) if each.name == name)
    solve = found.set_up()
    if hasattr(solve, "tune"):
        solve.tune(case.slopes)
    return solve


def three_transforms(slopes):
    """Two forward and one back, frame by frame, which is SciPy's quickest way."""
    for frame in slopes:
        fft.irfft2(fft.rfft2(frame)[0])


def ratios():
    case = Case(128, 0.3)
    default = frimgpu(case)
    exact = frimgpu(case, preconditioner="cholesky")
    ten = frimgpu(case, 10)
    splu = peer(case, "scipy splu")
    fourier = peer(case, "Fourier")
    long = case.batch(LONG)
    short = case.batch(128)
    one = case.batch(1)
    gaps = long.copy()
    dead = long.copy()
    gaps[np.random.default_rng(0).random(gaps.shape, np.float32) < 1e-3] = np.nan
    dead[:, :, 30, 60] = np.nan
    for name, solve in (("default", default), ("ten iterations", ten), ("Fourier", fourier)):
        print(f"error over exact, {name}: {case.error_ratio(solve(long)[: len(case.slopes)]):.3f}")
    compare("long batch, three bare transforms", (default, long, 1), (three_transforms, long, 1))
    compare("long batch, Fourier reconstructor", (default, long, 1), (fourier, short, 2))
    compare("long batch, splu", (default, long, 1), (splu, short, 1))
    compare("long batch, dense matrix", (default, long, 1), (peer(case, "dense BLAS"), long, 1), 3)
    compare("one exact frame, splu", (exact, one, 200), (splu, one, 40), 15)
    compare("one frame, ten iterations, splu", (ten, one, 200), (splu, one, 40))
    compare("clean, 0.1 % missing", (default, long, 1), (default, gaps, 1), 5)
    compare("clean, one dead subaperture", (default, long, 1), (default, dead, 1), 5)
    compare("two cores, one", (frimgpu(case, threads=2), long, 1), (default, long, 1))


def set_up():
    frimgpu(Case(8, 0.3), preconditioner="cholesky")(np.zeros((4, 2, 8, 8)))  # loads the kernels
    for size in map(int, [word for word in sys.argv if word.isdigit()] or 2 ** np.arange(6, 11)):
        case = Case(size, 0.3)
        slopes = case.batch(max(32, 2**23 // size**2))
        memory = PeakMemory()
        start = time.perf_counter()
        exact = frimgpu(case, preconditioner="cholesky")
        exact(slopes[:4])
        spent = time.perf_counter() - start
        peak = memory.mebibytes()
        batch, one, ten = (
            min(seconds(*work, 1) for _ in range(4)) * 1e3
            for work in ((exact, slopes), (exact, slopes[:1]), (frimgpu(case, 10), slopes[:8]))
        )
        print(
            f"| {size} | {spent:.2f} | {peak:.0f} | {batch:.3g} | {one:.3g} | {ten:.3g} |",
            flush=True,
        )
        del exact


if __name__ == "__main__":
    asked = sys.argv[1:] or ["ratios", "set-up"]
    with threadpool_limits(1):
        if "ratios" in asked:
            ratios()
        if "set-up" in asked:
            set_up()
