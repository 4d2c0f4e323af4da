"""The arrays that one thread works in."""

import contextlib
import mmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.layout import Layout
from frimgpu.backends.numba.simd import lane_count

# Rows of WorkArrays.scalars; each holds one number per frame.
ALPHA, BETA, RHO, NEXT_RHO, FLOOR, PRIOR_ENERGY, MISFIT, FLAT_MISFIT, COUNT = range(9)
PHASE_SUM, PHASE_SQUARES, QUIET, RUNNING, STEPS, PISTON, COMPLETE, SCALAR_ROWS = range(9, 17)


_HUGE_PAGE = 2 << 20


class WorkArrays(NamedTuple):
    """One thread works in these arrays.

    Blocks that no kernel visits are never written, and stay zero.
    """

    x: NDArray  # the unknowns
    r: NDArray  # the residual
    p: NDArray  # the search direction
    y: NDArray  # phase space only: the preconditioned residual
    u: NDArray  # phase space only: K⁻¹ p
    w: NDArray  # all levels' planes of phase, on the way down
    z: NDArray  # likewise, of the transposed operators, on the way up
    carry: NDArray  # what a row of a level leaves for the next
    dx: NDArray  # the slopes, NaN included
    dy: NDArray
    rising: NDArray  # weighted misfit along each subaperture's two diagonals
    falling: NDArray
    scalars: NDArray


def allocate(layout: Layout, unknowns: int, phase_space: bool = False) -> WorkArrays:
    lanes = lane_count(layout.dtype)
    frames = (lanes,) if layout.span == 1 else ()
    sizes = [unknowns] * 3 + [unknowns if phase_space else 0] * 2
    sizes += [layout.plane_size] * 3 + [layout.finest.end] * 4
    ends = np.cumsum(sizes).tolist()
    block = zeros_on_huge_pages((ends[-1], *frames), layout.dtype)
    arrays = [block[end - size : end] for size, end in zip(sizes, ends, strict=True)]
    return WorkArrays._make([*arrays, np.zeros((SCALAR_ROWS, lanes), layout.dtype)])


def zeros_on_huge_pages(shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
    """Return zeros on huge pages.

    Scattered small pages collide in the cache well before it is full.
    """
    size = int(np.prod(shape)) * dtype.itemsize
    private: dict[str, Any] = {"flags": mmap.MAP_PRIVATE} if hasattr(mmap, "MAP_PRIVATE") else {}
    pages = mmap.mmap(-1, size + 2 * _HUGE_PAGE, **private)
    with contextlib.suppress(AttributeError, OSError):
        if size > _HUGE_PAGE // 8:
            pages.madvise(mmap.MADV_HUGEPAGE)
    raw = np.frombuffer(pages, np.uint8)
    start = -raw.ctypes.data % _HUGE_PAGE
    return raw[start : start + size].view(dtype).reshape(shape)
