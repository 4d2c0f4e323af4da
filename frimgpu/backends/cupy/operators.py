"""The fractal operators on their own, for (batch, side, side) arrays, by the solver's kernels."""

import threading

import cupy
import numpy as np

from frimgpu.backends.cupy import device
from frimgpu.backends.cupy.launch import Kernels, upload
from frimgpu.backends.cupy.level_path import LevelPath, tiles_for
from frimgpu.backends.cupy.tables import GridTables, inverse_rows
from frimgpu.common.arrays import Array
from frimgpu.model.problem import SensorProblem
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.operators.fractal import Fractal
from frimgpu.solvers.equations import Operator

_POINTS_PER_BATCH = 1 << 22


def fractal_operator(fractal: Fractal, name: str, dtype: np.dtype, gpu: int) -> Operator:
    with device.using(gpu):
        build = _inverse if "inverse" in name else _forward
        on_rows = build(fractal, "transpose" in name, dtype, gpu)
        cupy.cuda.get_current_stream().synchronize()  # later calls may be on other streams

    def apply(grids: Array) -> Array:
        size = max(1, _POINTS_PER_BATCH // fractal.side**2)
        xp = cupy.get_array_module(grids)
        if xp is cupy:
            device.require_on(gpu, grids)
        with device.using(gpu):
            results = xp.empty(grids.shape, dtype)
            for first in range(0, len(grids), size):
                part = grids[first : first + size]
                part = cupy.ascontiguousarray(part, dtype) if xp is cupy else upload(part, dtype)
                result = on_rows(part.reshape(len(part), -1)).reshape(part.shape)
                results[first : first + size] = result if xp is cupy else result.get()
        return results

    return apply


def _forward(fractal: Fractal, transposed: bool, dtype: np.dtype, gpu: int) -> Operator:
    # A solve begins with z = -Q (Kᵀ gradient + x): that is Kᵀ alone if Q = -1 and x = 0.
    problem = SensorProblem(ShackHartmann.from_mask([[True]]), fractal, noise=1.0)
    tables = GridTables(problem, np.full(problem.unknowns_shape, -1.0), dtype)
    order = upload(np.argsort(tables.order) if transposed else tables.order, np.int32)
    # A solver calls this at every iteration, so the last batch's buffers are kept.
    paths: dict[int, LevelPath] = {}
    lock = threading.Lock()
    in_order = device.StreamOrder(gpu)

    def apply(rows: Array) -> Array:
        with lock, in_order():
            if len(rows) not in paths:
                if paths:  # work in flight may still use the buffers that are dropped
                    cupy.cuda.get_current_stream().synchronize()
                paths.clear()
                paths[len(rows)] = LevelPath(tables, len(rows))
            path = paths[len(rows)]
            if transposed:
                path.x.fill(0)
                path.gradient[...] = rows
                path.contract(stepping=False)
                return path.z.take(order, axis=1)
            rows.take(order, axis=1, out=path.x)
            path.expand(stepping=False)
            return path.w.copy()

    return apply


def _inverse(fractal: Fractal, transposed: bool, dtype: np.dtype, gpu: int) -> Operator:
    kernels = Kernels(dtype)
    points = fractal.side**2
    matrix = inverse_rows(kernels, fractal, transposed)
    tiles = tiles_for(points)

    def apply(rows: Array) -> Array:
        products = cupy.empty_like(rows)
        kernels.launch("multiply", len(rows) * tiles, matrix, rows, products, points, tiles)
        return products

    return apply
