"""What a worker needs to know of a run, and how it solves one chunk of frames."""

import bisect
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends import Backend
from frimgpu.common.arrays import Array, namespace
from frimgpu.common.errors import FrameError
from frimgpu.common.once import computed_once
from frimgpu.model.outliers import MOST_SAMPLED, sample_step
from frimgpu.model.sensors.base import MATRIX
from frimgpu.reading.slopes.frames import Frames
from frimgpu.reconstructor.batch import Request
from frimgpu.reconstructor.matrices import built_for
from frimgpu.reconstructor.planning import Plan, adapted_plan, plan, prepared_for, with_gaps
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.review import USUAL_CHI2
from frimgpu.reconstructor.setup import Setup, setup_of
from frimgpu.runs.segments import SegmentSolver
from frimgpu.solvers.gaps import gaps_in
from frimgpu.solvers.matrix.method import BuiltMatrix
from frimgpu.writing.record import Presentation, Record

# A chunk has so many points that the millisecond which it takes in Python does not count.
_POINTS_A_THREAD = 1 << 22
_MOST_POINTS = 1 << 24
_GPU_POINTS = 1 << 23  # with maps of the phase, which take as much pinned memory again
_TRIAL_SAMPLE = 16  # frames, of which some may be lost
_TRIAL_FRAMES = 8
_LONG_SEGMENT = 64  # frames
_MULTIPLE = 32
_FOR_A_MATRIX = 512  # frames; each chunk reads the whole matrix


class SegmentModel(NamedTuple):
    """The model from the run's frame `first` on, until the next segment.

    `arguments` are the reconstructor's, and the other fields are as `SegmentSolver` takes them.
    """

    first: int
    arguments: dict[str, Any]
    low_orders: int = 0
    static: NDArray | None = None
    is_r0_estimated: bool = False


