"""An input file as bytes or text, and the arrays that lie in it as raw numbers."""

import gzip
import io
import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.once import once_in
from frimgpu.reading.storage.stored import Loaded, Stored, along, require_loadable

_HEAD_BYTES = 1 << 16
# Digits and delimiters are the same in every legacy code page, so one stands for all of them.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
Value = TypeVar("Value")
_opened: ContextVar[dict[Hashable, tuple[Hashable, Any]] | None] = ContextVar(
    "opened", default=None
)


def as_text(file: IO[bytes], head: bytes) -> IO[str]:
    """Open bytes as text, in the encoding that their first ones, the `head`, suggest."""
    import chardet

    encoding = chardet.detect(head, include_encodings=_ENCODINGS)["encoding"]
    return io.TextIOWrapper(file, encoding or _ENCODINGS[0], "replace")


def text_in(raw: bytes) -> str:
    """Decode all of these bytes, with plain line ends."""
    return as_text(io.BytesIO(raw), raw[:_HEAD_BYTES]).read()


class InputFile:
    """The bytes of a file; a gzipped one is unpacked into memory. `head` holds the first few.

    `read_linked` gives the contents of another file, for a format whose arrays may be kept there.
    """

    def __init__(self, path: Path, read_linked: Callable[[Path], Any] | None = None) -> None:
        self.read_linked = read_linked
        self.path = path
        self._unpacked = None
        self._arrays: dict[Hashable, Stored] = {}
        with path.open("rb") as file:
            if file.read(2) == b"\x1f\x8b":
                self._unpacked = _gunzip(path)
        self.size = path.stat().st_size if self._unpacked is None else len(self._unpacked)
        with self.open() as file:
            self.head = file.read(_HEAD_BYTES)

    @property
    def is_plain(self) -> bool:
        return self._unpacked is None

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self._unpacked is None else io.BytesIO(self._unpacked)

    def once(self, key: Hashable, make: Callable[[], Stored]) -> Stored:
        """Return the same array to all who ask for `key`, so that they share what it has read."""
        return once_in(self._arrays, key, make)

    def array(self, offset: int, dtype: np.dtype, shape: tuple[int, ...]) -> Stored:
        """Return the row-major array that starts `offset` bytes into the file."""
        count = math.prod(shape)
        require_held(offset + count * dtype.itemsize, self.size)
        if self._unpacked is not None:
            return Loaded.of(np.frombuffer(self._unpacked, dtype, count, offset).reshape(shape))
        if not shape:
            return Loaded.of(np.fromfile(self.path, dtype, 1, offset=offset).reshape(()))
        return self.once((offset, dtype, shape), lambda: _Raw(self.path, offset, dtype, shape))


def require_held(claimed: int, held: int) -> None:
    if not 0 <= claimed <= held:
        raise InputError(
            f"it is truncated: its header claims {claimed} bytes and it holds {held}; "
            "copy or write it again"
        )


class _Raw(Stored):
    """An array that is read from its file a few rows at a time."""

    reads_in_parallel = True

    def __init__(self, path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._path = path
        self._offset = offset
        self._dtype = dtype

    @property
    def dtype(self) -> np.dtype:
        return self._dtype

    def take(self, axis: int, part: slice) -> NDArray:
        if axis > 0:  # scattered through the file, so let the kernel page it in
            mapped = np.memmap(self._path, self._dtype, "r", self._offset, self.shape)
            return np.array(mapped[along(axis, part)])
        values = np.empty((len(range(self.shape[0])[part]), *self.shape[1:]), self._dtype)
        self._read(part, values)
        return values

    def fill(self, part: slice, out: NDArray) -> None:
        if out.dtype not in (self._dtype, self._dtype.newbyteorder("=")):
            super().fill(part, out)
            return
        self._read(part, out)
        if out.dtype != self._dtype:
            out.byteswap(inplace=True)

    def _read(self, part: slice, out: NDArray) -> None:
        """Read the bytes of these rows into `out`."""
        if out.size == 0:
            return
        rows = range(self.shape[0])[part]
        runs = out.reshape(1 if rows.step == 1 else len(rows), -1).view(np.uint8)
        with self._path.open("rb") as file:
            for row, run in zip(rows, runs, strict=False):
                file.seek(self._offset + row * (out.nbytes // len(rows)))
                if file.readinto(run.data) != run.size:
                    raise InputError("it has shrunk since it was opened")


def _gunzip(path: Path) -> bytes:
    pieces = []
    size = 0
    with gzip.open(path) as file:
        while piece := file.read(1 << 24):
            pieces.append(piece)
            size += len(piece)
            require_loadable(size, "a gzipped file")
    return b"".join(pieces)


@contextmanager
def sharing_files() -> Iterator[None]:
    """Let the sensors in one file share what was read of it, while they are being opened.

    Nothing is kept afterwards, so that no later run can meet a stale copy.
    """
    token = _opened.set({})
    try:
        yield
    finally:
        _opened.reset(token)


def shared(key: Hashable, make: Callable[[], Value], version: Hashable = None) -> Value:
    """Return `make()`. Within `sharing_files`, the last value for `key` and `version` is reused."""
    opened = _opened.get()
    if opened is None:
        return make()
    if key not in opened or opened[key][0] != version:
        opened.pop(key, None)
        opened[key] = version, make()
    return opened[key][1]
