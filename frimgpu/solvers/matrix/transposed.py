"""Rows of the tomographic reconstructor, each by one solve with its target on the right side.

With the F of `operators.py`, the estimate of tᵀ u from whitened slopes is cᵀ times those, where

    c = F (Fᵀ F + I)⁻¹ t = (F Fᵀ + I)⁻¹ F t.

`Iterating` solves the first form, and needs no memory to speak of. `Factoring` solves the second,
whose matrix is dense but small enough at most sizes, and is several times quicker.

Either solve leaves a residual r, which over the model's frames adds a variance of at most |r|² to
the estimate's error. A row is done when that is a small share of the error that it has anyway.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.common.arrays import Array
from frimgpu.common.errors import FrimError
from frimgpu.solvers.matrix.lanes import LaneKernels
from frimgpu.solvers.matrix.operators import LaneOperators
from frimgpu.solvers.matrix.panels import PanelFactor

_MOST_ITERATIONS = 20_000
_MOST_REFINEMENTS = 5


class TransposedSolver(ABC):
    """The base of both solvers.

    A row may add the share `excess` to its error variance. Threads may share one.
    """

    groups = 1  # of lanes, that it is best given at a time

    def __init__(self, operators: LaneOperators, kernels: LaneKernels, excess: float) -> None:
        self._operators = operators
        self._kernels = kernels
        self._excess = excess

    @abstractmethod
    def solve(self, target: Callable[[int], Array], groups: int, work: Array) -> list[Array]:
        """Return c as (slopes, lanes) for each group of lanes, where `target` gives a group's t."""

    def _failure(self) -> FrimError:
        return FrimError(
            f"the matrix does not converge in {self._kernels.dtype}; check that the noise is in "
            'radians, raise the tolerance, or use preconditioner "row-norm"'
        )


class Iterating(TransposedSolver):
    """Conjugate gradients, with A's `diagonal` (points,) as the preconditioner."""

    def __init__(
        self, operators: LaneOperators, kernels: LaneKernels, excess: float, diagonal: NDArray
    ) -> None:
        super().__init__(operators, kernels, excess)
        self._preconditioner = kernels.sparse(sparse.diags_array(1 / diagonal, format="csr"))

    def solve(self, target: Callable[[int], Array], groups: int, work: Array) -> list[Array]:
        return [self._solve(target(group).copy(), work) for group in range(groups)]

    def _solve(self, r: Array, work: Array) -> Array:
        """Run conjugate gradients, and sum F p over the steps without ever forming the solution.

        Rounding the solution would leave errors that the turbulence's large, smooth slopes amplify.
        """
        kernels = self._kernels
        where = kernels.xp.where
        p, z = kernels.zeros(*r.shape), kernels.zeros(*r.shape)
        c = kernels.zeros(self._operators.slopes, kernels.lanes)
        variance = kernels.zeros(kernels.lanes)
        rho = ones = variance + 1
        floor = np.finfo(kernels.dtype).eps ** 2 * kernels.dots(r, r)
        for _ in range(_MOST_ITERATIONS):
            running = ~(kernels.dots(r, r) <= self._excess * variance + floor)
            if not running.any():
                return c
            kernels.multiply(self._preconditioner, r, z)
            previous_rho = rho
            rho = where(running, kernels.dots(r, z), ones)
            kernels.combine(p, running * rho / previous_rho, z, ones)
            white = self._operators.forward(p, work)
            q = self._operators.backward(white, work)
            kernels.combine(q, ones, p, ones)
            alpha = running * rho / where(running, kernels.dots(p, q), ones)
            if not kernels.xp.isfinite(alpha).all():
                break
            kernels.combine(c, ones, white, alpha)
            kernels.combine(r, ones, q, -alpha)
            variance += alpha * rho
        raise self._failure()


class Factoring(TransposedSolver):
    """Solves by a dense factor of F Fᵀ + I. `on_panel` is called with each panel that is done."""

    def __init__(
        self,
        operators: LaneOperators,
        kernels: LaneKernels,
        excess: float,
        on_panel: Callable[[slice], object],
    ) -> None:
        super().__init__(operators, kernels, excess)
        self.groups = kernels.groups
        work = operators.work()

        def rows_of(rows: slice) -> Array:
            width = rows.stop + -rows.stop % 4  # cuBLAS wants rows of whole 16 bytes
            panel = kernels.zeros(rows.stop - rows.start, width)[:, : rows.stop]
            for first in range(0, len(panel), kernels.lanes):
                units = kernels.xp.eye(
                    operators.slopes, kernels.lanes, -rows.start - first, kernels.dtype
                )
                columns = operators.forward(operators.backward(units, work), work) + units
                panel[first : first + kernels.lanes] = columns[: rows.stop].T[: len(panel) - first]
            return panel

        try:
            self._factor = PanelFactor(operators.slopes, rows_of, kernels, on_panel)
        except np.linalg.LinAlgError:
            raise self._failure() from None

    def solve(self, target: Callable[[int], Array], groups: int, work: Array) -> list[Array]:
        kernels = self._kernels
        operators = self._operators
        residual = kernels.xp.hstack(
            [operators.forward(target(group), work).copy() for group in range(groups)]
        )
        c = 0 * residual
        for _ in range(_MOST_REFINEMENTS):
            c += self._factor.solve(residual)
            solutions = [each.copy() for each in kernels.xp.hsplit(c, groups)]
            is_done = True
            for group, own in enumerate(solutions):
                missed = target(group).copy()  # the error's part that is turbulence
                missed -= operators.backward(own, work)
                r = operators.forward(missed, work) - own
                residual[:, group * kernels.lanes :][:, : kernels.lanes] = r
                variance = kernels.dots(missed, missed) + kernels.dots(own, own)
                is_done &= bool((kernels.dots(r, r) <= self._excess * variance).all())
            if is_done:
                return solutions
        raise self._failure()
