"""Between a star's lattice in the pupil and its slopes. See `model/tomography/sightlines.py`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.fried import clear
from frimgpu.model.tomography.sightlines import Sightline

_RUN = 4  # entries that the kernels take in one turn


class Lattices(NamedTuple):
    """Star s has the cells from cell_starts[s] to the next, and cell c the entries from starts[c].

    A separable star has no cells. Lattices are held transposed, as slopes are.
    """

    cell_starts: NDArray
    cells: NDArray  # places in the star's planes of slopes
    starts: NDArray
    points: NDArray  # places in the plane of its lattice
    weights: NDArray  # toward the x slope and the y slope, by turns
    stride: int  # of those planes

    @classmethod
    def of(
        cls, sightlines: list[Sightline], slopes_stride: int, stride: int, dtype: np.dtype
    ) -> "Lattices":
        by_star = [_padded_entries(line, slopes_stride, stride) for line in sightlines]
        cells, counts, points, weights = map(np.concatenate, zip(*by_star, strict=True))
        return cls(
            cell_starts=np.cumsum([0] + [len(each[0]) for each in by_star]).astype(np.uint32),
            cells=cells.astype(np.uint32),
            starts=np.r_[0, counts.cumsum()].astype(np.uint32),
            points=points.astype(np.uint32),
            weights=weights.ravel().astype(dtype),
            stride=stride,
        )


def _padded_entries(line: Sightline, slopes_stride: int, stride: int) -> tuple[NDArray, ...]:
    """Return the cells, their numbers of entries, and the points and weights of those entries."""
    if not line.needs_lattice:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros((0, 2))
    (row, column), (y, x), weights = line.entries()
    places = column * slopes_stride + row
    order = np.argsort(places, kind="stable")
    cells, firsts, counts = np.unique(places[order], return_index=True, return_counts=True)
    padded = -(-counts // _RUN) * _RUN
    # Cells of one length come together, so that the processor predicts the loops' ends.
    by_length = np.argsort(padded, kind="stable")
    cells, firsts, counts, padded = (each[by_length] for each in (cells, firsts, counts, padded))
    in_cell = np.arange(padded.sum()) - np.repeat(padded.cumsum() - padded, padded)
    entries = order[np.repeat(firsts, padded) + in_cell % np.repeat(counts, padded)]
    is_real = in_cell < np.repeat(counts, padded)
    return cells, padded, (x * stride + y)[entries], (weights[:, entries] * is_real).T


@inner
def has_lattice(lattices: Lattices, star: int) -> bool:
    return lattices.cell_starts[star] < lattices.cell_starts[star + 1]


@inner
def to_slopes(lattices: Lattices, star: int, phase: NDArray, slopes: NDArray) -> None:
    """Compute a star's slopes from its lattice.

    Cells outside the mask have no weight, and are left.
    """
    cell_starts, cells, starts, points, weights, _ = lattices
    along_x = slopes[0]
    along_y = slopes[1]
    for c in range(cell_starts[star], cell_starts[star + 1]):
        x = y = phase.dtype.type(0)
        for first in range(starts[c], starts[c + 1], _RUN):
            k = np.uint32(first)
            at = points[k:]
            w = weights[np.uint32(2 * first) :]
            p0 = phase[at[0]]
            p1 = phase[at[1]]
            p2 = phase[at[2]]
            p3 = phase[at[3]]
            x += (w[0] * p0 + w[2] * p1) + (w[4] * p2 + w[6] * p3)
            y += (w[1] * p0 + w[3] * p1) + (w[5] * p2 + w[7] * p3)
        along_x[cells[c]] = x
        along_y[cells[c]] = y


@inner
def from_slopes(lattices: Lattices, star: int, slopes: NDArray, phase: NDArray) -> None:
    """Apply the transpose of `to_slopes`."""
    cell_starts, cells, starts, points, weights, _ = lattices
    clear(phase)
    along_x = slopes[0]
    along_y = slopes[1]
    for c in range(cell_starts[star], cell_starts[star + 1]):
        x = along_x[cells[c]]
        y = along_y[cells[c]]
        for first in range(starts[c], starts[c + 1], _RUN):
            at = points[np.uint32(first) :]
            w = weights[np.uint32(2 * first) :]
            for k in range(_RUN):
                phase[at[k]] += w[2 * k] * x + w[2 * k + 1] * y
