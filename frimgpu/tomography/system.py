"""A whole instrument, as a system file describes it."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.errors import InputError
from frimgpu.common.messages import logger
from frimgpu.model.tomography.parts import Atmosphere, GuideStar, TiltStar
from frimgpu.tomography.sky import StarSimulation, simulate
from frimgpu.tomography.tomograph import Tomograph

SCIENCE_WAVELENGTH = 1.65e-6  # metres, where a system states none


@dataclass(frozen=True, eq=False)
class System(Picklable):
    """A system describes a whole instrument. `frimgpu.load_system` makes one.

    Attributes
    ----------
    name, note
        The name and the description that the file gives.
    atmosphere, stars, targets, sampling
        The arguments of `Tomograph`. r0 is at `wavelength`.
    wavelength
        The wavelength of the slopes and the phase, in metres.
    rate
        The frame rate in Hz, or None.
    mirror_heights
        The heights to which the mirrors are conjugate, in metres.
    delay, exposure
        Each star's delay and exposure in frames, as `Controller` takes them.
    files
        The files that it was read from. No command overwrites them.
    mirror_pitches
        The distance between each mirror's actuators, in metres, or None if it is not stated.
    science_wavelength
        The wavelength at which Strehl ratios are given, in metres.
    profile
        Where the atmosphere's layers come from: "stated" by the user, a "preset", or "learnt". With
        "unknown" the file has none, and a typical one stands in `atmosphere`.
    """

    name: str
    note: str
    atmosphere: Atmosphere
    stars: list[GuideStar]
    targets: NDArray
    sampling: int
    wavelength: float
    rate: float | None
    mirror_heights: tuple[float, ...]
    delay: float | tuple[float, ...] = 1
    exposure: int | tuple[int, ...] = 1
    files: tuple[str, ...] = ()
    mirror_pitches: tuple[float, ...] | None = None
    science_wavelength: float = SCIENCE_WAVELENGTH
    profile: str = "stated"

    def _known_atmosphere(self) -> Atmosphere:
        if self.profile == "unknown":
            raise InputError(
                f"the system {self.name} has no heights and fractions in its [atmosphere]; state "
                "them, or learn them from slopes with `reconstruct` or `estimate_atmosphere`"
            )
        return self.atmosphere

    def tomograph(self, **options: Any) -> Tomograph:
        """Build the system's reconstructor.

        Parameters
        ----------
        **options
            Keywords of `Tomograph`, such as `backend`, or `targets` in place of the system's.

        Returns
        -------
        Tomograph
        """
        own: dict[str, Any] = {"targets": self.targets, "sampling": self.sampling}
        return Tomograph(self._known_atmosphere(), self.stars, **own | options)

    def simulate(self, **options: Any) -> StarSimulation:
        """Simulate open-loop frames at the system's rate.

        Parameters
        ----------
        **options
            Keywords of `frimgpu.tomography.simulate`, such as `frames` and `seed`.

        Returns
        -------
        StarSimulation
            Each star's `slopes`, and the true `phase` toward each target.
        """
        own: dict[str, Any] = {
            "targets": self.targets,
            "sampling": self.sampling,
            "rate": self.rate,
            "exposure": self.exposure,
        }
        return simulate(self._known_atmosphere(), self.stars, **own | options)


def announce_system(system: System) -> None:
    logger.info("system %s%s", system.name, f": {system.note}" if system.note else "")


def recorded_system(system: System) -> dict[str, Any]:
    """Return all of the system that decides a result, in values that JSON can hold."""
    air = system.atmosphere
    noises = hashlib.sha256()
    for star in system.stars:
        for array in (star.noise, star.mask, star.illumination):
            noises.update(b"" if array is None else array.tobytes())
    outer_scale = getattr(air.prior, "outer_scale", np.inf)
    return {
        "system": system.name,
        "pitch": system.stars[0].pitch,
        "length_unit": "m",
        "r0": getattr(air.prior, "r0", None),
        "outer_scale": float(outer_scale) if np.isfinite(outer_scale) else None,
        "zenith_angle": float(air.zenith_angle),
        "heights": air.heights.tolist(),
        "fractions": air.fractions.tolist(),
        "sampling": system.sampling,
        "targets": system.targets.tolist(),
        "stars": [
            {
                "tilt_only": isinstance(star, TiltStar),
                "direction": list(star.direction),
                "height": star.height if np.isfinite(star.height) else None,
                "pitch": star.pitch,
                "ignore": list(star.ignore),
            }
            | _placing(star)
            for star in system.stars
        ],
        "noise_digest": noises.hexdigest()[:32],
    } | ({"profile": "learnt"} if system.profile == "learnt" else {})


def _placing(star: GuideStar) -> dict[str, Any]:
    """Return a star's placement for a run's record, which has it only if it is not the default."""
    placing = {"rotation": star.rotation, "offset": list(star.offset), "gain": star.gain}
    return {} if list(placing.values()) == [0, [0, 0], 1] else placing