@dataclass
class ChunkSolver:
    """Solves any chunk of a run. It pickles without frames or solvers, which a worker makes anew.

    Attributes
    ----------
    sensors
        The frames of each sensor.
    reconstructor_type, arguments
        `Reconstructor` or `Tomograph`, and the arguments of the one by which the run is planned.
    models
        What each segment changes in those arguments.
    request
        The options for solving each chunk.
    statistics
        The dtype of what is kept of each frame.
    stored
        The dtype of the phase, in the output's byte order.
    overrides
        What a worker adds to the arguments: its share of the threads, and its GPU.
    typical_chi2
        The χ² of a sound frame in each segment, as `try_out` finds it.
    """

    sensors: list[Frames]
    reconstructor_type: Callable[..., Any]
    arguments: dict[str, Any]
    models: list[SegmentModel]
    request: Request
    presentation: Presentation
    statistics: np.dtype
    stored: np.dtype
    overrides: dict[str, Any] = field(default_factory=dict)
    typical_chi2: Sequence[float] = ()

    @computed_once
    def reconstructor(self) -> Any:
        return self.reconstructor_type(**self.arguments | self.overrides)

    @property
    def threads(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return (self.arguments | self.overrides)["threads"] or cores or 1

    @property
    def phase_shape(self) -> tuple[int, ...]:
        return self._setup.problem.phase_shape

    def fingerprints(self) -> list[dict[str, Any]]:
        return [file.fingerprint() for frames in self.sensors for file in frames.files]

    def plan(self, begun: Plan | None = None) -> Plan:
        """Plan the whole run for this machine.

        "auto" depends on the state of the machine. So a plan that the run has `begun` with, or that
        another worker has made, is kept as far as it can run here.
        """
        job = self.request.outline(len(self.sensors[0]) // len(self.models), on_device=False)
        if begun is not None:
            return adapted_plan(self._setup, job, begun)
        return plan(self._setup, with_gaps(self._setup, job, lambda: self._sample(slice(None))))

    def try_out(self, chosen: Plan) -> list[float]:
        """Solve a few frames of each segment, and return their median χ², or NaN for none."""
        if chosen.method == MATRIX:  # these few do not wait for it, and want the true χ²
            chosen = chosen._replace(method="")
        chosen = self.plan(chosen)
        found = []
        for segment in range(len(self.models)):
            place = self._place_of(segment)
            sample = self._sample(place, _TRIAL_SAMPLE)
            usable = np.flatnonzero(
                np.isfinite(sample[0]).any(axis=1) & ~np.isinf(sample[0]).any(axis=1)
            )
            count = _TRIAL_FRAMES if place.stop - place.start >= _LONG_SEGMENT else 3
            picked = usable[:: -(-len(usable) // count) or 1]
            solver, own_plan = self._solver_for(segment, chosen)
            request = replace(self.request, plan=own_plan)
            found.append(solver.typical_chi2([each[picked] for each in sample], request))
        return found

    def backend_of(self, chosen: Plan) -> Backend:
        return prepared_for(self._setup, chosen, self.request.tolerance).backend

    def build_matrix(self, chosen: Plan) -> BuiltMatrix:
        """Build the matrix of a run that is planned to use one, without the run's dead slopes."""
        dead = gaps_in(self._setup.problem, self._sample(slice(None))).dead
        return built_for(self._setup, self.plan(chosen._replace(dead=dead)), self.request.tolerance)

    def adopt(self, matrix: BuiltMatrix) -> None:
        self._setup.adopt(matrix, self.request.tolerance)

    def chunk_size(self, record: Record, threads: int) -> int:
        """Choose how many frames to take at a time, on a worker with that many threads."""
        points = max(math.prod(record.shape[1:]), sum(mask.size for mask in record.masks))
        by_matrix = record.parameters["preconditioner"] == MATRIX
        if not by_matrix:  # a chunk of many layers should still take seconds at most
            points *= len(record.settings.get("heights", [0]))
        if record.parameters["backend"] == "cupy":
            frames = (_GPU_POINTS if record.has_phase else _MOST_POINTS) / points
        else:
            frames = min(threads * _POINTS_A_THREAD, _MOST_POINTS) / points
        if by_matrix:
            frames = max(frames, _FOR_A_MATRIX)
        if frames < 2:  # a SIMD vector's worth of such frames would take too much memory
            return min(4, os.cpu_count() or 1)
        # Workers that cut through the input's own compressed chunks would unpack them twice.
        span = self.sensors[0].files[0].raw.stored.span
        unit = span if _MULTIPLE < span <= 2 * frames else _MULTIPLE
        return unit * math.ceil(frames / unit)

    def solve(self, chunk: slice, slopes: list[Array], out: Array, chosen: Plan) -> Result:
        """Reconstruct a chunk, in radians and on the corners. The phase may or may not be `out`."""
        numbers = self.sensors[0].chosen
        results = []
        for part, segment in self._parts(range(len(numbers))[chunk]):
            solver, own_plan = self._solver_for(segment, chosen)
            request = replace(self._request_for(segment), plan=own_plan, out=out[part])
            try:
                results.append(solver.solve([each[part] for each in slopes], request))
            except FrameError as error:
                frame = numbers[chunk.start + part.start + error.frame]
                raise FrameError(frame, error.problem) from None
        return results[0] if len(results) == 1 else _joined(results)

    def phase_of(self, frame: int) -> NDArray:
        """Reconstruct one frame for a picture, which is not worth the set-up of the run's plan."""
        dtype = self.arguments["dtype"]
        slopes = [each.read(slice(frame, frame + 1), dtype) for each in self.sensors]
        ((_, segment),) = self._parts(range(frame, frame + 1))
        solver, _ = self._solver_for(segment, None)
        return solver.solve(slopes, self._request_for(segment)).phase[0]

    def _request_for(self, segment: int) -> Request:
        typical = self.typical_chi2[segment] if self.typical_chi2 else math.nan
        return replace(self.request, typical_chi2=typical if typical >= 0 else USUAL_CHI2)

    @property
    def _setup(self) -> Setup:
        return setup_of(self.reconstructor)

    def _sample(self, place: slice, most: int = MOST_SAMPLED) -> list[NDArray]:
        parts = [frames.part(place) for frames in self.sensors]
        every = slice(None, None, sample_step(len(parts[0]), parts[0].files[0].points, most))
        return [frames.read(every, np.float32) for frames in parts]

    def _place_of(self, segment: int) -> slice:
        following = self.models[segment + 1 : segment + 2]
        stop = following[0].first if following else len(self.sensors[0])
        return slice(self.models[segment].first, stop)

    def _parts(self, frames: range) -> Iterator[tuple[slice, int]]:
        """Split frames by segment, into slices from their first and the segments' numbers."""
        first = bisect.bisect_right(self.models, frames.start, key=lambda each: each.first) - 1
        for segment in range(first, len(self.models)):
            place = self._place_of(segment)
            if place.start >= frames.stop:
                return
            start, stop = max(place.start, frames.start), min(place.stop, frames.stop)
            yield slice(start - frames.start, stop - frames.start), segment

    @computed_once
    def _solver_for(self) -> Callable[[int, Plan | None], tuple[SegmentSolver, Plan | None]]:
        """The function from a segment and the run's plan to that segment's solver and plan."""

        @lru_cache(maxsize=2)
        def build(segment: int, chosen: Plan | None) -> tuple[SegmentSolver, Plan | None]:
            _, arguments, low_orders, static, is_r0_estimated = self.models[segment]
            setup = self._setup
            if len(self.models) > 1:
                everything = self.arguments | self.overrides | arguments
                setup = setup_of(self.reconstructor_type(**everything))
                place = self._place_of(segment)
                if chosen and chosen.method == MATRIX:
                    chosen = chosen._replace(dead=gaps_in(setup.problem, self._sample(place)).dead)
                job = self.request.outline(place.stop - place.start, on_device=False)
                chosen = chosen and adapted_plan(setup, job, chosen)
            return SegmentSolver(setup, low_orders, static, is_r0_estimated), chosen

        return build


def recorded_plans(plans: list[Plan], dtype: np.dtype) -> dict[str, str]:
    """Describe the workers' plans for the output. Where they differ, "+" joins the names."""
    names = {
        "backend": {each.backend for each in plans},
        "preconditioner": {each.method for each in plans},
        "precision": {each.form.precision for each in plans if each.form} - {dtype.name},
    }
    return {key: "+".join(sorted(found)) for key, found in names.items() if found}


def _joined(results: list[Result]) -> Result:
    xp = namespace(results[0].phase)
    names = "phase", "iterations", "converged", "chi2", "rejected", "chi2_estimate"
    parts = {name: [getattr(each, name) for each in results] for name in names}
    joined = {name: xp.concatenate(each) for name, each in parts.items() if each[0] is not None}
    return replace(results[0], **joined, _status=xp.concatenate([each.status for each in results]))
