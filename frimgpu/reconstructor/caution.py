"""Frames that the stopping rule was not made for: those with holes, and those with large weights.

The rule and the preconditioner are set up for the model's weights. On a frame that is far from
them, convergence has long plateaus, which the rule would take for the end.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.choice import Choice
from frimgpu.common.devices import to_host
from frimgpu.model.frames import measurements_in
from frimgpu.model.problem import Problem, is_fried
from frimgpu.solvers.gaps import with_holes
from frimgpu.solvers.methods import Iterative, Method
from frimgpu.solvers.protocol import Job, Measurements, Solution

ACROSS_HOLES = 1e-3  # times the tolerance
MOST_WEIGHT = 100.0  # beyond, the rule cannot vouch for a frame


def holes_in(method: Method, measurements: tuple[Measurements, ...]) -> NDArray:
    """Boolean (frames,). The exact solver crosses a hole as well as any other gap."""
    if isinstance(method, Iterative) and is_fried(method.problem) and not method.is_slow:
        return with_holes(method.problem.sensor, measurements[0])
    return np.zeros(len(measurements[0].slopes), bool)


def largest_weight(problem: Problem, measurements: tuple[Measurements, ...]) -> float:
    """Among one frame's factors of the weights, and at least 1."""
    largest = 1.0
    for sensor, (_, weights) in zip(problem.sensors, measurements, strict=True):
        if weights is not None:
            largest = max(largest, float(measurements_in(sensor, to_host(weights)[0]).max()))
    return largest


def solve_with_care(choice: Choice, job: Job) -> Solution:
    """As the solver would, but with a tighter rule for the frames that have holes."""
    if not job.until_converged:
        return choice.solver.solve(job)
    holes = np.flatnonzero(holes_in(choice.method, job.measurements))
    if len(holes) == 0:
        return choice.solver.solve(job)
    careful = replace(job, stop=job.stop.times(ACROSS_HOLES))
    if len(holes) == job.frames:
        return choice.solver.solve(careful)
    solution = choice.solver.solve(job)
    choice.solver.solve_again(careful, holes, solution)
    return solution
