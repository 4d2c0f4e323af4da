"""Dask arrays of slopes in, lazy Dask arrays out."""

import operator
from dataclasses import replace
from typing import Any

import numpy as np

from frimgpu.backends.choice import choose
from frimgpu.backends.numpy import NumpyBackend
from frimgpu.common.devices import on_device
from frimgpu.common.errors import FrameError, InputError
from frimgpu.common.worker_payload import WorkerPayload
from frimgpu.model.frames import are_single_frames
from frimgpu.reconstructor.batch import Request, reconstruct_batch
from frimgpu.reconstructor.matrices import built_for
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.setup import Setup
from frimgpu.solvers.matrix.method import BuiltMatrix, Matrix
from frimgpu.solvers.protocol import ignore_progress


def is_lazy(array: Any) -> bool:
    return type(array).__module__.startswith("dask.array")


def reconstruct_lazily(setup: Setup, slopes: dict[str, Any], request: Request) -> Result:
    """One task for each chunk of frames, in a few layers whatever their number."""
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
    choice = choose(setup, request.outline(total, on_device(meta)))
    backend = NumpyBackend.name if isinstance(choice.backend, NumpyBackend) else None
    payload = WorkerPayload((setup, choice.method.name, backend, list(slopes), request))
    starts = np.cumsum((0, *sizes[:-1]))
    shared = dask.delayed(payload, name=f"setup-{payload.token}", traverse=False)
    matrix = None
    if isinstance(method := choice.method, Matrix):  # one task builds it for all
        known = (
            BuiltMatrix((), method.built(choice.backend, ignore_progress))
            if method.is_built
            else None
        )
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
        phase=field("phase", choice.dtype, setup.problem.phase_shape),
        iterations=field("iterations", np.int32),
        converged=field("converged", bool),
        chi2=field("chi2", choice.dtype),
        preconditioner=choice.method.name,
        rejected=None if request.reject is None else field("rejected", np.int32),
    )


def _matrix(payload: WorkerPayload, known: BuiltMatrix | None, *first_chunk: Any) -> BuiltMatrix:
    """The `known` one, unless the frames have dead slopes."""
    setup, method, backend, _, request = payload.open()
    setup.pin(method, backend)
    if known is not None:
        setup.pin_matrix(known, request.tolerance)
    return built_for(setup, first_chunk, request.tolerance)


def _solve(payload: WorkerPayload, matrix: BuiltMatrix | None, start: Any, *slopes: Any) -> Result:
    setup, method, backend, names, request = payload.open()
    setup.pin(method, backend)
    if matrix is not None:
        setup.pin_matrix(matrix, request.tolerance)
    try:
        return reconstruct_batch(setup, dict(zip(names, slopes, strict=True)), request)
    except FrameError as error:
        raise FrameError(int(start[0]) + error.frame, error.problem) from None


def reconstruct(setup: Setup, slopes: Any, request: Request) -> Result:
    """Lazily if any of the slopes are Dask arrays, and else at once."""
    named = setup.problem.by_sensor("slopes", slopes)
    solve = reconstruct_lazily if any(map(is_lazy, named.values())) else reconstruct_batch
    return solve(setup, named, request)
