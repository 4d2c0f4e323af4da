"""The matrix as one of the ways to solve a problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, to_host
from frimgpu.common.errors import InputError
from frimgpu.common.memory import SMALL, available_bytes, require_room
from frimgpu.common.once import once_in
from frimgpu.model.problem import Problem, SensorProblem, is_fried
from frimgpu.model.sensors.base import MATRIX, packed_places
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers import costs
from frimgpu.solvers.chain import Chain
from frimgpu.solvers.costs import Cost, Work
from frimgpu.solvers.equations import Operators
from frimgpu.solvers.methods import Cholesky, Iterative, Method, method_named
from frimgpu.solvers.protocol import Job, ignore_progress
from frimgpu.solvers.stopping import Stop

if TYPE_CHECKING:  # it imports SciPy, which `import frimgpu` does without
    from frimgpu.solvers.matrix.tiles import Tiles

_TILES_SHARE_ON_A_GPU = 0.5  # of the tolerance, which leaves room for float16


@dataclass(frozen=True, eq=False)
class BuiltMatrix:
    """A matrix as it passes between processes, so that only the first has to build it."""

    dead: tuple[int, ...]
    rows: NDArray

    def __sizeof__(self) -> int:
        """Count the rows too, since Dask's scheduler places and spills results by their size."""
        return object.__sizeof__(self) + self.rows.nbytes


