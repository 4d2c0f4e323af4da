"""A control step on one core, in turns with a dense float32 matrix of its shape.

python scripts/loops/step_time.py [--pyramid]
"""

import itertools
import sys

import numpy as np
from system_loop import controller_for
from threadpoolctl import threadpool_limits

import frimgpu
from frimgpu.bench.system import dense_product
from frimgpu.bench.timing import durations
from frimgpu.loop import Controller, FriedMirror


def compare(label, controller, frames, shape):
    frames = itertools.cycle(frames)
    product = dense_product(*shape)
    actions = lambda: controller.step(next(frames)), product
    turns = [[np.median(durations(each, 0.3)) for each in actions] for _ in range(8)][1:]
    ours, theirs = np.median(turns, axis=0)
    ratio = np.median([b / a for a, b in turns])
    print(f"{label}: {ours * 1e3:.3f} ms, dense {shape} {theirs * 1e3:.3f} ms, ratio {ratio:.1f}")


def shack_hartmann():
    mask = frimgpu.annulus(80, 0.28)
    prior = frimgpu.VonKarman(0.5, 25.0)
    rec = frimgpu.Reconstructor(mask, prior, 0.3, 0.5, threads=1)
    mirror = FriedMirror(mask)
    slopes = frimgpu.simulate(mask, prior, 0.3, 0.5, frames=8).slopes
    # Recorded frames do not answer to the mirror, so a leak keeps the commands bounded.
    shape = mirror.count, 2 * int(mask.sum())
    compare("80 x 80", Controller(rec, mirror, leak=0.3), slopes, shape)

    system = frimgpu.load_system("nfiraos")
    controller = controller_for(system, 17, threads=1)[0]
    controller.leak = 0.3
    stars = system.simulate(frames=4).slopes
    compare("NFIRAOS", controller, list(map(list, zip(*stars, strict=True))), (7000, 33_408))


def pyramids():
    prior = frimgpu.VonKarman(1.3, 125.0)
    for size in 20, 40, 80, 120:
        sensor = frimgpu.Pyramid(frimgpu.annulus(size, 0.28), 3)
        rec = frimgpu.Reconstructor(sensor, prior, 0.1, threads=1)
        slopes = frimgpu.simulate(sensor, prior, frames=8).slopes / 30
        shape = int(sensor.support.sum()), sensor.count
        compare(
            f"{size} pixels", Controller(rec, FriedMirror(sensor.mask), leak=0.3), slopes, shape
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        pyramids() if "--pyramid" in sys.argv else shack_hartmann()
