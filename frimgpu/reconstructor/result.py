"""What a reconstruction returns."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.arrays import Array, device_of
from frimgpu.model.status import Status


@dataclass(frozen=True, eq=False)
class History(Picklable):
    """The intermediate solutions that `reconstruct(history=...)` records.

    A frame that has converged stays as it is at later counts.

    Attributes
    ----------
    iterations
        The counts of iterations (counts,) after which a solution was kept.
    phase
        The solutions (counts, frames, ny + 1, nx + 1), in radians.
    chi2
        The χ² of each solution, (counts, frames).
    """

    iterations: NDArray
    phase: Array
    chi2: Array


@dataclass(frozen=True, eq=False)
class Result(Picklable):
    """What a reconstruction returns.

    Its arrays are NumPy, CuPy or Dask arrays, as the slopes were. A single frame has no frame axis.

    Attributes
    ----------
    phase
        The wavefronts (frames, ny + 1, nx + 1) in radians, on the subapertures' corners. The piston
        is removed, and the phase is zero outside the support. From a Tomograph it is
        (frames, targets, ny + 1, nx + 1).
    iterations
        The number of iterations that each frame took.
    converged
        Boolean (frames,): whether each frame met the stopping rule.
    chi2
        Each frame's mean squared misfit of the slopes, in units of their noise variance. With the
        right noise it is about 0.5, since the wavefront takes up half of the slopes' degrees of
        freedom. It is NaN where a Tomograph took its matrix, which does not give it.
    chi2_estimate
        Only from a Tomograph: `chi2`, or the matrix's estimate of it, which scatters by 9 to 20 %.
    status
        Each frame's `Status` bits, as integers: why it has no wavefront, or what was mended.
    preconditioner
        The name of the one that was used: "cholesky", "matrix", or that of a diagonal.
    history
        A `History`, if it was asked for.
    rejected
        The number of subapertures that were left out of each frame, if `reject` was given.
    layers
        A Tomograph's layers, if they were asked for: each is (frames, side, side), in radians.
    backend
        The name of the one that was used. Dask's workers may each have their own, so lazy results
        have None.
    precision
        The lowest precision in which the frames were solved: "float64", "float32" or, where a GPU
        took its tensor cores, "float16". Lazy results have None.
    """

    phase: Array
    iterations: Array
    converged: Array
    chi2: Array
    preconditioner: str
    history: History | None = None
    rejected: Array | None = None
    layers: list[Array] | None = None
    backend: str | None = None
    precision: str | None = None
    chi2_estimate: Array | None = None
    _status: Array | None = None  # None spares a GPU the work, if no frame has anything to report

    _stored_as: ClassVar = {"_status": "status"}

    @property
    def status(self) -> Array:
        if self._status is not None:
            return self._status
        chi2 = self.chi2 if self.chi2_estimate is None else self.chi2_estimate
        with device_of(chi2):  # a GPU's stream leaves no other trace of an infinite slope
            return (chi2 != chi2).astype(np.int32) * int(Status.GARBAGE)

    def __sizeof__(self) -> int:
        """Count the arrays too, since Dask's scheduler places and spills a result by its size."""
        parts = [*vars(self).values(), *(self.layers or ())]
        parts += vars(self.history).values() if self.history else ()
        return object.__sizeof__(self) + sum(getattr(each, "nbytes", 0) for each in parts)
