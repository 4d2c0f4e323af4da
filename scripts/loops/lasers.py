"""Runs an example of laser tomography: frimgpu alone, or with --compare beside two others.

An example is a class made from its mirrors' heights. `frim(gain, targets)` returns a controller and
sets `loop`. `run(controller, steps, screen)` yields the residual phase toward each of SCIENCE.
`signals(slopes)` turns what a controller gets into what `loop.step` takes.
"""

import contextlib
import io
import logging
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import comparison as c
import numpy as np
from scipy import sparse

from frimgpu.model.sensors.shack_hartmann import corners_of
from frimgpu.tomography import simulate

DIAMETER = 8.0  # the field's width is in arcseconds
SUBAPERTURES = 16
PHOTONS = 1000
FIELD = 36.0
HEIGHTS = [0, 3000, 7000, 12000]
FRACTIONS = [0.5, 0.2, 0.15, 0.15]
WIND_SPEEDS = [8, 10, 15, 12]
WIND_ANGLES = [0, 70, 160, 250]
LASERS = [[15, angle] for angle in (0, 90, 180, 270)]  # arcseconds, and degrees
SODIUM = 90e3
ALPHAS = 0.003, 0.01, 0.03, 0.1  # the peer's regularisations
WEAKEST_MODE = 0.02  # of the mirror, that the peer's fit uses
# The peers get the lasers' true tilts, which no real laser has. This gives them to frimgpu too.
OPTIONS = {"ignore": ()} if "--true-tilts" in sys.argv else {}
SCIENCE = [[0, 0], [12, 45]]
TARGETS = {
    (0,): [(0, 0)],
    (0, 9000): [
        (0, 0),
        *(12 * np.array([(np.cos(a), np.sin(a)) for a in np.arange(6) * np.pi / 3])),
    ],
}


def packed_lasers(example, slopes):
    """(lasers, packed row-major) in radians."""
    sensor = example.loop.tomograph.stars[0].grid
    frames = example.loop.in_radians(example.signals(slopes))[: len(LASERS)]
    return sensor.unpack(np.array(frames))[:, :, sensor.mask].reshape(len(LASERS), -1)


def average(example, gain, cutoff):
    """An integrator on the mean of the lasers' slopes, with their true tilts."""
    step = c.integrator(
        -np.linalg.pinv(example.loop.mirrors[0].interaction_matrix.toarray(), cutoff), gain
    )
    return lambda slopes: [step(packed_lasers(example, slopes).mean(axis=0))]


def dense_matrix(example, alpha):
    """pyTomoAO's from the slopes to the commands, and the seconds that it took to build.

    The mirror is fitted to all of its phase, which has two points a pitch, as pyTomoAO would do.
    """
    sys.path.append(str(Path(__file__).parents[1]))
    from pytomoao_peer import fitted, pytomoao_matrix

    tomograph, mirror = example.loop.tomograph, example.loop.mirrors[0]
    stars = [replace(s, mask=s.grid.mask, ignore=()) for s in tomograph.stars[: len(LASERS)]]
    fine = corners_of(stars[0].grid.mask.repeat(2, axis=0).repeat(2, axis=1))
    system = SimpleNamespace(stars=stars, atmosphere=tomograph.atmosphere)
    start = time.perf_counter()
    matrix = pytomoao_matrix(system, alpha, fine)
    seconds = time.perf_counter() - start
    matrix, _ = fitted(matrix, simulate(tomograph.atmosphere, stars, frames=20))

    y, x = np.array(np.nonzero(fine)) / 2
    is_lit = np.hypot(y - SUBAPERTURES / 2, x - SUBAPERTURES / 2) <= SUBAPERTURES / 2
    shapes = sparse.csr_array(mirror.phase_at(y[is_lit], x[is_lit])).toarray()
    fit = np.linalg.pinv(shapes, WEAKEST_MODE)
    return (fit @ matrix[-len(y) :][is_lit]).astype(np.float32), seconds


def dense(example, control, gain):
    """The matrix in pseudo-open loop, with frimgpu's mirror and the lasers' true tilts."""
    mirror = example.loop.mirrors[0]
    commands = np.zeros(mirror.count)

    def step(slopes):
        open_loop = packed_lasers(example, slopes) + mirror.interaction_matrix @ commands
        commands[:] += gain * (control @ open_loop.astype(np.float32).ravel() - commands)
        return [commands.copy()]

    return step


def compare(name, example_for, heights):
    example = example_for(heights)
    targets = TARGETS[heights]
    list(example.run(example.frim("auto", targets), 1))  # loads the kernels
    first = c.Timed((set_up := c.Timed(example.frim))("auto", targets))
    list(example.run(first, 1))
    rows = {
        "frimgpu": (partial(example.frim, "auto", targets), set_up.seconds[0] + first.seconds[0])
    }
    if len(heights) == 1:

        def on_axis(controller):
            return c.strehl(example, controller)[0][0]

        settings = c.best(
            lambda *s: on_axis(average(example, *s)), (0.35, 0.7), (0.01, 0.04, 0.12)
        )[1]
        rows["average"] = partial(average, example, *settings), 0
        built = {alpha: dense_matrix(example, alpha) for alpha in ALPHAS}
        _, (alpha, gain) = c.best(
            lambda a, g: on_axis(dense(example, built[a][0], g)), ALPHAS, (0.5, 0.7, 1.0)
        )
        matrix, seconds = built[alpha]
        rows[f"pyTomoAO ({alpha}, {gain})"] = partial(dense, example, matrix, gain), seconds
    results = c.side_by_side(example, *(make for make, _ in rows.values()))
    return [
        f"| {name} | {len(heights)} | {label} | {strehls} | {seconds:.2f} | {milliseconds:.2f} |"
        for (label, (_, seconds)), (strehls, milliseconds) in zip(
            rows.items(), results, strict=True
        )
    ]


def main(name, example_for):
    logging.disable(logging.WARNING)
    heights = list(TARGETS)["--two-mirrors" in sys.argv]
    with contextlib.redirect_stdout(io.StringIO()):
        if "--compare" in sys.argv:
            lines = compare(name, example_for, heights)
        else:
            example = example_for(heights)
            (on, off), milliseconds = c.strehl(example, example.frim("auto", TARGETS[heights]))
            lines = [
                f"{name}: Strehl {on:.3f} on axis, {off:.3f} off it; {milliseconds:.2f} ms a step"
            ]
    print(*lines, sep="\n")
