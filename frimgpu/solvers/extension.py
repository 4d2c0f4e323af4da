"""Continues a phase beyond the support, so that a solve can start from it."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.model.matrices import factorise, inverse_fractal_matrix
from frimgpu.model.problem import SensorProblem


class Extension:
    """Finds the piston, and the phase outside the support, that the prior likes best.

    Zeros outside would be a cliff at the pupil's edge, and a worse start than none. This
    extension gives an exact solution its own generators back.
    """

    def __init__(self, problem: SensorProblem) -> None:
        self._problem = problem
        self._active = np.flatnonzero(problem.active)
        inside = problem.on_grid(problem.sensor.support).ravel()
        inverse = inverse_fractal_matrix(problem.fractal)[self._active]
        self._known = inverse[:, np.flatnonzero(inside)]
        piston = sparse.csr_array(self._known.sum(axis=1)[:, None])
        outside = inverse[:, self._active[~inside[self._active]]]
        self._free = sparse.csc_array(sparse.hstack([outside, piston]))
        self._factor = factorise(sparse.csc_array(self._free.T @ self._free))

    def generators(self, phase: NDArray) -> NDArray:
        """Turn phases (frames, ny + 1, nx + 1) into generators (frames, side, side)."""
        u = self._known @ phase[:, self._problem.sensor.support].T.astype(float)
        u -= self._free @ self._factor.solve(self._free.T @ u)
        grids = np.zeros((len(phase), *self._problem.active.shape))
        grids.reshape(len(phase), -1)[:, self._active] = u.T
        return grids
