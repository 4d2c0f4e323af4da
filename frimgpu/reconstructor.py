"""The front door: checks input, picks a back end, and returns results."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from frimgpu import arrays
from frimgpu.backends import open_backend
from frimgpu.backends.protocol import PATHS, Array, Job, Solution
from frimgpu.engine import Engine
from frimgpu.errors import FrameError, InputError, one_of, positive, whole
from frimgpu.model.fractal import build_fractal
from frimgpu.model.priors import Prior
from frimgpu.model.problem import SPACES, Problem
from frimgpu.model.sensor import Sensor
from frimgpu.model.stopping import least_noise
from frimgpu.result import History, Result
from frimgpu.stream import Stream

_MAX_ITERATIONS = {"generator": 2_000, "phase": 50_000}
_FLOAT32_PISTON_RATIO = 16  # more piston than this would use up float32's digits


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
        "auto", "none", "jacobi", "optimal", "row-norm", "balanced", or on a CPU "cholesky".
    root
        "auto" fits the grid closely around the sensor; "corners" is the paper's 2^p + 1 grid.
    threads
        CPU threads of the numba back end; by default all cores.
    device
        Index of the GPU; by default the current one.
    path
        GPU kernels: "levels", "fused", or "auto" to time both.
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
        self._sensor = sensor = Sensor.from_mask(arrays.host_array("the mask", mask))
        self._prior, self._pitch = prior, positive("pitch", pitch)
        self._noise = arrays.host_array("noise", noise).copy()
        self._options: dict[str, Any] = {
            "backend": backend,
            "dtype": arrays.float_type(dtype),
            "space": one_of("space", space, SPACES),
            "preconditioner": preconditioner,
            "root": root,
            "threads": threads if threads is None else whole("threads", threads),
            "device": device if device is None else whole("device", device, 0),
            "path": one_of("path", path, PATHS),
        }
        ratio = _FLOAT32_PISTON_RATIO if self.dtype == np.float32 else math.inf
        fractal = build_fractal(max(sensor.shape), prior, pitch, root, ratio)
        least = least_noise(fractal, self.dtype, factored=preconditioner == "cholesky")
        weights = arrays.weights_from_noise(sensor, self._noise, least)
        if backend == "auto" and device is not None:
            backend = "cupy"
        opened = open_backend(
            backend,
            cpu_only=preconditioner == "cholesky",
            threads=threads,
            device=device,
            path=path,
        )
        problem = Problem(sensor, fractal, weights, space)
        self._engine = Engine(problem, opened, self.dtype, preconditioner)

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
        return self._options["dtype"]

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
        """
        if iterations is not None:
            limit = whole("iterations", iterations, 0)
        elif max_iterations is not None:
            limit = whole("max_iterations", max_iterations)
        else:
            limit = _MAX_ITERATIONS[self._engine.problem.space]
        stop = self._engine.stop(positive("tolerance", tolerance))
        plain = initial is None and history is False
        if type(slopes).__module__.startswith("dask.array"):
            if not plain:
                raise InputError("initial and history need slopes in memory, not a Dask array")
            from frimgpu.lazy import reconstruct_lazily

            return reconstruct_lazily(
                self,
                slopes,
                iterations=iterations,
                tolerance=tolerance,
                max_iterations=max_iterations,
            )

        slopes = arrays.real_array("slopes", slopes)
        packed, single = arrays.frame_layout(self._sensor, slopes.shape)
        frames = slopes[None] if single else slopes
        if not self._engine.backend.on_device:
            frames = arrays.host(frames)
        job = Job(frames, packed, (limit,), stop, until_converged=iterations is None)
        if initial is not None:
            job = replace(job, initial=self._unknowns(initial, len(frames)))
        if progress is not None:
            job = replace(job, progress=progress)
        counts = self._counts(history, job)
        job = replace(job, marks=(*counts, limit))

        total = len(frames) if total_frames is None else whole("total_frames", total_frames)
        used = self._engine.iterative
        if len(frames) == 0:
            solution = Solution.empty(job, self._engine.problem, self.dtype)
        elif plain and iterations is None and self._engine.choose(total) == "cholesky":
            solution, used = self._engine.solve_directly(job), "cholesky"
        else:
            solution = self._engine.solver.solve(job)
        self._check(solution, frames)

        each = 0 if single else slice(None)
        phase, steps, converged, chi2 = (arrays.beside(slopes, part)[:, each] for part in solution)
        phase, chi2 = phase.astype(self.dtype, copy=False), chi2.astype(self.dtype, copy=False)
        past = History(np.array(counts), phase[:-1], chi2[:-1]) if history is not False else None
        return Result(phase[-1], steps[-1], converged[-1], chi2[-1], used, past)

    def stream(self, iterations: int = 3) -> Stream:
        """A solver for one frame after another, each starting from the last."""
        return Stream(self._engine, self._prior, self._noise, whole("iterations", iterations))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the arguments alone; the copy picks its own back end and sets up anew."""
        sensor = self._sensor
        mask = sensor.mask if sensor.is_row_major else sensor.order
        return partial(type(self), **self._options), (mask, self._prior, self._noise, self._pitch)

    def __repr__(self) -> str:
        ny, nx = self._sensor.shape
        return (
            f"<Reconstructor of {ny} x {nx} subapertures, {self._sensor.valid} valid, "
            f"{self._prior!r}, {self.backend}, {self.dtype}>"
        )

    def _unknowns(self, initial: Any, frames: int) -> NDArray:
        phase, shape = arrays.host_array("initial", initial), self.support.shape
        if phase.shape not in (shape, (frames, *shape)):
            raise InputError(
                f"initial must have shape {shape} or {(frames, *shape)}, not {phase.shape}"
            )
        if not np.isfinite(phase[..., self.support]).all():
            raise InputError("initial must be finite on the support")
        unknowns = self._engine.unknowns(phase.reshape(-1, *shape))
        return np.broadcast_to(unknowns, (frames, *unknowns.shape[1:]))

    def _counts(self, history: bool | Iterable[int], job: Job) -> list[int]:
        last = job.marks[-1]
        if history is False:
            return []
        if history is True:
            if job.until_converged and len(job.slopes):
                trial = self._engine.solver.solve(replace(job, progress=lambda frames: None))
                last = int(trial.iterations.max())
            return list(range(last + 1))
        if not isinstance(history, Iterable):
            raise InputError(f"history must be True, False or a list of counts, not {history!r}")
        counts = sorted({whole("each count in history", count, 0) for count in history})
        if counts and counts[-1] > last:
            raise InputError(f"history asks for iteration {counts[-1]}, but the last is {last}")
        return counts

    def _check(self, solution: Solution, frames: Array) -> None:
        """Infinities spread to chi2, so looking there spares a pass over the slopes."""
        failed = np.flatnonzero(~np.isfinite(arrays.host(solution.chi2[-1])))
        if len(failed):
            first = int(failed[0])
            arrays.refuse_infinite(self._sensor, arrays.host(frames[first]), first)
            raise FrameError(
                first,
                f"overflows {self.dtype}; check that the slopes and the noise "
                "are in radians, and that r0 and the pitch share a unit",
            )
