"""MATLAB's .mat files up to version 7."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.contents import NOT_NUMBERS, UNIT_NAMES, Contents
from frimgpu.reading.storage.input_file import InputFile, require_held
from frimgpu.reading.storage.stored import Loaded, require_loadable

_NUMERIC = ("double", "single", "logical", "int", "uint")
_BEST_COMPRESSION = 1100  # zlib's


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")


def read(input_file: InputFile, options: SlopeOptions) -> Contents:
    from scipy.io import loadmat, whosmat

    contents = Contents({})
    nested = []
    with input_file.open() as file:
        for name, shape, kind in whosmat(file):
            if kind.startswith(_NUMERIC):
                require_held(math.prod(shape) // _BEST_COMPRESSION, input_file.size)
                load = partial(_load, input_file, name)
                contents.arrays[name] = Loaded(shape, 8 * math.prod(shape), load)
            elif kind == "struct" or (kind == "char" and name.lower() in UNIT_NAMES):
                nested.append(name)
            elif kind != "char":
                contents.unreadable[name] = (
                    f"is a MATLAB {kind} array; save it as a full numeric one"
                )
        if nested:
            require_loadable(input_file.size, "a MATLAB struct")
            file.seek(0)
            loaded = loadmat(file, variable_names=nested)
            for name in nested:
                _add(contents, name, loaded[name])
    if not contents.arrays:
        raise InputError("it has no numeric array, in a struct or outside; cells are not read")
    return contents


def _add(contents: Contents, key: str, value: NDArray) -> None:
    """Add a variable. A struct is a group, and an array of alike structs is a series of frames."""
    group, _, last = key.rpartition("/")
    if value.dtype.kind in "biuf":
        contents.arrays[key] = Loaded.of(value)
        contents.minor.add(key)
    elif value.dtype.kind == "U" and last.lower() in UNIT_NAMES and value.size:
        contents.units[f"{group}/".lstrip("/")] = str(value.flat[0])
    elif value.dtype.kind in "cO":
        contents.unreadable[key] = NOT_NUMBERS
    for field in value.dtype.names or ():
        parts = [np.asarray(each) for each in value[field].flat]
        if len({(each.shape, each.dtype.kind) for each in parts}) == 1:
            alike = parts[0].size == 1 and all(
                each.tobytes() == parts[0].tobytes() for each in parts
            )
            joined = parts[0] if len(parts) == 1 or alike else np.stack([*map(np.squeeze, parts)])
            _add(contents, f"{key}/{field}", joined)
        elif any(each.dtype.kind in "biuf" and each.size > 1 for each in parts):
            contents.unreadable[f"{key}/{field}"] = "differs in size from one element to the next"


def _load(input_file: InputFile, name: str) -> NDArray:
    from scipy.io import loadmat

    with input_file.open() as file:
        values = loadmat(file, variable_names=[name])[name]
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name!r} holds {values.dtype}, not real numbers")
    return values
