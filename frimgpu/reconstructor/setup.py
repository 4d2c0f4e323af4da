"""What a reconstructor keeps between calls: its problem, its options, and its solvers."""

import math
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frimgpu._pickles import VERSION, restore
from frimgpu.backends import BACKENDS, PATHS, Backend, open_backend
from frimgpu.common.arrays import Array, device_of, namespace, on_device, placed_like
from frimgpu.common.checks import LARGEST_COUNT, one_of, whole_number
from frimgpu.common.errors import BackendError
from frimgpu.common.once import computed_once, once_in
from frimgpu.model.priors import Prior
from frimgpu.model.problem import Problem, SensorProblem
from frimgpu.model.sensors.base import MATRIX
from frimgpu.model.tomography.geometry import Geometry
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers.costs import Cost
from frimgpu.solvers.equations import Operators
from frimgpu.solvers.matrix.method import BuiltMatrix, Matrix
from frimgpu.solvers.methods import Cholesky, Method, method_named, method_names
from frimgpu.solvers.protocol import Job, Solution, Solver
from frimgpu.solvers.stopping import ACROSS_HOLES, Stop

Recipe = tuple[str, dict[str, Any]]  # "Reconstructor" or "Tomograph", and its arguments
_KEPT_MATRICES = 2  # built ones, besides the one whose cost is being estimated
_FAITHFUL = 0.9  # of the greatest total weight; a method with less has raised the noise


@dataclass(frozen=True)
class SolverOptions:
    """The keywords of `Reconstructor` that say how and where to solve."""

    dtype: np.dtype
    backend: str = "auto"
    preconditioner: str = "auto"
    threads: int | None = None
    device: int | None = None
    path: str = PATHS[0]

    def __post_init__(self) -> None:
        one_of("preconditioner", self.preconditioner, ("auto", *method_names()))
        one_of("backend", self.backend, ("auto", *BACKENDS))
        one_of("path", self.path, PATHS)
        if self.threads is not None:
            whole_number("threads", self.threads, 1, LARGEST_COUNT)
        if self.device is not None:
            whole_number("device", self.device, 0)

    @property
    def leave_backend_open(self) -> bool:
        """Whether any back end will do. Naming a GPU or a path of its kernels asks for the GPU."""
        return self.backend == "auto" and self.device is None and self.path == PATHS[0]

    def open(self, name: str) -> Backend:
        threads = self.threads and int(self.threads)
        device = self.device and int(self.device)
        return open_backend(name, threads=threads, device=device, path=self.path)


class Prepared:
    """A method on a back end. Making one costs nothing, since its solver is built on first use."""

    def __init__(self, method: Method, backend: Backend, dtype: np.dtype) -> None:
        self.method = method
        self.backend = backend
        self.dtype = dtype
        self._last_stop: tuple[float, Stop] | None = None

    @computed_once
    def solver(self) -> Solver:
        return self.backend.solver(self.method, self.dtype)

    @property
    def is_set_up(self) -> bool:
        return "solver" in vars(self)

    def stop(self, tolerance: float) -> Stop:
        """Return the stopping rule. The last one is kept, because it costs a pass over W."""
        last = self._last_stop
        if last is None or last[0] != tolerance:
            last = tolerance, self.method.stop(tolerance, self.dtype)
            self._last_stop = last
        return last[1]

    def cost(self) -> Cost:
        """Estimate the method's cost. The set-up is infinite if the back end has no room for it."""
        method = self.method
        if not isinstance(method, Matrix):
            return self._lasting_cost
        cost = method.cost(math.inf if method.is_built else self.backend.free_bytes())
        return cost if self.is_set_up else self._if_it_fits(cost)

    def solve(self, job: Job) -> Solution:
        """Run the solver, with a tighter stopping rule for the frames that have holes."""
        holes = self.method.frames_with_holes(job.measurements) if job.until_converged else ()
        if len(holes) == 0:
            return self.solver.solve(job)
        tighter = replace(job, stop=job.stop.times(ACROSS_HOLES))
        if len(holes) == job.frames:
            return self.solver.solve(tighter)
        solution = self.solver.solve(job)
        self.solver.solve_again(tighter, np.asarray(holes), solution)
        return solution

    @computed_once
    def _lasting_cost(self) -> Cost:
        return self._if_it_fits(self.method.cost())

    def _if_it_fits(self, cost: Cost) -> Cost:
        return cost if self.backend.has_room(cost.device_bytes) else cost._replace(set_up=math.inf)


