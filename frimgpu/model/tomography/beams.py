"""Places each layer's grid, and samples it along rays.

A ray from the pupil point p toward a source at height H meets the layer at height h at
p (1 - h / H) + h θ. That is separable, so sampling a layer w is a product Y w Xᵀ of small matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.fractal import grid_for
from frimgpu.model.tomography.parts import ARCSEC, GuideStar, TiltStar, finest_star
from frimgpu.operators.layer_fractal import LayerFractal
from frimgpu.operators.rays import Rays

SAMPLING = 2  # points of a layer in each pitch, as a rule
_FITTED_STEPS = 4  # samples across a cell
_ON_A_POINT = 1e-9  # of a step


class Beam(NamedTuple):
    """Rays through `cells` (ny, nx) of `pitch` metres, each with `steps` samples across it."""

    cells: tuple[int, int]
    pitch: float
    steps: int
    direction: tuple[float, float]  # x and y, in arcseconds
    distance: float  # to the source, in metres
    offset: tuple[float, float] = (0.0, 0.0)  # x and y of the cells' centre in the pupil, in metres

    @classmethod
    def of(cls, star: GuideStar, spacing: float, airmass: float) -> "Beam":
        """Make a star's beam as if its sensor were upright, with samples about `spacing` apart."""
        steps = max(1, round(star.pitch / spacing))
        distance = star.height * airmass
        return cls(star.grid.shape, star.pitch, steps, star.direction, distance, star.offset)

    def reaches(self, distance: float) -> bool:
        """Tell whether the beam crosses a layer. A laser's light passes none beyond its spot."""
        return distance < self.distance

    def crossings(self, distance: float) -> list[NDArray]:
        """Return the y and x of its rays at that distance, in metres from the axis."""
        in_pupil = [
            np.linspace(-n, n, n * self.steps + 1) * self.pitch / 2 + centre
            for n, centre in zip(self.cells, self.offset[::-1], strict=True)
        ]
        return self.carried(in_pupil, distance)

    def carried(self, in_pupil: Sequence[NDArray], distance: float) -> list[NDArray]:
        """Carry the rays through the pupil's points at y and x to that distance."""
        return [
            at * (1 - distance / self.distance) + distance * ARCSEC * angle
            for at, angle in zip(in_pupil, self.direction[::-1], strict=True)
        ]


def sampling_for(stars: Sequence[GuideStar], layers: int) -> int:
    """Return how many points a layer should have in each pitch.

    Sensors that are turned or shifted alias differently, and together see finer detail than one
    does. That is worth twice the points where the layers are too few to hide it.
    """
    guide_stars = [star for star in stars if not isinstance(star, TiltStar)]
    lie_alike = not any(star.rotation % 90 or any(star.offset) for star in guide_stars)
    return SAMPLING if lie_alike or layers > 2 else 2 * SAMPLING


def ground_spacing(stars: Sequence[GuideStar], sampling: int) -> float:
    """Return the distance between a ground layer's points, in metres.

    `sampling` counts in the first star's pitch. If that star is a coarse one, the layers must still
    hold what the finest sees.
    """
    return min(stars[0].pitch / sampling, finest_star(stars).pitch / min(sampling, 2))


def target_beams(shape: tuple[int, int], pitch: float, targets: NDArray) -> list[Beam]:
    """Make the targets' beams, which pass through the corners of a centred, upright grid."""
    return [Beam(shape, pitch, 1, tuple(direction), np.inf) for direction in targets]


