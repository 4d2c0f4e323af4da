"""Turbulent phase screens, and the slopes that a Fried-geometry sensor measures on them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from frimgpu import arrays
from frimgpu.backends.numpy import operators
from frimgpu.errors import InputError, one_of, positive, whole
from frimgpu.model.fractal import build_fractal
from frimgpu.model.priors import Kolmogorov, Prior, VonKarman
from frimgpu.model.problem import Problem
from frimgpu.model.sensor import Sensor

SCREENS = ("fractal", "fourier")
_SPECTRUM_FACTOR = 0.0229  # phase power spectrum at r0 = 1, frequency in cycles per unit length
_SUBHARMONIC_LEVELS = 12  # Kolmogorov tilt converges only as the cube root of the longest wave


@dataclass(frozen=True, eq=False)
class Simulation:
    """`slopes` (frames, 2, ny, nx) and the true `phase` (frames, ny + 1, nx + 1), in radians.

    Both are zero outside the pupil, and the phase has no piston.
    """

    slopes: NDArray
    phase: NDArray
    mask: NDArray
    support: NDArray


def simulate(
    mask: ArrayLike,
    prior: Prior,
    noise: float = 0.0,
    pitch: float = 1.0,
    *,
    frames: int = 1,
    seed: int = 0,
    screens: str = "fractal",
    dtype: DTypeLike = "float32",
) -> Simulation:
    """Independent frames of turbulence, measured with `noise` radians of Gaussian noise.

    "fractal" screens are K u. "fourier" screens owe nothing to K, and so test it; they need a
    Kolmogorov or von Kármán prior.
    """
    sensor, dtype = Sensor.from_mask(arrays.host_array("the mask", mask)), arrays.float_type(dtype)
    noise = 0.0 if np.ndim(noise) == 0 and noise == 0 else positive("noise", noise)
    random = np.random.default_rng(whole("seed", seed, 0))
    fractal = build_fractal(max(sensor.shape), prior, pitch, "auto")
    problem = Problem(sensor, fractal, np.zeros(0))
    fourier = one_of("screens", screens, SCREENS) == "fourier"

    slopes = np.empty((whole("frames", frames), 2, *sensor.shape), dtype)
    phase = np.empty((frames, *sensor.support.shape), dtype)
    size = max(1, (1 << 16) // fractal.side**2)
    for first in range(0, frames, size):
        count = min(size, frames - first)
        if fourier:
            w = fourier_screens(max(sensor.support.shape), prior, pitch, count, random)
            w = w[:, : phase.shape[1], : phase.shape[2]]
        else:
            w = operators.phase_of(problem, random.normal(size=(count, fractal.side, fractal.side)))
        errors = noise * random.normal(size=(count, *slopes.shape[1:]))
        slopes[first : first + size] = (operators.fried(w) + errors) * sensor.mask
        piston = w[:, sensor.support].mean(axis=1)[:, None, None]
        phase[first : first + size] = (w - piston) * sensor.support
    return Simulation(slopes, phase, sensor.mask, sensor.support)


def fourier_screens(
    side: int, prior: Prior, pitch: float, count: int, random: np.random.Generator
) -> NDArray:
    """(count, side, side) screens in radians, from the prior's power spectrum.

    The transform is twice as wide as the screen. Subharmonics add the longer waves, and the
    spectrum is folded, since point samples alias the waves shorter than two pitches.
    """
    if not isinstance(prior, Kolmogorov | VonKarman):
        raise InputError(f"Fourier screens need a Kolmogorov or VonKarman prior, not {prior!r}")
    cutoff = pitch / prior.outer_scale if isinstance(prior, VonKarman) else 0.0

    def power(fy: NDArray, fx: NDArray) -> NDArray:
        squared = fy[:, None] ** 2 + fx**2 + cutoff**2
        shape = np.where(squared > 0, squared, math.inf) ** (-11 / 6)
        return _SPECTRUM_FACTOR * (pitch / prior.r0) ** (5 / 3) * shape

    def draw(variance: NDArray) -> NDArray:
        variance[0, 0] = 0
        size = (count, *variance.shape)
        return np.sqrt(variance) * (random.normal(size=size) + 1j * random.normal(size=size))

    width = 1 << (2 * side - 3).bit_length()
    f = np.fft.fftfreq(width)
    folded = sum(power(f + dy, f + dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1))
    screens = np.fft.fft2(draw(np.asarray(folded) / width**2)).real[:, :side, :side]
    for level in range(1, _SUBHARMONIC_LEVELS + 1):
        f = np.array([0.0, 1.0, -1.0]) / (width * 3**level)
        waves = np.exp(2j * np.pi * np.arange(side)[:, None] * f)
        screens = screens + (waves @ draw(power(f, f) * f[1] ** 2) @ waves.T).real
    return screens
