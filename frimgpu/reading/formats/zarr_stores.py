"""Zarr, in its versions 2 and 3. A store is a folder, and may hold one array or a group."""

import base64
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.extras import optional_module
from frimgpu.reading.formats.attributes import note_attributes, unpacked_by
from frimgpu.reading.storage.chunked import Chunked
from frimgpu.reading.storage.contents import NOT_NUMBERS, Contents
from frimgpu.reading.storage.stored import Stored, along


def opened(folder: Path) -> Any:
    zarr = optional_module("zarr", "zarr", "reading Zarr")
    return zarr.open(store=zarr.storage.LocalStore(folder, read_only=True), mode="r")


def read(folder: Path) -> Contents:
    contents = Contents({})
    for name, item in _walk(opened(folder), ""):
        attributes = {k: v for k, v in item.attrs.items() if not isinstance(v, dict)}
        if not hasattr(item, "shape"):
            group = f"{name}/".lstrip("/")
            note_attributes(contents, group, group, attributes)
            continue
        name = name or "array"
        group, _, last = name.rpartition("/")
        if item.dtype.kind in "biuf":
            plain = _ZarrArray(item)
            stored = Chunked(plain, item.chunks, name) if plain.shape else plain
            contents.arrays[name] = unpacked_by(attributes | _fill_value(item), stored)
        elif item.size > 1:
            contents.unreadable[name] = NOT_NUMBERS
        if _dimensions(item) == (last,):  # a coordinate
            contents.minor.add(name)
        note_attributes(contents, name, f"{group}/".lstrip("/"), attributes)
    return contents


def _walk(item: Any, name: str) -> Iterator[tuple[str, Any]]:
    yield name, item
    if not hasattr(item, "shape"):
        for own, member in sorted(item.members(), key=lambda pair: pair[0]):
            yield from _walk(member, f"{name}/{own}".lstrip("/"))


def _dimensions(array: Any) -> tuple[str, ...]:
    names = getattr(array.metadata, "dimension_names", None)
    return tuple(names or array.attrs.get("_ARRAY_DIMENSIONS", ()))


def _fill_value(array: Any) -> dict[str, Any]:
    """What xarray means by a missing value. In version 3 it writes a float in base 64."""
    stated = array.attrs.get("_FillValue")
    if isinstance(stated, str):
        (stated,) = struct.unpack("<d", base64.b64decode(stated))
    if stated is None and "_ARRAY_DIMENSIONS" in array.attrs:
        stated = array.metadata.fill_value
    return {"_FillValue": [] if stated is None else np.asarray(stated).astype(array.dtype)}


class _ZarrArray(Stored):
    def __init__(self, array: Any) -> None:
        self.shape = array.shape
        self._array = array

    @property
    def dtype(self) -> np.dtype:
        return self._array.dtype

    def take(self, axis: int, part: slice) -> NDArray:
        return np.asarray(self._array[along(axis, part) if self.shape else ()])
