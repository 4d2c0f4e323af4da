"""The layers' K on the device, as `kernels/tomography/layers.cu` takes it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.backends.cupy.launch import Kernels, Struct, upload
from frimgpu.backends.cupy.sources import COARSE_SIDE, THREADS
from frimgpu.model.tomography.geometry import Geometry


class LayerStencils:
    """`sweeps` has a launch's tasks each, from coarse to fine. They leave their sums in `slots`.

    The stages of few points share the first launch, in one block for each layer. Each finer stage
    has a launch over all layers.
    """

    def __init__(self, kernels: Kernels, geometry: Geometry) -> None:
        own, neighbours, stages = zip(
            *(each.fractal.recursion for each in geometry.layers), strict=True
        )
        matrices = [sparse.csr_array(sparse.block_diag(each, "csr")) for each in (own, neighbours)]
        self.forward = [_stencils(kernels, each) for each in matrices]
        self.backward = [_stencils(kernels, each.T.tocsr()) for each in matrices]

        bounds: list[int] = []
        by_launch: dict[float, list[tuple[int, ...]]] = {}
        self.slots = 0
        for layer, (first, of_layer) in enumerate(
            zip(geometry.starts.tolist(), stages, strict=False)
        ):
            for launch, edges in _tasks(of_layer):
                stretches = len(bounds), len(bounds) + len(edges) - 1
                by_launch.setdefault(launch, []).append((layer, first, *stretches, self.slots))
                bounds += [first + each for each in edges]
                self.slots += 1
        points = np.concatenate([np.argsort(-each, kind="stable") for each in stages])
        shared = {"bounds": upload(np.array(bounds), np.int32), "points": upload(points, np.int32)}
        self.sweeps = [
            kernels.struct(
                "Sweep",
                tasks=upload(np.array(tasks), np.int32).view(np.uint8),
                count=len(tasks),
                **shared,
            )
            for _, tasks in sorted(by_launch.items(), reverse=True)
        ]


def _tasks(stages: NDArray) -> list[tuple[float, list[int]]]:
    """Each block's stage, and the bounds of its stretches among the points from coarse to fine."""
    ends = np.cumsum(np.bincount(stages)[::-1]).tolist()
    together = [end for end in ends if end <= COARSE_SIDE**2]
    tasks = [(np.inf, [0, *together])]
    for n in range(len(together), len(ends)):
        firsts = range(ends[n - 1], ends[n], THREADS)
        tasks += [(len(ends) - 1 - n, [first, min(first + THREADS, ends[n])]) for first in firsts]
    return tasks


def _stencils(kernels: Kernels, matrix: Any) -> Struct:
    matrix.sort_indices()
    counts = np.diff(matrix.indptr)
    rows = np.arange(matrix.shape[0]).repeat(counts)
    offsets = matrix.indices - rows
    # Rows are alike if their entries' hashes have the same sum, which is exact in integers.
    mixed = matrix.data.view(np.uint64) ^ offsets.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift in map(np.uint64, (32, 29, 32)):
        mixed = (mixed ^ mixed >> shift) * np.uint64(0xBF58476D1CE4E5B9)
    sums = np.diff(np.r_[np.uint64(0), np.cumsum(mixed)][matrix.indptr])
    _, samples, of_point = np.unique(sums, return_index=True, return_inverse=True)
    distinct = matrix[samples]
    return kernels.struct(
        "Stencils",
        of_point=upload(of_point, np.int32),
        starts=upload(distinct.indptr, np.int32),
        offsets=upload(distinct.indices - samples.repeat(counts[samples]), np.int32),
        weights=upload(distinct.data, kernels.dtype),
    )
