"""Builds a tomographic reconstructor's rows, in blocks."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, to_host
from frimgpu.common.once import computed_once
from frimgpu.model.tomography.matrices import SparseLayers, SparseWeights
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers import costs
from frimgpu.solvers.equations import Operators
from frimgpu.solvers.matrix.operators import LaneOperators
from frimgpu.solvers.matrix.transposed import Factoring, Iterating, TransposedSolver

EXCESS = 1e-3  # the most that a row adds to its error's variance, at a tolerance of 1
_LEAST_EXCESS = 1e-12
_ROUNDINGS = 5  # in an entry of the dense factor
_SIGNS_A_SEED = 64
_WORK_BYTES = 8 * 64 * 4  # of a thread, for each point

Sums = Callable[[slice], NDArray]  # for those rows, weights of the phase: (rows, targets x corners)


class RowBuilder:
    """Builds `count` rows of the reconstructor, without the packed slopes at the indices `dead`.

    `progress` is called with the share of the work that each step has done.
    """

    def __init__(
        self,
        problem: TomographyProblem,
        dead: NDArray,
        tolerance: float,
        backend: Operators,
        dtype: np.dtype,
        count: int,
        progress: Callable[[float], object],
    ) -> None:
        self._weights = SparseWeights.of(problem, dead)
        self._layers = SparseLayers.of(problem.geometry)
        self._sizes = self._layers.sensors.shape[0], self._layers.own.shape[0]  # slopes and points
        self._directions = len(problem.geometry.target_beams)
        self._excess = max(EXCESS * min(tolerance, 1), _LEAST_EXCESS)
        self._backend = backend
        self.count = count
        self._progress = progress
        self._share_of_rows = 1.0
        self._guard = backend.guard()
        with self._guard(), np.errstate(over="ignore", invalid="ignore"):
            self._work_in(dtype)
            # Rounding perturbs F Fᵀ + I by about this much, and a row's excess goes as its square.
            rounding = _ROUNDINGS * np.finfo(dtype).eps * self._diagonal.sum()
            if dtype == np.float32 and not rounding**2 / self._operators.slopes < self._excess:
                self._work_in(np.dtype(np.float64))

    def blocks(self, sums: Sums | None = None, first: int = 0) -> Iterator[tuple[slice, Array]]:
        """Yield the rows from `first` on, in blocks of (rows, slopes) on the kernels' device.

        The pistons are taken out. Without `sums`, each row is that of one corner.
        """
        end = first + self.count
        with self._guard():
            kernels = self._kernels
            size = kernels.lanes * self._solver.groups
            stretches = [slice(n, min(n + size, end)) for n in range(first, end, size)]
            fitting = int(self._backend.free_bytes() / 2 / _WORK_BYTES / self._operators.points)
            threads = max(1, min(kernels.threads, fitting))
            found = kernels.map(partial(self._rows, sums or self._corners), stretches, threads)
            for rows, values in zip(stretches, found, strict=True):
                yield rows, values
                self._progress(self._share_of_rows * len(values) / self.count)

    def probes(self, count: int) -> Array:
        """Build `count` rows whose squared results sum, on average, to a frame's mean χ².

        Each is the weighted misfit that the reconstructor leaves of a frame of pure noise.
        """
        operators = self._operators
        kernels = self._kernels
        with self._guard(), kernels.sharing_products(kernels.threads):
            work = operators.work()
            noises = [
                self._signs(operators.slopes, n) for n in range(math.ceil(count / kernels.lanes))
            ]
            fits = self._solver.solve(
                lambda n: operators.backward(noises[n], work), len(noises), work
            )
            pairs = zip(noises, fits, strict=True)
            columns = [operators.weigh(noise - fit, work).copy() for noise, fit in pairs]
            return kernels.xp.hstack(columns).T[:count] / math.sqrt(
                count * max(1, self._weights.live)
            )

    def _corners(self, rows: slice) -> NDArray:
        return np.eye(rows.stop - rows.start, self._layers.targets.shape[0], rows.start, np.float32)

    def _rows(self, sums: Sums, rows: slice) -> Array:
        kernels = self._kernels
        operators = self._operators
        work = operators.work()
        phases = [
            self._without_piston(sums(slice(first, min(first + kernels.lanes, rows.stop))))
            for first in range(rows.start, rows.stop, kernels.lanes)
        ]
        on_layers = kernels.zeros(operators.points, kernels.lanes)

        def target(group: int) -> Array:
            kernels.multiply(self._from_targets, phases[group], on_layers)
            return operators.contract(on_layers, work)

        found = self._solver.solve(target, len(phases), work)
        columns = [operators.weigh(each, work).copy() for each in found]
        return kernels.xp.hstack(columns).T[: rows.stop - rows.start]

    def _without_piston(self, weights: NDArray) -> Array:
        """Remove the pistons from weights (rows, targets x corners), and transpose them."""
        in_lanes = np.zeros((weights.shape[1], self._kernels.lanes), self._kernels.dtype)
        in_lanes[:, : len(weights)] = weights.T
        by_target = in_lanes.reshape(self._directions, -1, self._kernels.lanes)
        by_target -= by_target.mean(axis=1, keepdims=True, dtype=float)
        return self._kernels.array(in_lanes)

    @computed_once
    def _solver(self) -> TransposedSolver:
        kernels = self._kernels
        operators = self._operators
        slopes = operators.slopes
        sizes = self.count, slopes, operators.points
        if not costs.factoring_pays(*sizes, kernels.dtype, self._backend.free_bytes()):
            return Iterating(operators, kernels, self._excess, 1 + self._diagonal)

        share = slopes / (slopes + 6 * self.count)  # of the multiply-adds
        self._share_of_rows = 1 - share

        def on_panel(rows: slice) -> None:
            self._progress(share * (rows.stop**3 - rows.start**3) / slopes**3)

        with kernels.sharing_products(kernels.threads):
            return Factoring(operators, kernels, self._excess, on_panel)

    def _work_in(self, dtype: np.dtype) -> None:
        self._kernels = self._backend.lane_kernels(dtype).suited_to(*self._sizes)
        operators = self._operators = LaneOperators(self._layers, self._weights, self._kernels)
        self._from_targets = self._kernels.sparse(self._layers.targets.T.tocsr())
        seen = operators.backward(self._signs(operators.slopes, 0), operators.work())
        self._diagonal = to_host((seen**2).mean(axis=1)).astype(float)  # of Fᵀ F, roughly

    def _signs(self, points: int, group: int) -> Array:
        """Draw random signs for that group of lanes, the same ones however wide the groups are."""
        parts = self._kernels.lanes // _SIGNS_A_SEED
        seeds = map(np.random.default_rng, range(group * parts, (group + 1) * parts))
        bits = np.hstack([each.integers(0, 2, (points, _SIGNS_A_SEED), np.int8) for each in seeds])
        return self._kernels.array(2 * bits - 1)
