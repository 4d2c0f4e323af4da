"""Reads the description of a sensor other than a square Shack-Hartmann: a matrix, or lenslets."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import host_array
from frimgpu.common.errors import InputError
from frimgpu.model.sensors.linear import LinearSensor
from frimgpu.model.sensors.shack_hartmann import corners_of
from frimgpu.reading.formats import naming_file, read_contents, stated_in
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.contents import MASK_NAMES, Contents

_SUPPORT_NAMES = ("support", *MASK_NAMES)
_MATRIX_NAMES = ("matrix", "sensor_matrix")
_MOST_PISTON = 0.1  # of the matrix's sum of squares; unrelated columns give about 1
_ALONE = "save it on its own"


def array_from(given: Any, name: str, *other_names: str) -> NDArray:
    """Return `given` as an array. It may be a file that holds one array, or one of these names."""
    if not isinstance(given, str | os.PathLike):
        return host_array(name, given)
    with naming_file(given):
        contents = read_contents(given, SlopeOptions())
        return contents.arrays[contents.choose((name, *other_names), (), name, _ALONE)].whole()


def sensor_from_matrix(given: Any, mask: Any, first_input: Path, options: SlopeOptions) -> Any:
    """Make a `LinearSensor` from a matrix or its file.

    Its support is `mask`, or else a map stored with the matrix or the data, or else the corners
    whose columns are not zero.
    """
    if isinstance(given, LinearSensor):
        return given
    matrix, support = given, None
    if isinstance(given, str | os.PathLike):
        with naming_file(given):
            matrix, support = _matrix_in(Path(given))
    if mask is not None:
        support = array_from(mask, *_SUPPORT_NAMES)
    if support is None:
        support = stated_in(first_input, options, "support")
    if len(shape := np.shape(matrix)) != 2:
        raise InputError(f"the sensor's matrix must be (rows, corners), not of shape {shape}")
    if support is None:
        side = math.isqrt(shape[1])
        if side**2 != shape[1]:
            raise InputError(
                f"the {shape[1]} columns of the sensor's matrix are no square grid of corners; "
                "give a map of the corners as --mask, and check that the data run down the rows"
            )
        piston = np.asarray(matrix @ np.ones(shape[1]))
        if piston @ piston > _MOST_PISTON * (abs(matrix) ** 2).sum():
            raise InputError(
                "the sensor's matrix responds to piston, so its columns look like modes or "
                "actuators; multiply it by the matrix from the corners' phase to those. If they "
                "are corners, give a map of them as --mask"
            )
        support = np.asarray(abs(matrix).sum(axis=0) != 0).reshape(side, side)
    elif support.ndim == 2 and math.prod(np.add(support.shape, 1)) == shape[1]:
        support = corners_of(support != 0)
    return LinearSensor(matrix, support)


def places_in(given: Any) -> NDArray:
    """Return the x and y of the lenslets as (2, lenslets), from an array or a file."""
    if not isinstance(given, str | os.PathLike):
        return _as_places(host_array("lenslets", given))
    with naming_file(given):
        contents = read_contents(given, SlopeOptions())
        if (x := contents.find("x")) and (y := contents.find("y")):
            return _as_places(np.array([contents.arrays[key].whole().ravel() for key in (x, y)]).T)
        stored = contents.arrays[contents.choose(("lenslets",), (), "lenslets", _ALONE)]
        readings = [each.stored for each in stored.readings()]
        return _as_places(next((e for e in readings if 2 in e.shape), readings[0]).whole())


def _as_places(table: NDArray) -> NDArray:
    if table.ndim != 2 or 2 not in table.shape or table.size < 6:
        raise InputError(
            f"a list of lenslets has an x and a y for each of three or more, not shape "
            f"{table.shape}; name its columns x and y if it has others"
        )
    if not np.isfinite(table).all():
        raise InputError("some lenslet of the list lacks its x or y; give each a finite place")
    return table.astype(float) if len(table) == 2 else table.T.astype(float)


def _matrix_in(path: Path) -> tuple[Any, NDArray | None]:
    contents = read_contents(path, SlopeOptions())
    key = contents.find(*_SUPPORT_NAMES)
    support = contents.arrays[key].whole() if key else None
    if _is_sparse(contents):
        from scipy import sparse

        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):  # an index out of range would crash a product
            matrix.check_format()
        return sparse.csr_array(matrix), support
    name = contents.choose(_MATRIX_NAMES, _SUPPORT_NAMES, "a matrix", 'call it "matrix"')
    return contents.arrays[name].whole(), support


def _is_sparse(contents: Contents) -> bool:
    names = set(contents.arrays)
    return {"data", "shape"} <= names and bool({"indices", "row", "coords", "offsets"} & names)
