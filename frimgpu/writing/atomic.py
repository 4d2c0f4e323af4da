"""Guards on where output goes, and replacement in one step."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from frimgpu.common.errors import InputError
from frimgpu.common.folders import flush, is_store


def check_target(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} has a NUL in it, which no file's name may have")
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and is_store(path)):
        raise InputError(f"{path} is a directory; name a file")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no directory {path.parent}; create it first")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: its directory is not writable")
    for source in filter(Path.exists, inputs):
        if path.exists() and path.samefile(source):
            raise InputError(f"{path} is an input, and inputs are never overwritten")
        if _holds(path, source) or _holds(source, path):
            raise InputError(f"one of {path} and the input {source} lies in the other; move it")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; give --overwrite to replace it")


def _holds(folder: Path, path: Path) -> bool:
    return folder.is_dir() and path.resolve().is_relative_to(folder.resolve())


class Taken(InputError):
    """Another file took the output's name while the output was being made."""

    @classmethod
    def at(cls, path: Path) -> "Taken":
        return cls(
            f"{path} appeared during the run, and was left alone; move it, or give --overwrite to "
            "replace it"
        )


def publish(finished: Path, path: Path, overwrite: bool) -> None:
    """Flush first, or a power cut could leave the new name with no data behind it."""
    flush(finished)
    if finished.is_dir():
        _publish_folder(finished, path, overwrite)
        return
    if not overwrite:
        try:
            os.link(finished, path)  # unlike a rename, it fails if the name is taken
        except OSError:  # or if the file system has no links
            if os.path.lexists(path):
                raise Taken.at(path) from None
        else:
            finished.unlink()
            return
    finished.replace(path)


def _publish_folder(finished: Path, path: Path, overwrite: bool) -> None:
    """Put a folder in place.

    No rename replaces one, so the old one moves beside `finished` first.
    """
    if os.path.lexists(path):
        if not overwrite or (path.is_dir() and not is_store(path)):
            raise Taken.at(path)
        path.rename(finished.with_name(f"replaced-{uuid.uuid4().hex}"))
    finished.rename(path)


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary name to write to, which becomes `path` if all goes well."""
    temporary = path.with_name(f".frimgpu-{uuid.uuid4().hex[:12]}.tmp")
    try:
        yield temporary
        publish(temporary, path, overwrite)
    finally:
        temporary.unlink(missing_ok=True)
