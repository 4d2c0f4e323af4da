"""A simulator's sensors and mirrors in plain numbers, and what frimgpu makes of those."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from frimgpu.adapters._placement import Placement
from frimgpu.adapters._pyramid import PyramidSignal
from frimgpu.loop import SampledMirror
from frimgpu.loop.mirror import product_with
from frimgpu.loop.sampling import extrapolated
from frimgpu.model.tomography.beams import Beam, target_beams
from frimgpu.operators.rebinning import rebinned
from frimgpu.tomography import Tomograph


class SensorDescription(NamedTuple):
    """This describes a simulator's sensor and its source. `order` is its mask, as an index map."""

    order: NDArray
    to_radians: float  # of phase at the first sensor's wavelength, across the whole pupil
    polar: tuple[float, float]  # arcseconds, and degrees from x toward y
    height: float
    placement: Placement = Placement()
    exposure: int = 1  # steps
    ignore: tuple[str, ...] | None = None  # if the simulator says what it cannot measure
    pyramid: PyramidSignal | None = None

    @classmethod
    def of_pyramid(cls, signal: PyramidSignal, gain: float | None, *others: Any) -> Self:
        """Describe a pyramid, whose slopes keep their own unit."""
        return cls(signal.sensor.order, 1.0, *others)._replace(pyramid=signal._replace(gain=gain))

    def for_loop(self, diameter: float) -> dict[str, Any]:
        """Return what `SimulatorLoop` needs of its one sensor. `diameter` is in metres."""
        share = self.placement.size / len(self.order)
        return {
            "order": self.pyramid or self.order,
            "to_radians": self.to_radians * (1 if self.pyramid else share),
            "pitch": diameter * share,
            "exposure": self.exposure,
        }


class MirrorDescription(NamedTuple):
    """This describes a simulator's mirror, on the pixels of the pupil."""

    influence: Any  # (pixels, commands)
    lit: NDArray  # the image on which that is defined
    centre: float  # of the axis, in pixels from the image's corner
    scale: float  # to radians taken away
    height: float

    def lit_by(self, pupil: NDArray) -> NDArray:
        """Return the part of its image that the light of a star on the axis falls on."""
        first = round(self.centre - len(pupil) / 2)
        light = np.pad(pupil, max(0, -first) + len(self.lit))
        start = max(0, -first) + len(self.lit) - first
        return self.lit * light[start : start + len(self.lit), start : start + len(self.lit)]

    def crossed_by(self, beams: list[Beam], pupil: NDArray, pixel: float) -> NDArray:
        """Mark the part of its image that any of the beams crosses. A `pixel` is in metres."""
        on_mirror = (np.arange(len(self.lit)) + 0.5 - self.centre) * pixel
        edges = (np.arange(len(pupil) + 1) - len(pupil) / 2) * pixel
        is_open = np.pad(pupil >= pupil.max() / 2, 1)
        crossed = np.zeros(self.lit.shape, bool)
        for beam in beams:
            rows, columns = (
                np.digitize(on_mirror, at) for at in beam.carried([edges, edges], self.height)
            )
            crossed |= is_open[np.ix_(rows, columns)]
        return crossed


def for_one_sensor(
    mirror: MirrorDescription, sensor: SensorDescription, pupil: NDArray
) -> SampledMirror:
    """Build the mirror in the sensor's own frame, so that a turned sensor needs no tomography."""
    order, placement = sensor.order, sensor.placement
    lit = mirror.lit_by(pupil)
    width = len(pupil) / len(order)
    if placement == Placement():
        origin = (mirror.centre - len(pupil) / 2,) * 2
        return SampledMirror(order, mirror.influence, lit, width, origin, mirror.scale)
    margin = math.ceil(width)  # a shifted pupil reaches past the sensor
    side = len(pupil) + 2 * margin
    seen = placement.view_of(lit, side, mirror.centre)
    to_sensor = extrapolated(mirror.lit > 0, *placement.pixels(side, mirror.centre))
    influence = product_with(to_sensor, mirror.influence)
    return SampledMirror(order, influence, seen, width, (margin, margin), mirror.scale)


def for_stars(
    mirror: MirrorDescription, tomograph: Tomograph, pupil: NDArray, placement: Placement
) -> SampledMirror:
    """Build the mirror for tomography, on cells as wide as the first star's.

    That star's sensor has the `placement`. A high mirror is fitted only where the beams cross it.
    """
    first = tomograph.stars[0]
    mask = first.grid.mask
    cells = len(mask)
    width = placement.size * len(pupil) / cells
    lit = mirror.lit if mirror.height else mirror.lit_by(pupil)
    if mirror.height or placement != Placement():
        cells += 2 * math.ceil((len(lit) - cells * width) / (2 * width) - 1e-9)
        start = mirror.centre - cells * width / 2
        owners = np.floor((np.arange(len(lit)) + 0.5 - start) / width) == np.arange(cells)[:, None]
        mask = owners @ (lit >= lit.max() / 2) @ owners.T
    origin = (mirror.centre - cells * width / 2,) * 2
    region = None
    if mirror.height:
        beams = [Beam.of(star, np.inf, tomograph.atmosphere.airmass) for star in tomograph.stars]
        beams += target_beams(first.grid.shape, first.pitch, tomograph.targets)
        region = mirror.crossed_by(beams, pupil, first.pitch / width)
    return SampledMirror(
        mask,
        mirror.influence,
        lit,
        width,
        origin,
        mirror.scale,
        height=mirror.height,
        region=region,
    )


def light_on(sensor: SensorDescription, pupil: NDArray) -> tuple[NDArray, NDArray]:
    """Return the pupil as the sensor sees it, and the lit share of each subaperture."""
    light = sensor.placement.view_of(pupil > 0, len(pupil), len(pupil) / 2)
    return light, rebinned(light, sensor.order.shape)
