"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import math
import zipfile
from functools import partial
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.clocks import seconds_in_text
from frimgpu.reading.storage.contents import NOT_NUMBERS, TIME_NAMES, UNIT_NAMES, Contents
from frimgpu.reading.storage.input_file import InputFile, require_held
from frimgpu.reading.storage.stored import Loaded, Stored, Transposed


def recognises(head: bytes) -> bool:
    return head.startswith((npy.MAGIC_PREFIX, b"PK\x03\x04", b"PK\x05\x06"))


def read(input_file: InputFile, options: SlopeOptions) -> Contents:
    with input_file.open() as file:
        if input_file.head.startswith(b"PK"):
            return _read_archive(input_file, zipfile.ZipFile(file))
        shape, column_major, dtype = _header(file)
        if dtype.kind not in "biuf":
            raise InputError(
                f"it holds {dtype}, not real numbers (objects are never unpickled); save a "
                "numeric array"
            )
        stored = input_file.array(file.tell(), dtype, shape[::-1] if column_major else shape)
    return Contents({"array": Transposed(stored) if column_major else stored})


def _read_archive(input_file: InputFile, archive: zipfile.ZipFile) -> Contents:
    arrays: dict[str, Stored] = {}
    unreadable = {}
    units = {}
    stamps = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                shape, _, dtype = _header(file)
            if dtype.kind in "biuf":
                require_held(math.prod(shape) * dtype.itemsize, member.file_size)
                arrays[name] = Loaded(
                    shape, member.file_size, partial(_load, input_file, member.filename)
                )
            elif dtype.kind in "SU" and name.lower() in UNIT_NAMES and math.prod(shape) == 1:
                units[""] = str(_load(input_file, member.filename).astype(str).item())
            elif dtype.kind in "SUM" and name.lower() in TIME_NAMES and len(shape) == 1:
                stamps[name] = _load(input_file, member.filename).astype(str)
            elif math.prod(shape) > 1 or dtype.kind not in "SU":
                unreadable[name] = NOT_NUMBERS
    if not arrays and not unreadable:
        raise InputError("it is a zip archive with no NumPy arrays; save a spreadsheet as CSV")
    contents = Contents(arrays, units=units, unreadable=unreadable)
    for name, texts in stamps.items():
        contents.add_clock(name, seconds_in_text(texts))
    return contents


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if npy.read_magic(file) == (1, 0):
        return npy.read_array_header_1_0(file)
    return npy.read_array_header_2_0(file)


def _load(input_file: InputFile, member: str) -> NDArray:
    with input_file.open() as file, zipfile.ZipFile(file).open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)
