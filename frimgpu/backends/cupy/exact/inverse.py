"""Applies a sparse factor on its own, for a sensor that is known only by its matrix."""

import cupy
import numpy as np

from frimgpu.backends.cupy.exact.panels import Panels
from frimgpu.backends.cupy.exact.path import frames_struct, launch_tasks
from frimgpu.backends.cupy.launch import Kernels, upload
from frimgpu.common.arrays import Array
from frimgpu.solvers.equations import Operator
from frimgpu.solvers.exact.blocks import Blocks


def inverse_of(blocks: Blocks, kernels: Kernels) -> Operator:
    """Return the function that solves by these blocks, for `Operators.sparse_inverse`."""
    panels = Panels(blocks, kernels.dtype)
    tables = {
        name: upload(getattr(panels, name), np.int32) for name in ("starts", "inputs", "results")
    }
    tables["coefficients"] = upload(panels.coefficients, kernels.dtype)
    size = len(blocks.order)
    order = upload(blocks.order, np.intp)
    solved = upload(panels.x_row + np.argsort(blocks.order), np.intp)

    def solve(b: Array) -> Array:
        frames = frames_struct(kernels, len(b))
        work = cupy.zeros((panels.x_row + size + 1, frames.members["stride"]), kernels.dtype)
        work[:size, : len(b)] = b.take(order, axis=1).T
        sweeps = kernels.struct("Sweeps", work=work, **tables)
        for start, count in panels.launches:
            launch_tasks(kernels, "sweep", count, sweeps, frames, None, start, count)
        return work.take(solved, axis=0)[:, : len(b)].T

    return solve