class Setup:
    """A problem, the user's options, and a cache of the back ends, matrices and solvers for it.

    A solver is set up once, however many jobs use it. Under "auto", a back end is not even imported
    until a job might want it. The cache never decides how a job is solved; a `Plan` does.

    It pickles as its `recipe` alone, so a copy picks its own back end and sets up anew.
    """

    def __init__(
        self, problem: Problem, prior: Prior, options: SolverOptions, recipe: Recipe
    ) -> None:
        self.problem = problem
        self.prior = prior
        self.options = options
        self.recipe = recipe
        self.last_plan: tuple[Any, Any] | None = None  # a job and its plan, which spares planning
        self._names = [name for name in problem.methods if name != MATRIX]
        if options.preconditioner not in ("auto", MATRIX):
            self._names = [options.preconditioner]
        self._lock = threading.Lock()
        self._backends: dict[str, Backend | None] = {}
        self._solvers: dict[str, list[Prepared]] = {}
        self._matrices: list[Matrix] = []  # the latest first
        self._prepared_matrices: dict[tuple[Matrix, str], Prepared] = {}
        self._footprints: dict[int | None, Array] = {}
        # Bad arguments are refused now, and not at the first frame.
        if not options.leave_backend_open:
            self.best_backend  # noqa: B018
        if options.preconditioner == MATRIX:
            self.matrix((), 1.0)
        methods = [method_named(n, problem, Operators(), options.dtype) for n in self._names]
        self._factors = {each.name: each for each in methods if isinstance(each, Cholesky)}
        weights = {each.name: each.problem.total_weight for each in methods}
        least = _FAITHFUL * max(weights.values())
        self.raising_noise = {name for name, weight in weights.items() if weight < least}

    @computed_once
    def best_backend(self) -> Backend:
        """The back end that was asked for, or else the quickest that works."""
        name = self.options.backend
        if name == "auto" and self.options.device is None:
            return next(filter(None, map(self.backend_named, BACKENDS)))
        backend = self.options.open(next(iter(BACKENDS)) if name == "auto" else name)
        return self._backends.setdefault(backend.name, backend) or backend

    def backend_named(self, name: str) -> Backend | None:
        """Open that back end, or return None if it cannot run here."""

        def try_to_open() -> Backend | None:
            try:
                return self.options.open(name)
            except BackendError:
                return None

        return once_in(self._backends, name, try_to_open)

    def solvers_on(self, backend: Backend) -> list[Prepared]:
        """List the methods other than the matrix. If there are several, the first iterates."""

        def build() -> list[Prepared]:
            dtype = self.options.dtype
            # A factor is the same everywhere, but a back end helps to set up its own diagonal.
            methods = [
                self._factors.get(name) or method_named(name, self.problem, backend, dtype)
                for name in self._names
            ]
            return [Prepared(method, backend, dtype) for method in methods]

        return once_in(self._solvers, backend.name, build)

    @property
    def has_built_a_matrix(self) -> bool:
        return any(each.is_built for each in self._matrices)

    def matrix(self, dead: tuple[int, ...], tolerance: float) -> Matrix:
        """Return the matrix without the `dead` slopes. One that is built already is preferred."""
        with self._lock:
            wanted = Matrix.tolerance_for(self.problem, tolerance)
            for each in self._matrices:
                is_as_close = each.tolerance == wanted or (
                    each.is_built and each.tolerance < wanted
                )
                if is_as_close and tuple(each.dead.tolist()) == dead:
                    return each
            new = Matrix(self.problem, self.options.dtype, dead, tolerance)
            self._keep([new, *[each for each in self._matrices if each.is_built][:_KEPT_MATRICES]])
        return new

    def prepared_matrix(
        self, backend: Backend, dead: tuple[int, ...], tolerance: float
    ) -> Prepared:
        matrix = self.matrix(dead, tolerance)
        key = matrix, backend.name
        return once_in(
            self._prepared_matrices, key, lambda: Prepared(matrix, backend, matrix.dtype)
        )

    def adopt(self, built: BuiltMatrix, tolerance: float) -> None:
        """Take in a matrix that another process has built."""
        self.matrix(built.dead, tolerance).adopt(built.rows)
        self.last_plan = None

    def forget(self, matrix: Matrix) -> None:
        with self._lock:
            self._keep([each for each in self._matrices if each is not matrix])

    @computed_once
    def for_few_iterations(self) -> "Setup":
        """The set-up for a stream that runs only a few iterations on each frame.

        Its operators are cheaper and less exact, and in the same time they leave less error.
        """
        problem = self.problem
        if isinstance(problem, SensorProblem):
            sensor = problem.sensor.for_few_iterations()
            problem = problem if sensor is problem.sensor else replace(problem, sensor=sensor)
        elif self._geometry.neighbours != 4:
            problem = replace(problem, geometry=self._geometry.with_four_neighbours())  # type: ignore[call-arg]
        if problem is self.problem:
            return self
        return Setup(problem, self.prior, self.options, self.recipe)

    @computed_once
    def for_mirrors(self) -> "Setup":
        """The set-up of a tomography whose phase goes to mirrors; see `Geometry.for_mirrors`."""
        kind, arguments = self.recipe
        problem = replace(self.problem, geometry=self._geometry.for_mirrors())  # type: ignore[call-arg]
        return Setup(problem, self.prior, self.options, (kind, arguments | {"for_mirrors": True}))

    def on_the_cpu(self) -> "Setup":
        """Make another set-up of the same problem, which opens no GPU and picks its own method."""
        name = "auto" if self.options.backend == "cupy" else self.options.backend
        options = SolverOptions(self.options.dtype, name, threads=self.options.threads)
        other = Setup(self.problem, self.prior, options, self.recipe)
        other._backends["cupy"] = None
        return other

    def layer_buffer(self, slopes: Array) -> Array:
        """Allocate `Job.layers` for these frames, on their device."""
        shape = len(slopes), *self.problem.unknowns_shape
        with device_of(slopes):
            return namespace(slopes).empty(shape, self.options.dtype)

    def layers_in(self, buffer: Array) -> list[Array]:
        """Split a solver's `Job.layers` into the layers of a `Result`.

        Each layer is set to zero outside its footprint, where the fast paths do no work.
        """

        def upload() -> Array:
            return placed_like(buffer, np.concatenate(self._geometry.footprints, axis=None))

        device = buffer.device.id if on_device(buffer) else None
        with device_of(buffer):
            buffer *= once_in(self._footprints, device, upload)
        return self._geometry.split(buffer)

    def __reduce__(self) -> tuple[Any, ...]:
        return setup_from, (self.recipe,)

    @property
    def _geometry(self) -> Geometry:
        assert isinstance(self.problem, TomographyProblem)
        return self.problem.geometry

    def _keep(self, matrices: list[Matrix]) -> None:
        self._matrices = matrices
        prepared = list(self._prepared_matrices.items())
        self._prepared_matrices = {key: each for key, each in prepared if key[0] in matrices}


def setup_from(recipe: Recipe) -> Setup:
    kind, arguments = recipe
    return setup_of(restore(kind, VERSION, arguments))


def setup_of(reconstructor: Any) -> Setup:
    """Return the set-up of a Reconstructor or a Tomograph, for the modules that build on them."""
    return reconstructor._setup  # noqa: SLF001


def best_backend_for(name: str) -> Backend:
    """Open the back end for work that is only large products, which NumPy does as well as Numba."""
    options = SolverOptions(np.dtype("float32"), name, "auto", None, None)
    if name != "auto":
        return options.open(name)
    try:
        return options.open("cupy")
    except BackendError:
        return options.open("numpy")
