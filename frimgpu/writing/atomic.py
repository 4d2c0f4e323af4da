"""Guards on where output goes, and replacement in one step."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from frimgpu.common.errors import InputError


def check_target(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} has a NUL in it, which no file's name may have")
    if path.is_dir():
        raise InputError(f"{path} is a directory; name a file")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no directory {path.parent}; create it first")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: its directory is not writable")
    if os.path.lexists(path):
        if any(path.exists() and source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is an input, and inputs are never overwritten")
        if not overwrite:
            raise InputError(f"{path} exists; give --overwrite to replace it")


class Taken(InputError):
    """A file took the output's name while the output was being made."""


def publish(finished: Path, path: Path, overwrite: bool) -> None:
    """Flush first, or a power cut could leave the new name with no data behind it."""
    with finished.open("r+b") as file:
        os.fsync(file.fileno())
    if not overwrite:
        try:
            os.link(finished, path)  # unlike a rename, it fails if the name is taken
        except OSError:  # or if the file system has no links
            if os.path.lexists(path):
                raise Taken(
                    f"{path} appeared during the run, and was left alone; move it, or give "
                    "--overwrite to replace it"
                ) from None
        else:
            finished.unlink()
            return
    finished.replace(path)


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` if all goes well."""
    temporary = path.with_name(f".frimgpu-{uuid.uuid4().hex[:12]}.tmp")
    try:
        yield temporary
        publish(temporary, path, overwrite)
    finally:
        temporary.unlink(missing_ok=True)
