"""What passes between the reconstructors and the solvers: a job goes in, a solution comes out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, device_of, placed_like
from frimgpu.model.sensors.base import FrameShapes
from frimgpu.solvers.stopping import Stop

_COPIED_AT_A_TIME = 1 << 24  # slopes


class Measurements(NamedTuple):
    """One sensor's frames, in any of its `frame_shapes` and of any real type.

    `weights`, shaped like `slopes`, multiply W. Only a stream has them.
    """

    slopes: Array
    weights: Array | None = None

    @property
    def factors(self) -> Array:
        """The `weights`, or ones on the host if there are none."""
        return np.broadcast_to(1.0, self.slopes.shape) if self.weights is None else self.weights


def ignore_progress(amount: float) -> None:
    """Do nothing, for a job whose progress nobody watches."""


class ProductForm(NamedTuple):
    """How a GPU applies a direct method to complete frames, as a chain of dense products."""

    precision: str  # of the operands: "float16", or the job's own
    excess: float  # the share that rounding them may add to a frame's error variance
    is_tiled: bool
    set_up: float  # nanoseconds, beyond the method's own
    time: float  # nanoseconds, for all the frames


@dataclass(slots=True)
class Job:
    """A batch of frames to solve.

    Attributes
    ----------
    measurements
        The same frames, of each sensor.
    checkpoints
        The rising iteration counts after which the solution is recorded. The last is the limit.
    stop, until_converged
        The stopping rule, and whether a frame that meets it stops before the limit.
    initial
        Each frame's unknowns to start from, on the host. By default they are zero.
    threads
        A cap on those of a CPU back end.
    progress
        Called with each number of frames that has been finished.
    layers
        In tomography, the buffer for the last checkpoint's layers: (frames, all layers' points).
    out
        The buffer for the phase of a job with one checkpoint. It is contiguous, has the solver's
        precision, and is on the same device as the slopes.
    misfits
        In tomography on a GPU, a device buffer for each star's weighted misfits, shaped as its
        maps.
    form
        What the back end's `product_form` gave for the whole job.
    """

    measurements: tuple[Measurements, ...]
    checkpoints: tuple[int, ...]
    stop: Stop
    until_converged: bool
    initial: NDArray | None = None
    threads: int | None = None
    progress: Callable[[int], object] = ignore_progress
    layers: Array | None = None
    out: Array | None = None
    misfits: list[Array] | None = None
    form: ProductForm | None = None

    @property
    def frames(self) -> int:
        return len(self.measurements[0].slopes)

    @property
    def only(self) -> Measurements:
        """The measurements of a job that has only one sensor."""
        (measurements,) = self.measurements
        return measurements

    def rows(self, frames: slice, dtype: np.dtype, field: str = "slopes") -> NDArray:
        """Join all sensors' host "slopes" or "factors" end to end, as (frames, row)."""
        parts = [getattr(each, field)[frames] for each in self.measurements]
        with np.errstate(over="ignore"):
            flat = [part.reshape(len(part), -1) for part in parts]
            return np.concatenate(flat, axis=1, dtype=dtype, casting="unsafe")

    @property
    def has_weights(self) -> bool:
        return any(each.weights is not None for each in self.measurements)

    @property
    def frame_shapes(self) -> FrameShapes:
        return tuple(each.slopes.shape[1:] for each in self.measurements)

    def as_trial(self, **changes: Any) -> "Job":
        """Copy this job, so that it neither reports progress nor writes to the caller's `out`."""
        return replace(self, progress=ignore_progress, out=None, **changes)


class Solution(NamedTuple):
    """A job's results. Each array starts with the axes (checkpoints, frames).

    A frame with an infinite slope has no finite `chi2`.
    """

    phase: Array
    iterations: Array
    converged: Array
    chi2: Array

    @classmethod
    def empty(
        cls, job: Job, phase_shape: tuple[int, ...], dtype: np.dtype, xp: Any = np
    ) -> "Solution":
        """Allocate a job's results. The phase is `job.out`, if there is one."""
        lead = len(job.checkpoints), job.frames
        return cls(
            phase=xp.empty((*lead, *phase_shape), dtype) if job.out is None else job.out[None],
            iterations=xp.empty(lead, np.int32),
            converged=xp.empty(lead, bool),
            chi2=xp.empty(lead, dtype),
        )


