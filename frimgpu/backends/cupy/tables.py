"""A problem's constants on the device, shared by all frames."""

import math
from abc import ABC, abstractmethod
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy.launch import Kernels, Struct, upload
from frimgpu.common.arrays import Array
from frimgpu.common.once import computed_once
from frimgpu.model.problem import FriedProblem
from frimgpu.model.sensors.base import FrameShapes, Sensor
from frimgpu.operators.fractal import Fractal
from frimgpu.solvers.methods import Iterative
from frimgpu.solvers.stopping import Stop

_GRIDS_A_FRAME = 11
_UNSET = Stop(-1, -1, -1, -1)


def generator_order(fractal: Fractal) -> NDArray:
    """Return the flat grid index of each generator, in the order of kernels/common/fractal.cuh."""
    index = np.arange(fractal.side**2, dtype=np.int32).reshape(fractal.side, -1)
    parts = [index[:: fractal.root_step, :: fractal.root_step]]
    for step, _ in fractal.steps():
        view = index[::step, ::step]
        parts += [view[1::2, 1::2], view[::2, 1::2], view[1::2, ::2]]
    return np.concatenate([part.ravel() for part in parts])


def uploaded_rows(rows: Any, dtype: np.dtype) -> dict[str, Array]:
    """Upload the parts of a CSR array, under the kernels' names."""
    return {
        "starts": upload(rows.indptr, np.int32),
        "columns": upload(rows.indices, np.int32),
        "values": upload(rows.data, dtype),
    }


def inverse_rows(kernels: Kernels, fractal: Fractal, transposed: bool) -> Struct:
    """Upload K⁻¹ or K⁻ᵀ as sparse rows."""
    from frimgpu.model.matrices import inverse_fractal_matrix

    matrix = inverse_fractal_matrix(fractal)
    rows = matrix.T.tocsr() if transposed else matrix
    return kernels.struct("Rows", **uploaded_rows(rows, kernels.dtype))


class BatchTables(ABC):
    """What the tables of every path have: the shapes of a frame, and the memory that it takes."""

    sensors: tuple[Sensor, ...]
    phase_shape: tuple[int, ...]
    points: int  # of a frame's grids
    frame_bytes: int  # that the widest of its paths needs

    def __init__(self, dtype: np.dtype) -> None:
        self.kernels = Kernels(dtype)

    @abstractmethod
    def source(self, slopes: Array, factors: Array, frame_shapes: FrameShapes, frames: int) -> Any:
        """Describe the vectors of an `InputBuffer` as the path's `run` takes them."""

    def set_stop(self, stop: Stop) -> None:  # noqa: B027
        """Put the stopping rule on the device, if the path iterates."""


class DeviceTables(BatchTables):
    """The tables of an iterative path, with the stopping rule's numbers."""

    def __init__(self, dtype: np.dtype, uniform_weight: float = 0) -> None:
        super().__init__(dtype)
        self.settings = cupy.empty(1 + len(Stop._fields), dtype)
        self._uniform = uniform_weight
        self._stop = _UNSET

    @abstractmethod
    def places(self, frame_shapes: FrameShapes, frames: int) -> dict[str, Any]:
        """Return the members of Input that say where each slope is."""

    def source(self, slopes: Array, factors: Array, frame_shapes: FrameShapes, frames: int) -> Any:
        places = self.places(frame_shapes, frames)
        return self.kernels.struct("Input", slopes=slopes, factors=factors, **places)

    def set_stop(self, stop: Stop) -> None:
        if stop != self._stop:
            with np.errstate(over="ignore"):
                self.settings.set(np.array([self._uniform, *stop]).astype(self.settings.dtype))
            self._stop = stop


def _first_weight(problem: FriedProblem) -> float:
    return float(problem.weights[:, problem.sensor.mask].flat[0])


