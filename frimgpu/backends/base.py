"""What a back end is."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.bus import Bus
from frimgpu.backends.frame_kernels import FrameKernels
from frimgpu.solvers.generic import GenericSolver
from frimgpu.solvers.matrix.method import Matrix
from frimgpu.solvers.methods import Cholesky, Iterative, Method
from frimgpu.solvers.operators import Operators
from frimgpu.solvers.protocol import DirectStep, ProductForm, Solver

if TYPE_CHECKING:  # it imports SciPy, which `import frimgpu` does without
    from frimgpu.backends.loop_kernels import LoopKernels

PATHS = ("auto", "levels", "fused")


class Backend(Operators, ABC):
    """A place to run the methods. Making one that cannot run raises BackendError.

    A back end needs only a `name` and `describe`, and then runs everything in NumPy. It gains speed
    by replacing the `Operators`, and more by offering a `fast_path` for the methods that it can.
    """

    name: ClassVar[str]
    free_set_up = 0.0  # nanoseconds of a method's set-up that "auto" does not hold against it

    def __init__(self, threads: int | None = None, device: int | None = None, path: str = PATHS[0]):
        self.threads = threads
        self.device = device
        self.path = path

    @abstractmethod
    def describe(self) -> str:
        """Versions and hardware, in one line."""

    def fast_path(self, method: Method, dtype: np.dtype) -> Solver | None:
        """A solver made for this method and problem, if it has one."""
        return None

    def solver(self, method: Method, dtype: np.dtype) -> Solver:
        """The fast path, or else the solver that all back ends share."""
        solver = self.fast_path(method, dtype)
        if solver is not None:
            return solver
        if isinstance(method, Matrix):
            from frimgpu.solvers.matrix.product import MatrixSolver

            return MatrixSolver(method, self)
        if isinstance(method, Iterative):
            return GenericSolver(method, self, dtype)
        from frimgpu.solvers.exact.dispatch import ExactSolver
        from frimgpu.solvers.exact.plain import NumpyFactorSolver

        assert isinstance(method, Cholesky)
        return ExactSolver(method, dtype, NumpyFactorSolver)

    def product_form(
        self, method: Method, dtype: np.dtype, frames: int, calls: float, tolerance: float
    ) -> ProductForm | None:
        """Choose how to apply a direct method as dense products, if the back end does that.

        It weighs the set-up against that many `calls`, each of `frames`.
        """
        return None

    # A back end that has product forms gives the next three, so that its streams can take them.

    def direct_step(
        self, method: Method, dead: NDArray, dtype: np.dtype, form: ProductForm
    ) -> DirectStep:
        """Build the products for one frame that lacks the packed slopes `dead`."""
        raise NotImplementedError

    def direct_step_time(self, form: ProductForm) -> float:
        """Estimate the nanoseconds of such a step."""
        raise NotImplementedError

    def iterating_step_time(self, method: Method, dtype: np.dtype, iterations: int | None) -> float:
        """Estimate the nanoseconds of a step of that many iterations, or of one that converges."""
        raise NotImplementedError

    def loop_kernels(self, dtype: np.dtype) -> "LoopKernels":
        """The arithmetic of a control step."""
        from frimgpu.backends.loop_kernels import LoopKernels

        return LoopKernels(dtype)

    def frame_kernels(self, dtype: np.dtype) -> FrameKernels:
        """What a run does to its frames before and after solving them."""
        return FrameKernels(dtype)

    def bus(self) -> Bus:
        """A new one, for one thread."""
        return Bus()

    def has_room(self, device_bytes: float) -> bool:
        """Whether tables of that size leave a device enough memory to work in."""
        return True

    @classmethod
    def loading_time(cls) -> float:
        """Nanoseconds that opening it would take in this process, or zero if that is paid."""
        return 0.0

    def compile_time(self, method: Method, dtype: np.dtype, frames: int) -> float:
        """Nanoseconds of compiling that a job would have to wait for, or zero if that is paid."""
        return 0.0
