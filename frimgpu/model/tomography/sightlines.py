"""Maps the layers to one star's slopes.

The rays of an upright sensor with evenly lit lenslets give its slopes directly. Any other sensor
takes two steps, so that the rays stay separable: they give the phase on an upright lattice in the
pupil, and a sparse matrix takes that to the slopes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.model.sensors.partly_lit import PATCHES
from frimgpu.model.sensors.shack_hartmann import corners_of
from frimgpu.model.tomography.beams import Beam, Grid
from frimgpu.model.tomography.lenslets import Lenslets, lenslets_of
from frimgpu.model.tomography.parts import GuideStar, TiltStar, finest_star
from frimgpu.operators.rays import Rays
from frimgpu.operators.sampling import bilinear, mean_gradients, without_rounding

_ROUNDING = 1e-9
_MOST_POINTS = 12  # of a turned cell; the half dozen others that it grazes only cost time
_PATCHES = 2  # in a step of a turned sensor, whose edges cross the lattice's cells at a slant


class Sightline(NamedTuple):
    """A star's `beam`, with `lit` as the mask of the beam's cells that its light passes.

    `to_slopes` is None if the beam's cells are the subapertures. Otherwise they are the lattice's,
    and it takes the phase on their corners, row by row, to flattened slopes (2, ny, nx).
    """

    star: GuideStar
    beam: Beam
    lit: NDArray
    to_slopes: sparse.csr_array | None = None

    @property
    def lattice_shape(self) -> tuple[int, int]:
        return self.beam.cells[0] + 1, self.beam.cells[1] + 1

    @property
    def needs_lattice(self) -> bool:
        """Whether the compiled back ends need the lattice. For a tilt star they use `mean_maps`."""
        return self.to_slopes is not None and not isinstance(self.star, TiltStar)

    def entries(self) -> tuple[NDArray, NDArray, NDArray]:
        """List the entries of `to_slopes` as three arrays of (2, entries).

        They hold the y and x of each entry's cell, those of its lattice point, and its weights
        toward the x and the y slope.
        """
        assert self.to_slopes is not None
        both = _as_complex(self.to_slopes).tocoo()
        return (
            np.array(np.unravel_index(both.row, self.star.grid.shape)),
            np.array(np.unravel_index(both.col, self.lattice_shape)),
            np.array([both.data.real, both.data.imag]),
        )

    def rays(self, grid: Grid) -> Rays:
        if self.to_slopes is not None:
            return grid.phase_rays(self.beam)
        return Rays(tuple((self.star.gain * y, x) for y, x in grid.slope_rays(self.beam).pairs))

    def slopes(self, seen: NDArray) -> NDArray:
        """Return the slopes (..., 2, ny, nx), from the sum of what the rays give in each layer."""
        if self.to_slopes is None:
            return seen
        return _applied(self.to_slopes, seen, (2, *self.star.grid.shape))

    def slopes_transpose(self, slopes: NDArray) -> NDArray:
        if self.to_slopes is None:
            return slopes
        return _applied(self.to_slopes.T, slopes, (1, *self.lattice_shape))

    def mean_maps(self, rays: Rays) -> NDArray:
        """Return each layer point's weight in the star's mean x and y slope, (side, side, 2).

        Only the mask's outline is left, and what rounding leaves inside it is cleared.
        """
        mask = self.star.grid.mask
        units = np.eye(2)[:, :, None, None] * mask
        maps = np.moveaxis(rays.apply_transpose(self.slopes_transpose(units)), 0, -1)
        return np.where(abs(maps) > _ROUNDING * self.star.gain, maps, 0) / mask.sum()


def sightlines_of(stars: Sequence[GuideStar], spacing: float, airmass: float) -> list[Sightline]:
    """Make each star's sightline, for a ground layer with points `spacing` metres apart."""
    finest = Beam.of(finest_star(stars), spacing, airmass)
    ground_point = -np.array(finest.cells) * finest.steps / 2 * spacing
    sightlines = []
    for lenslets in lenslets_of(stars):
        beam = Beam.of(lenslets.star, spacing, airmass)
        if lenslets.is_separable:
            sightlines.append(Sightline(lenslets.star, beam, lenslets.star.grid.mask))
        else:
            sightlines.append(_by_lattice(lenslets, beam, spacing, ground_point))
    return sightlines


