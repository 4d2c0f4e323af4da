"""Leaves out the subapertures whose slopes the wavefront does not explain, and solves again.

The search runs where the back end works, so on a GPU only a few numbers a frame reach the host.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, floating, namespace, placed_like, to_host
from frimgpu.model import outliers
from frimgpu.model.problem import Problem, SensorProblem
from frimgpu.model.sensors.base import Sensor
from frimgpu.model.sensors.shack_hartmann import ShackHartmann, is_packed
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.reconstructor.setup import Prepared
from frimgpu.solvers.equations import LayerEquations, Operators
from frimgpu.solvers.protocol import Job, Measurements

_MOST_ROUNDS = 24
_SHARE_OF_WORST = 1 / 3  # lesser misfits may be the worst one's echo, and wait for the next round
_HOST_POINTS = 1 << 21  # at a time
_DEVICE_POINTS = 1 << 24

# From each sensor's maps to the size of their misfits, in deviations of the noise.
Misfits = Callable[[list[Array]], list[Array]]
# From one sensor's maps and their misfits to the subapertures that may be outliers.
Candidates = Callable[[Array, Array], Array | bool]


def without_outliers(
    prepared: Prepared, job: Job, limit: float, only_isolated: bool = False
) -> tuple[Job, NDArray]:
    """Return the job with NaN for its outliers, and the number of those in each frame.

    A subaperture is an outlier if a slope misses the wavefront by `limit` times its noise. Both of
    its slopes are dropped, because the misfit often cannot tell which is at fault. With
    `only_isolated`, a sharp feature that the model cannot follow, such as a poke, is kept.
    """
    problem = prepared.method.problem
    misfits = _misfits_of(prepared, job)
    has_lenslets = isinstance(problem.sensors[0], ShackHartmann)
    candidates = _isolated_in(problem) if only_isolated else lambda maps, misfit: True
    backend = prepared.backend
    counts = np.zeros(job.frames, np.int32)
    points = _DEVICE_POINTS if backend.on_device else _HOST_POINTS
    size = max(1, points // math.prod(problem.unknowns_shape))
    # The last solve names a frame that overflows.
    with backend.guard()(), np.errstate(invalid="ignore", over="ignore"):
        maps = [
            as_maps(s, m.slopes) for s, m in zip(problem.sensors, job.measurements, strict=True)
        ]
        for first in range(0, job.frames, size):
            part = slice(first, first + size)
            there = [backend.array(each[part], each.dtype) for each in maps]
            counts[part] = _reject(there, limit, misfits, has_lenslets, candidates)
            for each, searched in zip(maps, there, strict=True):
                each[part] = placed_like(each, searched)
    return replace(job, measurements=_measurements(problem, maps)), counts


def as_maps(sensor: Sensor, frames: Array) -> Array:
    """Copy any sensor's frames into maps (frames, components, ny, nx), with NaN off the mask.

    A sensor that is known only by its matrix gets one row of one component.
    """
    values = floating(frames)
    grid = getattr(sensor, "pixels", sensor)
    if not isinstance(grid, ShackHartmann):
        return values.reshape(len(values), 1, 1, sensor.measured.size).copy()
    if is_packed(values):
        return grid.unpack(values, np.nan)
    return namespace(values).where(placed_like(values, grid.mask), values, np.nan)


def _measurements(problem: Problem, maps: list[Array]) -> tuple[Measurements, ...]:
    pairs = zip(problem.sensors, maps, strict=True)
    return tuple(Measurements(each.reshape(len(each), *s.data_shape)) for s, each in pairs)


def _isolated_in(problem: Problem) -> Candidates:
    sensor = problem.sensors[0]
    if isinstance(sensor, ShackHartmann):
        return lambda maps, misfit: outliers.are_isolated(maps.astype(float))
    if not hasattr(sensor, "pixels"):  # its measurements have no neighbours
        return lambda maps, misfit: True
    assert isinstance(problem, SensorProblem)
    amplitude = np.sqrt(as_maps(sensor, problem.weights[None]))
    return lambda maps, misfit: outliers.explain_their_misfit(
        maps * placed_like(maps, amplitude), misfit
    )


def _misfits_of(prepared: Prepared, job: Job) -> Misfits:
    problem = prepared.method.problem

    def trial(maps: list[Array]) -> Job:
        # An unfinished solve leaves misfits that are no outliers, so these trials run to the end.
        return job.as_trial(
            measurements=_measurements(problem, maps),
            checkpoints=(prepared.method.max_iterations,),
            until_converged=True,
            initial=None,
        )

    if isinstance(problem, SensorProblem):
        amplitude = np.sqrt(problem.weights)

        def of_sensor(maps: list[Array]) -> list[Array]:
            phase = placed_like(maps[0], prepared.solver.solve(trial(maps)).phase[0])
            misfit = problem.sensor.forward(phase) - maps[0].reshape(-1, *amplitude.shape)
            return [(abs(misfit) * placed_like(phase, amplitude)).reshape(maps[0].shape)]

        return of_sensor

    assert isinstance(problem, TomographyProblem)
    equations = (
        None if prepared.backend.on_device else LayerEquations(problem, Operators(), prepared.dtype)
    )

    def weighted_misfits(solving: Job) -> list[Array]:
        """Solve, and return each star's W (d - S w), which lacks the modes that it ignores."""
        if equations is None:
            xp = prepared.backend.xp
            solving.misfits = [
                xp.empty(each.slopes.shape, prepared.dtype) for each in solving.measurements
            ]
            prepared.solver.solve(solving)
            return solving.misfits
        solving.layers = np.empty((solving.frames, *problem.unknowns_shape), prepared.dtype)
        prepared.solver.solve(solving)
        layers = solving.layers * np.concatenate(problem.geometry.footprints, axis=None)
        sensed = equations.sense(problem.geometry.split(np.nan_to_num(layers)))
        data, weights = equations.load(solving, slice(None))
        return [w.apply(d - s) for w, d, s in zip(weights, data, sensed, strict=True)]

    def of_stars(maps: list[Array]) -> list[Array]:
        xp = namespace(maps[0])
        found = []
        for star, own, weighted in zip(
            problem.weights, maps, weighted_misfits(trial(maps)), strict=True
        ):
            if star.of_mean is not None:  # nothing else can vouch for a tilt star's slopes
                found.append(0 * own)
                continue
            amplitude = np.sqrt(np.where(star.cells[::2] > 0, star.cells[::2], np.inf))
            found.append(
                xp.where(xp.isnan(own), np.nan, abs(weighted) / placed_like(own, amplitude))
            )
        return found

    return of_stars


