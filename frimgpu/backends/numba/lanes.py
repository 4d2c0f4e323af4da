"""The arithmetic of the matrix method, compiled. `solvers/matrix/lanes.py` says what each does."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner, variant
from frimgpu.backends.numba.simd import (
    aligned_zeros,
    item,
    lane_count,
    load,
    load_first,
    load_point,
    load_tile,
    shared,
    span,
    store,
    store_first,
    width,
    write,
    zero,
)
from frimgpu.backends.numba.transfer import runs_of
from frimgpu.common.blas import blas_threads
from frimgpu.solvers.matrix.lanes import Item, LaneKernels, Value


class _Csr(NamedTuple):
    starts: NDArray
    columns: NDArray
    values: NDArray


class NumbaLaneKernels(LaneKernels):
    def __init__(self, dtype: np.dtype, threads: int) -> None:
        super().__init__(dtype)
        self.threads = threads

    def map(
        self, task: Callable[[Item], Value], items: Sequence[Item], threads: int
    ) -> Iterator[Value]:
        if min(threads, len(items)) <= 1:
            with self.sharing_products(threads):
                yield from map(task, items)
            return
        with self.sharing_products(1), ThreadPoolExecutor(threads) as pool:
            yield from pool.map(task, items)

    def sharing_products(self, threads: int) -> AbstractContextManager:
        return blas_threads(threads)

    def zeros(self, *shape: int) -> NDArray:
        return aligned_zeros(shape, self.dtype)

    def sparse(self, matrix: Any) -> _Csr:
        indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        return _Csr(*indices, matrix.data.astype(self.dtype))

    def multiply(self, matrix: _Csr, x: NDArray, out: NDArray) -> None:
        variant(_multiply, self.dtype)(*matrix, x.ravel(), out.ravel(), x.shape[1])

    def dots(self, a: NDArray, b: NDArray) -> NDArray:
        totals = np.empty(a.shape[1], self.dtype)
        variant(_dots, self.dtype)(a.ravel(), b.ravel(), totals)
        return totals

    def combine(self, a: NDArray, of_a: NDArray, b: NDArray, of_b: NDArray) -> None:
        variant(_combine, self.dtype)(a.ravel(), of_a, b.ravel(), of_b)

    def columns(self, source: NDArray, target: NDArray) -> NDArray:
        return runs_of(source, target) if len(source) else np.zeros((0, 3), np.int32)

    def copy_columns(self, columns: NDArray, source: NDArray, target: NDArray) -> None:
        variant(_copy_runs, self.dtype)(
            columns, _read_only(source.ravel()), target.ravel(), len(source)
        )

    def energy(self, matrix: _Csr, slopes: NDArray, product: NDArray) -> NDArray:
        lanes = lane_count(self.dtype)
        stacked = self.zeros(slopes.shape[1] + product.shape[1], lanes)
        energy = self.zeros(-(-len(slopes) // lanes), lanes)
        variant(_energy, self.dtype)(*matrix, _read_only(slopes), product, stacked, energy)
        return energy.ravel()[: len(slopes)]


def _read_only(array: NDArray) -> NDArray:
    """Return a read-only view, so that one compiled variant serves writable arrays and others."""
    view = array.view()
    view.flags.writeable = False
    return view


def kernel_for(dtype: np.dtype) -> Any:
    """Return a kernel that every use of the matrix compiles."""
    return variant(_copy_runs, dtype)


def _multiply(
    starts: NDArray, columns: NDArray, values: NDArray, x: NDArray, out: NDArray, lanes: int
) -> None:
    """Multiply a sparse matrix by x, four vectors at a time so that four sums are under way."""
    step = span(x)
    for row in range(len(starts) - 1):
        for first in range(0, lanes, 4 * step):
            a = b = c = d = zero(x)
            for k in range(item(starts, row), item(starts, row + 1)):
                weight = load_point(values, k)
                at = item(columns, k) * lanes + first
                a += weight * load(x, at)
                b += weight * load(x, at + step)
                c += weight * load(x, at + 2 * step)
                d += weight * load(x, at + 3 * step)
            at = row * lanes + first
            store(out, at, a)
            store(out, at + step, b)
            store(out, at + 2 * step, c)
            store(out, at + 3 * step, d)


def _dots(a: NDArray, b: NDArray, totals: NDArray) -> None:
    """Take each lane's dot product in stretches.

    One long float32 sum would lose its small terms.
    """
    lanes = len(totals)
    totals[:] = 0
    for start in range(0, len(a), 64 * lanes):
        for lane in range(0, lanes, span(a)):
            total = zero(a)
            for at in range(start + lane, min(start + 64 * lanes, len(a)), lanes):
                total += load(a, at) * load(b, at)
            store(totals, lane, load(totals, lane) + total)


def _combine(a: NDArray, of_a: NDArray, b: NDArray, of_b: NDArray) -> None:
    for start in range(0, len(a), len(of_a)):
        for lane in range(0, len(of_a), span(a)):
            at = start + lane
            store(a, at, load(of_a, lane) * load(a, at) + load(of_b, lane) * load(b, at))


def _copy_runs(runs: NDArray, source: NDArray, target: NDArray, frames: int) -> None:
    for frame in range(frames):
        for run in range(len(runs)):
            start = frame * (len(source) // frames) + item(runs, 3 * run)
            place = frame * (len(target) // frames) + item(runs, 3 * run + 1)
            length = item(runs, 3 * run + 2)
            for k in range(0, length, span(target)):
                store_first(
                    target, place + k, length - k, load_first(source, start + k, length - k)
                )


@inner
def _into_lanes(stacked: NDArray, offset: int, frames: NDArray, first: int) -> None:
    tile = width(stacked)
    count = min(tile, len(frames) - first)
    length = frames.shape[1]
    if count == tile and length >= tile:
        for k in range(0, length, tile):
            at = min(k, length - tile)  # the last tile overlaps the one before
            load_tile(stacked, offset + at, frames, first * length + at, length)
        return
    for frame in range(count):
        for k in range(length):
            write(stacked, offset + k, frame, frames[first + frame, k])


def _energy(
    starts: NDArray,
    columns: NDArray,
    values: NDArray,
    slopes: NDArray,
    product: NDArray,
    stacked: NDArray,
    out: NDArray,
) -> None:
    for block in range(len(out)):
        _into_lanes(stacked, 0, slopes, block * width(stacked))
        _into_lanes(stacked, slopes.shape[1], product, block * width(stacked))
        energy = zero(stacked)
        for row in range(len(starts) - 1):
            misfit = zero(stacked)
            for k in range(item(starts, row), item(starts, row + 1)):
                misfit += shared(stacked, values, k) * load(stacked, item(columns, k))
            energy += misfit * misfit
        store(out, block, energy)