class Matrix(Method[Problem]):
    """The reconstructor as a dense matrix, for long batches and a GPU's streams.

    It has no weight for the packed slopes at the indices `dead`, and serves the frames that lack
    just those. In tomography its rows are as close to exact as the `tolerance` asks.
    """

    name = kind = MATRIX

    def __init__(
        self, problem: Problem, dtype: np.dtype, dead: tuple[int, ...], tolerance: float
    ) -> None:
        if MATRIX not in problem.methods:
            raise InputError(
                'the matrix needs Shack-Hartmann sensors or a pyramid; use preconditioner "auto"'
            )
        stands_for: Any = Cholesky if is_fried(problem) else Iterative
        super().__init__(stands_for.floored(problem, dtype))
        if dead and isinstance(self.problem, SensorProblem):
            sensor = self.problem.sensor
            self.problem = self.problem.without(
                packed_places(sensor, sensor.data_shape)[list(dead)]
            )
        self.dtype = dtype
        self.dead = np.array(dead, int)
        self.tolerance = self.tolerance_for(problem, tolerance)
        self._kept: dict[str, Array] = {}

    @staticmethod
    def tolerance_for(problem: Problem, tolerance: float) -> float:
        """Return the tolerance that a matrix is built to. One from the exact factor has none."""
        return 0.0 if is_fried(problem) else min(tolerance, 1.0)

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's shape.

        Its rows give the phase, and then the misfits described in `tables.py`.
        """
        rows, slopes = self.problem.matrix_shape
        if isinstance(self.problem, TomographyProblem):
            return rows + costs.probes_for(rows), slopes
        return rows + (0 if is_fried(self.problem) else slopes), slopes

    @property
    def is_built(self) -> bool:
        return "rows" in self._kept

    @property
    def is_tiled(self) -> bool:
        """Whether its `tiled_chain` has been made."""
        return self._kept.get("tiles") is not None

    def rows(self, backend: Operators, progress: Callable[[float], object]) -> Array:
        """Return it where it was built. `progress` gets each share of the work that is done."""
        return once_in(self._kept, "rows", lambda: self._build(backend, progress))

    def built(self, backend: Operators, progress: Callable[[float], object]) -> NDArray:
        """Return its `rows` on the host."""
        if backend.on_device:
            self._require_room()
        with backend.guard()():
            return to_host(self.rows(backend, progress))

    @property
    def suits_tiles(self) -> bool:
        is_large = math.prod(self.shape) >= costs.SMALLEST_TILED
        is_loose = self.tolerance >= costs.TIGHTEST_TILED
        return is_large and is_loose and isinstance(self.problem, TomographyProblem)

    def tiles(
        self,
        backend: Operators,
        share: float = 1.0,
        without_modes: Callable[[NDArray], NDArray] | None = None,
    ) -> "Tiles | None":
        """Cut it into tiles within that `share` of its tolerance, if they are a quicker form."""
        from frimgpu.solvers.matrix.tiles import tiles_of

        problem = self.problem
        if not (self.suits_tiles and isinstance(problem, TomographyProblem)):
            return None
        kernels = backend.lane_kernels(self.dtype)
        rows = (self.rows if backend.on_device else self.built)(backend, ignore_progress)
        tolerance = share * self.tolerance
        return tiles_of(kernels.array(rows), problem, self.dead, tolerance, kernels, without_modes)

    def tiled_chain(
        self, backend: Operators, without_modes: Callable[[NDArray], NDArray]
    ) -> Chain | None:
        """Return its tiles for a GPU, whose streams and batches all share them.

        `without_modes` is as for `tiles_of`.
        """

        def cut() -> Chain | None:
            tiles = self.tiles(backend, _TILES_SHARE_ON_A_GPU, without_modes)
            return None if tiles is None else tiles.chain()

        return once_in(self._kept, "tiles", cut)

    def adopt(self, rows: NDArray) -> None:
        """Take the rows that another process has built."""
        self._kept.setdefault("rows", rows)

    def stop(self, tolerance: float, dtype: np.dtype) -> Stop:
        return Stop(math.inf, math.inf, math.inf, floor=0.0)

    def cost(self, free_bytes: float = math.inf) -> Cost:
        """Estimate the cost, given the `free_bytes` of the device that would build the matrix."""
        problem = self.problem
        rows, slopes = self.shape
        if is_fried(problem):
            building = Work({"multiply-add": 2 * slopes * costs.factor_products(rows)})
        elif isinstance(problem, TomographyProblem):
            points = math.prod(problem.unknowns_shape)
            building = costs.of_rows(rows, slopes, points, self.dtype, free_bytes)
        else:
            building = costs.of_columns(*problem.matrix_shape)
        cost = costs.of_product(rows, slopes, building, self.dtype)
        if is_fried(problem):  # its columns come from the exact factor
            cost = cost._replace(set_up=cost.set_up + costs.of_factoring(rows).set_up)
        if self.is_built:
            return cost._replace(set_up=0.0, building=Work(), loading=0.0)
        fits = cost.device_bytes <= max(SMALL, costs.MATRIX_SHARE * available_bytes())
        return cost if fits else cost._replace(set_up=math.inf)

    def unknowns(self, phase: NDArray) -> NDArray:
        raise NotImplementedError("a job with a start never takes the matrix")

    def reweighted(self, problem: Problem) -> Self:
        raise NotImplementedError("a stream builds a new matrix for new weights")

    def _require_room(self) -> None:
        rows, slopes = self.problem.matrix_shape
        require_room(
            1.1 * math.prod(self.shape) * self.dtype.itemsize,
            f"the matrix of {rows} x {slopes}",
            lambda share: (
                f"about {int(share * rows)} rows would fit. Take fewer targets, or reconstruct "
                "without a matrix"
            ),
        )

    def _build(self, backend: Any, progress: Callable[[float], object]) -> Array:
        if not backend.on_device:
            self._require_room()
        with backend.guard()():  # on a GPU, leaving it waits for the last row
            matrix = backend.xp.empty(self.shape, self.dtype)
            self._fill(matrix, backend, progress)
        return matrix

    def _fill(self, matrix: Array, backend: Any, progress: Callable[[float], object]) -> None:
        from frimgpu.solvers.exact.plain import NumpyFactorSolver
        from frimgpu.solvers.matrix import tables
        from frimgpu.solvers.matrix.rows import RowBuilder

        problem = self.problem
        rows, slopes = problem.matrix_shape
        if isinstance(problem, TomographyProblem):
            builder = RowBuilder(
                problem, self.dead, self.tolerance, backend, self.dtype, rows, progress
            )
            tables.fill_for_stars(matrix, builder)
        elif is_fried(problem):
            exact = Cholesky(problem)
            precise = np.dtype(np.float64)
            # A small one is done before compiled kernels would have loaded.
            is_small = slopes <= costs.FEW_SLOPES and not backend.on_device
            solver = (NumpyFactorSolver if is_small else backend.solver)(exact, precise)
            job = Job((), (1,), exact.stop(1, precise), until_converged=True)
            tables.fill_by_columns(matrix, problem, solver, job, precise, progress)
        else:
            method = method_named(problem.methods[0], problem, backend, self.dtype)
            job = tables.job_for_columns(method, self.dtype, self.tolerance)
            solver = backend.solver(method, self.dtype)
            tables.fill_by_columns(matrix, problem, solver, job, self.dtype, progress)
