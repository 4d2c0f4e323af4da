"""What a user describes: the atmosphere, and the stars with their sensors."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.arrays import host_array
from frimgpu.common.checks import magnitude, one_of
from frimgpu.common.errors import DataWarning, InputError
from frimgpu.common.once import computed_once
from frimgpu.model.priors import Prior
from frimgpu.model.sensors.base import mask_array
from frimgpu.model.sensors.partly_lit import checked_light
from frimgpu.model.sensors.shack_hartmann import ShackHartmann

ARCSEC = math.pi / 648_000
# The heights in metres and the fractions at a typical site, for where no profile is known.
STANDARD_PROFILE = (0, 1e3, 4e3, 8e3, 12e3, 16e3), (0.55, 0.14, 0.11, 0.08, 0.08, 0.04)
IGNORABLE = ("tilt", "focus")
MOST = {"layers": 256, "stars": 256, "mirrors": 256, "targets": 4096}
_THINNEST_PROFILE = 50.0  # metres
_FRACTION_LEEWAY = 0.05
_WIDEST_ANGLE = 3600.0  # arcseconds
_LOWEST_STAR = 1000.0  # metres


@dataclass(frozen=True, eq=False)
class Atmosphere(Picklable):
    """Turbulence in thin layers: a Cn² profile.

    Parameters
    ----------
    prior
        The law of all layers together, at the zenith, with lengths in metres.
    heights
        The heights of the layers above the telescope, in metres.
    fractions
        Each layer's share of the phase variance. They must sum to about one, and are scaled to it.
    zenith_angle
        The zenith angle in degrees. It lengthens all distances, to the lasers too, and strengthens
        the turbulence.
    winds
        Each layer's x and y velocity (layers, 2), in metres a second, or all NaN if they are not
        known. No reconstruction uses them.
    """

    prior: Prior
    heights: Any
    fractions: Any
    zenith_angle: float = 0.0
    winds: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.prior, Prior):
            raise InputError(
                f"prior must be a Kolmogorov, VonKarman or StructureFunction, not {self.prior!r}"
            )
        heights, fractions = (
            _numbers(name, getattr(self, name)) for name in ("heights", "fractions")
        )
        if heights.ndim != 1 or heights.shape != fractions.shape or not len(heights):
            raise InputError(
                f"give a height and a fraction for each layer, not {heights.size} heights and "
                f"{fractions.size} fractions"
            )
        require_at_most(len(heights), "layers")
        if len(set(heights)) > 1 and abs(heights).max() < _THINNEST_PROFILE:
            warnings.warn(
                f"all {len(heights)} layers lie within {abs(heights).max():g} m of the telescope; "
                "heights are metres, not km",
                DataWarning,
                stacklevel=3,
            )
        if (fractions <= 0).any() or abs(fractions.sum() - 1) > _FRACTION_LEEWAY:
            raise InputError(
                f"the fractions must be positive and sum to 1, but sum to {fractions.sum():.4g}; "
                "divide them by their sum, and leave out any layer that has none"
            )
        if (angle := _numbers("zenith_angle", self.zenith_angle)).ndim or not 0 <= angle <= 80:
            raise InputError(f"zenith_angle is 0 to 80 degrees, not {self.zenith_angle}")
        winds = np.zeros((len(heights), 2)) if self.winds is None else self.winds
        winds = host_array("winds", winds).astype(float)
        winds = winds if np.isnan(winds).all() else _numbers("winds", winds)
        if winds.shape != (len(heights), 2):
            raise InputError(f"winds must have shape {(len(heights), 2)}, not {winds.shape}")
        vars(self).update(heights=heights, fractions=fractions / fractions.sum(), winds=winds)

    @property
    def airmass(self) -> float:
        """The length of the line of sight over that of the vertical."""
        return 1 / math.cos(math.radians(self.zenith_angle))

    @property
    def isoplanatic_angle(self) -> float:
        """The angle θ₀ at the zenith and at r0's wavelength, in arcseconds."""
        return self._over_mean(abs(self.heights)) / ARCSEC

    @property
    def coherence_time(self) -> float:
        """The time τ₀ at the zenith and at r0's wavelength, in seconds."""
        return self._over_mean(np.hypot(*self.winds.T))

    def _over_mean(self, values: NDArray) -> float:
        """Return 0.314 r0 over the layers' mean of these values, to the power of 5/3."""
        mean = float(self.fractions @ values ** (5 / 3)) ** 0.6
        return 0.314 * getattr(self.prior, "r0", math.nan) / mean if mean else math.inf


