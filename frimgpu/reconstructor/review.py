"""Reviews solved frames, so that none passes off a guess or a spoilt wavefront as a good one.

The prior would fill in what the sensors did not measure, so that becomes NaN. The solver's own χ²
shows which other frames are suspect, so sound frames cost almost nothing. A suspect frame loses its
wild slopes and is solved again. If it still fits no wavefront, it is garbage.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, device_of, namespace, on_device, placed_like, to_host
from frimgpu.common.messages import Finding, report
from frimgpu.model import outliers
from frimgpu.model.outliers import SIGMAS, variance_limit
from frimgpu.model.problem import Problem, SensorProblem
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.model.status import LOST, Status
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.reconstructor.rejection import as_maps, without_outliers
from frimgpu.reconstructor.setup import Prepared
from frimgpu.solvers.gaps import missing_in
from frimgpu.solvers.protocol import Job, Measurements, Solution

SATURATION = Finding(
    "the slopes saturate the pyramid in {frames}, so the phase there is NaN",
    "modulate more, or close the loop",
)
_REACH = 2  # pitches from a measured corner, over which the prior may carry the phase
_FEWEST_DARK = 8  # missing measurements; fewer cannot leave a corner beyond that reach
_HOST_NUMBERS = 1 << 17  # at a time
_DEVICE_NUMBERS = 1 << 24
USUAL_CHI2 = 0.5  # with the right noise, since the wavefront takes up half of the slopes
# A wild slope raises the error variance by about the same factor as it raises χ².
_HARMFUL = 1.5
_GARBAGE = 4.0  # times the typical χ², if most of the frame's signal fits no wavefront
_UNFINISHED = 30.0  # the factor by which χ² may vary after a fixed count of iterations
_MOST_UNEXPLAINED = 0.3  # of the data's power; a fit to white noise leaves half
_NUMBERS_AT_A_TIME = 1 << 22


class Faults(NamedTuple):
    """The `status` (frames,) of some frames, and the `dark` corners of each partly dark one."""

    status: NDArray
    dark: dict[int, NDArray]

    @classmethod
    def none(cls, frames: int) -> "Faults":
        return cls(np.zeros(frames, np.int32), {})

    def take_over(self, frames: NDArray, found: "Faults") -> None:
        """Replace what is known of those `frames` by what was `found` in them."""
        self.status[frames] = found.status
        for number, corners in found.dark.items():
            self.dark[int(frames[number])] = corners


def may_have_faults(problem: Problem, batches: Sequence[Array]) -> bool:
    """Tell whether `faults_in` could find anything. This is far quicker, and never waits."""
    if on_device(batches[0]) or not problem.sensors[0].is_linear:
        return True
    return any(each.size and math.isnan(each.max()) for each in batches)


def faults_in(problem: Problem, batches: Sequence[Array], frames: NDArray) -> Faults:
    """Examine those `frames` of each sensor's batch, on the host or on a GPU."""
    faults = Faults.none(len(frames))
    numbers = _DEVICE_NUMBERS if on_device(batches[0]) else _HOST_NUMBERS
    size = max(1, numbers // sum(math.prod(each.shape[1:]) for each in batches))
    for first in range(0, len(frames), size):
        picked = frames[first : first + size]
        is_run = picked[-1] - picked[0] == len(picked) - 1
        with device_of(batches[0]):
            part = [
                each[slice(picked[0], picked[-1] + 1) if is_run else placed_like(each, picked)]
                for each in batches
            ]
        faults.take_over(first + np.arange(len(picked)), _faults_of(problem, part))
    return faults


def blank(phase: Array, faults: Faults, support: NDArray, fatal: int = LOST) -> None:
    """Set what was not measured to NaN, in a phase of (checkpoints, frames, ...).

    A partly dark frame gets the piston of its measured part removed.
    """
    xp = namespace(phase)
    with device_of(phase):
        for frame, dark in faults.dark.items():
            if faults.status[frame] & Status.PARTLY_DARK:
                lit, own = placed_like(phase, support & ~dark), phase[:, frame]
                piston = (own * lit).sum(axis=(-2, -1), keepdims=True) / int(lit.sum())
                own[...] = xp.where(placed_like(phase, dark), np.nan, (own - piston) * lit)
        if len(lost := np.flatnonzero(faults.status & fatal)):
            phase[:, placed_like(phase, lost)] = np.nan


def warn_of_saturation(faults: Faults) -> None:
    if len(frames := np.flatnonzero(faults.status & Status.SATURATED)):
        report([SATURATION._replace(frames=frames.tolist())])


def _faults_of(problem: Problem, batches: Sequence[Array]) -> Faults:
    faults = Faults.none(len(batches[0]))
    faults.status[problem.sensors[0].saturated(batches[0])] |= Status.SATURATED
    is_missing = missing_in(problem.sensors, batches)
    if not is_missing.any():
        return faults
    ends = np.cumsum([sensor.count for sensor in problem.sensors])
    by_sensor = np.split(is_missing, ends[:-1], axis=1)
    if isinstance(problem, TomographyProblem):
        stars = problem.geometry.stars
        is_lost = np.array([each.all(axis=1) for each in by_sensor])
        if any(sees_tilt := ["tilt" not in star.ignore for star in stars]):
            faults.status[is_lost[sees_tilt].all(axis=0)] |= Status.TILT_LOST

    # Stars whose sensors are like the first stand in for each other.
    first = problem.sensors[0]
    alike = [
        pair
        for pair in zip(problem.sensors, by_sensor, strict=True)
        if pair[0].shape == first.shape
    ]
    least = np.min([list(map(np.count_nonzero, missing)) for _, missing in alike], axis=0)
    frames = np.flatnonzero(least >= min(_FEWEST_DARK, max(1, first.count // 2)))
    if len(frames) == 0:
        return faults
    seen = np.any([sensor.seen_corners(~missing[frames]) for sensor, missing in alike], axis=0)
    dark = first.support & ~_grown(seen)
    for frame, own, is_seen in zip(frames.tolist(), dark, seen.any(axis=(1, 2)), strict=True):
        if not is_seen:
            faults.status[frame] = Status.NO_DATA
        elif own.any():
            faults.status[frame] |= Status.PARTLY_DARK
            faults.dark[frame] = own
    return faults


def _grown(maps: NDArray) -> NDArray:
    """Dilate boolean maps (frames, y, x) by the reach of the prior."""
    grown = maps.copy()
    for view in (grown, grown.swapaxes(1, 2)) * _REACH:
        view[:, 1:] |= view[:, :-1].copy()
        view[:, :-1] |= view[:, 1:].copy()
    return grown


class Screening(NamedTuple):
    """How one batch is reviewed.

    Attributes
    ----------
    prepared, job
        The solver and the job for solving frames again. The solver takes any missing slopes.
    solution
        The batch's solution, which is mended in place.
    freedom
        The degrees of freedom of its χ².
    """

    prepared: Prepared
    job: Job
    solution: Solution
    freedom: float

    def suspects(self, chi2: NDArray, typical: float) -> NDArray:
        """Return the frames whose χ² is harmfully above the `typical` one, and not by chance."""
        return np.flatnonzero(chi2 > chi2_limit(typical, self.freedom, self.job.until_converged))

    def typical_chi2(self, chi2: NDArray) -> float:
        """Return the χ² of a sound frame, which most frames need not be."""
        known = np.flatnonzero(chi2 > 0)
        middle = known[np.argsort(chi2[known])[(len(known) - 1) // 2]]
        if not self.suspects(chi2[[middle]], 2 * USUAL_CHI2).size:
            return float(chi2[middle])
        job = self._picked(np.array([middle]))
        if not _may_have_outliers(self.prepared.method.problem, job):
            return float(chi2[middle])
        cleaned, count = without_outliers(self.prepared, job, SIGMAS, only_isolated=True)
        mended = to_host(self.prepared.solve(cleaned).chi2).item() if count.any() else 0.0
        return mended or float(chi2[middle])

    def mend(self, frames: NDArray, typical: float, faults: Faults) -> None:
        """Solve the suspect `frames` without their outliers, and add to the `faults`."""
        problem = self.prepared.method.problem
        size = max(1, _NUMBERS_AT_A_TIME // problem.matrix_shape[1])
        for first in range(0, len(frames), size):
            picked = frames[first : first + size]
            job, counts = without_outliers(
                self.prepared, self._picked(picked), SIGMAS, only_isolated=True
            )
            again = self.prepared.solve(job)
            slopes = [each.slopes for each in job.measurements]
            found = faults_in(problem, slopes, np.arange(len(picked)))
            chi2 = to_host(again.chi2[-1])
            is_unfit = ~(
                chi2 <= _GARBAGE / _HARMFUL * chi2_limit(typical, self.freedom, job.until_converged)
            )
            is_garbage = (found.status & Status.NO_DATA > 0) | ~np.isfinite(chi2)
            if is_unfit.any():
                is_garbage |= is_unfit & _fit_no_wavefront(problem, slopes, chi2)
            found.status[counts > 0] |= Status.OUTLIERS_LEFT_OUT
            found.status[is_garbage] = Status.GARBAGE
            faults.take_over(picked, found)
            with device_of(self.solution.chi2), np.errstate(over="ignore"):
                for field, part in zip(self.solution, again, strict=True):
                    field[:, placed_like(field, picked)] = placed_like(field, part)

    def _picked(self, frames: NDArray) -> Job:
        """Return a job for some of the frames, on the host."""

        def pick(slopes: Array) -> Measurements:
            with device_of(slopes):
                return Measurements(to_host(slopes[placed_like(slopes, frames)]))

        measurements = tuple(pick(each.slopes) for each in self.job.measurements)
        return replace(self.job.as_trial(measurements=measurements, form=None), layers=None)


def chi2_limit(typical: float, freedom: float, is_converged: bool = True) -> float:
    """Return the χ² above which a frame is suspect."""
    factor = max(_HARMFUL, variance_limit(freedom)) if is_converged else _UNFINISHED
    return factor * max(typical, USUAL_CHI2)


def _may_have_outliers(problem: Problem, job: Job) -> bool:
    """Look for outliers without solving, if the sensors allow that."""
    for sensor, measurements in zip(problem.sensors, job.measurements, strict=True):
        if not isinstance(sensor, ShackHartmann):
            return True
        maps = as_maps(sensor, measurements.slopes).astype(float)
        if outliers.markers(maps).any() or outliers.outlying_subapertures(maps).any():
            return True
    return False


def _fit_no_wavefront(problem: Problem, slopes: list[NDArray], chi2: NDArray) -> NDArray:
    """Mark the frames whose signal is mostly not that of a wavefront, however strong."""
    if isinstance(problem, SensorProblem) and not isinstance(problem.sensor, ShackHartmann):
        weights = as_maps(problem.sensor, problem.weights[None])
        power = outliers.mean_squares(as_maps(problem.sensor, slopes[0]) * np.sqrt(weights))
        return chi2 > _MOST_UNEXPLAINED * power
    maps = (as_maps(*pair).astype(float) for pair in zip(problem.sensors, slopes, strict=True))
    return np.any([outliers.are_no_gradients(each) for each in maps], axis=0)
