"""A dense Cholesky factor in half a matrix's memory, made and used by matrix products alone."""

from collections.abc import Callable

from frimgpu.common.arrays import Array
from frimgpu.solvers.matrix.lanes import LaneKernels


class PanelFactor:
    """The factor L of H = L Lᵀ, stored in panels of rows that end at the diagonal.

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
        self._product = product = kernels.product
        self._panels: list[tuple[slice, Array]] = []
        for first in range(0, size, kernels.panel):
            own = slice(first, min(first + kernels.panel, size))
            panel = rows_of(own)
            for tile, earlier in self._panels:
                done = slice(tile.start)
                left = panel[:, tile] - product(panel[:, done], earlier[:, done].T)
                panel[:, tile] = product(left, earlier[:, tile].T)
            corner = panel[:, own] - product(panel[:, :first], panel[:, :first].T)
            panel[:, own] = kernels.inverse_root(corner)
            self._panels.append((own, panel))
            on_panel(own)

    def solve(self, b: Array) -> Array:
        """Return H⁻¹ b, for b of shape (size, count)."""
        product = self._product
        x = b.copy()
        for own, panel in self._panels:
            known = product(panel[:, : own.start], x[: own.start])
            x[own] = product(panel[:, own], x[own] - known)
        for own, panel in reversed(self._panels):
            x[own] = product(panel[:, own].T, x[own])
            x[: own.start] -= product(panel[:, : own.start].T, x[own])
        return x