class HalfSolution(Solution):
    """A solution whose products had operands in float16."""


def precision_of(solution: Solution) -> str:
    """Name the lowest precision in which a solution was worked out."""
    if isinstance(solution, HalfSolution):
        return "float16"
    return "float32" if solution.phase.itemsize == 4 else "float64"  # a dtype's name is slow


MethodType = TypeVar("MethodType")


class Session(ABC, Generic[MethodType]):
    """A stream's side of a solver: each frame starts from the unknowns that the last one left."""

    @abstractmethod
    def step(self, job: Job) -> Solution:
        """Solve a job of one frame and one checkpoint."""

    def repeated(
        self, job: Job, before: Callable[[], None], after: Callable[[Solution], None]
    ) -> Callable[[], Solution]:
        """Return a function that calls `before`, steps `job`, and gives the solution to `after`.

        `before` refills the job's arrays. The function holds until a `retune`, and its solution
        until the next step. A GPU may capture it all as a graph, so there `before` and `after`
        must neither allocate nor wait.
        """

        def step() -> Solution:
            before()
            solution = self.step(job)
            after(solution)
            return solution

        return step

    @abstractmethod
    def unknowns(self) -> NDArray:
        """Return the last frame's unknowns on the host, as one frame of `Job.initial`."""

    @abstractmethod
    def start_from(self, unknowns: NDArray | None) -> None:
        """Start the next frame from these unknowns, or from zero."""

    @abstractmethod
    def retune(self, method: MethodType, stop: Stop) -> None:
        """Go on with the same method for other weights, and keep the unknowns."""


class DirectStep(ABC):
    """Solves a stream's frame at once, if it has the slopes that the stored numbers were made for.

    For any other frame it gives None, and the stream's `Session` iterates.
    """

    @property
    @abstractmethod
    def needs_more_bits(self) -> bool:
        """Whether the last frame was refused only because float16 will not do for it."""

    @abstractmethod
    def step(self, job: Job) -> Solution | None:
        """Solve a job of one frame that has no weights."""

    @abstractmethod
    def repeated(
        self, job: Job, before: Callable[[], None], after: Callable[[Solution], None]
    ) -> Callable[[], Solution | None]:
        """Do as `Session.repeated` does, but stop after `before` if the frame is refused."""

    @abstractmethod
    def unchecked(
        self, job: Job, before: Callable[[], None], after: Callable[[Solution], None]
    ) -> Callable[[], Solution]:
        """Do as `Session.repeated` does, without waiting. A refused frame's χ² is not finite."""


class Solver(ABC):
    """One method for one problem, set up on one back end and in one precision."""

    @abstractmethod
    def solve(self, job: Job) -> Solution: ...

    def solve_again(self, job: Job, frames: NDArray, solution: Solution) -> None:
        """Solve these frames of a job, and put them into an earlier `solution` of it."""
        size = max(1, _COPIED_AT_A_TIME // sum(map(math.prod, job.frame_shapes)))
        for first in range(0, len(frames), size):
            self._solve_picked(job, frames[first : first + size], solution)

    def _solve_picked(self, job: Job, frames: NDArray, solution: Solution) -> None:
        slopes = job.measurements[0].slopes
        with device_of(slopes):
            index = placed_like(slopes, frames)
            initial = None if job.initial is None else job.initial[frames]
            picked = tuple(Measurements(each.slopes[index]) for each in job.measurements)
            again = self.solve(job.as_trial(measurements=picked, initial=initial, form=None))
            with np.errstate(over="ignore"):  # `solution` may have less precision
                for field, part in zip(solution, again, strict=True):
                    field[:, index] = part

    @abstractmethod
    def session(self, stop: Stop) -> Session:
        """Open a stream. It gets the stopping rule now, so that a device can hold it beforehand."""
