"""Defines a back end, lists those that exist with the quickest first, and opens one.

Besides its solvers, a back end gives a run its `Transfers` and `FrameKernels`. The classes here are
the plain NumPy versions. A back end replaces each conversion by one pass of its own, and a GPU
overlaps its transfers with the solving.
"""

import math
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.arrays import Array, on_device, placed_like, to_host
from frimgpu.common.checks import one_of
from frimgpu.common.errors import BackendError
from frimgpu.model.decoding import RowFormat
from frimgpu.model.sensors.base import MATRIX
from frimgpu.solvers.equations import Operators
from frimgpu.solvers.generic import GenericSolver
from frimgpu.solvers.matrix.method import Matrix
from frimgpu.solvers.methods import Cholesky, Iterative, Method
from frimgpu.solvers.protocol import DirectStep, ProductForm, Solver

if TYPE_CHECKING:  # it imports SciPy, which `import frimgpu` does without
    from frimgpu.backends.loop_kernels import LoopKernels

StreamName = Literal["in", "solve", "out"]
# From bytes (frames, row) to packed slopes (frames, 2 * valid), and to int32 (frames,): how many
# subapertures have both.
Decode = Callable[[Array, Array, Array], None]
# From corners (maps, ny + 1, nx + 1) to centres (maps, ny, nx), with no piston.
Centre = Callable[[Array, Array], None]
# Gives float64 (maps,) the sum of squares of each of (maps, points), and then converts those.
Finish = Callable[[Array, Array], None]
SolverFactory = Callable[[Any, np.dtype], Solver]  # from a method of its kind, and a precision
PATHS = ("auto", "levels", "fused")
BACKENDS = {
    "cupy": "frimgpu.backends.cupy.backend:CupyBackend",
    "numba": "frimgpu.backends.numba.backend:NumbaBackend",
    "numpy": "frimgpu.backends.numpy:NumpyBackend",
}


