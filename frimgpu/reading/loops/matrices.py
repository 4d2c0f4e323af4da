"""Gets an interaction matrix from whatever a recording holds, in the order of its packed slopes."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.slopes import layouts
from frimgpu.reading.slopes.layouts import decoder_of
from frimgpu.reading.storage.contents import StatedMirror
from frimgpu.reading.storage.stored import Stored

_WEAKEST = 1e-4  # of a matrix's singular values, that its inverse keeps


class StarRows(NamedTuple):
    """One star's rows in a matrix that has all stars' slopes end to end."""

    start: int
    stop: int
    total: int


class Found(NamedTuple):
    """An interaction `matrix` of (actuators, 2, valid), in the file's unit and order."""

    matrix: NDArray
    origin: str
    is_inverted: bool = False  # so it has only the modes that the loop controls, at their gains


def stated_matrix(mirror: StatedMirror, is_modal: bool) -> Found | None:
    """Derive the matrix from AOT's images. With `is_modal`, the commands are modal coefficients."""

    def load(column: str) -> NDArray | None:
        stored = mirror.image(column)
        return None if stored is None else stored.whole().astype(float)

    if not is_modal and (zonal := load("INTERACTION_MATRIX")) is not None:
        return Found(zonal.T, "its interaction matrix")
    to_commands = None if is_modal else load("MODES_TO_COMMANDS")
    if (of_modes := load("MODES_TO_MEASUREMENTS")) is not None:
        if is_modal:
            return Found(of_modes.T, "its modal matrix")
        to_modes = load("COMMANDS_TO_MODES")
        if to_modes is None and to_commands is not None:
            to_modes = np.linalg.pinv(to_commands, _WEAKEST)
        if to_modes is not None:
            return Found(_chained(to_modes.T, of_modes.T), "its modal matrices")
    control = None if is_modal else load("CONTROL_MATRIX")
    if control is None and (is_modal or to_commands is not None):
        control = load("MEASUREMENTS_TO_MODES")
        if control is not None and to_commands is not None:
            control = _chained(to_commands, control)
    if control is None:
        return None
    inverse = np.linalg.pinv(control.reshape(len(control), -1), _WEAKEST).T
    return Found(inverse.reshape(control.shape), "the inverse of its control matrix", True)


def _chained(first: NDArray, second: NDArray) -> NDArray:
    if first.shape[-1] != len(second):
        raise InputError(
            f"its modal matrices of {first.shape} and {second.shape} do not fit each other; give "
            "--interaction-matrix"
        )
    return np.tensordot(first, second, 1)


def given_matrix(stored: Stored, actuators: int, shares: tuple[StarRows, ...]) -> list[NDArray]:
    """List the ways to read a user's matrix, each with the actuators first.

    The usual form, slopes by actuators, comes first.
    """
    values = np.asarray(stored.whole(), float)
    ways = [np.moveaxis(values, axis, 0) for axis in (-1, 0) if values.shape[axis] == actuators]
    if not shares:
        return ways
    flat = [each.reshape(actuators, -1) for each in ways]
    return [each[:, a:b] for each in flat for a, b, total in shares if each.shape[1] == total]


def packed_matrix(
    like: layouts.Template,
    sensor: ShackHartmann,
    options: SlopeOptions,
    scale: float,
    matrix: NDArray,
) -> NDArray | None:
    """Convert a matrix (actuators, ...) with rows `like` the file's frames to packed radians.

    It returns None if the shape does not fit.
    """
    loose = replace(options, layout=None, frames_axis="first")
    is_flat = matrix.ndim == 2
    frame = [n for n, axis in zip(like.shape, like.axes, strict=True) if axis != "F"]
    if is_flat and matrix.shape[1] == math.prod(frame):  # each frame, flattened
        template = layouts.Template("F" + like.frame, (len(matrix), *frame))
    elif found := [t for t in layouts.matching(matrix.shape, sensor, loose) if t.axes[0] == "F"]:
        template = found[0]
    else:
        return None
    is_interleaved = like.layouts == ("interleaved",) or options.layout == "interleaved"
    layout = "interleaved" if is_interleaved and template.frame in "MA" else None
    own = replace(options, layout=layout, keep_zeros=True)
    rows = matrix.reshape(len(matrix), -1)
    return decoder_of(template, sensor, own, scale, None).decode(rows, np.dtype(float))
