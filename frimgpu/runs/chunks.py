"""The work on one chunk, wherever it is done."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.screening import sample_step
from frimgpu.backends.choice import JobOutline, choose, with_gaps
from frimgpu.common.checks import magnitude
from frimgpu.common.compiling import compiling
from frimgpu.common.errors import FrameError
from frimgpu.common.once import computed_once
from frimgpu.reading.slopes.fingerprint import fingerprint
from frimgpu.reconstructor.matrices import built_for
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.setup import setup_of
from frimgpu.runs.frames import FrameSequence
from frimgpu.solvers.matrix.method import BuiltMatrix
from frimgpu.writing.presentation import Presentation


class SolvedChunk(NamedTuple):
    """`phase` is as the output has it, and `statistics` holds each frame's numbers."""

    chunk: slice
    phase: NDArray
    statistics: NDArray
    compiling: float  # seconds, in that worker since its first chunk


@dataclass
class ChunkSolver:
    """Reads a chunk of frames, reconstructs it, and converts it for the output.

    It pickles without its frames or its reconstructor, so that a worker makes its own of both.
    """

    sensors: list[FrameSequence]
    reconstructor_type: Callable[..., Any]  # Reconstructor, or a class like it
    setup: dict[str, Any]  # for `reconstructor_type`
    solve_options: dict[str, Any]  # for its `reconstruct`
    presentation: Presentation
    statistics: np.dtype  # what is kept of each frame
    takes_lists: bool = False
    overrides: dict[str, Any] = field(default_factory=dict)  # what a worker adds to `setup`

    @computed_once
    def reconstructor(self) -> Any:
        return self.reconstructor_type(**self.setup | self.overrides)

    @computed_once
    def _compiled_before(self) -> float:
        return compiling.seconds

    def fingerprints(self) -> list[dict[str, Any]]:
        return [fingerprint(file) for frames in self.sensors for file in frames.files]

    def settle(self, settled: dict[str, str] | None) -> dict[str, str]:
        """Fix the run's "backend" and "preconditioner" for all its chunks, and return them.

        "auto" depends on the state of the machine. So whatever was `settled` at the start of the
        run, or by another worker, is adopted. Only a back end that cannot run here is replaced.
        """
        setup = setup_of(self.reconstructor)
        options = self.solve_options
        job = JobOutline(
            len(self.sensors[0]),
            options["iterations"],
            phase_only=options["reject"] is None,
            tolerance=magnitude("tolerance", options["tolerance"]),
        )
        if settled is None:
            job = with_gaps(setup, job, self._sample)

        def present_choice() -> dict[str, str]:
            choice = choose(setup, job, will_run=False)
            return {"backend": choice.backend.name, "preconditioner": choice.method.name}

        settled = settled or present_choice()
        setup.pin(settled["preconditioner"], settled["backend"])
        return present_choice()

    def build_matrix(self) -> BuiltMatrix:
        """For a run that has settled on one."""
        setup = setup_of(self.reconstructor)
        built = built_for(setup, self._sample(), self.solve_options["tolerance"])
        self.adopt(built)
        return built

    def adopt(self, matrix: BuiltMatrix) -> None:
        setup_of(self.reconstructor).pin_matrix(matrix, self.solve_options["tolerance"])

    def first_phase(self) -> NDArray:
        """For a picture, which is not worth the set-up of the whole run's method."""
        slopes = self.read(slice(0, 1))
        given = slopes if self.takes_lists else slopes[0]
        return self.reconstructor.reconstruct(given, **self.solve_options).phase[0]

    def _sample(self) -> list[NDArray]:
        first = self.sensors[0]
        every = slice(None, None, sample_step(len(first), first.files[0].mask.size))
        return [frames.read(every, np.float32) for frames in self.sensors]

    def read(self, chunk: slice) -> list[NDArray]:
        return [frames.for_solver(chunk, self.setup["dtype"]) for frames in self.sensors]

    def result(self, chunk: slice, slopes: list[NDArray]) -> Result:
        """In radians, on the corners."""
        chosen = self.sensors[0].chosen
        try:
            return self.reconstructor.reconstruct(
                slopes if self.takes_lists else slopes[0],
                total_frames=len(chosen),
                **self.solve_options,
            )
        except FrameError as error:
            raise FrameError(chosen[chunk.start + error.frame], error.problem) from None

    def solve(self, chunk: slice, slopes: list[NDArray]) -> SolvedChunk:
        before = self._compiled_before
        result = self.result(chunk, slopes)
        shown = self.presentation
        statistics = np.empty(len(slopes[0]), self.statistics)
        counts = np.transpose(list(map(_valid_in, slopes, self.sensors)))
        for name in self.statistics.names or ():
            if name == "zernikes":
                statistics[name] = shown.coefficients(result.phase)
            elif name == "valid":
                statistics[name] = counts.reshape(statistics[name].shape)
            else:
                statistics[name] = getattr(result, name)
        return SolvedChunk(chunk, shown.phase(result.phase), statistics, compiling.seconds - before)


def _valid_in(slopes: NDArray, frames: FrameSequence) -> NDArray:
    """(frames,): how many subapertures have both slopes, from maps or packed frames."""
    pairs = slopes.reshape(len(slopes), 2, -1)
    is_missing = np.isnan(pairs[:, 0]) | np.isnan(pairs[:, 1])
    valid = pairs.shape[2]
    if slopes.ndim == 4:
        is_missing &= frames.files[0].mask.ravel()
        valid = int(frames.files[0].mask.sum())
    if not is_missing.any():
        return np.full(len(slopes), valid)
    return valid - np.count_nonzero(is_missing, axis=1)
