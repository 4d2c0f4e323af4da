"""Closes a pyramid's loop with frimgpu, and with --compare also with a calibrated integrator.

An example is a class made from the pixels across and whether there are spiders. It has `influence`,
(lit pixels, commands), `calibrate()`, which gives Karhunen-Loève modes and the signal of each, and
`run(make, photons, steps, screen)`. That starts the turbulence anew, takes a controller from
`make()`, and yields the residual in nm on the lit pixels. `frim(**options)` gives frimgpu's
controller, and `own(matrix, gain)` the integrator.
"""

import argparse
import contextlib
import io
import logging
import sys
import time
from collections import deque
from functools import partial

import comparison as c
import numpy as np

PITCH = 0.2
SAMPLES = 4  # of the pupil, across one pixel of the sensor
MODULATION = 3
ALONG_SPIDER = "--wind-along-spider" in sys.argv
WAVELENGTH = 790e-9
OBSTRUCTION, SPIDER_WIDTH = 0.3, 1.5 * PITCH  # only with the six spiders
PHOTONS = {"bright": 1000, "faint": 2}  # in a frame, on the four images of one lit pixel
STEPS, SETTLING = 120, 50
GAINS = {
    "bright": (0.5, 0.7, 0.9, 1.1, 1.3, 1.5),
    "faint": (0.1, 0.14, 0.19, 0.25, 0.33, 0.45, 0.6),
}
KEPT_MODES = {
    "bright": (0.5, 0.7, 0.85, 0.95, 1.0),
    "faint": (0.12, 0.2, 0.3, 0.4, 0.55, 0.7, 0.85),
}


class Trial:
    def __init__(self, example):
        self.example = example
        shapes = np.c_[np.ones(len(example.influence)), example.influence].astype(float)
        strengths, axes = np.linalg.eigh(shapes.T @ shapes)
        is_sound = strengths > 1e-10 * strengths.max()
        self._span = (shapes @ (axes[:, is_sound] / np.sqrt(strengths[is_sound]))).astype("f4")

    def variances(self, make, star, screen):
        """In nm²: of the residual, and of that part of it which the mirror could have taken."""
        left = np.array(list(self.example.run(make, PHOTONS[star], STEPS, screen))[SETTLING:], "f4")
        left -= left.mean(axis=1, keepdims=True)
        return np.array([np.sum(left**2), np.sum((left @ self._span) ** 2)]) / left.size

    def at_best(self, maker, star, screens, *axes):
        """The settings are searched on a screen of their own."""

        def score(*settings):
            return -np.nan_to_num(self.variances(maker(*settings), star, 99)[0], nan=np.inf)

        _, settings = c.best(score, *axes)
        runs = [self.variances(maker(*settings), star, screen) for screen in range(1, screens + 1)]
        return np.sqrt(np.mean(runs, axis=0)), settings


def compare(example, stars, screens, only):
    trial = Trial(example)
    makers = {"frimgpu": lambda: example.frim}
    if only != "frimgpu":
        timed = c.Timed(example.frim)
        list(example.run(timed, PHOTONS["bright"], 0, 1))
        start = time.perf_counter()
        modes, signals = example.calibrate()

        def matrix(share):
            kept = round(share * modes.shape[1])
            return modes[:, :kept] @ np.linalg.pinv(signals[:, :kept])

        matrix(1)
        yield f"set-up: {timed.seconds[0]:.2f} s against {time.perf_counter() - start:.1f} s"
        makers["its own"] = lambda gain, share: partial(example.own, matrix(share), gain)
    for star in stars if only != "set-up" else ():
        for name, maker in makers.items():
            axes = [] if name == "frimgpu" else [GAINS[star], KEPT_MODES[star]]
            (whole, own), settings = trial.at_best(maker, star, screens, *axes)
            yield f"{star}, {name}: {whole:.1f} nm, {own:.1f} less the fitting error, at {settings}"


def alone(example):
    whole, own = np.sqrt(Trial(example).variances(example.frim, "bright", 1))
    yield f"{whole:.1f} nm, and {own:.1f} nm less the fitting error"


def delayed(example, **options):
    """Return frimgpu's controller in a loop with a delay of two frames."""
    step = example.frim(delay=2, **options)
    sent = deque([np.zeros(example.influence.shape[1])], 2)
    return lambda signal: sent.append(step(signal)) or sent[0]


def seeing_doubles(example, steps=500):
    """Double the seeing halfway, which only OOPAO's example can do."""
    for star, photons in PHOTONS.items():
        for name, from_step, options in (
            ("follows", steps, {}),
            ("began so", 0, {}),
            ("a gain of 0.6", steps, {"gain": 0.6}),
        ):
            example.atmosphere.r0 = c.R0 if from_step else c.R0 / 2
            errors, gains = [], []
            run = example.run(partial(delayed, example, **options), photons, 2 * steps, 1)
            for step, left in enumerate(run):
                if step == steps and from_step:
                    example.atmosphere.r0 = c.R0 / 2
                errors.append(left.var())
                gains.append(example.loop.controller.plant.gains[0])
            late = np.sqrt(np.mean(errors[-steps // 2 :]))
            found = f"gain {gains[steps - 1]:.2f}, then {gains[-1]:.2f}"
            yield f"{star}, {name}: {late:.0f} nm; {found}"


def main(example_for):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compare", action="store_true")
    parser.add_argument("--pixels", type=int, default=20)
    parser.add_argument("--screens", type=int, default=5)
    parser.add_argument("--only", choices=["frimgpu", "set-up"])
    parser.add_argument("--seeing-doubles", action="store_true")
    parser.add_argument("--spiders", action="store_true")
    parser.add_argument("--wind-along-spider", action="store_true")
    parser.add_argument("--stars", nargs="+", choices=PHOTONS, default=list(PHOTONS))
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    quiet = partial(contextlib.redirect_stdout, io.StringIO())
    with quiet():
        example = example_for(arguments.pixels, arguments.spiders)
    lines = (
        compare(example, arguments.stars, arguments.screens, arguments.only)
        if arguments.compare
        else (seeing_doubles if arguments.seeing_doubles else alone)(example)
    )
    while True:
        with quiet():
            line = next(lines, None)
        if line is None:
            return
        print(line, flush=True)
