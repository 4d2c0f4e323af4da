"""A dense Cholesky factor in half a matrix's memory, made and used by matrix products alone."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from frimgpu.common.devices import Array, to_host
from frimgpu.solvers.matrix.lanes import LaneKernels

_PANEL = 256  # rows


class PanelFactor:
    """L of H = L Lᵀ, in panels of rows that end at the diagonal.

    `rows_of(stretch)` gives those rows of H, up to the stretch's end. A panel's last tile holds the
    inverse of L's, so that no triangular solve is left. `on_panel` is called after each.
    """

    def __init__(
        self,
        size: int,
        rows_of: Callable[[slice], Array],
        kernels: LaneKernels,
        on_panel: Callable[[slice], object],
    ) -> None:
        self._panels: list[tuple[slice, Array]] = []
        for first in range(0, size, _PANEL):
            own = slice(first, min(first + _PANEL, size))
            panel = rows_of(own)
            for tile, earlier in self._panels:
                done = slice(tile.start)
                left = panel[:, tile] - panel[:, done] @ earlier[:, done].T
                panel[:, tile] = left @ earlier[:, tile].T
            corner = to_host(panel[:, own] - panel[:, :first] @ panel[:, :first].T).astype(float)
            inverse, _ = linalg.lapack.dtrtri(np.linalg.cholesky(corner), lower=True)
            panel[:, own] = kernels.array(inverse)
            self._panels.append((own, panel))
            on_panel(own)

    def solve(self, b: Array) -> Array:
        """H⁻¹ b, for b of (size, count)."""
        x = b.copy()
        for own, panel in self._panels:
            x[own] = panel[:, own] @ (x[own] - panel[:, : own.start] @ x[: own.start])
        for own, panel in reversed(self._panels):
            x[own] = panel[:, own].T @ x[own]
            x[: own.start] -= panel[:, : own.start].T @ x[own]
        return x
