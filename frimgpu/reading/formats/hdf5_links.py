"""Walks through an HDF5 file by its names, so that a link counts under its own."""

import importlib
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from frimgpu.reading.storage.contents import Contents

_MOST_REVISITS = 1000  # of groups; links between them can make endlessly many names


def walk(file: Any, path: Path, contents: Contents) -> Iterator[tuple[str, Any]]:
    """Yield each group and dataset, under each of its names.

    A link that is broken, or leads to any file but one beside `path`, becomes one of the
    `unreadable` of `contents`. The files that are followed join its `other_files`.
    """
    seen = set()
    revisits = 0
    groups = [("", file, {file.id})]
    for prefix, group, ancestors in groups:  # it grows, so the shortest names come first
        for name in group:
            key = prefix + (name if isinstance(name, str) else name.decode(errors="replace"))
            item = _follow(group, name, path)
            if isinstance(item, str):
                contents.unreadable[key] = item
                continue
            others = [other for other, _ in _virtual_parts(item, path)]
            if item.id.fileno != file.id.fileno:
                others.append(path.with_name(Path(item.file.filename).name))
            contents.other_files += [
                each for each in dict.fromkeys(others) if each not in (path, *contents.other_files)
            ]
            if hasattr(item, "keys"):
                revisits += item.id in seen
                if item.id in ancestors or (item.id in seen and revisits > _MOST_REVISITS):
                    continue
                seen.add(item.id)
                groups.append((key + "/", item, ancestors | {item.id}))
            yield key, item


def _follow(group: Any, name: str, path: Path) -> Any:
    """Return what the name links to, or a sentence that says why it cannot be had."""
    link = group.get(name, getlink=True)
    elsewhere = "is a link to {}, and only files beside this one are read; reconstruct that file"
    if target := getattr(link, "filename", None):
        if Path(target).parent != Path():
            return elsewhere.format(target)
        if not path.with_name(Path(target).name).is_file():
            return f"is a link to {target}, which is not beside this file; put it there"
    try:
        item = group[name]
    except (KeyError, OSError, RuntimeError):
        return f"is a broken link to {getattr(link, 'path', 'nothing')}; mend it, or give --dataset"
    # HDF5 would fill the place of a virtual dataset's lost part with zeros.
    for other, array in _virtual_parts(item, path):
        if not other.is_file():
            return f"has a part in {other.name}, which is not there; put it back"
        with nullcontext(item.file) if other == path else type(item.file)(other, "r") as holder:
            if array not in holder:
                return f"has a part in {other.name}, which lacks {array!r}; put it back"
    if lacking := _lacking_filter(item):
        return f"is packed by HDF5 filter {lacking}; pip install hdf5plugin to read it"
    is_foreign = item.id.fileno != group.id.fileno
    if is_foreign and not Path(item.file.filename).parent.samefile(path.parent):
        return elsewhere.format(item.file.filename)
    return item


def _virtual_parts(item: Any, path: Path) -> list[tuple[Path, str]]:
    """List the file and the array of each part of a virtual dataset."""
    parts = item.virtual_sources() if getattr(item, "is_virtual", False) else ()
    named = dict.fromkeys((part.file_name, part.dset_name) for part in parts)
    return [(path if name == "." else path.parent / name, array) for name, array in named]


def _lacking_filter(item: Any) -> int | None:
    """Return the number of a filter that a dataset needs, and that no installed plug-in gives."""
    from h5py import h5z

    if getattr(item, "chunks", None) is None:
        return None
    layout = item.id.get_create_plist()
    needed = [layout.get_filter(n)[0] for n in range(layout.get_nfilters())]
    if not all(map(h5z.filter_avail, needed)):
        with suppress(ImportError):
            importlib.import_module("hdf5plugin")  # which registers its filters
    return next((each for each in needed if not h5z.filter_avail(each)), None)
