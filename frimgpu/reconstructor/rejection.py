"""Leaves out the subapertures whose slopes the wavefront does not explain, and solves again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.choice import Choice
from frimgpu.common.arrays import floating
from frimgpu.common.devices import to_host
from frimgpu.common.errors import InputError
from frimgpu.model import outliers
from frimgpu.model.problem import is_fried
from frimgpu.model.sensors.base import Sensor
from frimgpu.model.sensors.shack_hartmann import ShackHartmann, is_packed
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.operators.fried import fried
from frimgpu.solvers.equations.layers import LayerEquations
from frimgpu.solvers.operators import Operators
from frimgpu.solvers.protocol import Job, Measurements

_MOST_ROUNDS = 24
_SHARE_OF_WORST = 1 / 3  # lesser misfits may be the worst one's echo, and wait for the next round
_POINTS_AT_A_TIME = 1 << 21

# From each sensor's maps to the size of their misfits, in deviations of the noise.
Misfits = Callable[[list[NDArray]], list[NDArray]]


def without_outliers(choice: Choice, job: Job, limit: float) -> tuple[Job, NDArray]:
    """The job with NaN for its outliers, and how many each frame had.

    A subaperture is one if a slope misses by `limit` times its noise. Both its slopes go: the
    misfit often cannot tell which is at fault.
    """
    problem = choice.method.problem
    misfits = _misfits_of(choice, job)
    maps = list(map(_as_maps, problem.sensors, job.measurements))
    counts = np.zeros(job.frames, np.int32)
    size = max(1, _POINTS_AT_A_TIME // int(np.prod(problem.unknowns_shape)))
    with np.errstate(invalid="ignore", over="ignore"):  # the last solve names such a frame
        for first in range(0, job.frames, size):
            part = slice(first, first + size)
            counts[part] = _reject([each[part] for each in maps], limit, misfits)
    return replace(job, measurements=tuple(map(Measurements, maps))), counts


def _as_maps(sensor: Sensor, measurements: Measurements) -> NDArray:
    assert isinstance(sensor, ShackHartmann)
    values = floating(to_host(measurements.slopes))
    if is_packed(values):
        return sensor.unpack(values, np.nan)
    return np.where(sensor.mask, values, np.nan)


def _misfits_of(choice: Choice, job: Job) -> Misfits:
    problem = choice.method.problem

    def trial(maps: list[NDArray]) -> Job:
        # An unfinished solve leaves misfits that are no outliers, so these trials run to the end.
        return job.as_trial(
            measurements=tuple(map(Measurements, maps)),
            checkpoints=(choice.method.max_iterations,),
            until_converged=True,
            initial=None,
        )

    if is_fried(problem):
        amplitude = np.sqrt(problem.weights)
        return lambda maps: [
            abs(fried(choice.solver.solve(trial(maps)).phase[0]) - maps[0]) * amplitude
        ]
    if not isinstance(problem, TomographyProblem):
        raise InputError("reject needs a Shack-Hartmann sensor; mark the bad data with NaN")
    equations = LayerEquations(problem, Operators(), choice.dtype)

    def of_stars(maps: list[NDArray]) -> list[NDArray]:
        solving = trial(maps)
        solving.layers = np.empty((solving.frames, *problem.unknowns_shape), choice.dtype)
        choice.solver.solve(solving)
        layers = solving.layers * np.concatenate(problem.geometry.footprints, axis=None)
        sensed = equations.sense(problem.geometry.split(np.nan_to_num(layers)))
        data, weights = equations.load(solving, slice(None))
        found = []
        for n, star in enumerate(problem.weights):
            # Weighting takes out the modes that the star ignores.
            weighted = weights[n].apply(data[n] - sensed[n])
            scaled = abs(weighted) / np.sqrt(np.where(star.cells[::2] > 0, star.cells[::2], np.inf))
            is_tilt_star = star.of_mean is not None  # nothing else can vouch for its slopes
            found.append(
                0 * maps[n] if is_tilt_star else np.where(np.isnan(maps[n]), np.nan, scaled)
            )
        return found

    return of_stars


def _reject(maps: list[NDArray], limit: float, misfits: Misfits) -> NDArray:
    counts = np.zeros(len(maps[0]), np.int32)

    def drop(own: NDArray, frames: NDArray, bad: NDArray) -> None:
        own[frames] = np.where(bad[:, None], np.nan, own[frames])
        counts[frames] += bad.sum(axis=(1, 2))

    frames = np.arange(len(counts))
    for own in maps:
        drop(own, frames, np.isinf(own).any(axis=1))
        # At the pupil's edge the wavefront bends to a wild slope, and leaves little misfit to see.
        drop(own, frames, outliers.wild_subapertures(own.astype(float)))
    for _ in range(_MOST_ROUNDS):
        found = misfits([own[frames] for own in maps])
        worsts = [np.nan_to_num(np.fmax.reduce(misfit, axis=1)) for misfit in found]
        echo = _SHARE_OF_WORST * np.max([worst.max(axis=(1, 2)) for worst in worsts], axis=0)
        has_changed = np.zeros(len(frames), bool)
        for own, misfit, worst in zip(maps, found, worsts, strict=True):
            # In a frame that is noisy throughout, nothing stands out.
            least = np.maximum(limit * np.fmax(1, outliers.robust_deviation(misfit, 0.5)), echo)
            bad = (worst > least[:, None, None]) & outliers.is_local_peak(worst)
            drop(own, frames, bad)
            has_changed |= bad.any(axis=(1, 2))
        frames = frames[has_changed]
        if len(frames) == 0:
            break
    return counts
