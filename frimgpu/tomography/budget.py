"""A system's error budget: what keeps its wavefront from being perfect, term by term.

The reconstructor is linear, so each cause is simulated and reconstructed apart. The mirrors' part
is worked out in Fourier space, for an endless pupil.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from frimgpu.model.tomography.parts import ARCSEC, TiltStar, finest_star
from frimgpu.reconstructor.expected_error import frames_for, solved_plainly, variance_of
from frimgpu.reconstructor.setup import setup_of
from frimgpu.tomography.profile.layer_spectra import KOLMOGOROV
from frimgpu.tomography.sky import Sky
from frimgpu.tomography.system import System

TERMS = "tomography", "noise", "aliasing", "fitting"
LEFT_OUT = "the loop's delay, vibrations, static and chromatic errors, and the sodium layer's range"
_FREQUENCIES = 96  # across the band that the sensors see
_RESTRAINT = 1e-4


class Budget(NamedTuple):
    """Each term's variance toward each direction, in rad² at the system's wavelength.

    The `TERMS` are without tip and tilt. The fitting is what the mirrors cannot make: the scales
    that are too fine for them or for the sensors, and the layers that they are not conjugate to.
    """

    tomography: NDArray
    noise: NDArray
    aliasing: NDArray
    fitting: NDArray
    tilt: NDArray  # NaN if no star measures it

    @property
    def high_orders(self) -> NDArray:
        return self.tomography + self.noise + self.aliasing + self.fitting

    def strehl_ratios(self, system: System) -> NDArray:
        """Return the long-exposure Strehl ratios at the science wavelength, with any known tilt."""
        scale = (system.wavelength / system.science_wavelength) ** 2
        return np.exp(-scale * self.high_orders) / (1 + scale * np.nan_to_num(self.tilt))


def budget_of(system: System, directions: NDArray | None = None, **options: Any) -> Budget:
    """Work out the budget toward the targets, or toward other directions (count, 2) in arcseconds.

    The mirrors serve the system's targets alike. `options` go to the Tomograph.
    """
    directions = system.targets if directions is None else directions
    tomograph = system.tomograph(targets=directions, **options)
    support = tomograph.support
    frames = frames_for(support) * 3 // 4
    shortest = 2 * finest_star(system.stars).pitch

    def without_noise(band: tuple[float, float]) -> tuple[Sky, list[NDArray], NDArray]:
        air, stars = system.atmosphere, system.stars
        sky = Sky(air, stars, directions, None, 0, system.sampling, band, thrifty=True)
        slopes, phases = zip(*itertools.islice(sky, frames), strict=True)
        by_star = [
            np.mean(np.array(own)[..., star.grid.mask], axis=-1)
            if isinstance(star, TiltStar)
            else np.array(own)
            for star, own in zip(system.stars, zip(*slopes, strict=True), strict=True)
        ]
        return sky, by_star, np.array(phases)

    sky, coarse, truth = without_noise((shortest, math.inf))
    _, fine, _ = without_noise((0.0, shortest))
    flat = [np.zeros((2, *star.grid.shape)) for star in system.stars]
    noise = list(map(np.array, zip(*(sky.measure(flat) for _ in range(frames)), strict=True)))
    together = list(map(np.concatenate, zip(coarse, noise, fine, strict=True)))
    errors = np.split(solved_plainly(setup_of(tomograph), together), 3)
    errors[0] -= truth
    terms = [variance_of(each, support, "tilt") for each in errors]
    fitting, tilt_of_mirrors = _fitting(system, directions, shortest / 2)
    tilt = sum(variance_of(each, support) for each in errors) - sum(terms) + tilt_of_mirrors
    has_tilt = any("tilt" not in star.ignore for star in system.stars)
    return Budget(terms[0], terms[1], terms[2], fitting, tilt * (1 if has_tilt else np.nan))


def _fitting(system: System, directions: NDArray, sensed: float) -> tuple[NDArray, NDArray]:
    """Return what the mirrors leave of a known turbulence: without its tilt, and that tilt.

    No wave shorter than two `sensed` pitches is known.
    """
    air = system.atmosphere
    first = system.stars[0]
    pitches = np.maximum(
        system.mirror_pitches or [first.pitch] * len(system.mirror_heights), sensed
    )
    highest = 0.5 / pitches.min()
    # The grid is finest at the low frequencies, which hold the tilt.
    edges = np.linspace(-1, 1, _FREQUENCIES + 1)
    edges *= highest * abs(edges)
    along, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    f = np.stack(np.meshgrid(along, along), axis=-1).reshape(-1, 2)
    radii = np.hypot(*f.T)
    strength = KOLMOGOROV * getattr(air.prior, "r0", math.nan) ** (-5 / 3) * air.airmass
    cutoff = 1 / getattr(air.prior, "outer_scale", math.inf)
    variances = strength * (radii**2 + cutoff**2) ** (-11 / 6) * np.outer(widths, widths).ravel()

    def waves(toward: NDArray, distances: Any) -> NDArray:
        return np.exp(2j * np.pi * ARCSEC * (f @ toward.T)[..., None] * np.asarray(distances))

    layers = air.heights * air.airmass
    can_make = abs(f).max(axis=1)[:, None, None] < 0.5 / pitches
    mirrors = waves(system.targets, system.mirror_heights) * can_make
    adjoint = mirrors.conj().swapaxes(1, 2) / len(system.targets)
    normal = adjoint @ mirrors + _RESTRAINT * np.eye(len(pitches))
    commands = np.linalg.solve(normal, adjoint @ waves(system.targets, layers))
    left = (
        waves(directions, layers) - (waves(directions, system.mirror_heights) * can_make) @ commands
    )
    errors = abs(left) ** 2 @ air.fractions

    x = np.pi * radii * max(first.grid.shape) * first.pitch
    of_piston, of_tilt = (2 * special.j1(x) / x) ** 2, (4 * special.jv(2, x) / x) ** 2
    # Beyond the square, by rays to its side.
    sides = highest / np.cos(np.linspace(0, np.pi / 4, 33)[1::2])
    beyond = 2 * np.pi * 0.6 * strength * np.mean((sides**2 + cutoff**2) ** (-5 / 6))
    return (variances * (1 - of_piston - of_tilt)) @ errors + beyond, (variances * of_tilt) @ errors
