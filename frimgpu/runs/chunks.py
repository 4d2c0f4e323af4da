"""What a worker needs to know of a run, and how it solves one chunk."""

import bisect
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.screening import sample_step
from frimgpu.backends.base import Backend
from frimgpu.backends.choice import JobOutline, choose, with_gaps
from frimgpu.backends.numpy import NumpyBackend
from frimgpu.common.checks import magnitude
from frimgpu.common.devices import Array, namespace
from frimgpu.common.errors import FrameError
from frimgpu.common.once import computed_once
from frimgpu.reading.slopes.fingerprint import fingerprint
from frimgpu.reconstructor.matrices import built_for
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.setup import setup_of
from frimgpu.runs.frames import FrameSequence
from frimgpu.solvers.matrix.method import BuiltMatrix
from frimgpu.writing.presentation import Presentation


class ModelChange(NamedTuple):
    """From the run's frame `first` on, until the next change."""

    first: int
    reconstructor_type: Callable[..., Any]
    arguments: dict[str, Any]


@dataclass
class ChunkSolver:
    """It pickles without its frames or its reconstructor, so a worker makes its own of both."""

    sensors: list[FrameSequence]
    reconstructor_type: Callable[..., Any]  # Reconstructor, or a class like it
    setup: dict[str, Any]  # for `reconstructor_type`
    solve_options: dict[str, Any]  # for its `reconstruct`
    presentation: Presentation
    statistics: np.dtype  # what is kept of each frame
    stored: np.dtype  # the phase's type, in the output's byte order
    takes_lists: bool = False
    changes: list[ModelChange] = field(default_factory=list)  # if its inputs differ
    overrides: dict[str, Any] = field(default_factory=dict)  # what a worker adds to `setup`

    @computed_once
    def reconstructor(self) -> Any:
        return self.reconstructor_type(**self.setup | self.overrides)

    @property
    def threads(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return (self.setup | self.overrides)["threads"] or cores or 1

    @property
    def stored_together(self) -> int:
        """How many frames the input has in one of its own chunks."""
        return self.sensors[0].files[0].raw.stored.span

    @property
    def phase_shape(self) -> tuple[int, ...]:
        return setup_of(self.reconstructor).problem.phase_shape

    @property
    def converting_backend(self) -> Backend:
        """That of the solver, once it is settled."""
        return setup_of(self.reconstructor).pinned_backend or NumpyBackend()

    def fingerprints(self) -> list[dict[str, Any]]:
        return [fingerprint(file) for frames in self.sensors for file in frames.files]

    def settle(self, settled: dict[str, str] | None) -> dict[str, str]:
        """Fix the run's "backend" and "preconditioner" for all its chunks, and return them.

        If a GPU will multiply in float16, "precision" says so too.

        "auto" depends on the state of the machine. So whatever was `settled` at the start of the
        run, or by another worker, is adopted. Only a back end that cannot run here is replaced.
        """
        setup = setup_of(self.reconstructor)
        options = self.solve_options
        job = JobOutline(
            len(self.sensors[0]) // max(1, len(self.changes)),
            options["iterations"],
            phase_only=options["reject"] is None,
            tolerance=magnitude("tolerance", options["tolerance"]),
        )
        if settled is None:
            job = with_gaps(setup, job, lambda: self._sample)

        def present_choice() -> dict[str, str]:
            choice = choose(setup, job, will_run=False)
            names = {"backend": choice.backend.name, "preconditioner": choice.method.name}
            form = choice.product_form(job)
            is_reduced = form is not None and form.precision != choice.dtype.name
            return names | ({"precision": form.precision} if form and is_reduced else {})

        settled = settled or present_choice()
        setup.pin(settled["preconditioner"], settled["backend"])
        return present_choice()

    def build_matrix(self) -> BuiltMatrix:
        """For a run that has settled on one."""
        setup = setup_of(self.reconstructor)
        built = built_for(setup, self._sample, self.solve_options["tolerance"])
        self.adopt(built)
        return built

    def adopt(self, matrix: BuiltMatrix) -> None:
        setup_of(self.reconstructor).pin_matrix(matrix, self.solve_options["tolerance"])

    def phase_of(self, frame: int) -> NDArray:
        """For a picture, which is not worth the set-up of the whole run's method."""
        slopes = [each.read(slice(frame, frame + 1), self.setup["dtype"]) for each in self.sensors]
        given = slopes if self.takes_lists else slopes[0]
        ((_, reconstructor),) = self._pieces(range(frame, frame + 1))
        return reconstructor.reconstruct(given, **self.solve_options).phase[0]

    @computed_once
    def _sample(self) -> list[NDArray]:
        first = self.sensors[0]
        every = slice(None, None, sample_step(len(first), first.files[0].mask.size))
        return [frames.read(every, np.float32) for frames in self.sensors]

    def solve(self, chunk: slice, slopes: list[Array], out: Array) -> Result:
        """In radians, on the corners. The phase need not be `out`."""
        chosen = self.sensors[0].chosen
        results = []
        for part, reconstructor in self._pieces(range(len(chosen))[chunk]):
            own = [each[part] for each in slopes]
            options = self.solve_options | {"total_frames": len(chosen), "out": out[part]}
            try:
                results.append(
                    reconstructor.reconstruct(own if self.takes_lists else own[0], **options)
                )
            except FrameError as error:
                frame = chosen[chunk.start + part.start + error.frame]
                raise FrameError(frame, error.problem) from None
        return results[0] if len(results) == 1 else _joined(results)

    def _pieces(self, frames: range) -> Iterator[tuple[slice, Any]]:
        """Each stretch of those that has one model, counted from the first, with its solver."""
        if not self.changes:
            yield slice(0, len(frames)), self.reconstructor
            return
        firsts = [*(each.first for each in self.changes), len(self.sensors[0])]
        number = bisect.bisect_right(firsts, frames.start) - 1
        while firsts[number] < frames.stop:
            start, stop = max(firsts[number], frames.start), min(firsts[number + 1], frames.stop)
            yield slice(start - frames.start, stop - frames.start), self._changed(number)
            number += 1

    @computed_once
    def _changed(self) -> Callable[[int], Any]:
        """From the number of a change to its reconstructor, on the run's method."""

        @lru_cache(maxsize=2)
        def build(number: int) -> Any:
            _, kind, arguments = self.changes[number]
            reconstructor = kind(**self.setup | self.overrides | arguments)
            settled = setup_of(self.reconstructor)
            if settled.pinned_method and settled.pinned_backend:
                setup_of(reconstructor).pin(settled.pinned_method, settled.pinned_backend.name)
            return reconstructor

        return build


def _joined(results: list[Result]) -> Result:
    xp = namespace(results[0].phase)
    names = "phase", "iterations", "converged", "chi2", "rejected"
    parts = {name: [getattr(each, name) for each in results] for name in names}
    return replace(
        results[0], **{k: xp.concatenate(v) for k, v in parts.items() if v[0] is not None}
    )
