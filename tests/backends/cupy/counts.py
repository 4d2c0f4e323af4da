"""Counts launches, multiply-adds and bytes on the emulator, for docs/benchmarks.md.

python -m tests.backends.cupy.counts [--json] iterations|batches|steps [SIZE or SYSTEM...]
"""

import json
import os
import sys

os.environ.update(FRIMGPU_EMULATE="1", FRIMGPU_EMULATOR_BUILD="traffic")

import numpy as np

import frimgpu
from frimgpu.loop import Controller, FriedMirror
from frimgpu.simulation.one_sensor import faint_pyramid
from tests.emulator import install_unless_gpu

PRIOR = frimgpu.Kolmogorov(1.0)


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
        totals.append(
            (emulator.count("launch"), sum(moved.of_blocks for _, moved in emulator.traffic))
        )
    return {
        "launches": totals[1][0] - totals[0][0],
        "other launches": totals[0][0] - 2 * (totals[1][0] - totals[0][0]),
        "bytes": (totals[1][1] - totals[0][1]) / (size + 1) ** 2,
    }


def iterations(emulator, size):
    for path in ("levels", "fused"):
        if (row := count(emulator, int(size), path)) is not None:
            yield {"path": path, "size": size} | row


def batches(emulator, size):
    """Count what each further frame adds to a default batch, which leaves out the shared tables."""
    import cupy

    mask = frimgpu.annulus(int(size), 1 / 3)
    maps = frimgpu.simulate(mask, PRIOR, 0.3, frames=16).slopes
    for tolerance in (1.0, 1e-9):
        rec, totals = frimgpu.Reconstructor(mask, PRIOR, 0.3, backend="cupy"), []
        for frames in (16, 8, 16):  # the first sets it up
            slopes = cupy.asarray(maps[:frames])
            emulator.scheduler.drain()
            emulator.log.clear()
            emulator.traffic.clear()
            result = rec.reconstruct(slopes, total_frames=16384, tolerance=tolerance)
            moved = sum(each.of_memory for _, each in emulator.traffic)
            moved += sum(call.bytes for call in emulator.log)
            totals.append(np.array([sum(call.multiply_adds for call in emulator.log), moved]))
        multiply_adds, moved = ((totals[2] - totals[1]) / 8).tolist()
        yield {
            "size": size,
            "precision": result.precision,
            "products": sum(call.name == "cublas gemm" for call in emulator.log),
            "launches": emulator.count("launch"),
            "multiply-adds": multiply_adds,
            "over dense": multiply_adds / int(rec.support.sum() * 2 * mask.sum()),
            "bytes": moved,
            "over slopes and phase": moved / (maps[0].nbytes + result.phase[0].nbytes),
        }


def steps(emulator, name):
    """Count a warm control step, and the bytes of the busiest block in a kernel of few blocks."""
    import cupy

    if name[0].isdigit():
        mask = frimgpu.annulus(int(name.removesuffix("p")), 1 / 3)
        sensor, r0, noise = faint_pyramid(mask, 3) if name.endswith("p") else (mask, 1.0, 0.3)
        model = sensor, frimgpu.Kolmogorov(r0), noise
        rec, mirrors = frimgpu.Reconstructor(*model, backend="cupy"), FriedMirror(mask)
        frame = cupy.asarray(frimgpu.simulate(*model).slopes[0])
    else:
        system = frimgpu.load_system(name)
        rec = system.tomograph(backend="cupy")
        mirrors = [FriedMirror(rec.metapupil(h), height=h) for h in system.mirror_heights]
        frame = [cupy.asarray(each[0]) for each in system.simulate(frames=1).slopes]
    # A large matrix takes the emulator an hour to build.
    for count in (1, 2, *([None] if name.isdigit() or name == "kapa" else [])):
        controller = Controller(rec, mirrors, iterations=count)
        for _ in range(2):  # the second replays the graphs
            emulator.scheduler.drain()
            emulator.log.clear()
            emulator.traffic.clear()
            controller.step(frame).get()
        calls = [node for call in emulator.log for node in call.nodes or [call]]
        narrow = [
            (moved.of_busiest_block, call.name)
            for call, moved in emulator.traffic
            if call.blocks < 132
        ]
        yield {
            "sensor": name,
            "iterations": count,
            "kernels": sum(call.kind == "launch" for call in calls),
            "of the mirrors": sum(call.name == "blend_rows" for call in calls),
            "busiest": sorted(set(narrow))[::-1][:3],
            "bytes": sum(moved.of_memory for _, moved in emulator.traffic),
        }


def main(arguments):
    emulator = install_unless_gpu()
    emulator.memory, emulator.shared_limit = 16 << 30, 227 << 10
    table, *cases = (word for word in arguments if word != "--json")
    rows = (row for case in cases for row in TABLES[table](emulator, case))
    for row in [json.dumps(list(rows))] if "--json" in arguments else rows:
        print(row, flush=True)


TABLES = {"iterations": iterations, "batches": batches, "steps": steps}

if __name__ == "__main__":
    main(sys.argv[1:])
