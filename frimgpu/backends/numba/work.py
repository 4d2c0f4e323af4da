"""The arrays that one thread works in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.layout import Layout
from frimgpu.backends.numba.simd import aligned_zeros, lane_count

# Rows of Work.scalars; each holds one number per frame.
ALPHA, BETA, RHO, NEXT_RHO, FLOOR, PRIOR_ENERGY, MISFIT, FLAT_MISFIT, COUNT = range(9)
PHASE_SUM, PHASE_SQUARES, QUIET, RUNNING, STEPS, _ROWS = range(9, 15)


class Work(NamedTuple):
    """Blocks that no kernel visits are never written, and stay zero."""

    x: NDArray  # the unknowns
    r: NDArray  # the residual
    p: NDArray  # the search direction
    y: NDArray  # phase space only: the preconditioned residual
    u: NDArray  # phase space only: K⁻¹ p
    w: NDArray  # pyramid of phase, on the way down
    z: NDArray  # pyramid of the transposed operators, on the way up
    centres: NDArray
    horizontal: NDArray
    vertical: NDArray
    dx: NDArray  # the slopes, NaN included
    dy: NDArray
    rising: NDArray  # weighted misfit along each subaperture's two diagonals
    falling: NDArray
    scalars: NDArray


def allocate(layout: Layout, unknowns: int, phase_space: bool = False) -> Work:
    """Untouched pages cost no memory, so every array simply has the size of its kind."""
    lanes = lane_count(layout.dtype)
    frames = (lanes,) if layout.span == 1 else ()
    sizes = [unknowns] * 3 + [unknowns if phase_space else 0] * 2
    sizes += [layout.plane_size] * 5 + [layout.finest.end] * 4
    arrays = [aligned_zeros((size, *frames), layout.dtype) for size in sizes]
    return Work._make([*arrays, np.zeros((_ROWS, lanes), layout.dtype)])
