"""Zarr, in its versions 2 and 3. A store is a folder, and may hold one array or a group."""

import base64
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.extras import optional_module
from frimgpu.common.once import computed_once
from frimgpu.reading.formats.attributes import note_attributes, rows_first, unpacked_by
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.chunked import Chunked
from frimgpu.reading.storage.clocks import seconds_in_text
from frimgpu.reading.storage.contents import NOT_NUMBERS, TIME_NAMES, Contents
from frimgpu.reading.storage.stored import Stored, along


def opened(folder: Path) -> Any:
    """Open a store by its arrays' own metadata. A consolidated copy may be out of date."""
    zarr = optional_module("zarr", "zarr", "reading Zarr")
    store = zarr.storage.LocalStore(folder, read_only=True)
    root = zarr.open(store=store, mode="r")
    return (
        root if hasattr(root, "shape") else zarr.open_group(store, mode="r", use_consolidated=False)
    )


def read(folder: Path, options: SlopeOptions) -> Contents:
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
            contents.arrays[name] = _stored(_ZarrArray(item), item, name, attributes, options)
            if item.ndim > 1 and not options.keep_zeros:
                with_gaps = _WithGaps(item, folder / item.path)
                contents.as_slopes[name] = partial(with_gaps.if_any, name, attributes, options)
        elif last.lower() in TIME_NAMES and item.ndim == 1:
            contents.add_clock(name, seconds_in_text(item[...]))
        elif item.size > 1:
            contents.unreadable[name] = NOT_NUMBERS
        if _dimensions(item) == (last,):  # a coordinate
            contents.minor.add(name)
        note_attributes(contents, name, f"{group}/".lstrip("/"), attributes)
    return contents


def _stored(
    plain: Stored, array: Any, name: str, attributes: dict[str, Any], options: SlopeOptions
) -> Stored:
    stored = Chunked(plain, array.chunks, name) if plain.shape else plain
    unpacked = unpacked_by(attributes | _fill_value(array), stored)
    return rows_first(unpacked, _dimensions(array), options)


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


class _WithGaps(_ZarrArray):
    """An array of slopes, with NaN for each chunk whose file is absent. Zarr would give zeros."""

    def __init__(self, array: Any, folder: Path) -> None:
        super().__init__(array)
        self._folder = folder
        self._spans = array.shards or array.chunks

    def if_any(self, name: str, attributes: dict[str, Any], options: SlopeOptions) -> Stored | None:
        """Return the array in this form, or None if no chunk is absent."""
        is_whole = not self._is_absent.any()
        return None if is_whole else _stored(self, self._array, name, attributes, options)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self._array.dtype, np.float32)

    def take(self, axis: int, part: slice) -> NDArray:
        chunks = [np.arange(n) // span for n, span in zip(self.shape, self._spans, strict=True)]
        chunks[axis] = chunks[axis][part]
        values = super().take(axis, part).astype(self.dtype)
        values[self._is_absent[np.ix_(*chunks)]] = np.nan
        return values

    @computed_once
    def _is_absent(self) -> NDArray:
        grid = [-(-n // span) for n, span in zip(self.shape, self._spans, strict=True)]
        keys = map(self._array.metadata.encode_chunk_key, np.ndindex(*grid))
        return np.reshape([not (self._folder / key).exists() for key in keys], grid).astype(bool)
