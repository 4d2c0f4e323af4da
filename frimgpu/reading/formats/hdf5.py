"""HDF5, which is also MATLAB's format from version 7.3."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.extras import optional_module
from frimgpu.reading.formats.attributes import note_attributes, rows_first, text_of, unpacked_by
from frimgpu.reading.formats.hdf5_links import walk
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.chunked import Chunked
from frimgpu.reading.storage.clocks import seconds_in_text
from frimgpu.reading.storage.contents import NOT_NUMBERS, TIME_NAMES, UNIT_NAMES, Contents
from frimgpu.reading.storage.input_file import InputFile
from frimgpu.reading.storage.stored import (
    Field,
    Remembered,
    Stored,
    Transposed,
    along,
)

# What netCDF writes for a masked value, unless it is told otherwise.
_NETCDF_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "u2": 65535,
    "u4": 4294967295,
}
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def recognises(head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, offset) for offset in (0, 512, 1024, 2048))


def read(input_file: InputFile, options: SlopeOptions) -> Contents:
    contents = Contents({})
    from_matlab = input_file.head.startswith(b"MATLAB")
    by_object: dict[Any, Stored] = {}  # so that all names of a dataset are one array

    def note(name: str, item: Any) -> None:
        if name.startswith("#"):  # MATLAB's own bookkeeping
            return
        if not hasattr(item, "shape"):
            note_attributes(contents, name + "/", name + "/", item.attrs)
            return
        group, _, last = name.rpartition("/")
        if item.shape is None:
            return
        is_text = item.dtype.kind in "SO" or text_of(item.attrs.get("MATLAB_class")) == "char"
        if is_text and last.lower() in UNIT_NAMES and item.size < 100:
            value = item[()]
            text = "".join(map(chr, np.ravel(value))) if item.dtype.kind == "u" else text_of(value)
            contents.units[f"{group}/".lstrip("/")] = text
        if is_text and last.lower() in TIME_NAMES and item.ndim == 1:
            contents.add_clock(name, seconds_in_text(item[()]))
        stored = input_file.once(name, partial(_array, input_file, name, item))
        is_table = bool(item.dtype.names) and len(item.shape) == 1
        if is_table:
            stored = input_file.once((name, "rows"), partial(Remembered, stored))
        for field in item.dtype.names if is_table else ():
            if item.dtype[field].base.kind in "biuf":
                contents.arrays[f"{name}/{field}"] = Field(stored, field, item.dtype[field].shape)
                contents.minor.add(f"{name}/{field}")
        if item.dtype.kind in "biuf" and not is_text:
            stored = _unpacked(stored, item)
            stored = (
                Transposed(stored)
                if from_matlab
                else rows_first(stored, _dimensions(item), options)
            )
            contents.arrays[name] = by_object.setdefault(item.id, stored)
        elif item.size > 1 and not (is_text and item.dtype.kind != "O") and not is_table:
            contents.unreadable[name] = NOT_NUMBERS
        own_units = f"{name}/" if item.dtype.names else name
        note_attributes(contents, own_units, f"{group}/".lstrip("/"), item.attrs)

    with opened(input_file) as file:
        note_attributes(contents, "", "", file.attrs)
        for name, item in walk(file, input_file.path, contents):
            note(name, item)
    return contents


def _array(input_file: InputFile, name: str, dataset: Any) -> Stored:
    """Open a dataset.

    HDF5 can pick frames out of a chunk only if that is whole frames, as they are.
    """
    plain = _Dataset(input_file, name, dataset.shape, dataset.dtype, _written_rows(dataset))
    if dataset.chunks is None or dataset.size == 0:
        return plain
    is_raw = dataset.id.get_create_plist().get_nfilters() == 0
    has_whole_frames = dataset.chunks[1:] == dataset.shape[1:]
    return plain if is_raw and has_whole_frames else Chunked(plain, dataset.chunks, name)


def _dimensions(dataset: Any) -> list[str]:
    """Name each axis by its label, or else by its dimension scale, as netCDF does."""
    if not {"DIMENSION_LIST", "DIMENSION_LABELS"} & set(dataset.attrs):
        return []
    return [axis.label or (axis[0].name if len(axis) else "") for axis in dataset.dims]


def _unpacked(raw: Stored, dataset: Any) -> Stored:
    is_netcdf_fill = dataset.fillvalue == _NETCDF_FILLS.get(dataset.dtype.str[1:])
    return unpacked_by(dataset.attrs, raw, [dataset.fillvalue] if is_netcdf_fill else [])


@contextmanager
def opened(input_file: InputFile) -> Iterator[Any]:
    h5py = optional_module("h5py", "hdf5", "reading HDF5")
    with input_file.open() as stream:
        source = input_file.path if input_file.is_plain else stream
        try:
            file = h5py.File(source, "r")
        except OSError:  # a recorder in single-writer mode may still have it, or never closed it
            file = h5py.File(source, "r", swmr=True)
        with file:
            yield file


def _written_rows(dataset: Any) -> int:
    """Count the rows that were written. HDF5 would fill the others with zeros, and say nothing."""
    rows = dataset.shape[0] if dataset.shape else 1
    if dataset.is_virtual or dataset.size == 0:
        return rows
    if dataset.chunks is None:
        return rows if dataset.id.get_storage_size() > 0 else 0
    across, *others = (-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
    if dataset.id.get_num_chunks() >= across * math.prod(others):
        return rows
    starts: Counter[int] = Counter()
    dataset.id.chunk_iter(lambda chunk: starts.update(chunk.chunk_offset[:1]))
    every = range(0, rows, dataset.chunks[0])
    return next(start for start in every if starts[start] < math.prod(others))


class _Dataset(Stored):
    def __init__(
        self,
        input_file: InputFile,
        name: str,
        shape: tuple[int, ...],
        dtype: np.dtype,
        written: int,
    ) -> None:
        self.shape = shape
        self._file = input_file
        self._name = name
        self._dtype = dtype
        self._written = written

    @property
    def dtype(self) -> np.dtype:
        return self._dtype

    @property
    def written(self) -> int:
        return self._written

    def take(self, axis: int, part: slice) -> NDArray:
        self._require_written(axis, part)
        with opened(self._file) as file:
            return np.asarray(file[self._name][along(axis, part) if self.shape else ()])

    def fill(self, part: slice, out: NDArray) -> None:
        self._require_written(0, part)
        with opened(self._file) as file:
            dataset = file[self._name]
            if dataset.dtype == out.dtype and out.size:
                dataset.read_direct(out.reshape(len(out), *self.shape[1:]), part)
                return
        super().fill(part, out)

    def _require_written(self, axis: int, part: slice) -> None:
        rows = range(self.shape[0] if self.shape else 1)[part if axis == 0 else slice(None)]
        if rows and rows[-1] >= self._written:
            fix = f"; give --frames 0:{self._written}" if self._written and axis == 0 else ""
            raise InputError(
                f"{self._name!r} claims shape {self.shape} but was not all written{fix}"
            )
