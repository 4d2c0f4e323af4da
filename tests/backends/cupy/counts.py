"""Counts launches and memory traffic on the emulator, and prints the table in docs/gpu.md.

python -m tests.backends.cupy.counts [--json] [SIZE...]
"""

import json
import os
import sys

os.environ.update(FRIMGPU_EMULATE="1", FRIMGPU_EMULATOR_BUILD="traffic")

import numpy as np

import frimgpu
from tests.backends.cupy.resources import fused_resources, resources
from tests.emulator import install_unless_gpu


def count(emulator, size, path, noise=0.3):
    """What one more iteration adds to a solve of one float32 frame; None if it cannot run."""
    mask, prior = np.ones((size, size), bool), frimgpu.Kolmogorov(1.0)
    slopes = frimgpu.simulate(mask, prior, 0.3).slopes
    rec, totals = frimgpu.Reconstructor(mask, prior, noise, backend="cupy", path=path), []
    for iterations in (2, 3):
        emulator.log.clear()
        emulator.traffic.clear()
        try:
            rec.reconstruct(slopes, iterations)
        except frimgpu.BackendError:
            return None
        totals.append((emulator.count("launch"), sum(emulator.traffic.values())))
    launches = [call for call in emulator.log if call.kind == "launch"]
    return {
        "launches": totals[1][0] - totals[0][0],
        "other launches": totals[0][0] - 2 * (totals[1][0] - totals[0][0]),
        "bytes": (totals[1][1] - totals[0][1]) / (size + 1) ** 2,
        "dynamic shared": {call.name: call.shared for call in launches},
    }


def main(arguments):
    emulator = install_unless_gpu()
    sizes = [int(word) for word in arguments if word.isdigit()] or [80, 128, 256]
    cases = [(path, size) for path in ("levels", "fused") for size in sizes]
    if "--json" in arguments:
        print(json.dumps({f"{path} {size}": count(emulator, size, path) for path, size in cases}))
        return
    used = resources("sm_80", "float32")
    for path, size in cases:
        if (row := count(emulator, size, path)) is None:
            print(f"| {path} | {size} | does not fit | | | | | |")
            continue
        uneven = count(
            emulator, size, path, np.random.default_rng(0).uniform(0.2, 0.4, (size, size))
        )
        if path == "fused":
            used = {"solve_fused": fused_resources("sm_80", "float32", size)}
        kernels = {name: n for name, n in row["dynamic shared"].items() if name in used}
        registers = max(used[name].registers for name in kernels)
        shared = max(used[name].shared_bytes + dynamic for name, dynamic in kernels.items())
        cells = (
            row["launches"],
            row["other launches"],
            f"{row['bytes']:.1f}",
            f"{uneven['bytes']:.1f}",
        )
        print("|", " | ".join(map(str, (path, size, *cells, registers, shared))), "|")


if __name__ == "__main__":
    main(sys.argv[1:])
