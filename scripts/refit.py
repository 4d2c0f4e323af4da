"""Refit the constants of the cost model and of the stopping rule, and print them beside today's.

python scripts/refit.py [costs] [compiling] [stopping] [--quick]
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np

import frimgpu
from frimgpu.backends import open_backend
from frimgpu.backends.numba import backend as numba_backend
from frimgpu.bench.case import Case
from frimgpu.bench.timing import best_seconds
from frimgpu.reconstructor.setup import setup_of
from frimgpu.solvers import costs, stopping
from frimgpu.solvers.equations import Operators
from frimgpu.solvers.methods import Cholesky
from frimgpu.solvers.preconditioners import PRECONDITIONERS

QUICK = "--quick" in sys.argv
FACTORS = 2.0 ** np.arange(-2, 4)


def show(name, today, fitted):
    print(f"{name:28} today {today:<10.3g} fitted {np.median(fitted):.3g}", flush=True)


def timed(action):
    start = time.perf_counter()
    return action(), (time.perf_counter() - start) * 1e9


def refit_costs():
    found = {}
    Case(8, 0.3).exact(backend="numba").reconstruct(np.zeros((2, 8, 8)))  # imports and compiles
    for size in (24,) if QUICK else (64, 128, 256):
        case = Case(size, 0.3)
        problem = case.problem
        slopes = case.batch(64)
        points = int(problem.active.sum())
        factor, factoring = timed(lambda: Cholesky(problem).factor)  # noqa: B023
        probing = timed(lambda: PRECONDITIONERS["balanced"](problem, Operators()).values)[1]  # noqa: B023
        products = np.sum(factor.blocks.own * (factor.blocks.own + 2 * factor.blocks.border))
        tracemalloc.start()
        case.exact(backend="numba", threads=1).reconstruct(slopes[0])
        peak = tracemalloc.get_traced_memory()[1] + 4 * len(factor.blocks.values)  # which is mapped
        tracemalloc.stop()
        measured = {
            "PRODUCTS": products / (points * np.log2(points) ** 2),
            "FACTOR_SET_UP": factoring / products,
            "PROBE_SET_UP": probing / points,
            "PEAK_BYTES": peak / products,
        }
        for backend in ("numba", "numpy"):
            for unit, rec, iterations, units in (
                ("point", case.reconstructor(backend=backend), 20, 20 * points),
                ("multiply-add", case.exact(backend=backend), None, products),
            ):
                seconds = best_seconds(lambda: rec.reconstruct(slopes, iterations), 0)  # noqa: B023
                measured[backend, unit] = seconds * 1e9 / (len(slopes) * units)
        for noise in (0.3, 0.1, 0.05):
            bright = Case(size, noise)
            rec = bright.reconstructor(backend="numba", preconditioner="balanced")
            steps = rec.reconstruct(bright.slopes[:8]).iterations.mean()
            found.setdefault("ITERATIONS_AT_UNIT_NOISE", []).append(
                steps * bright.problem.noise_ratio
            )
        for name, value in measured.items():
            found.setdefault(name, []).append(value)
    for name, value in measure_tomography():
        found.setdefault(name, []).append(value)
    for name, values in found.items():
        today = (
            getattr(costs, name) if isinstance(name, str) else open_backend(name[0]).costs[name[1]]
        )
        show(name if isinstance(name, str) else " ".join(name), today, values)


def measure_tomography():
    for name in ("kapa",) if QUICK else ("kapa", "mavis", "nfiraos"):
        system = frimgpu.load_system(name)
        slopes = system.simulate(frames=4, rate=None).slopes
        for backend in ("numpy", "numba"):
            tomograph = system.tomograph(backend=backend)
            setup = setup_of(tomograph)
            points = setup.solvers_on(setup.best_backend)[0].cost().work["layer point"]
            seconds = best_seconds(lambda: tomograph.reconstruct(slopes, 9), 0)  # noqa: B023
            yield (backend, "layer point"), seconds * 1e9 / (4 * 10 * points)
        yield "TOMOGRAPHY_ITERATIONS", tomograph.reconstruct(slopes).iterations.mean()


FIRST_JOB = """
import sys, time, frimgpu
from frimgpu.common.compiling import compiling
start = time.perf_counter()
import numba
if sys.argv[1] == "loading":
    sys.exit(print(time.perf_counter() - start))
system = frimgpu.load_system("kapa")
mask, prior = system.stars[0].mask, system.atmosphere.prior
if sys.argv[1] == "tomography":
    system.tomograph(backend="numba").reconstruct(system.simulate().slopes, 1)
