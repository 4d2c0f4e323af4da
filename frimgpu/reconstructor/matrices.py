"""Builds the reconstructor's dense matrix, or linear combinations of its rows, for a user."""

from collections.abc import Callable, Generator, Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends import Backend
from frimgpu.common.arrays import to_host
from frimgpu.common.checks import magnitude
from frimgpu.common.memory import available_bytes, require_room
from frimgpu.model.problem import Problem, is_fried
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.reconstructor.planning import ENDLESS, JobOutline, Plan, plan, prepared_for
from frimgpu.reconstructor.setup import Prepared, Setup
from frimgpu.solvers.matrix.method import BuiltMatrix, Matrix
from frimgpu.solvers.protocol import ignore_progress

if TYPE_CHECKING:
    from frimgpu.solvers.matrix.rows import Sums

Progress = Callable[[int], object] | None
_ROWS_AT_A_TIME = 256


def whole_matrix(setup: Setup, tolerance: float, progress: Progress) -> NDArray:
    """Build the whole matrix. The set-up keeps a copy for later jobs, if there is room for two."""
    if not _has_a_matrix_method(setup.problem):
        prepared = prepared_for(setup, plan(setup, JobOutline(ENDLESS)))
        return _by_columns(prepared, magnitude("tolerance", tolerance), progress)
    method = setup.matrix((), magnitude("tolerance", tolerance))
    count, _ = method.problem.matrix_shape
    tell = in_rows(progress, count)
    rows = method.built(setup.best_backend, tell)[:count]
    tell(1.0)
    setup.last_plan = None
    if 2 * rows.nbytes < available_bytes():
        return rows.copy()
    setup.forget(method)
    return rows


def built_for(setup: Setup, chosen: Plan, tolerance: float) -> BuiltMatrix:
    """Build the matrix that a plan names, in the form that other processes can adopt."""
    backend = prepared_for(setup, chosen, tolerance).backend
    rows = setup.matrix(chosen.dead, tolerance).built(backend, ignore_progress)
    return BuiltMatrix(chosen.dead, rows)


def summed_rows(
    problem: Problem,
    backend: Backend,
    dtype: np.dtype,
    rows: range,
    sums: "Sums | None",
    progress: Progress,
    tolerance: float = 1.0,
) -> Generator[tuple[slice, NDArray], None, None]:
    """Yield those `rows` of M R in blocks, where R is the reconstructor and `sums` gives M."""
    from frimgpu.solvers.matrix.rows import RowBuilder

    method = Matrix(problem, dtype, (), tolerance)
    tell = in_rows(progress, len(rows))
    if isinstance(method.problem, TomographyProblem):
        builder = RowBuilder(
            method.problem, method.dead, tolerance, backend, dtype, len(rows), tell
        )
        for stretch, values in builder.blocks(sums, rows.start):
            yield stretch, to_host(values)
    else:
        whole = method.built(backend, tell)
        for first in rows[::_ROWS_AT_A_TIME]:
            stretch = slice(first, min(first + _ROWS_AT_A_TIME, rows.stop))
            yield stretch, whole[stretch] if sums is None else sums(stretch).astype(dtype) @ whole
    tell(1.0)


def matrix_of(
    prepared: Prepared, sums: "Sums", count: int, progress: Progress
) -> Iterator[tuple[slice, NDArray]]:
    """Yield the first `count` rows of M R, as `summed_rows` does, for any sensor."""
    problem = prepared.method.problem
    if _has_a_matrix_method(problem):
        yield from summed_rows(
            problem, prepared.backend, prepared.dtype, range(count), sums, progress
        )
        return
    whole = _by_columns(prepared, 1.0, progress, count)
    for first in range(0, count, _ROWS_AT_A_TIME):
        stretch = slice(first, min(first + _ROWS_AT_A_TIME, count))
        yield stretch, sums(stretch).astype(whole.dtype) @ whole


def _has_a_matrix_method(problem: Problem) -> bool:
    return is_fried(problem) or isinstance(problem, TomographyProblem)


def _by_columns(prepared: Prepared, tolerance: float, progress: Progress, rows: int = 0) -> NDArray:
    """Build any sensor's matrix by solving for each measurement alone.

    `progress` counts up to `rows`.
    """
    from frimgpu.solvers.matrix.tables import fill_by_columns, job_for_columns

    problem = prepared.method.problem
    shape = problem.matrix_shape
    what = f"a matrix of {shape[0]} x {shape[1]}"
    require_room(
        shape[0] * shape[1] * prepared.dtype.itemsize, what, lambda _: "a stream needs none"
    )
    matrix = np.empty(shape, prepared.dtype)
    tell = in_rows(progress, rows or shape[0])
    job = job_for_columns(prepared.method, prepared.dtype, tolerance)
    fill_by_columns(matrix, problem, prepared.solver, job, prepared.dtype, tell)
    tell(1.0)
    return matrix


def in_rows(progress: Progress, rows: int) -> Callable[[float], None]:
    """Wrap `progress` in a function that takes fractions of the work, and reports whole rows."""
    share_done = 0.0
    told = 0

    def tell(share: float) -> None:
        nonlocal share_done, told
        share_done = min(1.0, share_done + share)
        if progress is not None and (more := int(share_done * rows) - told):
            told += more
            progress(more)

    return tell