@dataclass(frozen=True)
class Grid:
    """Points `step` metres apart at `distance`, with [0, 0] at `corner`, y and x in metres."""

    distance: float
    step: float
    corner: tuple[float, float]
    side: int

    def coordinates(self) -> tuple[NDArray, ...]:
        """Return the y of each row and the x of each column, in metres."""
        return tuple(start + self.step * np.arange(self.side) for start in self.corner)

    def phase_rays(self, beam: Beam) -> Rays:
        """Return the rays from this grid to the phase at the beam's samples."""
        y, x = self._interpolations(beam)
        return Rays(((y, x),))

    def fitted_rays(self, beam: Beam) -> Rays:
        """Return the rays to the anti-aliased phase at the cells' corners; see `fitted_corners`."""
        from frimgpu.operators.sampling import fitted_corners  # it imports SciPy

        samples = self._interpolations(beam._replace(steps=_FITTED_STEPS))
        y, x = (
            fitted_corners(n, _FITTED_STEPS) @ each
            for n, each in zip(beam.cells, samples, strict=True)
        )
        return Rays(((y, x),))

    def slope_rays(self, beam: Beam) -> Rays:
        """Return the rays to the slopes: a cell edge's mean phase, less the opposite edge's."""
        (mean_y, step_y), (mean_x, step_x) = (
            _across_cells(samples, beam.steps) for samples in self._interpolations(beam)
        )
        return Rays(((mean_y, step_x), (step_y, mean_x)))

    def _interpolations(self, beam: Beam) -> list[NDArray]:
        if not beam.reaches(self.distance):
            return [np.zeros((n * beam.steps + 1, self.side)) for n in beam.cells]
        pairs = zip(beam.crossings(self.distance), self.corner, strict=True)
        return [_linear((at - start) / self.step, self.side) for at, start in pairs]


@dataclass(frozen=True, eq=False)
class Layer:
    """One layer: where its points are, and its K."""

    grid: Grid
    fractal: LayerFractal


def cells_to_cover(
    beams: Sequence[Beam], finest: Beam, distance: float, step: float
) -> tuple[NDArray, NDArray]:
    """Find a grid that holds all beams: its first point as y and x in metres, and its cells.

    The finest beam's corners would lie on points if it were centred and on axis.
    """
    anchor = _anchor(finest)
    beams = [beam for beam in beams if beam.reaches(distance)]
    ends = np.array([[at[[0, -1]] for at in beam.crossings(distance)] for beam in beams]) / step
    low = np.floor(ends.min(axis=(0, 2)) - anchor + _ON_A_POINT)
    high = np.ceil(ends.max(axis=(0, 2)) - anchor - _ON_A_POINT)
    return (anchor + low) * step, (high - low).astype(int)


def centred_grid(distance: float, step: float, first: NDArray, cells: NDArray) -> Grid:
    """Return the smallest grid of a fractal around the one that `cells_to_cover` found."""
    root_cells, levels = grid_for(int(cells.max()), "auto")
    size = root_cells << levels
    y, x = first - (size - cells) // 2 * step
    return Grid(distance, step, (float(y), float(x)), size + 1)


def staggered_grid(
    distance: float, step: float, first: NDArray, cells: NDArray, finest: Beam
) -> Grid:
    """Do as `centred_grid` does, but put the finest beam's corners on the fractal's mid-points.

    The fractal departs from the prior along the lines of its coarser points. If the subapertures'
    edges all run along those, the departures add up, and the error is a tenth larger or more.
    """
    grid = centred_grid(distance, step, first, cells)
    places = np.rint(_anchor(finest) - np.divide(grid.corner, step))
    if places.sum() % 2 == 1:
        return grid
    axis = np.eye(2, dtype=int)[cells.argmin()]
    if cells.min() < grid.side - 1:  # the spare cell, if there is just one, lies at the far end
        y, x = grid.corner - axis * step
        return replace(grid, corner=(float(y), float(x)))
    return staggered_grid(distance, step, first, cells + axis, finest)


def _anchor(finest: Beam) -> NDArray:
    """Return the beam's first corner in a layer's steps, as if it were centred and on axis."""
    return -np.array(finest.cells) * finest.steps / 2


def _linear(at: NDArray, side: int) -> NDArray:
    """Return the matrix (len(at), side) that interpolates linearly between whole numbers."""
    weights = 1 - abs(at[:, None] - np.arange(side))
    return np.where(weights > 10 * _ON_A_POINT, weights, 0)


def _across_cells(samples: NDArray, steps: int) -> tuple[NDArray, NDArray]:
    """Return the mean over each cell by the trapezium rule, and the difference across it."""
    first = samples[:-1:steps]
    last = samples[steps::steps]
    total = samples[:-1].reshape(len(first), steps, -1).sum(axis=1)
    return (total + (last - first) / 2) / steps, last - first
