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
    """A cube is one run of raw numbers, from byte `start` of a file on.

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
        """Write frames and wait until they are on the disk.

        Raise OSError if this is another run's folder.
        """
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
        """Grow the file first.

        Over NFS, a write beyond the end may zero another worker's part of a page.
        """
        end = self.start + self.frames * self.frame_bytes
        if self.path.stat().st_size < end:
            os.truncate(self.path, end)
            flush(self.path)

    def magic(self) -> bytes:
        """Return the first bytes of the file, which tell a reader its format."""
        with self.path.open("rb") as file:
            return file.read(_MAGIC_BYTES)

    def set_magic(self, magic: bytes = bytes(_MAGIC_BYTES)) -> None:
        """Set those bytes.

        They are blank until the end, so that no reader takes the file for finished.
        """
        with self.path.open("r+b") as file:
            file.write(magic)


class ChunkFiles(Cube):
    """This Zarr array has a raw file for each chunk, which appears whole or not at all."""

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
        """Hide an unfinished store.

        A store is known by its group's own file, which is written last.
        """
        if not magic:
            (self.path / "zarr.json").unlink(missing_ok=True)


class Container(ABC):
    """A container is an output format.

    One that `holds_record` can be read back with its parameters.
    """

    byte_order: Literal["<", ">"] = "<"
    holds_record = True
    holds_numbers = True  # of each frame
    cube_type = Cube

    def evidence_in(self, path: Path, record: Record) -> NDArray | None:
        """For a format with no record, return a finished file's phase or else its RMS, or None."""
        return None

    @abstractmethod
    def begin(self, path: Path, record: Record) -> int: ...

    @abstractmethod
    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path: ...
