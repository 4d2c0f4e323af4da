"""Walks through an HDF5 file by its names, so that a link counts under its own."""

from collections.abc import Iterator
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
            if item.id.fileno != file.id.fileno:
                other = path.with_name(Path(item.file.filename).name)
                contents.other_files += [] if other in contents.other_files else [other]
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
    for part in item.virtual_sources() if getattr(item, "is_virtual", False) else ():
        if part.file_name != "." and not (path.parent / part.file_name).is_file():
            return f"has a part in {part.file_name}, which is not there; put it back"
    is_foreign = item.id.fileno != group.id.fileno
    if is_foreign and not Path(item.file.filename).parent.samefile(path.parent):
        return elsewhere.format(item.file.filename)
    return item
