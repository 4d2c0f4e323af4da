"""The matrix as one of the ways to solve a problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.memory import SMALL, available_bytes, require_room
from frimgpu.common.once import once_in
from frimgpu.model.frames import packed_places
from frimgpu.model.problem import Problem, is_fried
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers import costs
from frimgpu.solvers.costs import Cost, Work
from frimgpu.solvers.methods import MATRIX, Cholesky, Iterative, Method
from frimgpu.solvers.operators import Operators
from frimgpu.solvers.protocol import ignore_progress
from frimgpu.solvers.stopping import Stop

if TYPE_CHECKING:  # it imports SciPy, which `import frimgpu` does without
    from frimgpu.solvers.matrix.tiles import Tiles


@dataclass(frozen=True, eq=False)
class BuiltMatrix:
    """What passes from one process to another, so that only the first has to build it."""

    dead: tuple[int, ...]
    rows: NDArray


class Matrix(Method[Problem]):
    """The reconstructor as a dense matrix, for long batches. It has no unknowns, and no stream.

    It has no weight for the packed slopes at the indices `dead`, and serves the frames that lack
    just those. In tomography its rows are as close to exact as the `tolerance` asks.
    """

    name = MATRIX

    def __init__(
        self, problem: Problem, dtype: np.dtype, dead: tuple[int, ...], tolerance: float
    ) -> None:
        if not (is_fried(problem) or isinstance(problem, TomographyProblem)):
            raise InputError('the matrix needs Shack-Hartmann sensors; use preconditioner "auto"')
        stands_for: Any = Cholesky if is_fried(problem) else Iterative
        super().__init__(stands_for.floored(problem, dtype))
        if dead and is_fried(self.problem):
            sensor = self.problem.sensor
            self.problem = self.problem.without(
                packed_places(sensor, sensor.data_shape)[list(dead)]
            )
        self.dtype = dtype
        self.dead = np.array(dead, int)
        self.tolerance = 0.0 if is_fried(problem) else min(tolerance, 1.0)
        self._kept: dict[str, NDArray] = {}

    @property
    def is_built(self) -> bool:
        return "rows" in self._kept

    def built(self, backend: Operators, progress: Callable[[float], object]) -> NDArray:
        """Its rows, on the host. `progress` is called with each share of the work that is done."""
        return once_in(self._kept, "rows", lambda: self._build(backend, progress))

    def suits_tiles(self, backend: Operators) -> bool:
        """A GPU's dense product waits for the bus as it is. One sensor's tolerance is zero."""
        is_large = math.prod(self._shape) >= costs.SMALLEST_TILED
        return is_large and self.tolerance >= costs.TIGHTEST_TILED and not backend.on_device

    def tiles(self, backend: Operators) -> "Tiles | None":
        """A quicker form of it, if that back end gains by one."""
        from frimgpu.solvers.matrix.tiles import tiles_of

        problem = self.problem
        if not (self.suits_tiles(backend) and isinstance(problem, TomographyProblem)):
            return None
        rows = self.built(backend, ignore_progress)
        return tiles_of(rows, problem, self.dead, self.tolerance, backend.lane_kernels(self.dtype))

    def adopt(self, rows: NDArray) -> None:
        """What another process has built."""
        self._kept.setdefault("rows", rows)

    def stop(self, tolerance: float, dtype: np.dtype) -> Stop:
        return Stop(math.inf, math.inf, math.inf, floor=0.0)

    def cost(self, free_bytes: float = math.inf) -> Cost:
        """`free_bytes` are those where it would be built."""
        problem = self.problem
        rows, slopes = self._shape
        if is_fried(problem):
            building = Work({"multiply-add": 2 * slopes * costs.factor_products(rows)})
        else:
            points = math.prod(problem.unknowns_shape)
            building = costs.of_rows(rows, slopes, points, self.dtype, free_bytes)
        cost = costs.of_product(rows, slopes, building, self.dtype)
        if self.is_built:
            return cost._replace(set_up=0.0, building=Work(), loading=0.0)
        fits = cost.device_bytes <= max(SMALL, costs.MATRIX_SHARE * available_bytes())
        return cost if fits else cost._replace(set_up=math.inf)

    def unknowns(self, phase: NDArray) -> NDArray:
        raise NotImplementedError("a job with a start never takes the matrix")

    def reweighted(self, problem: Problem) -> Self:
        raise NotImplementedError("a stream never takes the matrix")

    def _build(self, backend: Any, progress: Callable[[float], object]) -> NDArray:
        from frimgpu.solvers.exact.plain import NumpyFactorSolver
        from frimgpu.solvers.matrix import tables
        from frimgpu.solvers.matrix.rows import RowBuilder

        problem = self.problem
        rows, slopes = problem.matrix_shape
        require_room(
            1.1 * rows * slopes * self.dtype.itemsize,
            f"the matrix of {rows} x {slopes}",
            lambda share: (
                f"about {int(share * rows)} rows would fit. Take fewer targets, or reconstruct "
                "without a matrix"
            ),
        )
        matrix = np.empty(self._shape, self.dtype)
        if isinstance(problem, TomographyProblem):
            builder = RowBuilder(
                problem, self.dead, self.tolerance, backend, self.dtype, rows, progress
            )
            tables.fill_for_stars(matrix, builder)
            return matrix
        assert is_fried(problem)
        exact = Cholesky(problem)
        precise = np.dtype(np.float64)
        # A small one is done before compiled kernels would have loaded.
        make_solver = backend.solver if slopes > costs.FEW_SLOPES else NumpyFactorSolver
        solver = make_solver(exact, precise)
        tables.fill_for_one_sensor(matrix, problem, solver, exact.stop(1, precise), progress)
        return matrix

    @property
    def _shape(self) -> tuple[int, int]:
        rows, slopes = self.problem.matrix_shape
        return rows + (0 if is_fried(self.problem) else costs.probes_for(rows)), slopes
