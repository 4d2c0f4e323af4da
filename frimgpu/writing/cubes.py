"""What an output format is, and the cube of raw numbers in which it holds the phase.

Since the phase is raw numbers, a run can fill it in chunk by chunk, in any order, and from any
worker. A `Container` writes what comes before the cube in `begin`, and the rest in `finish`, which
may be repeated after an interruption.
"""

import os
import uuid
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.folders import flush
from frimgpu.writing.record import Record

_MAGIC_BYTES = 8


@dataclass(frozen=True)
class Cube:
    """One run of raw numbers from byte `start` of a file on.

    Each new run makes a new file, and a new `token` before that. So a worker that was cut off from
    an earlier run either finds that its token has gone, or holds a file that has.
    """

    directory: Path
    token: str
    start: int
    frames: int
    frame_bytes: int
    dtype: np.dtype  # in the file's byte order
    chunk: int  # frames

    @property
    def path(self) -> Path:
        return self.directory / "cube"

    def write(self, first: int, phase: NDArray) -> None:
        """It is on the disk when this returns. Raises OSError if this is not the run's folder."""
        with self.path.open("r+b") as file:
            self.require_current()
            file.seek(self.start + first * self.frame_bytes)
            file.write(np.ascontiguousarray(phase, self.dtype).data)
            file.flush()
            os.fsync(file.fileno())

    def require_current(self) -> None:
        if (self.directory / "token").read_text() != self.token:
            raise FileNotFoundError(f"{self.directory} is another run's")

    def prepare_for_workers(self) -> None:
        """Over NFS, a write beyond the end may zero the rest of its page, which is another's."""
        end = self.start + self.frames * self.frame_bytes
        if self.path.stat().st_size < end:
            os.truncate(self.path, end)
            flush(self.path)

    def magic(self) -> bytes:
        """What tells a reader the format."""
        with self.path.open("rb") as file:
            return file.read(_MAGIC_BYTES)

    def set_magic(self, magic: bytes = bytes(_MAGIC_BYTES)) -> None:
        """It is blank until the end, so that no reader takes the cube for a finished file."""
        with self.path.open("r+b") as file:
            file.write(magic)


class ChunkFiles(Cube):
    """A Zarr array with a file of raw numbers for each chunk, which appears whole or not at all."""

    def write(self, first: int, phase: NDArray) -> None:
        temporary = self.directory / f"{uuid.uuid4().hex}.tmp"
        try:
            with temporary.open("xb") as file:
                self.require_current()  # a new run removes such files, after changing the token
                file.write(np.ascontiguousarray(phase, self.dtype).data)
                file.truncate(self.chunk * self.frame_bytes)
                os.fsync(file.fileno())
            name = f"c.{first // self.chunk}" + ".0" * (phase.ndim - 1)
            temporary.replace(self.path / "phase" / name)
            flush(self.path / "phase")
        finally:
            temporary.unlink(missing_ok=True)

    def prepare_for_workers(self) -> None:
        pass

    def magic(self) -> bytes:
        return b""

    def set_magic(self, magic: bytes = b"") -> None:
        """A store is known by its group's own file, which comes last."""
        if not magic:
            (self.path / "zarr.json").unlink(missing_ok=True)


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
