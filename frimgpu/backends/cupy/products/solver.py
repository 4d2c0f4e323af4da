"""Solves batches by a chain of products, and hands on the frames that it cannot serve."""

import threading
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy import device
from frimgpu.backends.cupy.lanes import CupyLaneKernels
from frimgpu.backends.cupy.products.path import ProductPath
from frimgpu.backends.cupy.products.rounding import HalfTables
from frimgpu.backends.cupy.products.tables import (
    ProductTables,
    StoredReconstructor,
    without_fitted_modes,
)
from frimgpu.backends.cupy.solver import CupySolver
from frimgpu.common.arrays import device_of, to_host
from frimgpu.common.once import computed_once, once_in
from frimgpu.solvers.chain import Chain
from frimgpu.solvers.equations import Operators
from frimgpu.solvers.exact.cut import cut_factor
from frimgpu.solvers.matrix.method import Matrix
from frimgpu.solvers.methods import Cholesky, Method
from frimgpu.solvers.protocol import (
    HalfSolution,
    Job,
    ProductForm,
    Session,
    Solution,
    Solver,
    ignore_progress,
)
from frimgpu.solvers.stopping import Stop


class ProductSolver(Solver):
    """A `Cholesky` or a `Matrix` in the form that each job names.

    A frame that does not lack just the slopes at the packed indices `dead` gets a χ² of NaN, for
    another solver to take. One that float16 will not do for is solved again in full precision.
    """

    def __init__(
        self, method: Method, dead: NDArray, dtype: np.dtype, backend: Operators, gpu: int
    ) -> None:
        self._method = method
        self._dead = dead
        self._dtype = dtype
        self._backend = backend
        self._gpu = gpu
        self._lock = threading.Lock()
        self._chains: dict[bool, StoredReconstructor] = {}
        self._tables: dict[tuple[bool, bool], ProductTables] = {}
        self._solvers: dict[ProductTables, Solver] = {}

    def tables(self, form: ProductForm | None) -> ProductTables:
        """Return those of that form, in full precision if float16 is measured to add too much."""
        is_tiled = form is not None and form.is_tiled
        with device.using(self._gpu):
            stored = once_in(self._chains, is_tiled, lambda: self._stored(is_tiled))
            if form is not None and form.precision == "float16":
                kernels = CupyLaneKernels(self._dtype)
                half = once_in(self._tables, (is_tiled, True), lambda: HalfTables(stored, kernels))
                assert isinstance(half, HalfTables)
                if half.can_keep_to(form.excess):
                    half.allow(form.excess)
                    return half
            return once_in(
                self._tables, (is_tiled, False), lambda: ProductTables(stored, self._dtype, False)
            )

    def solve(self, job: Job) -> Solution:
        return self.solve_complete(job)[0]

    def solve_complete(self, job: Job) -> tuple[Solution, NDArray]:
        """Return the solution, and the numbers of the frames that it leaves unsolved."""
        with self._lock:  # the limits on the device are this job's
            tables = self.tables(job.form)
            solver = once_in(
                self._solvers,
                tables,
                lambda: CupySolver(lambda tunable: tables, ProductPath, self._gpu),
            )
            solution = solver.solve(job)
        chi2 = to_host(solution.chi2[0])
        out_of_range = np.flatnonzero(np.isinf(chi2))
        if len(out_of_range):
            self.solve_again(job, out_of_range, solution)
            chi2 = to_host(solution.chi2[0])
        unsolved = np.flatnonzero(np.isnan(chi2))
        is_half = tables.precision == "float16" and len(np.union1d(out_of_range, unsolved)) < len(
            chi2
        )
        return HalfSolution(*solution) if is_half else solution, unsolved

    def session(self, stop: Stop) -> Session:
        raise NotImplementedError("a stream takes its products through `DirectStep`")

    def _stored(self, is_tiled: bool) -> StoredReconstructor:
        method = self._method
        if isinstance(method, Cholesky):
            chain = cut_factor(method)
            return StoredReconstructor(method.problem, self._dead, chain, chain)
        assert isinstance(method, Matrix)
        whole = Chain.of_matrix(method.rows(self._backend, ignore_progress))
        as_loaded = partial(without_fitted_modes, method.problem, self._dead)
        chain = (is_tiled and method.tiled_chain(self._backend, as_loaded)) or whole
        return StoredReconstructor(method.problem, self._dead, chain, whole)


class FactorSolver(Solver):
    """The exact solver: `products` for complete frames, and the factor's tree for all others."""

    def __init__(self, products: ProductSolver, make_tree_solver: Callable[[], Solver]) -> None:
        self._products = products
        self._make_tree_solver = make_tree_solver

    def solve(self, job: Job) -> Solution:
        (iterations, *others) = job.checkpoints
        if job.form is None or others or iterations == 0 or job.initial is not None:
            return self._tree_solver.solve(job)
        solution, incomplete = self._products.solve_complete(job)
        if not job.until_converged:
            with device_of(solution.iterations):
                solution.iterations.fill(iterations)
        if len(incomplete):
            self._tree_solver.solve_again(job, incomplete, solution)
        return solution

    def session(self, stop: Stop) -> Session:
        return self._tree_solver.session(stop)

    @computed_once
    def _tree_solver(self) -> Solver:
        return self._make_tree_solver()
