"""The work on one chunk, wherever it is done."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.errors import FrameError
from frimgpu.reconstructor import Reconstructor
from frimgpu.runs.frames import Frames
from frimgpu.writing.record import FRAME_FACTS


class Solved(NamedTuple):
    chunk: slice
    phase: NDArray
    facts: NDArray


@dataclass
class Task:
    """Pickles without its frames or its reconstructor; a worker makes its own of both."""

    frames: Frames
    setup: dict[str, Any]  # for Reconstructor
    solve_options: dict[str, Any]  # for Reconstructor.reconstruct
    output_scale: float
    overrides: dict[str, Any] = field(default_factory=dict)  # what a worker adds to `setup`

    @cached_property
    def reconstructor(self) -> Reconstructor:
        return Reconstructor(**self.setup | self.overrides)

    def method(self) -> dict[str, str]:
        """The back end and the preconditioner that the run gets here."""
        used = self.reconstructor._engine.choose(len(self.frames), self.solve_options["iterations"])
        return {"backend": self.reconstructor.backend, "preconditioner": used}

    def read(self, chunk: slice) -> NDArray:
        return self.frames.for_solver(chunk, self.setup["dtype"])

    def solve(self, chunk: slice, slopes: NDArray) -> Solved:
        try:
            result = self.reconstructor.reconstruct(
                slopes, total_frames=len(self.frames), **self.solve_options
            )
        except FrameError as error:
            raise FrameError(self.frames.chosen[chunk.start + error.frame], error.problem) from None
        facts = np.empty(len(slopes), FRAME_FACTS)
        for name in FRAME_FACTS.names or ():
            facts[name] = getattr(result, name)
        phase = result.phase if self.output_scale == 1 else result.phase * self.output_scale
        return Solved(chunk, phase, facts)
