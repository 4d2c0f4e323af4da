"""The front door for one sensor."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from frimgpu.model.priors import Prior
from frimgpu.reconstructor.batch import Request
from frimgpu.reconstructor.lazy import reconstruct
from frimgpu.reconstructor.one_sensor import OneSensorEngine
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.stream import STREAM_ITERATIONS, Stream


class Reconstructor:
    """Turns Shack-Hartmann slopes into the minimum-variance wavefront.

    Parameters
    ----------
    mask
        (ny, nx): boolean, or each subaperture's slope index with -1 where invalid.
    prior
        The law of the wavefront, with lengths in the unit of `pitch`.
    noise
        Standard deviation of the slopes in radians: one number, (ny, nx), (2, ny, nx) or packed.
        Less than the precision can use (see docs/accuracy.md) counts as that least noise.
    pitch
        Width of a subaperture.
    backend
        "cupy", "numba" or "numpy"; "auto" takes the first of these that works.
    dtype
        "float32" or "float64".
    space
        The unknowns: "generator" (the paper's u) or "phase" (its w).
    preconditioner
        "auto", "none", "jacobi", "optimal", "row-norm", "balanced", or the exact "cholesky".
    root
        "auto" fits the grid closely around the sensor; "corners" is the paper's 2^p + 1 grid.
    threads
        CPU threads of the numba back end; by default all cores.
    device
        Index of the GPU; by default the current one.
    path
        GPU kernels: "levels", "fused", or "auto" for the fused one wherever it fits.
    """

    def __init__(
        self,
        mask: ArrayLike,
        prior: Prior,
        noise: ArrayLike,
        pitch: float = 1.0,
        *,
        backend: str = "auto",
        dtype: DTypeLike = "float32",
        space: str = "generator",
        preconditioner: str = "auto",
        root: str = "auto",
        threads: int | None = None,
        device: int | None = None,
        path: str = "auto",
    ) -> None:
        self._engine = OneSensorEngine(
            *(mask, prior, noise, pitch),
            backend=backend,
            dtype=dtype,
            space=space,
            preconditioner=preconditioner,
            root=root,
            threads=threads,
            device=device,
            path=path,
        )
        (self._sensor,) = self._engine.sensors

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._engine.backend.name

    @property
    def mask(self) -> NDArray:
        """Boolean (ny, nx): the valid subapertures."""
        return self._sensor.mask

    @property
    def support(self) -> NDArray:
        """Boolean (ny + 1, nx + 1): the corners that touch a valid subaperture."""
        return self._sensor.support

    @property
    def dtype(self) -> np.dtype:
        return self._engine.dtype

    def reconstruct(
        self,
        slopes: Any,
        iterations: int | None = None,
        *,
        initial: Any = None,
        history: bool | Iterable[int] = False,
        tolerance: float = 1.0,
        max_iterations: int | None = None,
        progress: Callable[[int], object] | None = None,
        total_frames: int | None = None,
        reject: float | None = None,
    ) -> Result:
        """Reconstruct each frame. Results are CuPy, Dask or NumPy arrays, as `slopes` is.

        Parameters
        ----------
        slopes
            Radians across a subaperture: (frames, 2, ny, nx), x then y, or packed
            (frames, 2 * valid). One frame may drop the first axis. NaN means missing.
        iterations
            Run exactly this many. By default each frame runs until it has converged.
        initial
            Phase to start from, in radians: (ny + 1, nx + 1), or one for each frame.
        history
            True records the solution after 0, 1, 2... iterations; a list records those counts.
        tolerance
            Multiplies the convergence thresholds: 1e-4 comes about 100 times closer.
        max_iterations
            Where a frame gives up, and is flagged in `converged`.
        progress
            Called with each number of frames that has just finished.
        total_frames
            The length of the whole job, if this call is one chunk of it, so that the "auto"
            preconditioner can weigh a factorisation against all of it.
        reject
            Leave out each subaperture whose slopes miss the wavefront by this many times their
            noise, such as 5, and count them in `rejected`. The search runs on the host.
        """
        request = Request(
            iterations, initial, history, tolerance, max_iterations, progress, total_frames, reject
        )
        return reconstruct(self._engine, slopes, request)

    def preconditioner_for(self, frames: int, iterations: int | None = None) -> str:
        """The name of the preconditioner that `reconstruct` takes for a job of that many frames."""
        return self._engine.method_for(frames, iterations).name

    def stream(self, iterations: int | None = STREAM_ITERATIONS) -> Stream:
        """A solver for one frame after another, each starting from the last.

        With `iterations=None` each frame runs until it has converged, by the exact solver if the
        preconditioner is "auto". On a GPU such a step waits for the device.
        """
        return Stream(self._engine, iterations)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the arguments alone; the copy picks its own back end and sets up anew."""
        return partial(type(self), **self._engine.options), self._engine.arguments

    def __repr__(self) -> str:
        ny, nx = self._sensor.shape
        return (
            f"<Reconstructor of {ny} x {nx} subapertures, {self._sensor.valid} valid, "
            f"{self._engine.prior!r}, {self.backend}, {self.dtype}>"
        )