else:
    name = "cholesky" if sys.argv[1] == "exact" else "balanced"
    options = {"backend": "numba", "preconditioner": name, "aliasing": False}
    rec = frimgpu.Reconstructor(mask, prior, 0.3, **options)
    rec.reconstruct(frimgpu.simulate(mask, prior, frames=32, aliasing=False).slopes)
print(compiling.seconds)
"""


def refit_compiling():
    """Each in a new process with an empty cache."""
    today = {"loading": numba_backend.LOADING_TIME} | numba_backend.COMPILE_TIMES
    for kind in ("loading", "exact", "one sensor", "tomography"):
        with tempfile.TemporaryDirectory() as empty:
            fresh = os.environ | {"NUMBA_CACHE_DIR": empty}
            seconds = subprocess.check_output([sys.executable, "-c", FIRST_JOB, kind], env=fresh)
        show(f"numba {kind}", today[kind], float(seconds) * 1e9)


def spiders(size):
    y, x = np.indices((size, size)) - (size - 1) / 2
    angles = np.radians([30, 90, 150])[:, None, None]
    return (abs(y * np.cos(angles) - x * np.sin(angles)) <= 1).any(axis=0)


# The cases that each threshold decides: size, outer scale, noise, and where the spiders are.
CASES = {
    "SMOOTH_STEP": [(n, np.inf, 1.0, None) for n in (64, 128, 256)],
    "ROUGH_STEP": [(n, 30.0, noise, None) for n in (128, 256) for noise in (1.0, 0.3)],
    "CUT_STEP": [(80, np.inf, noise, "mask") for noise in (0.3, 0.1)],
    "WAFFLE_STEP": [(n, 100.0, noise, None) for n in (32, 64, 128) for noise in (0.3, 0.1, 0.05)],
    "FACTOR_STEP": [(n, np.inf, noise, "slopes") for n in (64, 128) for noise in (0.3, 0.05)],
}


def excess_for(size, outer_scale, noise, cut):
    """A function that gives the share by which the rule's error now exceeds the exact one."""
    prior = frimgpu.VonKarman(1.0, outer_scale)
    gone = spiders(size) & (cut is not None)
    mask = frimgpu.annulus(size, 1 / 3) & ~(gone & (cut == "mask"))
    frames = 15 if cut == "slopes" else max(16, 4096 // size)
    data = frimgpu.simulate(mask, prior, noise, frames=frames, screens="fourier", aliasing=False)
    slopes = np.where(gone, np.nan, data.slopes)

    def phase(name, sigma=noise):
        rec = frimgpu.Reconstructor(
            mask, prior, sigma, backend="numba", preconditioner=name, aliasing=False
        )
        return rec.reconstruct(slopes).phase

    def variance(difference):
        return frimgpu.phase_variance(difference, data.support).mean()

    exact = phase("cholesky", np.where(gone, np.inf, noise))
    attainable = variance(exact - data.phase)
    if cut == "slopes":
        return lambda: variance(phase("cholesky") - exact) / attainable
    return lambda: variance(phase("balanced") - data.phase) / attainable - 1


def refit_stopping():
    """The largest threshold, in steps of two, that keeps all its cases within their bound."""
    for name, cases in CASES.items():
        today = getattr(stopping, name)
        bound = 0.001 if name == "FACTOR_STEP" else 0.025
        cases = [(24, *cases[0][1:])] if QUICK else cases
        excesses = [excess_for(*case) for case in cases]
        fitted = np.nan
        for factor in FACTORS:
            setattr(stopping, name, today * factor)
            if max(excess() for excess in excesses) > bound:
                break
            fitted = today * factor
        setattr(stopping, name, today)
        show(name, today, fitted)


def refit_layers():
    """The same for tomography, whose error is set against that of a converged solve."""
    today = stopping.LAYERS_STEP
    fitted = np.nan
    excesses = []
    for name in ("kapa",) if QUICK else ("kapa", "mavis", "nfiraos", "morfeo"):
        system = frimgpu.load_system(name)
        data = system.simulate(frames=12, rate=None)
        tomograph = system.tomograph(backend="numba")
        phases = (tomograph.reconstruct(data.slopes, tolerance=t).phase for t in (0.01, *FACTORS))
        errors = [frimgpu.phase_variance(p - data.phase, data.support).mean() for p in phases]
        excesses.append(np.divide(errors[1:], errors[0]) - 1)
    for factor, excess in zip(FACTORS, np.max(excesses, axis=0), strict=True):
        if excess > 0.025:
            break
        fitted = today * factor
    show("LAYERS_STEP", today, fitted)


if __name__ == "__main__":
    asked = set(sys.argv) & {"costs", "compiling", "stopping"} or {"costs", "stopping"}
    if "compiling" in asked:
        refit_compiling()
    if "costs" in asked:
        refit_costs()
    if "stopping" in asked:
        refit_stopping()
        refit_layers()
