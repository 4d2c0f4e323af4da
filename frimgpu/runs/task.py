"""The work on one chunk, wherever it is done."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.compiling import compiling
from frimgpu.common.errors import FrameError
from frimgpu.common.once import computed_once
from frimgpu.reading.fingerprint import fingerprint
from frimgpu.reconstructor.result import Result
from frimgpu.runs.frames import Frames
from frimgpu.writing.presentation import Presentation


class Solved(NamedTuple):
    chunk: slice
    phase: NDArray
    facts: NDArray
    compiling: float  # seconds, in that worker since its first chunk


@dataclass
class Task:
    """Pickles without its frames or its reconstructor; a worker makes its own of both."""

    sensors: list[Frames]
    front_door: Callable[..., Any]  # Reconstructor, or a class like it that takes lists of slopes
    setup: dict[str, Any]  # for `front_door`
    solve_options: dict[str, Any]  # for its `reconstruct`
    presentation: Presentation
    facts: np.dtype  # what is kept of each frame
    takes_lists: bool = False
    overrides: dict[str, Any] = field(default_factory=dict)  # what a worker adds to `setup`

    @computed_once
    def reconstructor(self) -> Any:
        return self.front_door(**self.setup | self.overrides)

    @computed_once
    def _compiled_before(self) -> float:
        return compiling.seconds

    def fingerprints(self) -> list[dict[str, Any]]:
        return [fingerprint(file) for frames in self.sensors for file in frames.files]

    def method(self) -> dict[str, str]:
        """The back end and the preconditioner that the run gets here."""
        frames, iterations = len(self.sensors[0]), self.solve_options["iterations"]
        used = self.reconstructor.preconditioner_for(frames, iterations)
        return {"backend": self.reconstructor.backend, "preconditioner": used}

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

    def solve(self, chunk: slice, slopes: list[NDArray]) -> Solved:
        before = self._compiled_before
        result, shown = self.result(chunk, slopes), self.presentation
        facts = np.empty(len(slopes[0]), self.facts)
        for name in self.facts.names or ():
            is_own = name == "zernikes"
            facts[name] = shown.coefficients(result.phase) if is_own else getattr(result, name)
        return Solved(chunk, shown.phase(result.phase), facts, compiling.seconds - before)
