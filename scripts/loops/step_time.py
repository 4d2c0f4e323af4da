"""A control step on one core, in turns with a fixed gain's and with a dense float32 matrix.

python scripts/loops/step_time.py [--pyramid]

A step's time is the mean over a closed loop, so it includes the learning.
"""

import sys
import time
from functools import partial

import numpy as np
from scipy import sparse
from system_loop import controller_for
from threadpoolctl import threadpool_limits

import frimgpu
from frimgpu.bench.system import dense_product
from frimgpu.bench.timing import durations
from frimgpu.loop import Controller, FriedMirror


def timed_loop(controller, first, second, noise, steps):
    """Yield the mean seconds of each turn of `steps`, as one frame slowly becomes another."""
    ends = np.cumsum([len(each) for each in first])[:-1]
    first, second = np.concatenate(first), np.concatenate(second)
    random = np.random.default_rng(0)
    slopes_of_mirrors, count = slopes_of(controller)
    commands, number = np.zeros(count, "f4"), 0
    while True:
        seconds = 0
        for _ in range(steps):
            number += 1
            slopes = np.cos(0.004 * number) * first + np.sin(0.004 * number) * second
            slopes = slopes + noise * random.standard_normal(len(first), "f4")
            slopes -= slopes_of_mirrors @ commands
            frame = np.split(slopes, ends) if len(ends) else slopes
            start = time.perf_counter()
            commands = controller.step(frame)
            seconds += time.perf_counter() - start
        yield seconds / steps


def slopes_of(controller):
    matrix = controller.interaction_matrix()
    return (sparse.csr_array(matrix) if np.mean(matrix != 0) < 0.1 else matrix), matrix.shape[1]


def compare(label, make, frames, noise, steps):
    """`make(gain)` gives a controller, and `frames` has two packed frames of each sensor."""
    controllers = make("auto"), make(0.5)
    loops = [timed_loop(each, *zip(*frames, strict=True), noise, steps) for each in controllers]
    shape = controllers[0].interaction_matrix().shape[::-1]
    product = dense_product(*shape)
    turns = [[*map(next, loops), np.median(durations(product, 0.3))] for _ in range(7)][2:]
    ours, fixed, dense = 1e3 * np.mean(turns, axis=0)
    assert controllers[0].is_predicting
    print(
        f"{label}: {ours:.3f} ms, {ours / fixed:.2f} times a fixed gain's; "
        f"dense {shape} {dense:.3f} ms, ratio {dense / ours:.1f}"
    )


def packed(slopes, mask):
    return slopes if slopes.ndim == 2 else slopes[..., mask].reshape(len(slopes), -1)


def shack_hartmann():
    mask = frimgpu.annulus(80, 0.28)
    prior = frimgpu.VonKarman(0.5, 25.0)
    rec = frimgpu.Reconstructor(mask, prior, 0.3, 0.5, threads=1)
    slopes = packed(frimgpu.simulate(mask, prior, 0.3, 0.5, frames=2).slopes, mask)
    compare("80 x 80", lambda gain: Controller(rec, FriedMirror(mask), gain), [slopes], 0.3, 1024)

    system = frimgpu.load_system("nfiraos")
    stars = zip(system.simulate(frames=2, rate=None).slopes, system.stars, strict=True)
    frames = [packed(slopes, star.grid.mask) for slopes, star in stars]
    compare(
        "NFIRAOS", lambda gain: controller_for(system, 17, gain, threads=1)[0], frames, 0.3, 128
    )


def pyramids():
    prior = frimgpu.VonKarman(1.3, 125.0)
    for size in 20, 40, 80:
        sensor = frimgpu.Pyramid(frimgpu.annulus(size, 0.28), 3)
        rec = frimgpu.Reconstructor(sensor, prior, 0.1, threads=1)
        slopes = packed(frimgpu.simulate(sensor, prior, frames=2).slopes, sensor.mask)
        make = partial(Controller, rec, FriedMirror(sensor.mask))
        compare(f"{size} pixels", make, [slopes], 0.1, 256)


if __name__ == "__main__":
    with threadpool_limits(1):
        pyramids() if "--pyramid" in sys.argv else shack_hartmann()
