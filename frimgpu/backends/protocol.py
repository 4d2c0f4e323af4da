"""What a back end offers: "solve this batch", "step this stream" and "apply this operator"."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.errors import BackendError
from frimgpu.model.fractal import Fractal
from frimgpu.model.problem import Problem
from frimgpu.model.stopping import Stop

if TYPE_CHECKING:
    from frimgpu.model.cholesky import Cholesky

Array = Any  # NumPy or CuPy
PATHS = ("auto", "levels", "fused")


@dataclass(frozen=True)
class Job:
    """A batch to solve.

    `slopes` holds frames in radians, of any real type; `Sensor.columns(packed)` says where each
    slope sits in a flattened frame. The solution is recorded after each of the increasing
    iteration counts in `marks`. With `until_converged`, a frame stops once it has converged.
    `initial` holds the unknowns to start from, as (frames, side, side) on the host.
    """

    slopes: Array
    packed: bool
    marks: tuple[int, ...]
    stop: Stop
    until_converged: bool
    initial: NDArray | None = None
    progress: Callable[[int], object] = lambda frames: None


class Solution(NamedTuple):
    """Arrays that start with (marks, frames). A frame with an infinite slope has no finite chi2."""

    phase: Array
    iterations: Array
    converged: Array
    chi2: Array

    @classmethod
    def empty(cls, job: Job, problem: Problem, dtype: np.dtype, xp: Any = np) -> "Solution":
        lead = len(job.marks), len(job.slopes)
        phase = xp.empty((*lead, *problem.sensor.support.shape), dtype)
        return cls(phase, xp.empty(lead, np.int32), xp.empty(lead, bool), xp.empty(lead, dtype))


class Session(ABC):
    """Solves one frame after another, each from the unknowns that the last one left."""

    @abstractmethod
    def step(self, slopes: Array, packed: bool, weights: Array | None) -> Solution:
        """Solve a batch of one. `weights`, shaped like `slopes`, multiply W for this frame."""

    @abstractmethod
    def reset(self) -> None:
        """Start the next frame from zero."""

    @abstractmethod
    def retune(self, weights: NDArray, diagonal: NDArray, stop: Stop) -> None:
        """Replace W (2, ny, nx) and the diagonal preconditioner (side, side); keep the unknowns."""


class Solver(ABC):
    """Preconditioned conjugate gradients for one problem."""

    @abstractmethod
    def solve(self, job: Job) -> Solution: ...

    @abstractmethod
    def session(self, iterations: int, stop: Stop) -> Session: ...


class Backend(ABC):
    """A way to run the method. Constructing one that cannot run raises BackendError."""

    name: str
    on_device = False

    def __init__(self, threads: int | None = None, device: int | None = None, path: str = "auto"):
        self.threads, self.device, self.path = threads, device, path

    @abstractmethod
    def describe(self) -> str:
        """Versions and hardware, in one line."""

    @abstractmethod
    def operator(self, fractal: Fractal, name: str, dtype: np.dtype) -> Callable[[Array], Array]:
        """K or a relative on (batch, side, side); `name` is a method of FractalOperator."""

    @abstractmethod
    def solver(self, problem: Problem, diagonal: NDArray, dtype: np.dtype) -> Solver:
        """PCG preconditioned by `diagonal` (side, side)."""

    def factored_solver(self, problem: Problem, factor: "Cholesky") -> Solver:
        """PCG on the phase in float64, preconditioned by `factor`."""
        raise BackendError(f"the {self.name} back end has no Cholesky solver")

    def direct_solver(
        self, problem: Problem, factor: "Cholesky", dtype: np.dtype
    ) -> Callable[[Job], Solution]:
        """One solve with `factor`. Frames with missing slopes come back as not converged."""
        raise BackendError(f"the {self.name} back end has no Cholesky solver")
