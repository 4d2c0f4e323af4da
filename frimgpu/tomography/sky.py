"""Several stars that look through Fourier screens, which owe nothing to K."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.arrays import float_type
from frimgpu.common.checks import magnitude, whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.memory import require_frames_fit, require_room
from frimgpu.common.messages import logger
from frimgpu.model.screens import EVERY_WAVE, Screens, screen_bytes
from frimgpu.model.timing import Timing
from frimgpu.model.tomography.beams import (
    SAMPLING,
    Beam,
    Grid,
    cells_to_cover,
    ground_spacing,
    target_beams,
)
from frimgpu.model.tomography.parts import (
    Atmosphere,
    GuideStar,
    TiltStar,
    checked_stars,
    directions_of,
    finest_star,
    unseen_by_lasers,
)
from frimgpu.model.tomography.sightlines import sightlines_of
from frimgpu.model.tomography.weights import StarWeights

_FINER = 2  # than the grid of a Tomograph


@dataclass(frozen=True, eq=False)
class StarSimulation(Picklable):
    """This is what `simulate` returns. All values are in radians.

    Attributes
    ----------
    slopes
        The slopes (frames, 2, ny, nx) of each guide star, and (frames, 2) of each tilt star.
    phase
        The truth toward each target, (frames, targets, ny + 1, nx + 1), less the piston.
    support
        Boolean (ny + 1, nx + 1); the phase is zero outside it.
    """

    slopes: list[NDArray]
    phase: NDArray
    support: NDArray


def simulate(
    atmosphere: Atmosphere,
    stars: Sequence[GuideStar],
    targets: ArrayLike = ((0.0, 0.0),),
    *,
    frames: int = 1,
    rate: float | None = None,
    seed: int = 0,
    sampling: int = SAMPLING,
    dtype: DTypeLike = "float32",
    exposure: int | Sequence[int] = 1,
) -> StarSimulation:
    """Open-loop frames of each star with its noise, and the true phase toward each target.

    A star that ignores tilt or focus gets a random amount of it in each frame.

    Parameters
    ----------
    atmosphere, stars, targets, sampling
        As for `Tomograph`. The screens are twice as fine as its layers. The prior must be
        Kolmogorov or von Kármán.
    frames, seed, dtype
        The number of frames, the seed of the random numbers, and the precision.
    rate
        The frame rate in Hz, at which the layers move in their winds. Without it, frames are
        independent.
    exposure
        The frames that a reading averages, for all stars or for each. A slower star repeats its
        last reading until it has a new one. It takes a `rate`: independent frames are each new.

    Returns
    -------
    StarSimulation
    """
    return frames_of(Sky(atmosphere, stars, targets, rate, seed, sampling), frames, dtype, exposure)


def frames_of(
    sky: "Sky", frames: int, dtype: DTypeLike = "float32", exposure: int | Sequence[int] = 1
) -> StarSimulation:
    """Take the first frames of that sky, as its sensors measure them."""
    dtype = float_type(dtype)
    shapes: list[tuple[int, ...]]
    shapes = [(2,) if isinstance(star, TiltStar) else (2, *star.grid.shape) for star in sky.stars]
    shapes.append((len(sky.targets), *sky.support.shape))
    frame_bytes = dtype.itemsize * sum(map(math.prod, shapes))
    require_frames_fit(whole_number("frames", frames), 2 * frame_bytes, "simulate fewer at a time")
    arrays = [np.empty((frames, *shape), dtype) for shape in shapes]
    *slopes, phase = arrays
    exposures = Timing.of(1, exposure, len(slopes)).exposures if sky.rate else [1] * len(slopes)
    for number, (readings, truth) in zip(range(frames), _readings(sky, exposures), strict=False):
        for array, values in zip(arrays, [*readings, truth], strict=True):
            array[number] = values
    return StarSimulation(slopes, phase, sky.support)


class Sky:
    """A sky makes endless frames of an atmosphere, for a set of stars and targets.

    Iterating yields each star's true slopes (2, ny, nx) and the phase toward each target. `measure`
    adds the sensors' noise. With a `rate` the screens move in their winds, and otherwise each frame
    has new ones. A `thrifty` sky takes four frames from the quarters of each, which is quicker and
    leaves only the longest waves alike. `band` is as for `Screens`.
    """

    def __init__(
        self,
        atmosphere: Atmosphere,
        stars: Sequence[GuideStar],
        targets: ArrayLike,
        rate: float | None,
        seed: int,
        sampling: int,
        band: tuple[float, float] = EVERY_WAVE,
        thrifty: bool = False,
    ) -> None:
        self._band = band
        self._frames_a_screen = 4 if thrifty else 1
        stars = checked_stars(atmosphere, stars)
        first = stars[0]
        self._air = atmosphere
        self.stars = stars
        self.rate = None if rate is None else magnitude("rate", rate)
        if rate is not None and np.isnan(atmosphere.winds).any():
            raise InputError("the atmosphere's winds are not known; give some, or no rate")
        self._random = np.random.default_rng(whole_number("seed", seed, 0))
        self._step = ground_spacing(stars, whole_number("sampling", sampling)) / _FINER
        self.targets = directions_of("targets", targets)
        self.support = first.grid.support
        self.sightlines = sightlines_of(stars, self._step, atmosphere.airmass)
        self.target_beams = target_beams(first.grid.shape, first.pitch, self.targets)
        self._distances = atmosphere.heights * atmosphere.airmass
        beams = [each.beam for each in self.sightlines] + self.target_beams
        finest = Beam.of(finest_star(stars), self._step, atmosphere.airmass)
        self._covers = [cells_to_cover(beams, finest, each, self._step) for each in self._distances]
        self._sides = [int(cells.max()) + 2 for _, cells in self._covers]
        require_room(
            screen_bytes(self._sides),
            f"the screens of {len(self._covers)} layers",
            lambda share: (
                f"use fewer layers, or a sampling of {max(1, int(sampling * share**0.5 / 2))}"
            ),
        )
        note_unseen_layers(atmosphere, stars)
        self._noise_roots = [_noise_roots(star) for star in stars]

    def __iter__(self) -> Iterator[tuple[list[NDArray], NDArray]]:
        air = self._air
        screens: list[Screens] = []
        for frame in itertools.count():
            quarter = divmod(frame % self._frames_a_screen, 2)
            if not screens or (self.rate is None and not any(quarter)):
                screens = [
                    Screens(side, air.prior, self._step, 1, self._random, self._band)
                    for side in self._sides
                ]
            seen: list[Any] = [0.0] * len(self.stars)
            phase: list[Any] = [0.0] * len(self.targets)
            for n, (corner, _) in enumerate(self._covers):
                side = self._sides[n]
                start = np.multiply(quarter, side - 1)
                if self.rate:
                    start = -air.winds[n, ::-1] * frame / self.rate / self._step
                grid = Grid(self._distances[n], self._step, (corner[0], corner[1]), side)
                w = screens[n].window(*(start[:, None] + np.arange(side)))[0]
                w *= math.sqrt(air.fractions[n] * air.airmass)
                seen = [
                    s + line.rays(grid).apply(w)
                    for s, line in zip(seen, self.sightlines, strict=True)
                ]
                phase = [
                    p + grid.phase_rays(b).apply(w)
                    for p, b in zip(phase, self.target_beams, strict=True)
                ]
            slopes = [line.slopes(s) for s, line in zip(seen, self.sightlines, strict=True)]
            yield slopes, self.without_piston(np.concatenate(phase))

    def without_piston(self, phase: NDArray) -> NDArray:
        return (phase - phase[..., self.support].mean(axis=-1)[..., None, None]) * self.support

    def measure(self, slopes: list[NDArray]) -> list[NDArray]:
        """Return the true slopes as the sensors would measure them."""
        found = []
        for star, true, (roots, modes) in zip(self.stars, slopes, self._noise_roots, strict=True):
            mask = star.grid.mask
            noise = np.einsum(
                "yxij,jyx->iyx", roots, self._random.normal(size=(2, *roots.shape[:2]))
            )
            if isinstance(star, TiltStar):
                found.append(true[:, mask].mean(axis=1) + noise.ravel())
            else:
                jitter = true[:, mask].std() * self._random.normal(size=len(modes))
                found.append((true + noise + np.tensordot(jitter, modes, 1)) * mask)
        return found


def _readings(sky: Sky, exposures: list[int]) -> Iterator[tuple[list[NDArray], NDArray]]:
    """Yield each star's last reading, and the true phase. Every star is read in the first frame."""
    totals: list[Any] = [0.0] * len(exposures)
    last: list[Any] = [None] * len(exposures)
    for number, (slopes, phase) in enumerate(sky, 1 - max(exposures)):
        totals = [total + own for total, own in zip(totals, slopes, strict=True)]
        means = [total / exposure for total, exposure in zip(totals, exposures, strict=True)]
        for n, reading in enumerate(sky.measure(means)):
            if number % exposures[n] == 0:
                last[n] = reading
                totals[n] = 0.0
        if number >= 0:
            yield last, phase


def _noise_roots(star: GuideStar) -> tuple[NDArray, NDArray]:
    """Return square roots (ny, nx, 2, 2) of a star's noise covariance, and its ignored modes."""
    weights = StarWeights.of(star, star.noise, 0.0, 1.0)
    cells = weights.cells if weights.of_mean is None else weights.of_mean.reshape(3, 1, 1)
    inverse, axes = np.linalg.eigh(np.moveaxis(cells[[[0, 1], [1, 2]],], (0, 1), (2, 3)))
    roots = axes / np.sqrt(np.where(inverse > 0, inverse, np.inf))[..., None, :]
    return roots, weights.modes()[weights.ignored]


def note_unseen_layers(atmosphere: Atmosphere, stars: Sequence[GuideStar]) -> None:
    if share := unseen_by_lasers(atmosphere, stars):
        logger.info("%.3g %% of the turbulence lies above a laser, which misses it", 100 * share)
