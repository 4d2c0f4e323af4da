"""The layers of a tomographic system: their grids, their fractals, and the rays through them."""

import copy
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.memory import available_bytes, require_room
from frimgpu.common.once import computed_once
from frimgpu.model.fractal import build_fractal
from frimgpu.model.priors import LayerPrior
from frimgpu.model.sensors.base import FrameShapes
from frimgpu.model.sensors.shack_hartmann import MAX_SUBAPERTURES, check_size, corners_of
from frimgpu.model.tomography.beams import (
    Beam,
    Grid,
    Layer,
    cells_to_cover,
    centred_grid,
    ground_spacing,
    staggered_grid,
    target_beams,
)
from frimgpu.model.tomography.parts import ARCSEC, Atmosphere, GuideStar, TiltStar, finest_star
from frimgpu.model.tomography.stencils import layer_fractal
from frimgpu.operators.rays import Rays

_BYTES_A_POINT = 700  # of a layer, at the peak of the set-up
_BYTES_A_RAY = 40
_NEAREST_LAYER = 0.9  # of a laser's height; to follow its cone further, a grid would be endless


class Geometry:
    """Everything about a system that does not depend on the noise.

    Each layer gets the smallest grid that holds the beams of all stars and targets. A vector of
    unknowns holds the layers end to end, each row by row; layer n begins at `starts[n]`. A
    `refined` one has staggered grids and twelve neighbours; those of older pickles have neither.

    A target's phase is a point sample of the layers at each corner. `for_mirrors` anti-aliases it.
    """

    is_for_mirrors = False

    def __init__(
        self,
        atmosphere: Atmosphere,
        stars: Sequence[GuideStar],
        targets: NDArray,
        sampling: int,
        max_piston_ratio: float,
        refined: bool = True,
    ) -> None:
        from frimgpu.model.tomography.sightlines import sightlines_of  # it imports SciPy

        self.stars = stars
        first = stars[0]
        airmass = atmosphere.airmass
        self.support = first.grid.support
        spacing = ground_spacing(stars, sampling)
        self.sightlines = sightlines_of(stars, spacing, airmass)
        self.target_beams = target_beams(first.grid.shape, first.pitch, targets)
        steps = [spacing * _narrowest_cone(stars, height) for height in atmosphere.heights.tolist()]
        distances = atmosphere.heights * airmass
        beams = [each.beam for each in self.sightlines] + self.target_beams
        finest = finest_star(stars)
        self._finest_beam = Beam.of(finest, spacing, airmass)
        self._first_steps = Beam.of(first, spacing, airmass).steps
        covers = [
            cells_to_cover(beams, self._finest_beam, *each)
            for each in zip(distances, steps, strict=True)
        ]
        _refuse_too_large(
            [int(cells.max()) for _, cells in covers], max(finest.grid.shape), sampling
        )

        # Each beam has a few dense matrices from each layer's points to its own.
        ray_numbers = sum(max(b.cells) for b in beams) * sum(cells.max() for _, cells in covers)
        require_room(
            _BYTES_A_RAY * float(ray_numbers),
            f"the rays of {len(beams)} stars and targets through {len(covers)} layers",
            lambda share: f"about {int(share * len(beams))} stars and targets would fit",
        )

        directions = np.array([beam.direction for beam in beams])
        spread = np.hypot(*(directions - directions[: len(stars)].mean(axis=0)).T).max() * ARCSEC
        typical_distance = math.sqrt(atmosphere.fractions @ distances**2)
        # How far the outermost beam has left the middle one there, in widths of the pupil.
        self.beam_shear = spread * typical_distance / (max(finest.grid.shape) * finest.pitch)

        refined = refined and not _is_one_plain_sensor(stars)
        staggered = refined and self._finest_beam.steps % 2 == 0
        self.neighbours = 12 if refined else 4
        self._priors = [LayerPrior(atmosphere.prior, f * airmass) for f in atmosphere.fractions]
        self.layers = []
        for distance, step, prior, (corner, cells) in zip(
            distances.tolist(), steps, self._priors, covers, strict=True
        ):
            if staggered:
                grid = staggered_grid(distance, step, corner, cells, self._finest_beam)
            else:
                grid = centred_grid(distance, step, corner, cells)
            fractal = build_fractal(grid.side - 1, prior, step, "auto", max_piston_ratio)
            self.layers.append(Layer(grid, layer_fractal(fractal, prior, step, self.neighbours)))
        self.starts = np.cumsum([0] + [layer.grid.side**2 for layer in self.layers])

    def with_four_neighbours(self) -> "Geometry":
        plainer = copy.copy(self)
        plainer.neighbours = 4
        plainer.layers = [
            Layer(each.grid, layer_fractal(each.fractal.plain, prior, each.grid.step, 4))
            for each, prior in zip(self.layers, self._priors, strict=True)
        ]
        return plainer

    def for_mirrors(self) -> "Geometry":
        """Return a copy with anti-aliased target phases, for mirrors fitted between the corners.

        The layers hold finer detail than the corners can, which must not alias into that fit.
        """
        other = copy.copy(self)
        other.is_for_mirrors = True
        for name in "target_rays", "footprints":
            vars(other).pop(name, None)
        return other

    @computed_once
    def star_rays(self) -> list[list[Rays]]:
        """The rays by star and layer. Together with each star's sightline, they make S P."""
        return [[line.rays(each.grid) for each in self.layers] for line in self.sightlines]

    @computed_once
    def target_rays(self) -> list[list[Rays]]:
        rays = Grid.fitted_rays if self.is_for_mirrors else Grid.phase_rays
        return [[rays(each.grid, beam) for each in self.layers] for beam in self.target_beams]

    @computed_once
    def footprints(self) -> list[NDArray]:
        """For each layer, the points that a star or a target looks through, as (side, side)."""
        seen = [np.zeros((layer.grid.side,) * 2, bool) for layer in self.layers]
        # A target has the first star's cells. A star needs no more samples than the finest has.
        least = [self._finest_beam.steps if s.to_slopes is None else 1 for s in self.sightlines]
        least += [self._first_steps] * len(self.target_beams)
        for (beam, mask), wanted in zip(self._lit_beams(), least, strict=True):
            steps = beam.steps * math.ceil(wanted / beam.steps)
            samples = corners_of(mask.repeat(steps, axis=0).repeat(steps, axis=1))
            for layer, points in zip(self.layers, seen, strict=True):
                points |= layer.grid.phase_rays(beam._replace(steps=steps)).footprint(samples)
        for by_layer in self.target_rays if self.is_for_mirrors else ():
            for rays, points in zip(by_layer, seen, strict=True):
                points |= rays.footprint(self.support)
        return seen

    def metapupil(self, distance: float, pitch: float) -> NDArray:
        """Mark the cells of a centred square grid at that distance that any beam crosses."""
        edges = [
            [at[:: b.steps] / pitch for at in b.crossings(distance)] for b, _ in self._lit_beams()
        ]
        # In the pupil, its corners are the first star's.
        odd = max(self.support.shape) % 2 == 0
        reach = max(abs(at).max() for e in edges for at in e)
        size = 2 * math.ceil(reach - odd / 2 - 1e-9) + odd
        check_size(size, size)
        first = np.arange(size)[:, None] - size / 2
        passed = np.zeros((size, size), bool)
        for pair, (_, mask) in zip(edges, self._lit_beams(), strict=True):
            y, x = ((first < at[1:] - 1e-9) & (first + 1 > at[:-1] + 1e-9) for at in pair)
            passed |= y @ mask @ x.T
        return passed

    def _lit_beams(self) -> list[tuple[Beam, NDArray]]:
        of_stars = [(each.beam, each.lit) for each in self.sightlines]
        return of_stars + [(beam, self.stars[0].grid.mask) for beam in self.target_beams]

    @property
    def phase_shape(self) -> tuple[int, ...]:
        return len(self.target_beams), *self.support.shape

    @property
    def finest_deviation(self) -> float:
        """The deviation α₀ of all the layers together, in radians."""
        return math.hypot(*(layer.fractal.plain.finest_deviation for layer in self.layers))

    def split(self, vectors: NDArray) -> list[NDArray]:
        """Split vectors of unknowns into a view (..., side, side) of each layer."""
        return [
            vectors[..., start : start + side**2].reshape(*vectors.shape[:-1], side, side)
            for start, side in zip(
                self.starts.tolist(), (each.grid.side for each in self.layers), strict=False
            )
        ]

    def slopes_of(self, unknowns: NDArray) -> list[NDArray]:
        """Return the frame that each star would give of one vector of generators, with no noise."""
        pairs = zip(self.layers, self.split(unknowns.ravel().astype(float)), strict=True)
        phases = [layer.fractal.apply(generators) for layer, generators in pairs]
        frames = []
        for line, rays in zip(self.sightlines, self.star_rays, strict=True):
            seen = np.sum([own.apply(w) for own, w in zip(rays, phases, strict=True)], axis=0)
            slopes, mask = line.slopes(seen), line.star.grid.mask
            is_tilt = isinstance(line.star, TiltStar)
            frames.append(slopes[:, mask].mean(axis=1) if is_tilt else slopes * mask)
        return frames

    def columns(self, shapes: FrameShapes) -> tuple[list[NDArray], list[slice]]:
        """Find each star's slopes in a row that holds one frame of all stars end to end.

        Returns the place of each star's x and y slopes, as (2, ny, nx) with -1 outside its mask,
        and the stretch of the row that it takes up. A tilt star's cells all point at its mean.
        """
        columns = []
        stretches = []
        start = 0
        for star, shape in zip(self.stars, shapes, strict=True):
            columns.append(np.where(star.grid.mask, start + star.sensor.positions(shape), -1))
            stretches.append(slice(start, start + math.prod(shape)))
            start += math.prod(shape)
        return columns, stretches