def _reject(
    maps: list[Array], limit: float, misfits: Misfits, has_lenslets: bool, candidates: Candidates
) -> NDArray:
    xp = namespace(maps[0])
    counts = np.zeros(len(maps[0]), np.int32)

    def drop(own: Array, frames: NDArray, bad: Array) -> NDArray:
        """Mark the `bad` subapertures of those frames, and return which frames had any."""
        own[frames] = xp.where(bad[:, None], np.nan, own[frames])
        dropped = to_host(bad.sum(axis=(1, 2)))
        counts[frames] += dropped
        return dropped > 0

    frames = np.arange(len(counts))
    for own in maps:
        drop(own, frames, outliers.markers(own))
        if has_lenslets:  # at the edge, the wavefront bends to an outlier and leaves little misfit
            drop(own, frames, outliers.outlying_subapertures(own.astype(float)))
    for _ in range(_MOST_ROUNDS):
        found = misfits([own[frames] for own in maps])
        worsts = [xp.nan_to_num(xp.fmax(misfit[:, 0], misfit[:, -1])) for misfit in found]
        echo = _SHARE_OF_WORST * reduce(xp.maximum, [worst.max(axis=(1, 2)) for worst in worsts])
        has_changed = np.zeros(len(frames), bool)
        for own, misfit, worst in zip(maps, found, worsts, strict=True):
            # In a frame that is noisy throughout, nothing stands out.
            least = xp.maximum(limit * xp.fmax(1, outliers.robust_deviation(misfit, 0.5)), echo)
            bad = (worst > least[:, None, None]) & outliers.is_local_peak(worst)
            bad &= candidates(own[frames], misfit)
            has_changed |= drop(own, frames, bad)
        frames = frames[has_changed]
        if len(frames) == 0:
            break
    return counts