@dataclass(frozen=True, eq=False)
class GuideStar(Picklable):
    """A star, and the Shack-Hartmann sensor that looks at it.

    Parameters
    ----------
    mask
        The valid subapertures (ny, nx), as `Reconstructor` takes them.
    pitch
        Width of a subaperture, in metres.
    noise
        Standard deviation of the slopes in radians, as `Reconstructor` takes it; or (ny, nx, 2, 2),
        the covariance of each subaperture's x and y slopes in rad².
    direction
        The star's x and y on the sky, in arcseconds.
    height
        The height of a laser's spot, in metres. A natural star is at infinity.
    ignore
        The modes that this star does not measure: "tilt", "focus" or both.
    rotation, offset
        The sensor's grid is turned by `rotation` degrees, from x toward y, and then centred at
        `offset`, x and y in metres from the pupil's centre. Its slopes lie along its own axes.
    gain
        The sensor gives that many times the true slopes. `noise` is that of what it gives.
    illumination
        An image of the light on the sensor, of any resolution, with the edges of its grid. Each
        slope is a mean over that light. The lit share of each subaperture will do. By default a
        subaperture is evenly lit, unless it is at least three times as wide as the finest star's:
        then that star's mask shows the lit part.
    """

    mask: Any
    pitch: float
    noise: Any
    direction: Any = (0.0, 0.0)
    height: float = math.inf
    ignore: Any = ()
    _: KW_ONLY
    rotation: float = 0.0
    offset: Any = (0.0, 0.0)
    gain: float = 1.0
    illumination: Any = None

    def __post_init__(self) -> None:
        words = self.ignore if isinstance(self.ignore, list | tuple | set) else [self.ignore]
        vars(self).update(
            mask=mask_array(self.mask).copy(),
            pitch=magnitude("pitch", self.pitch),
            noise=host_array("noise", self.noise).astype(float),
            direction=tuple(directions_of("direction", [self.direction])[0].tolist()),
            height=magnitude("height", self.height, allow_infinite=True),
            ignore=tuple(
                one_of("each of ignore", word, IGNORABLE) for word in words if word is not None
            ),
            rotation=_angle("rotation", self.rotation),
            offset=_place("offset", self.offset),
            gain=magnitude("gain", self.gain),
        )
        if self.height < _LOWEST_STAR:
            raise InputError(f"a star's height is in metres, such as 90e3, not {self.height:g}")
        width = max(self.grid.shape) * self.pitch
        if max(map(abs, self.offset)) > width:
            raise InputError(
                f"offset is in metres, and {self.offset} is more than the sensor's width of "
                f"{width:g} m"
            )
        if self.illumination is not None:
            vars(self).update(illumination=checked_light(self.illumination, self.grid.shape))

    @property
    def axes(self) -> NDArray:
        """The sensor's x and y axes, each as x and y in the pupil, (2, 2)."""
        angle = math.radians(self.rotation)
        cos, sin = np.round([math.cos(angle), math.sin(angle)], 15)  # a quarter turn is exact
        return np.array([[cos, sin], [-sin, cos]])

    @computed_once
    def grid(self) -> ShackHartmann:
        """The subapertures that its light passes."""
        return ShackHartmann.from_mask(self.mask)

    @property
    def sensor(self) -> ShackHartmann:
        """The layout of its frames."""
        return self.grid


