"""One reader for each format. A file's content, never its name, decides which one reads it."""

import copy
import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path

from numpy.typing import NDArray

from frimgpu.common.errors import FrimError, InputError
from frimgpu.common.folders import is_store
from frimgpu.reading.formats import fits, haso, hdf5, matlab, numpy_files, text, zarr_stores
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.storage.input_file import InputFile, shared

# Each has recognises(head) and read(input_file, options). Text takes what is left, so it is last.
READERS = (fits, numpy_files, hdf5, matlab, haso, text)
_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"BM", b"GIF8")


def read_contents(path: str | os.PathLike, options: SlopeOptions) -> Contents:
    """Read what a file holds.

    The caller may change the result, though within `sharing_files` its arrays are shared.
    """
    path = Path(path)
    asked = tuple(v if isinstance(v, Hashable) else id(v) for v in vars(options).values())
    # The options are kept with it, so that no other array takes the identity of theirs.
    _, contents = shared((path, Contents), lambda: (options, _read(path, options)), asked)
    return Contents(**{name: copy.copy(value) for name, value in vars(contents).items()})


def stated_in(path: Path, options: SlopeOptions, name: str) -> NDArray | None:
    """Read the array of that name in an input, or return None if it has none."""
    with naming_file(path):
        contents = read_contents(path, options)
        keys = [key for key in contents.called(name) if key in contents.arrays]
        return contents.arrays[keys[0]].whole() if len(keys) == 1 else None


def _read(path: Path, options: SlopeOptions) -> Contents:
    if is_store(path):
        return zarr_stores.read(path, options)
    input_file = shared((path, InputFile), lambda: InputFile(path, read_linked=_read_linked))
    if input_file.size == 0:
        raise InputError("it is empty")
    for reader in READERS:
        if reader.recognises(input_file.head):
            return reader.read(input_file, options)
    if input_file.head.startswith(_PICTURES):
        raise InputError(
            "it is a picture, and images of spots are not supported; measure their centroids first"
        )
    raise InputError(
        "it is not FITS, .npy, .npz, HDF5, Zarr, MATLAB or text (pickles are never loaded); save "
        "the array in one of these"
    )


def _read_linked(path: Path) -> Contents:
    with naming_file(path):
        return read_contents(path, SlopeOptions())


class FileError(InputError):
    """An InputError that names its file already."""


@contextmanager
def naming_file(path: str | os.PathLike) -> Iterator[None]:
    """Turn whatever goes wrong while reading `path` into one line that names it."""
    try:
        yield
    except InputError as error:
        if isinstance(error, FileError):
            raise
        raise FileError(f"{path}: {error}") from error
    except FrimError:
        raise
    except MemoryError as error:
        raise FileError(f"{path}: it does not fit in memory; .npy, FITS and HDF5 stream") from error
    except Exception as error:  # each library has its own ways to fail on a damaged file
        if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError):
            raise FileError(f"{path}: {error.strerror}") from error
        reason = " ".join(str(error).split())[:160] or type(error).__name__
        raise FileError(
            f"{path}: it cannot be read ({reason}); if it is damaged or truncated, copy it again"
        ) from error
