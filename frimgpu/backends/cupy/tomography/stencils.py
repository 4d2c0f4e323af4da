"""The layers' K on the device, as `kernels/tomography/layers.cu` takes it."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.backends.cupy.launch import Kernels, Struct, upload
from frimgpu.backends.cupy.sources import COARSE_SIDE, THREADS
from frimgpu.model.tomography.geometry import Geometry
from frimgpu.operators.layer_fractal import Recursion


class LayerStencils:
    """The layers' K on the device, with its launches in `refining` and those of Kᵀ in `gathering`.

    The launches leave their partial sums in `slots`.

    The stages of few points share a launch, in one block for each layer. Each finer stage has a
    launch over all layers. With four neighbours, a level's edges work out the centres that they
    need for themselves, so that a whole level is one stage. With twelve that would cost too much.

    Kᵀ gathers into one stage while it descends at the stage before, whose sums are then complete.
    """

    def __init__(self, kernels: Kernels, geometry: Geometry) -> None:
        recursions = [each.fractal.recursion for each in geometry.layers]
        if geometry.neighbours == 4:
            recursions = list(map(_by_levels, recursions))
        own, neighbours, stages = zip(*recursions, strict=True)
        matrices = [sparse.csr_array(sparse.block_diag(each, "csr")) for each in (own, neighbours)]
        self.forward = [_stencils(kernels, each) for each in matrices]
        self.backward = [_stencils(kernels, each.T.tocsr()) for each in matrices]

        bounds: list[int] = []
        refining: defaultdict[float, list[tuple[int, ...]]] = defaultdict(list)
        gathering: defaultdict[float, list[tuple[int, ...]]] = defaultdict(list)
        self.slots = 0
        tasks = list(map(_tasks, stages))
        last = max((stage for each in tasks for stage, _ in each[1:]), default=0)
        for layer, first in enumerate(geometry.starts[:-1].tolist()):
            for stage, edges in tasks[layer]:
                task = layer, first, len(bounds), len(bounds) + len(edges) - 1, self.slots
                refining[-stage].append((*task, False, False))
                if stage == np.inf:
                    gathering[last + 1].append((*task, True, True))
                else:
                    gathering[stage + 1].append((*task, False, True))
                if 0 < stage < np.inf:  # nothing depends on the finest
                    gathering[stage].append((*task, True, False))
                bounds += [first + each for each in edges]
                self.slots += 1
        points = np.concatenate([np.argsort(-each, kind="stable") for each in stages])
        shared = {"bounds": upload(np.array(bounds), np.int32), "points": upload(points, np.int32)}
        self.refining, self.gathering = (
            [
                kernels.struct(
                    "Sweep",
                    tasks=upload(np.array(launch), np.int32).view(np.uint8),
                    count=len(launch),
                    **shared,
                )
                for _, launch in sorted(by_launch.items())
            ]
            for by_launch in (refining, gathering)
        )


def _by_levels(recursion: Recursion) -> Recursion:
    """Substitute each level's centres into its edges, which then need only the coarser levels."""
    own, neighbours, stages = recursion
    levels = stages // 2
    links = sparse.coo_array(neighbours)
    is_within = levels[links.row] == levels[links.col]
    within, beyond = (
        sparse.csr_array((links.data[kept], (links.row[kept], links.col[kept])), links.shape)
        for kept in (is_within, ~is_within)
    )
    return Recursion(own + within @ own, beyond + within @ beyond, levels)


def _tasks(stages: NDArray) -> list[tuple[float, list[int]]]:
    """List each block's stage, and the bounds of its points in the order from coarse to fine."""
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