class TiltStar(GuideStar):
    """A star that gives only the mean x and y slope over its mask, as (frames, 2).

    Parameters
    ----------
    mask, pitch, direction, height, ignore, rotation, offset, gain, illumination
        As for `GuideStar`.
    noise
        The noise of the mean slope: one standard deviation in radians, one each for x and y, or
        their (2, 2) covariance in rad².
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ignore:
            raise InputError("a tilt star measures nothing but tilt, so it can ignore nothing")

    @property
    def sensor(self) -> ShackHartmann:
        return ShackHartmann.from_mask([[True]])


def elongated_noise(
    mask: ArrayLike,
    pitch: float,
    noise: float,
    launcher: ArrayLike = (0.0, 0.0),
    *,
    height: float = 90e3,
    thickness: float = 10e3,
    spot: float = 1.0,
) -> NDArray:
    """Compute the noise of a laser whose spots are elongated away from its launcher.

    Parameters
    ----------
    mask, pitch
        The sensor's, with the pitch in metres.
    noise
        Standard deviation in radians of a slope across the spot.
    launcher
        The launcher's x and y from the sensor's centre and along its axes, in metres.
    height, thickness
        The distance to the sodium layer and its thickness, in metres along the line of sight.
    spot
        Width of a round spot, in arcseconds.

    Returns
    -------
    ndarray
        The covariances (ny, nx, 2, 2) in rad², for `GuideStar`.
    """
    shape = ShackHartmann.from_mask(mask).shape
    start = _place("launcher", launcher)
    centres = (np.indices(shape).T.swapaxes(0, 1) - (np.array(shape) - 1) / 2)[..., ::-1]
    stretch = magnitude("thickness", thickness) / magnitude("height", height) ** 2
    length = (
        (centres * magnitude("pitch", pitch) - start) * stretch / (magnitude("spot", spot) * ARCSEC)
    )
    return magnitude("noise", noise) ** 2 * (
        np.eye(2) + length[..., :, None] * length[..., None, :]
    )


def checked_stars(atmosphere: Atmosphere, stars: Any) -> list[GuideStar]:
    if not isinstance(atmosphere, Atmosphere):
        raise InputError(f"atmosphere must be an Atmosphere, not {atmosphere!r}")
    stars = list(stars) if isinstance(stars, list | tuple) else []
    if not stars or not all(isinstance(star, GuideStar) for star in stars):
        raise InputError("stars must be a list of at least one GuideStar, and any TiltStars")
    require_at_most(len(stars), "stars")
    if atmosphere.heights.min() >= (lowest := min(star.height for star in stars)):
        raise InputError(
            f"every layer is above a laser at {lowest:g} m, which then sees nothing; heights are "
            "metres"
        )
    if isinstance(stars[0], TiltStar):
        raise InputError("the first star sets the grid of the phase, so it must be a GuideStar")
    return stars


def finest_star(stars: Sequence[GuideStar]) -> GuideStar:
    """Return the first of those with the smallest subapertures, apart from tilt stars."""
    return min((s for s in stars if not isinstance(s, TiltStar)), key=lambda star: star.pitch)


def unseen_by_lasers(atmosphere: Atmosphere, stars: Sequence[GuideStar]) -> float:
    """Return the share of the turbulence that lies at or above the lowest star."""
    is_above = atmosphere.heights >= min(star.height for star in stars)
    return float(atmosphere.fractions[is_above].sum())


def require_at_most(count: int, things: str) -> None:
    """Refuse more of these `things` than `MOST` allows."""
    if count > MOST[things]:
        fix = {"layers": "merge neighbouring ones", "targets": "take them in several runs"}
        advice = fix.get(things, "use fewer")
        raise InputError(f"a system may have {MOST[things]} {things}, not {count}; {advice}")


def directions_of(name: str, value: Any) -> NDArray:
    """Check a list of directions, and return them as (count, 2) in arcseconds."""
    directions = _numbers(name, value)
    if directions.ndim != 2 or directions.shape[1] != 2 or not len(directions):
        raise InputError(f"{name} must be given as x and y in arcseconds, such as (9, -4)")
    require_at_most(len(directions), "targets")
    if abs(directions).max() > _WIDEST_ANGLE:
        raise InputError(f"{name} is in arcseconds, and {abs(directions).max():g} is over a degree")
    return directions


def _numbers(name: str, value: Any) -> NDArray:
    numbers = host_array(name, value).astype(float)
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite")
    return numbers


def _angle(name: str, value: Any) -> float:
    angle = _numbers(name, value)
    if angle.ndim or abs(angle) > 360:
        raise InputError(f"{name} is one angle from -360 to 360 degrees, not {value!r}")
    return float(angle)


def _place(name: str, value: Any) -> tuple[float, ...]:
    place = _numbers(name, value)
    if place.shape != (2,):
        raise InputError(f"{name} is x and y in metres, not of shape {place.shape}")
    return tuple(place.tolist())
