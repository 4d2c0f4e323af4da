"""Runs an example: frimgpu alone, or with --compare beside the simulator's own integrator.

--time compares only the time of a step, and --large doubles the telescope, except in soapy.

An example is a class made from "bright" or "faint", with `calibrate()`, `own(gain, cutoff)` and
`frim(gain)`, which return a controller, and `run(controller, steps, screen)`. `run` starts that
turbulence anew, and yields the residual phase on the pupil in radians at SCIENCE_WAVELENGTH.
"""

import contextlib
import io
import itertools
import logging
import sys
import time
from functools import cache, partial

import numpy as np

# One telescope for all, with actuators on the corners and one frame of delay. r0 is at 500 nm.
SUBAPERTURES = 40 if "--large" in sys.argv else 20
DIAMETER = SUBAPERTURES / 5
R0 = 0.15
OUTER_SCALE = 25.0
WIND = 10.0
FRAME_TIME = 1e-3
SCIENCE_WAVELENGTH = 1.65e-6
PHOTONS = {"bright": 5000, "faint": 8}  # in a full subaperture and a frame
STEPS = 200
SETTLING = 100
SCREENS = range(1, 6)
# A search starts in the middle. From a high cut-off, which drops the low orders, it gets lost.
GAINS = 0.07, 0.13, 0.2, 0.35, 0.5, 0.7, 1.0
CUTOFFS = 0.001, 0.002, 0.003, 0.01, 0.02, 0.04, 0.08, 0.15, 0.25, 0.4, 0.6


class Timed:
    """Wraps a function, and keeps how long each call took."""

    def __init__(self, function):
        self.function = function
        self.seconds = []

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


def strehl(example, controller, screen=SCREENS[0]):
    """Long-exposure Strehl ratio, and the median milliseconds that the controller took a step."""
    timed = Timed(controller)
    ratios = [abs(np.exp(1j * phase).mean(-1)) ** 2 for phase in example.run(timed, STEPS, screen)]
    return np.mean(ratios[SETTLING:], axis=0), 1e3 * np.median(timed.seconds)


def side_by_side(example, *makers):
    """For each maker of a controller: its Strehl ratios on all screens, as text, and its time."""
    runs = [[strehl(example, make(), screen) for make in makers] for screen in SCREENS]
    for each in zip(*runs, strict=True):
        ratios, times = zip(*each, strict=True)
        cells = [
            f"{r.mean():.3f} ± {r.std(ddof=1):.3f}" for r in np.atleast_2d(np.transpose(ratios))
        ]
        yield " | ".join(cells), np.median(times)


def best(score, *axes):
    """Climb from the middle of a grid of settings to a best one. Returns (score, settings)."""
    here = tuple(len(axis) // 2 for axis in axes)
    scores = {}
    while True:
        near = itertools.product(*(range(len(axis)) for axis in axes))
        for place in (p for p in near if np.abs(np.subtract(p, here)).sum() <= 1):
            if place not in scores:
                settings = [axis[n] for axis, n in zip(axes, place, strict=True)]
                scores[place] = score(*settings), settings
        if here == (top := max(scores, key=scores.get)):
            return scores[here]
        here = top


def best_integrator(example):
    """Its gain and cut-off. The score can peak at two cut-offs, so a climb is not enough."""

    @cache
    def score(gain, cutoff):
        return strehl(example, example.own(gain, cutoff))

    _, (gain, _) = best(score, GAINS, CUTOFFS)
    return gain, CUTOFFS[np.nanargmax([score(gain, cutoff)[0] for cutoff in CUTOFFS])]


def compare(name, example_for):
    for star in PHOTONS:
        with contextlib.redirect_stdout(io.StringIO()):
            example = example_for(star)
            set_up = Timed(example.frim)
            calibrate = Timed(example.calibrate)
            first = Timed(set_up("auto"))
            list(example.run(first, 1))
            calibrate()
            settings = best_integrator(example)
            makers = partial(example.frim, "auto"), partial(example.own, *settings)
            ours, theirs = side_by_side(example, *makers)
        print(
            f"| {name} | {star} | {ours[0]} | {theirs[0]} ({settings[0]}, {settings[1]}) "
            f"| {set_up.seconds[0] + first.seconds[0]:.2f} | {calibrate.seconds[0]:.1f} "
            f"| {ours[1]:.2f} | {theirs[1]:.2f} |",
            flush=True,
        )


def time_steps(name, example_for):
    """The same two in a running simulation, with no search for their best settings."""
    with contextlib.redirect_stdout(io.StringIO()):
        example = example_for("bright")
        example.calibrate()
        makers = partial(example.frim, "auto"), partial(example.own, 0.7, 0.01)
        (ours, our_ms), (theirs, their_ms) = (strehl(example, make()) for make in makers)
    print(f"{name}: {our_ms:.2f} / {their_ms:.2f} ms a step, Strehl {ours:.3f} / {theirs:.3f}")


def main(name, example_for):
    logging.disable(logging.INFO)
    if "--compare" in sys.argv:
        compare(name, example_for)
        return
    if "--time" in sys.argv:
        time_steps(name, example_for)
        return
    with contextlib.redirect_stdout(io.StringIO()):
        example = example_for("bright")
        ratio, milliseconds = strehl(example, example.frim("auto"))
    print(f"{name}: Strehl {ratio:.3f} at 1.65 um, {milliseconds:.2f} ms a step")
