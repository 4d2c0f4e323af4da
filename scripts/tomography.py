"""Tomography on one core: the presets, a warm step beside a dense product, batches, and pyTomoAO.

python scripts/tomography.py [presets] [dense] [batches] [pytomoao] [--quick] [--large]

pyTomoAO is not a dependency: pip install pyTomoAO. With --large it takes 16 GiB.
"""

import logging
import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
from pytomoao_peer import fitted, pytomoao_matrix
from threadpoolctl import threadpool_limits

import frimgpu
from frimgpu.bench.system import SystemCase, dense_product, measure_system
from frimgpu.bench.timing import PeakMemory, best_seconds, durations
from frimgpu.tomography import GuideStar

QUICK = "--quick" in sys.argv
OPTIONS = {"backend": "numba", "threads": 1}
SECONDS = 0 if QUICK else 1


def presets():
    print("system unknowns set-up_s MiB cold_ms warm_ms ns/unknown cold/converged warm/converged")
    for name in ("kapa",) if QUICK else ("kapa", "mavis", "nfiraos", "harmoni", "morfeo"):
        case = SystemCase(frimgpu.load_system(name))
        cold, warm = measure_system(case, None, SECONDS, **OPTIONS)
        count = sum(layer.footprint.sum() for layer in case.system.tomograph().layers)
        print(
            f"{name} {count} {cold.setup_seconds:.1f} {cold.peak_memory_mib or 0:.0f} "
            f"{cold.latency_median_ms:.1f} {warm.latency_median_ms:.2f} "
            f"{warm.latency_median_ms * 1e6 / count:.0f} {cold.error_ratio:.2f} "
            f"{warm.error_ratio:.2f}",
            flush=True,
        )


def dense():
    case = SystemCase(frimgpu.load_system("kapa" if QUICK else "nfiraos"))
    phase, step = case.warm(case.system.tomograph(**OPTIONS).stream(5))
    product = dense_product(*((70, 334) if QUICK else (7000, 33_408)))
    turns = [[np.median(durations(f, SECONDS / 3)) for f in (step, product)] for _ in range(7)]
    ours, theirs = np.median(turns, axis=0)
    ratio = np.median([b / a for a, b in turns])
    print(
        f"warm step {ours * 1e3:.1f} ms, dense {theirs * 1e3:.1f} ms, ratio {ratio:.1f}, "
        f"error over converged {case.error(phase) / case.converged_error:.2f}"
    )


def batches():
    """A whole call beside a bare float32 product, in turns. NFIRAOS's matrix takes minutes."""
    with_matrix(frimgpu.load_system("kapa"))  # compiles
    print("system rows slopes build_s MiB iterating_ms matrix_ms bare_ms ratio error_over_bare")
    for name in ("kapa",) if QUICK else ("kapa", "nfiraos"):
        system = frimgpu.load_system(name)
        data = replace(system, rate=None).simulate(frames=8)
        few = data.slopes
        iterating = system.tomograph(preconditioner="row-norm", **OPTIONS)
        cold = best_seconds(lambda: iterating.reconstruct(few), SECONDS) / 8  # noqa: B023
        tomograph, build, peak = with_matrix(system)
        matrix = tomograph.matrix()
        frames = 64 if QUICK else min(8192, 2**25 // matrix.shape[1])
        slopes = [each[np.arange(frames) % 8] for each in few]
        packed = np.ones((frames, matrix.shape[1]), np.float32)
        calls = partial(tomograph.reconstruct, slopes), partial(np.matmul, packed, matrix.T)
        turns = np.array([[best_seconds(call, 0) for call in calls] for _ in range(5)])
        pairs = zip(system.stars, few, strict=True)
        by_star = [each if each.ndim == 2 else star.grid.pack(each) for star, each in pairs]
        truth = data.phase[..., data.support].reshape(8, -1)
        found = tomograph.reconstruct(few).phase[..., data.support].reshape(8, -1)
        error = np.var(found - truth) / np.var(np.hstack(by_star) @ matrix.T - truth)
        ours, bare = np.median(turns, axis=0) * 1e3 / frames
        print(
            f"{name} {len(matrix)} {matrix.shape[1]} {build:.2f} {peak:.0f} {cold * 1e3:.1f} "
            f"{ours:.4f} {bare:.4f} {np.median(turns[:, 0] / turns[:, 1]):.2f} {error:.4f}",
            flush=True,
        )


def with_matrix(system):
    """A new tomograph that has built its matrix, with the seconds and the MiB that this took."""
    memory = PeakMemory()
    start = time.perf_counter()
    tomograph = system.tomograph(preconditioner="matrix", **OPTIONS)
    tomograph.reconstruct([np.zeros(star.sensor.count) for star in system.stars])
    return tomograph, time.perf_counter() - start, memory.mebibytes()


def pytomoao():
    logging.disable(logging.INFO)
    kapa = frimgpu.load_system("kapa")
    print("size method error_rad2 set-up_s MiB ms")
    for size in (
        (6,) if QUICK else (6, 10, 20, 30, 40)[: 4 + ("--large" in sys.argv)]
    ):  # the first compiles both
        mask = frimgpu.annulus(size)
        stars = [GuideStar(mask, 10 / size, 0.5, s.direction, s.height) for s in kapa.stars[:4]]
        system = replace(kapa, stars=stars, rate=None)
        data = system.simulate(frames=40)
        frame = [each[0] for each in data.slopes]

        memory = PeakMemory()
        start = time.perf_counter()
        tomograph = system.tomograph(**OPTIONS)
        tomograph.reconstruct(frame, 1)
        setup = time.perf_counter() - start
        peak = memory.mebibytes()
        error = frimgpu.phase_variance(
            tomograph.reconstruct(data.slopes).phase - data.phase, data.support
        ).mean()
        cold = best_seconds(lambda: tomograph.reconstruct(frame), SECONDS)  # noqa: B023
        stream = tomograph.stream()
        warm = best_seconds(lambda: stream.step(frame), SECONDS)  # noqa: B023
        print(
            f"{size} frimgpu {error:.2f} {setup:.2f} {peak:.0f} {cold * 1e3:.2f} "
            f"({warm * 1e3:.2f} warm)"
        )

        tomograph, build, peak = with_matrix(system)
        found = tomograph.reconstruct(data.slopes).phase
        error = frimgpu.phase_variance(found - data.phase, data.support).mean()
        print(f"{size} matrix {error:.2f} {build:.2f} {peak:.0f}")

        packed = np.stack([each[:, :, mask].reshape(40, -1) for each in data.slopes], axis=1)
        memory = PeakMemory()
        start = time.perf_counter()
        matrix = pytomoao_matrix(system, max(0.5**2 / packed.var(), 0.01))
        setup = time.perf_counter() - start
        peak = memory.mebibytes()
        flat, error = fitted(matrix, data)
        vector = packed[0].ravel()
        seconds = best_seconds(lambda: flat @ vector, SECONDS)  # noqa: B023
        print(
            f"{size} pyTomoAO {error:.2f} {setup:.2f} {peak:.0f} {seconds * 1e3:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in (presets, dense, batches, pytomoao):
            if part.__name__ in (
                set(sys.argv[1:]) - {"--quick", "--large"} or {"presets", "dense"}
            ):
                part()
