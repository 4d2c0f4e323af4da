"""Finds the frames, and the parts of frames, that the sensors did not measure.

The prior would fill them in, and its guess would look like a measurement. They become NaN instead.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, device_of, namespace, on_device, placed_like
from frimgpu.common.messages import Finding, report
from frimgpu.model.problem import Problem
from frimgpu.model.status import LOST, Status
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers.gaps import missing_in

SATURATION = Finding(
    "the slopes saturate the pyramid in {frames}, so the phase there is NaN",
    "modulate more, or close the loop",
)
_REACH = 2  # pitches from a measured corner, over which the prior may carry the phase
_FEWEST_DARK = 8  # missing measurements; fewer cannot leave a corner beyond that reach
_HOST_NUMBERS = 1 << 17  # at a time
_DEVICE_NUMBERS = 1 << 24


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
    least = np.min([np.count_nonzero(missing, axis=1) for _, missing in alike], axis=0)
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
