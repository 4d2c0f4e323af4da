"""The reconstructor for one sensor."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from frimgpu.common.arrays import float_type, host_array
from frimgpu.common.checks import magnitude, one_of
from frimgpu.common.errors import InputError
from frimgpu.model.aliasing import aliasing_of
from frimgpu.model.fractal import build_fractal, piston_ratio
from frimgpu.model.priors import Kolmogorov, Prior, VonKarman
from frimgpu.model.problem import SPACES, SensorProblem
from frimgpu.model.sensors.base import Sensor, weights_from_noise
from frimgpu.model.sensors.partly_lit import EXTRA_FOR_ONE_SENSOR, checked_light, dark_shares
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reconstructor.base import ReconstructorBase
from frimgpu.reconstructor.batch import Request
from frimgpu.reconstructor.expected_error import frames_for
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.setup import Setup, SolverOptions
from frimgpu.reconstructor.stream import STREAM_ITERATIONS, Iterations, Stream, resolved_iterations
from frimgpu.simulation import simulate


class Reconstructor(ReconstructorBase):
    """Turns a sensor's slopes into the minimum-variance wavefront.

    Build one for a sensor, and use it for any number of frames. It can be pickled, and shared
    between threads.

    Parameters
    ----------
    mask
        The valid subapertures, (ny, nx): boolean, or each one's place among packed slopes, with -1
        where it is invalid. For another kind of sensor, a `Pyramid` or a `LinearSensor`.
    prior
        The statistics of the wavefront: a `Kolmogorov`, `VonKarman` or `StructureFunction`, with
        lengths in the unit of `pitch`.
    noise
        Standard deviation of the slopes in radians: one number, (ny, nx), (2, ny, nx) or packed.
        A noise too small for the precision is raised; docs/accuracy.md gives the floor.
        For the other sensors it is in their data's unit. A pyramid's may be left out.
    pitch
        Width of a subaperture.
    aliasing
        Real lenslets also measure turbulence that is finer than the pitch, so by default the model
        adds the aliasing that the prior implies to the noise. Give False for the paper's ideal
        sensor, or if `noise` includes the aliasing, as that from `estimate_parameters` does.
    illumination
        The lit share of each Shack-Hartmann lenslet (ny, nx), or a finer image with the same edges.
        A partly lit lenslet then counts for less, since it aliases more.
    backend
        "cupy", "numba" or "numpy". "auto" takes the first of these that works. A small job runs on
        a slower one if that finishes before the quicker one could compile its kernels.
    dtype
        The precision, "float32" or "float64".
    space
        The unknowns: "generator" (the paper's u) or "phase" (its w).
    preconditioner
        "cholesky" is the exact solver, and "matrix" is its dense matrix. "balanced", "row-norm",
        "optimal", "jacobi" and "none" are preconditioners for the PCG. "auto" takes whichever of
        "cholesky", "matrix" and "balanced" is quickest for the job, and "fourier" for a pyramid.
    root
        "auto" fits the grid closely around the sensor; "corners" is the paper's 2^p + 1 grid.
    threads
        The number of CPU threads of the numba back end. By default all cores are used.
    device
        Index of the GPU; by default the current one.
    path
        The GPU kernels of the PCG: "levels", "fused", or "auto" for the fused one wherever it fits.

    Notes
    -----
    For slopes d, it solves (Sᵀ W S + C⁻¹) w = Sᵀ W d for the phase w. S is the Fried sensor, W is
    1/noise², and C = K Kᵀ is the fractal approximation of the prior's covariance.

    Examples
    --------
    >>> import frimgpu
    >>> mask, prior = frimgpu.annulus(16), frimgpu.Kolmogorov(r0=1.0)
    >>> data = frimgpu.simulate(mask, prior, noise=0.3, frames=4)
    >>> rec = frimgpu.Reconstructor(mask, prior, noise=0.3)
    >>> result = rec.reconstruct(data.slopes)
    >>> result.phase.shape
    (4, 17, 17)
    >>> error = frimgpu.phase_variance(result.phase - data.phase, rec.support)
    >>> print(f"{error.mean():.1f} rad²")
    0.3 rad²
    """

    def __init__(
        self,
        mask: ArrayLike | Sensor,
        prior: Prior,
        noise: ArrayLike | None = None,
        pitch: float = 1.0,
        *,
        aliasing: bool = True,
        illumination: ArrayLike | None = None,
        backend: str = "auto",
        dtype: DTypeLike = "float32",
        space: str = "generator",
        preconditioner: str = "auto",
        root: str = "auto",
        threads: int | None = None,
        device: int | None = None,
        path: str = "auto",
    ) -> None:
        sensor = mask if isinstance(mask, Sensor) else ShackHartmann.from_mask(mask)
        options = SolverOptions(
            float_type(dtype),
            backend=backend,
            preconditioner=preconditioner,
            threads=threads,
            device=device,
            path=path,
        )
        pitch = magnitude("pitch", pitch)
        fractal = build_fractal(max(sensor.shape), prior, pitch, root, piston_ratio(options.dtype))
        if noise is None:
            noise = sensor.default_noise(fractal.finest_deviation)
        noise = host_array("noise", noise).copy()
        of_dark_parts: Any = 0.0
        if illumination is not None:
            if not isinstance(sensor, ShackHartmann):
                raise InputError("illumination is for square lenslets; a Pyramid takes its own")
            illumination = checked_light(illumination, sensor.shape)
            dark = np.tile(dark_shares(illumination, sensor.mask)[sensor.mask], 2)
            of_dark_parts = EXTRA_FOR_ONE_SENSOR * aliasing_of(prior, pitch) * dark
        problem = SensorProblem(
            sensor,
            fractal,
            one_of("space", space, SPACES),
            noise=noise,
            aliasing=sensor.aliasing(prior, pitch, fractal.finest_deviation) if aliasing else 0.0,
            of_dark_parts=of_dark_parts,
        )
        arguments = {
            "mask": sensor.as_mask() if isinstance(sensor, ShackHartmann) else sensor,
            "prior": prior,
            "noise": noise,
            "pitch": pitch,
            "aliasing": bool(aliasing),
            "illumination": illumination,
            "space": space,
            "root": root,
            **vars(options),
            "dtype": options.dtype.name,
        }
        self._sensor = sensor
        self._setup = Setup(problem, prior, options, recipe=("Reconstructor", arguments))

    def simulated_frames(self) -> tuple[list[NDArray], NDArray]:
        stated = self._setup.recipe[1]
        sensor, prior = self._sensor, self._setup.prior
        screens = "fourier" if isinstance(prior, Kolmogorov | VonKarman) else "fractal"
        data = simulate(
            sensor,
            prior,
            0,
            stated["pitch"],
            frames=frames_for(sensor.support),
            aliasing=stated["aliasing"],
            screens=screens,
        )
        problem = self._setup.problem
        assert isinstance(problem, SensorProblem)
        # The simulation has a whole lenslet's aliasing, but not a pyramid's.
        more = problem.aliasing if not sensor.is_linear else problem.of_dark_parts
        weights = weights_from_noise(sensor, stated["noise"], 0.0, more)
        deviations = np.where(weights > 0, weights, np.inf) ** -0.5
        white = np.random.default_rng(1).normal(size=data.slopes.shape)
        return [data.slopes + deviations * white], data.phase

    @property
    def mask(self) -> NDArray:
        """The valid subapertures, as a boolean (ny, nx) array."""
        return self._sensor.mask

    @property
    def support(self) -> NDArray:
        """The corners that touch a valid subaperture, as a boolean (ny + 1, nx + 1) array."""
        return self._sensor.support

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
        out: Any = None,
    ) -> Result:
        """Reconstruct each frame. Results are CuPy, Dask or NumPy arrays, as `slopes` is.

        Parameters
        ----------
        slopes
            The slopes in radians across a subaperture: (frames, 2, ny, nx), x then y, or packed
            (frames, 2 * valid). One frame may drop the first axis. NaN means missing.
        iterations
            Run exactly this many. By default each frame runs until it has converged.
        initial
            Phase to start from, in radians: (ny + 1, nx + 1), or one for each frame.
        history
            True records the solution after 0, 1, 2... iterations; a list records those counts.
        tolerance
            A factor on the convergence thresholds: 1e-4 comes about 100 times closer. Below 1, it
            also multiplies the 0.5 % that float16 may add to the error variance on a GPU.
        max_iterations
            The count of iterations at which a frame gives up, and is flagged in `converged`.
        progress
            Called with each number of frames that has just finished.
        total_frames
            The length of the whole job, if this call is one chunk of it, so that the "auto"
            preconditioner can weigh a factorisation against all of it.
        reject
            By default, a frame whose χ² stands out is solved again without its wild slopes. A
            number, such as 5, searches every frame for subapertures that miss the wavefront by that
            many times their noise, and counts them in `rejected`. With `math.inf`, all are kept.
        out
            An array to write the phase into, which `Result.phase` then is. It has that shape and
            this reconstructor's `dtype`, and is where `slopes` is. An error may leave it changed.

        Returns
        -------
        Result
            Its `phase` is (frames, ny + 1, nx + 1), in radians.
        """
        request = Request(
            iterations=iterations,
            initial=initial,
            history=history,
            tolerance=tolerance,
            max_iterations=max_iterations,
            progress=progress,
            total_frames=total_frames,
            reject=reject,
            out=out,
        )
        return self._reconstruct(slopes, request)

    def stream(self, iterations: Iterations = "auto") -> Stream:
        """Make a solver for one frame after another, each starting from the last.

        Parameters
        ----------
        iterations
            The number of PCG iterations in each step. With None, each frame is solved to
            convergence by the quickest method. "auto" runs three, unless a GPU can solve the frame
            to convergence sooner. On a GPU, only a step with a count of iterations never waits for
            the device.

        Returns
        -------
        Stream
        """
        return Stream(self._setup, resolved_iterations(self._setup, iterations, STREAM_ITERATIONS))

    def __repr__(self) -> str:
        ny, nx = self._sensor.shape
        return (
            f"<Reconstructor of {ny} x {nx} subapertures, {self.mask.sum()} valid, "
            f"{self._setup.prior!r}, {self.backend}, {self.dtype}>"
        )
