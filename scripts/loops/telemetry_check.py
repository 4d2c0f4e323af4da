"""`frimgpu telemetry` beside HCIPy's truth, and beside turlib if that can be imported.

python scripts/loops/telemetry_check.py [FIRST_SEED]
"""

import itertools
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from recorded_loop import OBSTRUCTION, PITCH, WAVELENGTH, Bench

import frimgpu
from frimgpu.loop import Zernike

SIZE = 11
FRAMES = 600
CASES = list(itertools.product((0.1, 0.15, 0.22), (1, 2.3, 3), (500, 60)))  # r0, delay, photons
FITTED, MODELLED = 15, 100  # turlib's modes, with piston


def turlib_r0(path):
    """From the variances of Zernikes 4 to 15, which it corrects for the modes beyond."""
    np.infty = np.inf  # noqa: NPY201  # turlib still uses this name
    try:
        from turlib import estimation_methods as turlib
    except ImportError:
        return np.nan
    file = frimgpu.open_slopes(path, open_loop=True)
    slopes = file.read(slice(4, None), float) * WAVELENGTH / 500e-9
    fine = Zernike(np.ones((8 * SIZE + 1,) * 2), MODELLED - 1).modes
    y, x = (np.diff(fine, axis=axis) * 8 for axis in (1, 2))
    x, y = x[:, :-1] / 2 + x[:, 1:] / 2, y[..., :-1] / 2 + y[..., 1:] / 2
    # A slope is the mean over the lit part of its subaperture.
    radius = np.hypot(*np.indices(x.shape[1:]) - (8 * SIZE - 1) / 2) / (4 * SIZE)
    lit = (radius > OBSTRUCTION) & (radius < 1)

    def binned(maps):
        return maps.reshape(-1, SIZE, 8, SIZE, 8).sum(axis=(2, 4))[:, file.mask]

    means = [binned(each * lit) / binned(lit) for each in (x, y)]
    gradients = np.c_[np.zeros(slopes.shape[1]), np.hstack(means).T]
    inverse = np.linalg.pinv(gradients[:, :FITTED])
    modes = inverse @ slopes.T
    arguments = modes.var(axis=1), turlib.noise_variance(modes), FITTED, MODELLED
    coupling = inverse @ gradients[:, FITTED:]
    with warnings.catch_warnings(action="ignore"):
        return turlib.iterative_estimator(SIZE * PITCH, np.arange(4, 16), *arguments, coupling)[0]


def one_case(seed, case):
    r0, delay, photons = case
    bench = Bench(SIZE)
    slopes, commands, truth = bench.run(r0, delay, photons, FRAMES, seed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "loop.fits")
        bench.write(path, slopes, commands, delay)
        (row,) = frimgpu.analyse_telemetry(path, backend="numpy").table
        theirs = turlib_r0(path)
    ratios = np.array([row["r0"], row["r0_error"], theirs]) / truth["r0"]
    return *case, *ratios, truth["strehl"], row["strehl"] - truth["strehl"]


if __name__ == "__main__":
    seeds = itertools.count(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
    with ProcessPoolExecutor() as pool:
        found = np.array(list(pool.map(one_case, seeds, CASES)))
    print("r0 delay photons r0/realised uncertainty turlib/realised strehl error")
    np.savetxt(sys.stdout, found, "%.3f")
    ours, error, theirs, _, strehl = found[:, 3:].T
    for name, ratio in (("frimgpu", ours), ("turlib", theirs)):
        low, median, high = np.quantile(ratio, [0, 0.5, 1])
        close = np.sum(abs(ratio - 1) < 0.1)
        print(f"{name}: median {median:.3f}, from {low:.3f} to {high:.3f}, {close} within 10 %")
    print(
        *(f"within {n} sigma: {np.sum(abs(ours - 1) < n * error)} of {len(ours)}," for n in (1, 2))
    )
    print(f"Strehl ratio: {strehl.mean():+.3f} ± {strehl.std():.3f}, worst {abs(strehl).max():.3f}")
