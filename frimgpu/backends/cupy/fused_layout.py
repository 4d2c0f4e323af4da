"""Fits the fused kernel to a grid and a GPU. This mirrors kernels/fused/squares.cuh.

The finest level is cut into squares of 2 x 2 points. A block's threads take `rows` rows of squares
in each round, so a thread owns one square a round.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_WARP = 32
_MOST_THREADS = 1024
# Every GPU from Volta on has four schedulers a multiprocessor, each with its own registers.
_SCHEDULERS = 4
_REGISTERS_A_LANE = 512
_MOST_REGISTERS = 248
_WORKING_REGISTERS = {4: 44, 8: 88}  # beside the vectors, by the size of a number
_STATIC_NUMBERS = 544  # an upper bound on the kernel's own __shared__ arrays


class FusedLayout(NamedTuple):
    """The constants that the kernel is compiled with."""

    root_cells: int
    levels: int  # at least one
    rows: int  # of squares in a round
    kept: int  # how many of z, p, x and Q stay in registers

    @classmethod
    def of(cls, root_cells: int, levels: int, dtype: np.dtype) -> "FusedLayout":
        """Choose the layout with the most vectors in registers, and then with the most threads."""
        width = cls(root_cells, levels, 1, 0).width
        layouts = (
            cls(root_cells, levels, -(-width // rounds), kept)
            for kept in (4, 3, 2, 0)
            for rounds in range(1, width + 1)
        )
        return next(layout for layout in layouts if layout.has_registers(dtype))

    @property
    def width(self) -> int:
        return (self.root_cells << self.levels - 1) + 1

    @property
    def rounds(self) -> int:
        return -(-self.width // self.rows)

    @property
    def threads(self) -> int:
        return -(-self.rows * self.width // _WARP) * _WARP

    @property
    def margin(self) -> int:
        return self.width + 1

    @property
    def slots(self) -> int:
        return 4 * self.width**2 + 5 * self.margin

    def dynamic_bytes(self, dtype: np.dtype) -> int:
        """Return the shared memory for the grid, and each square's coarser generator and flags."""
        return (self.slots + self.width**2) * dtype.itemsize + 2 * self.width**2

    def shared_bytes(self, dtype: np.dtype) -> int:
        return self.dynamic_bytes(dtype) + _STATIC_NUMBERS * dtype.itemsize

    def planes(self, grid: NDArray, fill: float) -> NDArray:
        """Rearrange a grid (side, side, ...) into the kernel's (slots, ...)."""
        planes = np.full((self.slots, *grid.shape[2:]), fill, grid.dtype)
        y, x = np.indices(grid.shape[:2])
        plane = self.width**2 + self.margin
        planes[self.margin + (y % 2 * 2 + 1 - x % 2) * plane + y // 2 * self.width + x // 2] = grid
        return planes

    def order(self, generators: NDArray) -> NDArray:
        """Return each vector entry's flat grid index, or -1. `generators` is `generator_order`."""
        squares = self.width**2
        side = 2 * self.width - 1
        kinds = self._by_kind(np.arange(side**2).reshape(side, side), -1)
        kinds[0] = generators[:squares]
        rounds, threads = np.divmod(np.arange(squares), self.rows * self.width)
        order = np.full((self.rounds, 4, self.threads), -1)
        order[rounds, :, threads] = kinds.T
        return order.ravel()

    def support_flags(self, support: NDArray) -> NDArray:
        """Return each square's flags of the support, as kernels/fused/sensor.cuh reads them."""
        return 2 ** np.arange(9, 13) @ self._by_kind(support, fill=False)

    def _by_kind(self, grid: NDArray, fill: float) -> NDArray:
        """Rearrange a grid (side, side) into (4, squares), by each point's place in its square."""
        grid = np.pad(grid, (0, 1), constant_values=fill)
        return np.stack([grid[y::2, x::2].ravel() for y, x in np.ndindex(2, 2)])

    def has_registers(self, dtype: np.dtype) -> bool:
        warps_a_scheduler = -(-self.threads // (_WARP * _SCHEDULERS))
        registers = min(_REGISTERS_A_LANE // warps_a_scheduler // 8 * 8, _MOST_REGISTERS)
        needed = self.kept * self.rounds * dtype.itemsize + _WORKING_REGISTERS[dtype.itemsize]
        return self.threads <= _MOST_THREADS and needed <= registers