class SensorTables(DeviceTables):
    """What the paths for one Shack-Hartmann sensor share.

    `columns` says where a frame holds each subaperture's x slope, by whether it is packed.
    """

    columns: dict[bool, Array]

    def __init__(self, problem: FriedProblem, dtype: np.dtype) -> None:
        super().__init__(dtype, _first_weight(problem))
        self.problem = problem
        self.sensors = (problem.sensor,)
        self.phase_shape = problem.sensor.support.shape
        self.points = problem.fractal.side**2

    def places(self, frame_shapes: FrameShapes, frames: int) -> dict[str, Any]:
        (shape,) = frame_shapes
        return {"columns": self.columns[len(shape) == 1], "half": math.prod(shape) // 2}


def fractal_members(fractal: Fractal, dtype: np.dtype) -> dict[str, Any]:
    """Upload K as the members of the kernels' Batch struct."""
    return {
        "stencils": upload(np.array(fractal.levels).ravel(), dtype),
        "root_forward": upload(fractal.root, dtype),
        "root_backward": upload(fractal.root.T, dtype),
        "side": fractal.side,
        "root_cells": fractal.root_cells,
    }


class GridTables(SensorTables):
    """Holds K, W, the diagonal Q and the support, as the `members` of the kernels' Batch struct.

    `order` is the flat grid index of each entry of a vector of unknowns. With `tunable`, W always
    gets a table, so that it can be replaced under a captured graph.
    """

    def __init__(
        self, problem: FriedProblem, diagonal: NDArray, dtype: np.dtype, tunable: bool = False
    ) -> None:
        super().__init__(problem, dtype)
        fractal = problem.fractal
        sensor = problem.sensor
        self.order = self._order()
        self.columns = {
            packed: upload(
                self._laid_out(problem.on_grid(sensor.columns(packed), -1), -1), np.int32
            )
            for packed in (False, True)
        }
        self.frame_bytes = _GRIDS_A_FRAME * self.points * dtype.itemsize
        needs_table = tunable or (problem.weights[:, sensor.mask] != self._uniform).any()
        support = self._laid_out(problem.on_grid(sensor.support), 0)
        self.members: dict[str, Any] = fractal_members(fractal, dtype) | {
            "diagonal": upload(self.in_order(diagonal.ravel(), 1), dtype),
            "weights": upload(self._weights(problem), dtype) if needs_table else None,
            "settings": self.settings,
            "support": upload(support, np.uint8),
            "support_size": int(support.sum()),
            "reference": int(support.argmax()),
            "first_corner": problem.origin[0] * fractal.side + problem.origin[1],
            "phase_rows": sensor.support.shape[0],
            "phase_columns": sensor.support.shape[1],
        }

    @computed_once
    def inverse(self) -> tuple[Struct, ...]:
        """The sparse rows of K⁻¹ and K⁻ᵀ on the device."""
        return tuple(inverse_rows(self.kernels, self.problem.fractal, t) for t in (False, True))

    def in_order(self, flat_grids: NDArray, fill: float) -> NDArray:
        """Reorder the last axis of flat grids as the kernels hold the unknowns."""
        return np.where(self.order >= 0, flat_grids[..., self.order], fill)

    def retune(self, method: Iterative[FriedProblem]) -> None:
        """Replace the weights and the diagonal by the method's. `set_stop` must be called next."""
        self._replace("weights", self._weights(method.problem))
        self._replace("diagonal", self.in_order(method.diagonal.ravel(), 1))
        self._uniform = _first_weight(method.problem)
        self._stop = _UNSET

    def _order(self) -> NDArray:
        """Return the flat grid index of each entry of a vector, or -1 if it is padding."""
        in_phase = self.problem.space == "phase"
        return np.arange(self.points) if in_phase else generator_order(self.problem.fractal)

    def _laid_out(self, grid: NDArray, fill: float) -> NDArray:
        """Rearrange a grid (side, side, ...) as the kernels hold it."""
        return grid

    def _weights(self, problem: FriedProblem) -> NDArray:
        return self._laid_out(np.moveaxis(problem.on_grid(problem.weights), 0, -1), 0)

    def _replace(self, name: str, values: NDArray) -> None:
        self.members[name].set(np.ascontiguousarray(values, self.kernels.dtype))
