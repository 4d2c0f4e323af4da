"""What an output format is.

Its phase is raw numbers, so a run can fill them in chunk by chunk, in any order. `begin` writes
what comes before them and returns where they start. `finish` adds the rest and returns the finished
file; it may be repeated after an interruption.
"""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Literal

from numpy.typing import NDArray

from frimgpu.writing.cubes import Cube
from frimgpu.writing.record import Record


class Container(ABC):
    """One that `holds_record` can be read back, with the run's parameters."""

    byte_order: Literal["<", ">"] = "<"
    holds_record = True
    holds_numbers = True  # of each frame
    cube_type = Cube

    def evidence_in(self, path: Path, record: Record) -> NDArray | None:
        """If it holds no record: a finished file's phase or else its RMS; None if it is none."""
        return None

    @abstractmethod
    def begin(self, path: Path, record: Record) -> int: ...

    @abstractmethod
    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path: ...
