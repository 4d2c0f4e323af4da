"""Treats a file and a Zarr store, which is a folder, alike."""

import os
from pathlib import Path
from typing import NamedTuple

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


class Extent(NamedTuple):
    """The size and the latest times of a file, or of all the files in a folder."""

    size: int
    modified_ns: int
    changed_ns: int


def is_store(path: Path) -> bool:
    return path.is_dir() and any((path / mark).is_file() for mark in _ZARR_MARKS)


def entries_of(path: Path) -> list[Path]:
    """List a path and all that lies in it. A linked folder is followed, but only once."""
    found, seen = [path], set()
    for each in found:
        if each.is_dir() and (real := each.resolve()) not in seen:
            seen.add(real)
            found += each.iterdir()
    return sorted(found)


def files_of(path: Path) -> list[Path]:
    return list(filter(Path.is_file, entries_of(path))) if path.is_dir() else [path]


def extent_of(path: Path) -> Extent:
    found = [each.stat() for each in files_of(path)]
    return Extent(
        sum(each.st_size for each in found),
        max((each.st_mtime_ns for each in found), default=0),
        max((each.st_ctime_ns for each in found), default=0),
    )


def flush(path: Path) -> None:
    """Write a file's bytes, or a folder's entries, to the disk. Windows cannot do the second."""
    if path.is_dir() and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
