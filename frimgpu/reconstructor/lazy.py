"""Reconstructs Dask arrays of slopes lazily, into Dask arrays."""

import operator
from dataclasses import replace
from typing import Any

import numpy as np

from frimgpu.backends.numpy import NumpyBackend
from frimgpu.common.arrays import on_device
from frimgpu.common.errors import FrameError, InputError
from frimgpu.common.worker_payload import WorkerPayload
from frimgpu.model.sensors.base import MATRIX, are_single_frames
from frimgpu.reconstructor.batch import Request, reconstruct_batch
from frimgpu.reconstructor.matrices import built_for
from frimgpu.reconstructor.planning import Plan, adapted_plan, plan_to_run
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.setup import Setup
from frimgpu.solvers.gaps import gaps_in
from frimgpu.solvers.matrix.method import BuiltMatrix


def reconstruct_lazily(setup: Setup, slopes: dict[str, Any], request: Request) -> Result:
    """Build a Dask graph with one task for each chunk of frames, and a fixed number of layers."""
    import dask
    import dask.array
    from dask.system import CPU_COUNT

    if request.wants_iterates or request.layers:
        raise InputError("initial, history and layers need slopes in memory, not a Dask array")
    if request.out is not None:
        raise InputError("out needs slopes in memory; for a Dask array, store the result's phase")
    slopes = {name: dask.array.asanyarray(each) for name, each in slopes.items()}
    if any(np.isnan(each.shape).any() for each in slopes.values()):
        raise InputError("the Dask array's shape is unknown; call compute_chunk_sizes() first")
    single = are_single_frames(setup.problem.sensors, slopes)
    arrays = [each[None] if single else each for each in slopes.values()]
    sizes = arrays[0].chunks[0]
    total = max(1, len(arrays[0]))
    # Dask runs chunks side by side, so a task takes only its share of the cores.
    threads = max(1, CPU_COUNT // len(sizes))
    request = replace(request, progress=None, total_frames=total, threads=threads)

    # All chunks get the method that suits the whole job. Unless that job is too short to compile
    # for, each worker takes its own best back end.
    meta = dask.array.utils.meta_from_array(arrays[0])
    chosen = plan_to_run(setup, request.outline(total, on_device(meta)), lambda: [np.empty(0)])
    for_workers = Plan(
        chosen.method, NumpyBackend.name if chosen.backend == NumpyBackend.name else "auto"
    )
    payload = WorkerPayload((setup, for_workers, list(slopes), request))
    starts = np.cumsum((0, *sizes[:-1]))
    shared = dask.delayed(payload, name=f"setup-{payload.token}", traverse=False)
    matrix = None
    if chosen.method == MATRIX:  # one task builds it for all
        is_built = setup.matrix((), request.tolerance).is_built
        known = built_for(setup, chosen, request.tolerance) if is_built else None
        known = dask.delayed(known, traverse=False, pure=False)
        matrix = dask.delayed(_matrix)(shared, known, *(each[: sizes[0]] for each in arrays))
    operands = [shared, None, matrix, None]
    operands += [dask.array.from_array(starts, chunks=1), (0,)]
    for number, array in enumerate(arrays, 1):
        axes = (0, *range(4 * number, 4 * number + array.ndim - 1))
        operands += [array.rechunk((sizes, *array.shape[1:])), axes]
    # Each block of this array is a whole Result, from which the fields are then picked.
    options = {"concatenate": True, "align_arrays": False, "adjust_chunks": {0: sizes}}
    results = dask.array.blockwise(_solve, (0,), *operands, meta=np.empty(0, object), **options)

    def field(name: str, dtype: Any, shape: tuple[int, ...] = ()) -> Any:
        picked = results.map_blocks(
            operator.attrgetter(name),
            new_axis=list(range(1, 1 + len(shape))) or None,
            chunks=(sizes, *((n,) for n in shape)),
            meta=dask.array.utils.meta_from_array(arrays[0], 1 + len(shape), dtype),
        )
        return picked[0] if single else picked

    return Result(
        phase=field("phase", setup.options.dtype, setup.problem.phase_shape),
        iterations=field("iterations", np.int32),
        converged=field("converged", bool),
        chi2=field("chi2", setup.options.dtype),
        preconditioner=chosen.method,
        rejected=field("rejected", np.int32) if request.searches_every_frame else None,
        chi2_estimate=field("chi2_estimate", setup.options.dtype)
        if setup.problem.takes_lists
        else None,
        _status=field("status", np.int32),
    )


def _matrix(payload: WorkerPayload, known: BuiltMatrix | None, *first_chunk: Any) -> BuiltMatrix:
    """Return the `known` matrix, or build one if there is none or the frames have dead slopes."""
    setup, chosen, _, request = payload.open()
    if known is not None:
        setup.adopt(known, request.tolerance)
    dead = gaps_in(setup.problem, first_chunk).dead if len(first_chunk[0]) else ()
    job = request.outline(0, on_device(first_chunk[0]))
    return built_for(setup, adapted_plan(setup, job, chosen._replace(dead=dead)), job.tolerance)


def _solve(payload: WorkerPayload, matrix: BuiltMatrix | None, start: Any, *slopes: Any) -> Result:
    setup, chosen, names, request = payload.open()
    if matrix is not None:
        setup.adopt(matrix, request.tolerance)
        chosen = chosen._replace(dead=matrix.dead)
    chosen = adapted_plan(setup, request.outline(0, on_device(slopes[0])), chosen)
    try:
        named = dict(zip(names, slopes, strict=True))
        return reconstruct_batch(setup, named, replace(request, plan=chosen))
    except FrameError as error:
        raise FrameError(int(start[0]) + error.frame, error.problem) from None
