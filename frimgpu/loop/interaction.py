"""Builds the matrices from the mirrors' commands to each sensor's measurements, row-major."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from frimgpu.loop.mirror import Mirror, without_tails
from frimgpu.loop.planes import ConjugatePlane
from frimgpu.model.sensors.base import Sensor
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.model.tomography.beams import Beam
from frimgpu.model.tomography.lenslets import Lenslets
from frimgpu.model.tomography.parts import GuideStar, TiltStar

_LEAST_PATCHES = 4  # across a lenslet that is turned or partly lit
_MOST_PATCHES = 1024  # across a sensor


def seen_by_sensor(sensor: Sensor, pitch: float, mirror: Mirror) -> Any:
    """Return the matrix for one sensor. If it `needs_no_matrix`, this gives its corners' phase."""
    if isinstance(sensor, ShackHartmann):
        star = GuideStar(sensor.mask, pitch, noise=1.0)
        return seen_by_star(Lenslets(star, None), 1.0, mirror, pitch, "the sensor")
    pupil = ConjugatePlane(sensor.support, pitch, 0.0)
    plane = ConjugatePlane.of(mirror, pitch)
    if plane.is_same_grid(pupil):
        phase = pupil.scattering() @ mirror.phase_on_corners()
    else:
        phase = pupil.scattering() @ mirror.phase_at(*plane.in_cells(pupil.corners()))
    return without_tails(phase) if sensor.needs_no_matrix else sensor.matrix() @ phase


def seen_by_star(
    lenslets: Lenslets, airmass: float, mirror: Mirror, default_pitch: float, name: str
) -> sparse.csr_array:
    star = lenslets.star
    mask = star.grid.mask
    plane = ConjugatePlane.of(mirror, default_pitch)
    beam = Beam.of(star, np.inf, airmass)
    plane.require_below(beam.distance, name)
    if lenslets.is_separable:
        y, x = plane.in_cells(beam.crossings(plane.height))
        is_own = np.array_equal(mask, mirror.sensor.mask) and all(
            np.allclose(at, np.arange(len(at))) for at in (y, x)
        )
        slopes = mirror.interaction_matrix if is_own else mirror.slopes_over(y, x, mask)
    else:
        points = math.ceil(2 * mirror.resolution * star.pitch / plane.pitch - 1e-6)
        steps = max(_LEAST_PATCHES, min(points, _MOST_PATCHES // max(mask.shape)))
        y, x = plane.in_cells(beam.carried(lenslets.corners(steps), plane.height))
        slopes = mirror.slopes_over(y, x, mask, lenslets.light(steps))
    if slopes is None:
        raise plane.too_small_for(name)
    if isinstance(star, TiltStar):
        means = sparse.kron(sparse.eye_array(2), np.full((1, mask.sum()), 1 / mask.sum()))
        slopes = without_tails(means @ slopes)
    return star.gain * sparse.csr_array(slopes)