def _by_lattice(lenslets: Lenslets, beam: Beam, spacing: float, ground_point: NDArray) -> Sightline:
    star = lenslets.star
    is_aligned = star.rotation % 90 == 0
    steps = beam.steps * (1 if is_aligned else _PATCHES)
    if star.illumination is not None:
        steps *= math.ceil(PATCHES / steps)
    light = lenslets.light(steps)
    corners = np.array(lenslets.corners(steps))
    # Interpolating blurs. So the lattice takes the sensor's own points, or else the ground's.
    origin = ground_point
    if is_aligned:
        spacing = star.pitch / beam.steps
        origin = corners[:, 0, 0]
    at = (corners - origin[:, None, None]) / spacing
    used = at[:, corners_of(light > 0)]
    first = np.floor(used.min(axis=1) + _ROUNDING)
    ny, nx = np.ceil(used.max(axis=1) - first - _ROUNDING).astype(int).tolist()
    at -= first[:, None, None]

    centre_y, centre_x = (origin + (first + np.array([ny, nx]) / 2) * spacing).tolist()
    lattice = beam._replace(cells=(ny, nx), pitch=spacing, steps=1, offset=(centre_x, centre_y))
    interpolation = bilinear((ny + 1, nx + 1), *at.reshape(2, -1))
    to_slopes = without_rounding(mean_gradients(light, steps) @ interpolation)
    if not is_aligned and beam.steps <= 2 and not isinstance(star, TiltStar):
        to_slopes = _thinned(to_slopes, nx + 1)
    return Sightline(star, lattice, _cells_passed(at, light > 0, (ny, nx)), star.gain * to_slopes)


def _thinned(to_slopes: sparse.csr_array, row_length: int) -> sparse.csr_array:
    """Drop each cell's weakest points, and adjust the others so that a tilt stays exact."""
    both = _as_complex(to_slopes)
    cells = np.flatnonzero(np.diff(both.indptr))
    counts = np.diff(both.indptr)[cells, None]
    is_real = np.arange(counts.max()) < counts
    entries = both.indptr[cells, None] + np.arange(counts.max()) * is_real
    weights = both.data[entries] * is_real
    points = both.indices[entries]

    is_kept = is_real & ((-abs(weights)).argsort(axis=1).argsort(axis=1) < _MOST_POINTS)
    y, x = np.divmod(points, row_length)
    planes = np.stack([np.ones(y.shape), y - y[:, :1], x - x[:, :1]], axis=1)
    lost = planes @ (weights * ~is_kept)[..., None]
    weights += (np.linalg.pinv(planes * is_kept[:, None]) @ lost)[..., 0]

    places = cells.repeat(is_kept.sum(axis=1)), points[is_kept]
    both = sparse.csr_array((weights[is_kept], places), both.shape)
    return sparse.vstack([both.real, both.imag], format="csr")


def _as_complex(to_slopes: sparse.csr_array) -> sparse.csr_array:
    """Return (cells, points), with the weight toward x as the real part and y as the imaginary."""
    cells = to_slopes.shape[0] // 2
    return to_slopes[:cells] + 1j * to_slopes[cells:]


def _cells_passed(at: NDArray, is_lit: NDArray, cells: tuple[int, int]) -> NDArray:
    """Return the lattice's cells that hold a corner of a lit patch.

    `at` is y and x of all corners.
    """
    corners = [at[:, :-1, :-1], at[:, :-1, 1:], at[:, 1:, :-1], at[:, 1:, 1:]]
    centres = np.mean(corners, axis=0)
    passed = np.zeros(cells, bool)
    for corner in [centres, *corners]:
        just_inside = corner + _ROUNDING * 10 * (centres - corner)
        rows, columns = just_inside[:, is_lit].astype(int)
        passed[rows.clip(0, cells[0] - 1), columns.clip(0, cells[1] - 1)] = True
    return passed


def _applied(matrix: sparse.sparray, maps: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Apply a matrix to the last three axes of `maps`, which become `shape`."""
    product = matrix @ maps.reshape(-1, matrix.shape[1]).T
    return product.T.reshape(*maps.shape[:-3], *shape).astype(maps.dtype)
