"""The members that `Reconstructor` and `Tomograph` have in common."""

from typing import Any

import numpy as np

from frimgpu._pickles import Picklable
from frimgpu.backends.choice import Choice, JobOutline, choose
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
            As `reconstruct` would be given it.

        Returns
        -------
        str
            "cholesky" for the exact solver, or the name of a diagonal.
        """
        return self._choice_for(frames, iterations).method.name

    def backend_for(self, frames: int, iterations: int | None = None) -> str:
        """Name the back end that `reconstruct` would now take for a job of host arrays.

        Parameters
        ----------
        frames
            How many frames the job has.
        iterations
            As `reconstruct` would be given it.

        Returns
        -------
        str
            Under "auto" that is a slower one than `backend`, if the job would be done before the
            quicker one's kernels had compiled.
        """
        return self._choice_for(frames, iterations).backend.name

    def _choice_for(self, frames: int, iterations: int | None) -> Choice:
        return choose(self._setup, JobOutline(frames, iterations), will_run=False)

    def _saved(self) -> dict[str, Any]:
        _, arguments = self._setup.recipe
        return arguments

    def _load(self, saved: dict[str, Any]) -> None:
        type(self).__init__(self, **saved)
