"""Measure what the default stopping rule delivers: iterations, and error over the exact solution's.

python scripts/convergence.py [missing] [--quick]
"""

import sys

import numpy as np

import frimgpu


def measure(size, outer_scale, noise, screens, frames):
    """Mean iterations, the fewest fixed ones that come within 3 %, and the error ratio."""
    mask = frimgpu.annulus(size, 1 / 3)
    prior = frimgpu.VonKarman(1.0, outer_scale)
    data = frimgpu.simulate(
        mask, prior, noise, frames=frames, seed=size, screens=screens, aliasing=False
    )

    def error(phase):
        return frimgpu.phase_variance(phase - data.phase, data.support).mean(axis=-1)

    exact, rec = (
        frimgpu.Reconstructor(
            mask, prior, noise, backend="numba", preconditioner=name, aliasing=False
        )
        for name in ("cholesky", "balanced")
    )
    attainable = error(exact.reconstruct(data.slopes).phase)
    result = rec.reconstruct(data.slopes)
    counts = np.unique(np.geomspace(2, 1.5 * result.iterations.max(), 24).astype(int)).tolist()
    history = rec.reconstruct(data.slopes, counts[-1], history=counts).history
    short = [n for n, w in enumerate(history.phase) if error(w) > 1.03 * attainable]
    enough = counts[min(short[-1] + 1, len(counts) - 1)] if short else counts[0]
    return result.iterations.mean(), enough, error(result.phase) / attainable


def with_missing_slopes(size):
    """The exact solver's mean iterations, when subapertures are missing at random."""
    mask = frimgpu.annulus(size, 1 / 3)
    prior = frimgpu.Kolmogorov(1.0)
    noises = (1.0, 0.3, 0.1, 0.05, 0.02, 0.005)
    print("| Missing | " + " | ".join(f"{noise} rad" for noise in noises) + " |")
    print("| --- " * (1 + len(noises)) + "|")
    for share in (0.001, 0.02, 0.2):
        lost = np.random.default_rng(0).random((32, 1, size, size)) < share
        cells = []
        for noise in noises:
            slopes = frimgpu.simulate(mask, prior, noise, frames=32, aliasing=False).slopes
            rec = frimgpu.Reconstructor(
                mask, prior, noise, preconditioner="cholesky", aliasing=False
            )
            cells.append(f"{rec.reconstruct(np.where(lost, np.nan, slopes)).iterations.mean():.0f}")
        print(f"| {100 * share:g} % | " + " | ".join(cells) + " |")


def main(quick):
    noises = (1.0, 0.3, 0.1, 0.05)
    print("| Size | Outer scale | " + " | ".join(f"{noise} rad" for noise in noises) + " |")
    print("| --- " * (2 + len(noises)) + "|")
    for size, frames in ((16, 512), (32, 256), (64, 128), (128, 64), (256, 32))[
        : 2 if quick else 5
    ]:
        for outer_scale in (np.inf, 100.0, 30.0):
            cells = []
            for noise in noises:
                runs = [
                    measure(size, outer_scale, noise, s, frames) for s in ("fractal", "fourier")
                ]
                used, enough, ratio = np.max(runs, axis=0)
                cells.append(f"{used:.0f} ({enough:.0f}), {ratio:.3f}")
            print(f"| {size} | {outer_scale:g} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    if "missing" in sys.argv:
        with_missing_slopes(64)
    else:
        main("--quick" in sys.argv)
