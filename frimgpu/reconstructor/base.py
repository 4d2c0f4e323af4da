"""The members that `Reconstructor` and `Tomograph` have in common."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.once import computed_once
from frimgpu.reconstructor.batch import Request, reconstruct_batch
from frimgpu.reconstructor.expected_error import solved_plainly, variance_of
from frimgpu.reconstructor.lazy import reconstruct_lazily
from frimgpu.reconstructor.matrices import whole_matrix
from frimgpu.reconstructor.planning import JobOutline, plan
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.setup import Setup


class ReconstructorBase(Picklable):
    _setup: Setup

    @property
    def backend(self) -> str:
        """The name of the back end that its streams and long jobs get."""
        return self._setup.best_backend.name

    @property
    def dtype(self) -> np.dtype:
        """The precision of the work and of the results."""
        return self._setup.options.dtype

    def preconditioner_for(self, frames: int, iterations: int | None = None) -> str:
        """Name the preconditioner that `reconstruct` would now take for a job.

        Parameters
        ----------
        frames
            How many frames the job has.
        iterations
            The count of iterations that `reconstruct` would be given.

        Returns
        -------
        str
            "cholesky" for the exact solver, "matrix" for a dense matrix, or the name of a diagonal.
        """
        return plan(self._setup, JobOutline(frames, iterations)).method

    def backend_for(self, frames: int, iterations: int | None = None) -> str:
        """Name the back end that `reconstruct` would now take for a job of host arrays.

        Parameters
        ----------
        frames
            How many frames the job has.
        iterations
            The count of iterations that `reconstruct` would be given.

        Returns
        -------
        str
            The back end's name. Under "auto" it is a slower one than `backend` if the job would be
            done before the quicker one's kernels had compiled.
        """
        return plan(self._setup, JobOutline(frames, iterations)).backend

    def matrix(
        self, *, tolerance: float = 1.0, progress: Callable[[int], object] | None = None
    ) -> NDArray:
        """Build the reconstructor as a dense matrix, on the GPU if there is one.

        Later batches use it too, wherever it is the quickest way.

        Parameters
        ----------
        tolerance
            In tomography, each row adds at most 0.001 times this to the variance of its error.
        progress
            Called with each share of the work that is done, as a number of rows.

        Returns
        -------
        ndarray
            The matrix (targets x corners, slopes) on the host, from radians to radians with no
            piston. The rows run target by target, each over `support` row by row. The columns run
            star by star, each packed.
        """
        return whole_matrix(self._setup, tolerance, progress)

    def error_variance(self, ignore: Any = ()) -> Any:
        """Predict the error of a converged wavefront, with no truth to compare it with.

        It holds if the turbulence and the noise are as stated. The first call reconstructs up to
        128 simulated frames, and the result is good to about 5 %. That of a large pupil's tilt is
        good to 25 %.

        Parameters
        ----------
        ignore
            The modes to leave out besides the piston: "tilt", "focus" or both.

        Returns
        -------
        float or ndarray
            The variance over the support in rad². A Tomograph gives one for each target.
        """
        variance = variance_of(self._errors, self._setup.problem.sensors[0].support, ignore)
        return variance if np.ndim(variance) else float(variance)

    @computed_once
    def _errors(self) -> NDArray:
        slopes, phase = self.simulated_frames()
        return solved_plainly(self._setup, slopes) - phase

    def simulated_frames(self) -> tuple[list[NDArray], NDArray]:
        """Return each sensor's slopes of some independent frames, and their true phase."""
        raise NotImplementedError

    def _reconstruct(self, slopes: Any, request: Request) -> Result:
        """Reconstruct lazily if any of the slopes are Dask arrays, and otherwise at once."""
        named = self._setup.problem.by_sensor("slopes", slopes)
        is_lazy = any(type(each).__module__.startswith("dask.array") for each in named.values())
        return (reconstruct_lazily if is_lazy else reconstruct_batch)(self._setup, named, request)

    def _saved(self) -> dict[str, Any]:
        _, arguments = self._setup.recipe
        return arguments

    def _load(self, saved: dict[str, Any]) -> None:
        type(self).__init__(self, **saved)
