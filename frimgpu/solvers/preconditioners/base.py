"""What a preconditioner is."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.once import computed_once
from frimgpu.model.problem import Problem
from frimgpu.solvers.operators import Operator, Operators

ProblemType = TypeVar("ProblemType", bound=Problem)


class Preconditioner(ABC, Generic[ProblemType]):
    """Q, a cheap stand-in for the inverse of one problem's matrix A.

    Making one is free: its numbers are computed when first used, with the help of `operators`.
    """

    name: ClassVar[str]
    is_weak: ClassVar[bool] = False  # whether a solve with it takes thousands of iterations
    # One that comes close to the inverse of the phase's A states the step in the cost at which a
    # frame is done. The phase is then the unknowns.
    quiet_energy: ClassVar[float | None] = None
    is_exact: ClassVar[bool] = False

    def __init__(self, problem: ProblemType, operators: Operators) -> None:
        self._problem = problem
        self._operators = operators

    @abstractmethod
    def operator(self, operators: Operators, dtype: np.dtype) -> Operator:
        """The function from residuals r to Q r, on a back end's arrays."""

    def reweighted(self, problem: ProblemType) -> Self:
        """Its like for a problem that differs only in W."""
        return type(self)(problem, self._operators)


class Diagonal(Preconditioner[ProblemType]):
    """A factor for each unknown. The fast paths fuse it into their sweeps."""

    @abstractmethod
    def compute(self) -> NDArray:
        """The diagonal of Q, shaped like one frame's unknowns."""

    @computed_once
    def values(self) -> NDArray:
        return self.compute()

    def operator(self, operators: Operators, dtype: np.dtype) -> Operator:
        values = operators.array(self.values, dtype)
        return lambda residual: values * residual

    def reweighted(self, problem: ProblemType) -> Self:
        """Rescaled, and not probed again: exact for Jacobi's, and close for the others."""
        other = super().reweighted(problem)
        other.values = self._rescaled(problem.total_weight / self._problem.total_weight)
        return other

    def _rescaled(self, gain: float) -> NDArray:
        """For W times `gain`. With generators as unknowns, A is I plus a part that grows with W."""
        return 1 / (1 + gain * np.maximum(1 / self.values - 1, 0))
