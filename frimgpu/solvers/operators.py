"""The operators that the generic solver asks a back end for."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from frimgpu.common.arrays import Array
from frimgpu.common.memory import available_bytes
from frimgpu.model.problem import SensorProblem
from frimgpu.operators import fractal as fractal_definitions
from frimgpu.operators.fractal import Fractal
from frimgpu.operators.fried import fried, fried_transpose
from frimgpu.solvers.matrix.lanes import LaneKernels

Operator = Callable[[Array], Array]  # on a batch, with the frames first
Guard = Callable[[], AbstractContextManager]


class Operators:
    """K and the Fried sensor in plain NumPy. A back end replaces them by its own kernels.

    `costs` holds the nanoseconds for each `Cost.unit`. Without them, "auto" always iterates.
    """

    xp: Any = np  # the module of its arrays
    on_device = False
    costs: Mapping[str, float] = MappingProxyType({})

    def array(self, values: Array, dtype: DTypeLike) -> Array:
        """Put `values` on the operators' device, in that dtype. It may not need a copy."""
        return np.asarray(values, dtype)

    def unit_times(self, dtype: np.dtype) -> Mapping[str, float]:
        """Return the `costs` in that precision."""
        return self.costs

    def free_bytes(self) -> float:
        """Return the free memory on the operators' device."""
        return available_bytes()

    def lane_kernels(self, dtype: np.dtype) -> LaneKernels:
        """Return the kernels of the matrix method."""
        return LaneKernels(dtype)

    def guard(self) -> Guard:
        """Return a context to enter whenever arrays that outlive a call are used.

        On a GPU it makes the device current, and orders each use after the last.
        """
        return nullcontext

    def fractal_operator(self, fractal: Fractal, name: str, dtype: np.dtype) -> Operator:
        """Return K or a relative, on (frames, side, side).

        `name` is a method of `FractalOperator`.
        """
        apply = getattr(fractal_definitions, name)
        return lambda grids: apply(fractal, np.asarray(grids, dtype))

    def fried_operators(self) -> tuple[Operator, Operator]:
        """Return S and Sᵀ of a Shack-Hartmann sensor, between its corners and maps of slopes."""
        return fried, fried_transpose

    def sparse_inverse(self, matrix: Any, y: Array, x: Array) -> Operator:
        """Factor a positive definite matrix of unknowns at [y, x], and return its solver."""
        from frimgpu.model.matrices import factorise

        factor = factorise(matrix)
        return lambda rows: factor.solve(rows.T).T

    def probing_operator(self, problem: SensorProblem) -> Operator | None:
        """Return a quicker A than NumPy's for float32 host arrays, or None if there is none."""
        return None
