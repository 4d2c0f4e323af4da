"""The exact solver in plain NumPy: a dense product for each node, up the tree and then down."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.sensors.shack_hartmann import is_packed
from frimgpu.operators.fried import fried, fried_transpose
from frimgpu.solvers.exact.applied import SlopeIndex
from frimgpu.solvers.exact.host import HostFactorSolver
from frimgpu.solvers.methods import Cholesky
from frimgpu.solvers.protocol import Job, Solution

_POINTS_PER_BATCH = 1 << 21  # many frames share the cost of a Python loop over the nodes


class NumpyFactorSolver(HostFactorSolver):
    """The reference solver. It works in float64, whatever the precision of its results."""

    def __init__(self, method: Cholesky, dtype: np.dtype) -> None:
        super().__init__(method, dtype)
        self._factor = method.factor
        self._nodes = list(self._factor.blocks.nodes())

    def apply(self, weighted: NDArray) -> NDArray:
        """Return M⁻¹ Sᵀ m up to a piston, from (frames, 2, ny, nx) to (frames, ny + 1, nx + 1)."""
        factor = self._factor
        y = np.zeros((factor.size + 1, len(weighted)))
        y[factor.own] = np.moveaxis(fried_transpose(weighted), 0, -1)
        y[factor.size] = 0
        for own, border, block in self._nodes:
            y[border] += block[:, len(block) :].T @ y[own]
        for own, border, block in reversed(self._nodes):
            y[own] = block @ np.concatenate([y[own], y[border]])
        return factor.phase_of(y)

    def solve(self, job: Job) -> Solution:
        out = self.empty_solution(job)
        size = max(1, _POINTS_PER_BATCH // self._factor.size)
        for first in range(0, job.frames, size):
            self.solve_part(job, slice(first, first + size), out)
            job.progress(min(size, job.frames - first))
        return out

    def reconstruct(self, slopes: NDArray, out: Solution, offset: int, threads: int) -> bool:
        sensor = self.problem.sensor
        weights = self.problem.weights
        part = Solution(*(field[-1, offset : offset + len(slopes)] for field in out))
        with np.errstate(invalid="ignore", over="ignore"):
            d = np.asarray(slopes, self.dtype)
            d = sensor.unpack(d) if is_packed(d) else np.where(sensor.mask, d, 0)
            missing = np.isnan(d)
            d = np.where(missing, 0.0, d)
            w = self.apply(weights * d)
            piston = w[:, sensor.support].mean(axis=1)
            part.phase[:] = (w - piston[:, None, None]) * sensor.support
            misfit = weights * ~missing * (fried(w) - d) ** 2
            part.chi2[:] = misfit.sum(axis=(1, 2, 3)) / len(self.weighted)
        part.iterations[:] = 1
        part.converged[:] = ~(missing & (weights > 0)).any(axis=(1, 2, 3))
        return bool(part.converged.all())

    def respond(self, at: SlopeIndex, values: NDArray, threads: int) -> NDArray:
        weighted = np.zeros((at.frames[-1] + 1, *self.problem.weights.shape))
        weighted.reshape(len(weighted), -1)[at] = values
        return self.slopes_of(self.apply(weighted), at)

    def retuned(self, method: Cholesky) -> "NumpyFactorSolver":
        return NumpyFactorSolver(method, self.dtype)
