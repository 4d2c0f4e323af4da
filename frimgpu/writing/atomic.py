"""Guards on where output goes, and replacement in one step."""

import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from frimgpu.common.errors import InputError
from frimgpu.common.folders import entries_of, flush, is_store

_OWN_ARRAYS = (
    r"phase|support|mask(_\d+)?|x|y|directions|frame|noll|iterations|converged|status|chi2"
    r"|chi2_estimate|valid|rms|time|commands_known|rejected|zernikes"
)
_OWN_ENTRY = re.compile(rf"zarr\.json|({_OWN_ARRAYS})(/zarr\.json|/c([./]\d+)*)?")


def check_target(path: Path, overwrite: bool, inputs: Iterable[Path | str] = ()) -> None:
    """Refuse an output that cannot be written, or that would destroy something of the user's."""
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} has a NUL in it, which no file's name may have")
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and is_store(path)):
        raise InputError(f"{path} is a directory; name a file")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no directory {path.parent}; create it first")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: its directory is not writable")
    for source in _with_links(inputs):
        if path.exists() and path.samefile(source):
            raise InputError(f"{path} is an input, and inputs are never overwritten")
        if _holds(path, source) or _holds(source, path):
            raise InputError(f"one of {path} and the input {source} lies in the other; move it")
    if path.is_dir() and not _is_own_store(path):
        raise InputError(
            f"{path} holds data that frimgpu did not write; give the output another name"
        )
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; give --overwrite to replace it")


def _with_links(inputs: Iterable[Path | str]) -> Iterator[Path]:
    """Yield the inputs that exist, and whatever the folders among them link to."""
    for source in filter(Path.exists, map(Path, inputs)):
        yield source
        yield from (each for each in entries_of(source)[1:] if each.is_symlink() and each.exists())


def _is_own_store(path: Path) -> bool:
    """Tell whether a folder is a Zarr output of frimgpu, with nothing added to it."""
    try:
        root = json.loads((path / "zarr.json").read_text())
        is_ours = "frimgpu_version" in json.loads(root["attributes"]["parameters"])
        written = root["consolidated_metadata"]["metadata"]
    except (OSError, ValueError, KeyError, TypeError):
        return False
    names = (each.relative_to(path) for each in entries_of(path)[1:])
    return is_ours and all(
        _OWN_ENTRY.fullmatch(name.as_posix()) and name.parts[0] in (*written, "zarr.json")
        for name in names
    )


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
        if not overwrite or (path.is_dir() and not _is_own_store(path)):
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
