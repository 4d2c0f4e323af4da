"""Reviews a solved batch, so that no frame passes off a spoilt wavefront as a good one.

The solver's own χ² shows which frames are suspect, so sound frames cost almost nothing. A suspect
frame loses its wild slopes and is solved again. If it still fits no wavefront, it is garbage.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, device_of, placed_like, to_host
from frimgpu.common.chance import SIGMAS, variance_limit
from frimgpu.model import outliers
from frimgpu.model.problem import Problem, SensorProblem
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.model.status import Status
from frimgpu.reconstructor.coverage import Faults, faults_in
from frimgpu.reconstructor.rejection import as_maps, without_outliers
from frimgpu.reconstructor.setup import Prepared
from frimgpu.solvers.protocol import Job, Measurements, Solution

USUAL_CHI2 = 0.5  # with the right noise, since the wavefront takes up half of the slopes
# A wild slope raises the error variance by about the same factor as it raises χ².
_HARMFUL = 1.5
_GARBAGE = 4.0  # times the typical χ², if most of the frame's signal fits no wavefront
_UNFINISHED = 30.0  # the factor by which χ² may vary after a fixed count of iterations
_MOST_UNEXPLAINED = 0.3  # of the data's power; a fit to white noise leaves half
_NUMBERS_AT_A_TIME = 1 << 22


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