def _is_one_plain_sensor(stars: Sequence[GuideStar]) -> bool:
    """Tell whether there is just one upright, centred sensor besides any tilt stars.

    On simulators' frames, it does at least as well with the paper's K on a centred grid.
    """
    first, *others = (star for star in stars if not isinstance(star, TiltStar))
    return not others and first.rotation % 90 == 0 and not any(first.offset)


def _narrowest_cone(stars: Sequence[GuideStar], height: float) -> float:
    """Return the narrowest cone's width at that height, relative to the pupil's.

    A layer has as many points across that cone as across the pupil.
    """
    seeing = [star.height for star in stars if height <= _NEAREST_LAYER * star.height]
    return 1 - height / min(seeing, default=math.inf)


def _refuse_too_large(cells: list[int], subapertures: int, sampling: int) -> None:
    needed = _BYTES_A_POINT * sum(n**2 for n in cells)
    free = available_bytes()
    if (shrink := min(MAX_SUBAPERTURES / max(cells), math.sqrt(free / needed))) < 1:
        coarser = ""
        if sampling > 1:
            coarser = f", or {int(subapertures * shrink * sampling)} with sampling 1"
        raise InputError(
            f"{len(cells)} layers of up to {max(cells)} points across need "
            f"{needed / 2**30:.1f} GiB; {free / 2**30:.1f} GiB are free, and the limit is "
            f"{MAX_SUBAPERTURES} points. About {int(subapertures * shrink)} subapertures "
            f"across would fit{coarser}"
        )
