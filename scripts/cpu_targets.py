"""Measure the CPU speed ratios in docs/performance.md.

Each pair is timed in turns, so that a busy machine slows both alike; a ratio is the median of the
turns. Needs two cores and 3 GB, and takes a few minutes.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from frimgpu.bench import contenders
from frimgpu.bench.case import Case
from frimgpu.model.cholesky import factorise
from frimgpu.model.matrices import fried_matrix_on_grid, normal_matrix


def seconds(solve, slopes, calls):
    start = time.perf_counter()
    for _ in range(calls):
        solve(slopes)
    return (time.perf_counter() - start) / (calls * len(slopes))


def compare(label, case, ours, peer, turns=7):
    """`ours` and `peer` are each (solver, slopes, calls a turn)."""
    times = np.array([(seconds(*ours), seconds(*peer)) for _ in range(turns + 1)])[1:]
    ours_ms, peer_ms = np.median(times, axis=0) * 1e3
    error = case.error_ratio(ours[0](case.slopes))
    ratio = np.median(times[:, 1] / times[:, 0])
    print(f"| {label} | {ours_ms:.3f} | {peer_ms:.3f} | {ratio:.2f} | {error:.3f} |", flush=True)


def frimgpu(case, iterations, threads=1, preconditioner="auto"):
    options = {"threads": threads, "dtype": "float32", "preconditioner": preconditioner}
    return contenders.ours(case, "numba", iterations, **options).set_up()


def peer(case, name):
    (found,) = (each for each in contenders.peers(case, with_gpu=False) if each.name == name)
    solve = found.set_up()
    if hasattr(solve, "tune"):
        solve.tune(case.slopes)
    return solve


def plain_splu(case, frames):
    """SciPy as one would first call it: the whole grid, and every frame in one solve.

    Only the solve is timed; the right-hand sides are made beforehand.
    """
    problem = case.problem
    factor = factorise(normal_matrix(problem))
    weighted = problem.sensor.pack(frames).T / case.noise**2
    sides = np.asfortranarray(fried_matrix_on_grid(problem).T @ weighted)
    return lambda slopes: factor.solve(sides[:, : len(slopes)])


def main():
    case, bright = Case(128, 0.3), Case(128, 0.05)
    ten, exact = frimgpu(case, 10), frimgpu(bright, None, preconditioner="cholesky")
    for label, each, ours in (("10 iterations", case, ten), ("cholesky", bright, exact)):
        batch = each.batch(256)
        for name, splu in (("plain", plain_splu(each, batch)), ("tuned", peer(each, "scipy splu"))):
            compare(f"{label} against {name} splu", each, (ours, batch, 4), (splu, batch, 1))
    batch, one = case.batch(256), case.batch(1)
    splu = peer(case, "scipy splu")
    compare("one frame against splu", case, (ten, one, 100), (splu, one, 20))
    compare("batch against dense", case, (ten, batch, 4), (peer(case, "dense BLAS"), one, 5))
    compare("two cores against one", case, (frimgpu(case, 10, 2), batch, 8), (ten, batch, 4), 15)

    for size in (64, 128, 256, 512, 1024):
        case = Case(size, 0.3)
        slopes, solve = case.batch(max(4, 2**22 // size**2)), frimgpu(case, 10)
        each = np.median([seconds(solve, slopes, 1) for _ in range(8)][1:])
        print(f"{size}: {each * 1e9 / (10 * (size + 1) ** 2):.2f} ns a point and iteration")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