class BufferSet:
    """Named buffers that are reused. An array is valid until its name is asked for again."""

    def __init__(self, allocate: Callable[[int], Array]) -> None:
        self._allocate = allocate
        self._bytes: dict[Hashable, Array] = {}

    def __call__(self, name: Hashable, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._bytes or len(self._bytes[name]) < size:
            self._bytes[name] = self._allocate(size)
        return self._bytes[name][:size].view(dtype).reshape(shape)


class Transfers:
    """Moves chunks between the host and the device. On a CPU there is nothing to move.

    A GPU has three streams: "in", "solve" and "out". Each does its own work in order, and they run
    side by side.
    """

    xp: Any = np
    lag = 0  # chunks that travel each way while one is solved

    def host_buffers(self) -> BufferSet:
        return BufferSet(lambda size: np.empty(size, np.uint8))

    def device_buffers(self) -> BufferSet:
        return self.host_buffers()

    def stream(self, name: StreamName, after: Any = None) -> AbstractContextManager:
        """Return a context whose work goes into that stream, and waits for the event `after`."""
        return nullcontext()

    def record_event(self) -> Any:
        """Record an event that is done when all the work so far in the current stream is."""

    def wait_for(self, event: Any) -> None:
        """Block the host until the event is done."""

    def table(self, array: NDArray) -> Array:
        """Put a constant array, which may be large, where the frames are solved."""
        return array

    def product(self, a: Array, b: Array, out: Array = None) -> Array:
        """Multiply two matrices there, in their own precision."""
        return np.matmul(a, b, out=out)

    def upload(self, array: NDArray, buffers: BufferSet, name: Hashable) -> Array:
        """Start to copy a host buffer to the device.

        It must not change until the next event is done.
        """
        return array

    def download(self, array: Array, buffers: BufferSet, name: Hashable) -> NDArray:
        """Start to copy an array to the host.

        The result has its values once the next event is done.
        """
        return array

    def drain(self) -> None:
        """Wait for all streams, so that nothing uses the buffers any more."""


class FrameKernels:
    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype

    def decodes_in_place(self, row_bytes: int, slope_bytes: int) -> bool:
        """Tell whether frames of these sizes can be decoded over their own stored rows."""
        return slope_bytes <= row_bytes

    def decoding(self, form: RowFormat) -> Decode:
        def decode(rows: NDArray, slopes: NDArray, valid: NDArray) -> None:
            slopes[...] = form.decode(rows.view(form.dtype), self.dtype)
            is_missing = np.isnan(slopes).reshape(len(slopes), 2, -1).any(axis=1)
            valid[...] = np.count_nonzero(~is_missing, axis=1)

        return decode

    def centring(self, mask: NDArray) -> Centre:
        def centre(corners: NDArray, centres: NDArray) -> None:
            rows = corners[:, 1:] + corners[:, :-1]
            means = (rows[..., 1:] + rows[..., :-1]) / 4
            piston = means[:, mask].mean(axis=-1, dtype=float).astype(self.dtype)
            centres[...] = (means - piston[:, None, None]) * mask

        return centre

    def finishing(self, scale: float, swaps: bool) -> Finish:
        """Return the kernel that sums each map's squares, scales it, and `swaps` its bytes."""

        def finish(maps: NDArray, squares: NDArray) -> None:
            np.einsum("ij,ij->i", maps, maps, out=squares, dtype=float)
            if scale != 1:
                maps *= scale
            if swaps:
                maps.byteswap(inplace=True)

        return finish


class Backend(Operators, ABC):
    """A place to run the methods. Making one that cannot run raises BackendError.

    A back end needs only a `name` and `describe`, and then runs everything in NumPy. It gains speed
    by replacing the `Operators`, and more by adding fast paths to its table of `solvers`.
    """

    name: ClassVar[str]
    free_set_up = 0.0  # nanoseconds of a method's set-up that "auto" does not hold against it

    def __init__(self, threads: int | None = None, device: int | None = None, path: str = PATHS[0]):
        self.threads = threads
        self.device = device
        self.path = path

    @abstractmethod
    def describe(self) -> str:
        """Describe the versions and the hardware in one line."""

    def solvers(self) -> dict[str, SolverFactory]:
        """Return the table from each `Method.kind` to its solver. Other kinds take "generic"."""
        return {"generic": self._generic, "exact": self._exact, MATRIX: self._matrix}

    def solver(self, method: Method, dtype: np.dtype) -> Solver:
        """Set up the quickest solver that this back end has for `method`."""
        solvers = self.solvers()
        return solvers.get(method.kind, solvers["generic"])(method, dtype)

    def placed(self, array: Array, first: Array) -> Array:
        """Put one sensor's slopes where the solvers take them.

        A CPU takes host arrays. A GPU takes either kind, if all are where the `first` sensor's are.
        """
        if not self.on_device:
            return to_host(array)
        return array if on_device(array) == on_device(first) else placed_like(first, array)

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
        """Return the kernels for the arithmetic of a control step."""
        from frimgpu.backends.loop_kernels import LoopKernels

        return LoopKernels(dtype)

    def frame_kernels(self, dtype: np.dtype) -> FrameKernels:
        """Return the kernels that decode a run's frames and convert their phases."""
        return FrameKernels(dtype)

    def transfers(self) -> Transfers:
        """Make the object that moves a run's chunks to the device and back.

        It serves one thread.
        """
        return Transfers()

    def has_room(self, device_bytes: float) -> bool:
        """Tell whether tables of that size would leave the device enough memory to work in."""
        return True

    @classmethod
    def loading_time(cls) -> float:
        """Estimate the nanoseconds to open this back end, which are zero once it is loaded."""
        return 0.0

    def compile_time(self, method: Method, dtype: np.dtype, frames: int) -> float:
        """Estimate the nanoseconds that a job would wait for the compiler, which may be zero."""
        return 0.0

    def _generic(self, method: Iterative, dtype: np.dtype) -> Solver:
        return GenericSolver(method, self, dtype)

    def _exact(self, method: Cholesky, dtype: np.dtype) -> Solver:
        from frimgpu.solvers.exact.dispatch import ExactSolver
        from frimgpu.solvers.exact.plain import NumpyFactorSolver

        return ExactSolver(method, dtype, NumpyFactorSolver)

    def _matrix(self, method: Matrix, dtype: np.dtype) -> Solver:
        from frimgpu.solvers.matrix.product import MatrixSolver

        return MatrixSolver(method, self)


def backend_type(name: str) -> type[Backend]:
    """Return the class of that back end, without importing its library."""
    return pkgutil.resolve_name(BACKENDS[name])


def open_backend(name: str, **options: Any) -> Backend:
    """Open the back end called `name`, or for "auto" the first that works."""
    if one_of("backend", name, ("auto", *BACKENDS)) != "auto":
        return backend_type(name)(**options)
    reasons = []
    for candidate in BACKENDS:
        try:
            return open_backend(candidate, **options)
        except BackendError as error:
            reasons.append(str(error))
    raise BackendError("no back end can run: " + "; ".join(reasons))
