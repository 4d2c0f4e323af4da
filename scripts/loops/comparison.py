"""Runs an example: frimgpu alone, or with --compare beside the simulator's own integrator.

An example is a class made from "bright" or "faint", with `calibrate()`, `own(gain, cutoff)` and
`frim(gain)`, which return a controller, and `run(controller, steps)`. `run` starts the same
turbulence each time, and yields the residual phase on the pupil in radians at SCIENCE_WAVELENGTH.
"""

import contextlib
import io
import itertools
import logging
import sys
import time

import numpy as np

# One telescope for all, with 21 x 21 actuators and one frame of delay. r0 is at 500 nm.
DIAMETER, SUBAPERTURES, R0, OUTER_SCALE, WIND, FRAME_TIME = 4.0, 20, 0.15, 25.0, 10.0, 1e-3
SCIENCE_WAVELENGTH = 1.65e-6
PHOTONS = {"bright": 5000, "faint": 8}  # in a full subaperture and a frame
STEPS, SETTLING = 110, 40
GAINS, CUTOFFS = (0.07, 0.13, 0.2, 0.35, 0.5, 0.7, 1.0), (0.01, 0.04, 0.12, 0.25, 0.4, 0.6)


class Timed:
    """Wraps a function, and keeps how long each call took."""

    def __init__(self, function):
        self.function, self.seconds = function, []

    def __call__(self, *arguments):
        start = time.perf_counter()
        result = self.function(*arguments)
        self.seconds.append(time.perf_counter() - start)
        return result


def integrator(control_matrix, gain):
    commands = np.zeros(len(control_matrix))

    def step(slopes):
        commands[:] -= gain * (control_matrix @ slopes)
        return commands.copy()

    return step


def strehl(example, controller, steps=STEPS):
    """Long-exposure Strehl ratio, and the median milliseconds that the controller took a step."""
    timed = Timed(controller)
    ratios = [abs(np.exp(1j * phase).mean()) ** 2 for phase in example.run(timed, steps)]
    return np.mean(ratios[SETTLING:]), 1e3 * np.median(timed.seconds)


def best(score, *axes):
    """Climb from the middle of a grid of settings to a best one. Returns (score, settings)."""
    here, scores = tuple(len(axis) // 2 for axis in axes), {}
    while True:
        near = itertools.product(*(range(len(axis)) for axis in axes))
        for place in (p for p in near if np.abs(np.subtract(p, here)).sum() <= 1):
            if place not in scores:
                settings = [axis[n] for axis, n in zip(axes, place, strict=True)]
                scores[place] = score(*settings), settings
        if here == (top := max(scores, key=scores.get)):
            return scores[here]
        here = top


def compare(name, example_for):
    for star in PHOTONS:
        with contextlib.redirect_stdout(io.StringIO()):
            example = example_for(star)
            set_up, calibrate = Timed(example.frim), Timed(example.calibrate)
            first = Timed(set_up(0.5))
            list(example.run(first, 1))
            calibrate()
            ours, (gain,) = best(lambda gain: strehl(example, example.frim(gain)), GAINS)  # noqa: B023
            theirs, settings = best(lambda *s: strehl(example, example.own(*s)), GAINS, CUTOFFS)  # noqa: B023
        print(
            f"| {name} | {star} | {ours[0]:.3f} ({gain}) "
            f"| {theirs[0]:.3f} ({settings[0]}, {settings[1]}) "
            f"| {set_up.seconds[0] + first.seconds[0]:.2f} | {calibrate.seconds[0]:.1f} "
            f"| {ours[1]:.2f} | {theirs[1]:.2f} |",
            flush=True,
        )


def main(name, example_for):
    logging.disable(logging.INFO)
    if "--compare" in sys.argv:
        compare(name, example_for)
        return
    with contextlib.redirect_stdout(io.StringIO()):
        example = example_for("bright")
        ratio, milliseconds = strehl(example, example.frim(0.7))
    print(f"{name}: Strehl {ratio:.3f} at 1.65 um, {milliseconds:.2f} ms a step")
