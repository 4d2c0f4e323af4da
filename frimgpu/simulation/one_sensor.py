"""Simulates independent frames of one sensor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.arrays import float_type
from frimgpu.common.checks import magnitude, one_of, whole_number
from frimgpu.common.memory import require_frames_fit
from frimgpu.model.aliasing import AliasedSlopes
from frimgpu.model.fractal import build_fractal
from frimgpu.model.priors import Prior
from frimgpu.model.problem import SensorProblem
from frimgpu.model.screens import Screens
from frimgpu.model.sensors.base import Sensor
from frimgpu.model.sensors.linear import LinearSensor
from frimgpu.model.sensors.pyramid import Pyramid
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.operators.fractal import apply as apply_fractal

SCREENS = ("fractal", "fourier")


@dataclass(frozen=True, eq=False)
class Simulation(Picklable):
    """This is what `simulate` returns. The slopes and the phase are zero outside the pupil.

    Attributes
    ----------
    slopes
        The noisy slopes (frames, 2, ny, nx), in radians.
    phase
        The truth, (frames, ny + 1, nx + 1), in radians and without its piston.
    mask
        Boolean (ny, nx): the valid subapertures.
    support
        Boolean (ny + 1, nx + 1): the corners that touch one.
    """

    slopes: NDArray
    phase: NDArray
    mask: NDArray
    support: NDArray


def faint_pyramid(mask: NDArray, modulation: float) -> tuple[Pyramid, float, float]:
    """Return a pyramid for examples, an r0 in pixels that leaves it linear, and a noise to suit."""
    r0 = 2.0 * len(mask) * max(1.0, 3 / max(modulation, 1)) ** 1.2
    return Pyramid(mask, modulation), r0, 0.3 * r0 ** (-5 / 6)


def simulate(
    mask: ArrayLike | Sensor,
    prior: Prior,
    noise: float = 0.0,
    pitch: float = 1.0,
    *,
    frames: int = 1,
    seed: int = 0,
    aliasing: bool = True,
    screens: str = "fractal",
    dtype: DTypeLike = "float32",
) -> Simulation:
    """Simulate independent frames of turbulence, and a sensor's noisy slopes of them.

    Parameters
    ----------
    mask
        The valid subapertures, (ny, nx), or a `Pyramid` or `LinearSensor`. Their data are those of
        their linear model, with the noise in their own unit.
    prior
        The statistics of the turbulence.
    noise
        Standard deviation of the Gaussian noise on a slope, in radians.
    pitch
        Width of a subaperture, in the unit of the prior's lengths.
    frames
        The number of frames to make.
    seed
        The same seed gives the same frames.
    aliasing
        By default, lenslets give the mean gradient over their area, as real ones do. That includes
        turbulence finer than the pitch. False gives the paper's ideal sensor.
    screens
        "fractal" makes them with the reconstructor's own operator K. "fourier" makes them by
        Fourier transform, which is a fairer test of it, and needs a Kolmogorov or von Kármán prior.
    dtype
        The precision, "float32" or "float64".

    Returns
    -------
    Simulation
        The `slopes`, the true `phase`, the `mask` and the `support`.

    Examples
    --------
    >>> import frimgpu
    >>> mask, prior = frimgpu.annulus(16), frimgpu.Kolmogorov(r0=1.0)
    >>> data = frimgpu.simulate(mask, prior, noise=0.3, frames=4)
    >>> data.slopes.shape, data.phase.shape
    ((4, 2, 16, 16), (4, 17, 17))
    """
    sensor = mask if isinstance(mask, Sensor) else ShackHartmann.from_mask(mask)
    dtype = float_type(dtype)
    noise = 0.0 if np.ndim(noise) == 0 and noise == 0 else magnitude("noise", noise)
    random = np.random.default_rng(whole_number("seed", seed, 0))
    fractal = build_fractal(max(sensor.shape), prior, pitch, "auto")
    window = SensorProblem(sensor, fractal).window
    fourier = one_of("screens", screens, SCREENS) == "fourier"

    frame_bytes = (sensor.measured.size + sensor.support.size) * dtype.itemsize
    require_frames_fit(whole_number("frames", frames), 2 * frame_bytes, "simulate fewer at a time")
    slopes = np.empty((frames, *sensor.data_shape), dtype)
    phase = np.empty((frames, *sensor.support.shape), dtype)
    finer = np.random.default_rng([seed, 1])  # so that `aliasing` changes nothing else
    aliased = (
        AliasedSlopes(prior, pitch) if aliasing and isinstance(sensor, ShackHartmann) else None
    )
    size = max(1, (1 << 16) // fractal.side**2)
    for first in range(0, frames, size):
        count = min(size, frames - first)
        if fourier:
            screen = Screens(max(sensor.support.shape), prior, pitch, count, random)
            w = screen.window(*map(np.arange, sensor.support.shape))
        else:
            generators = random.normal(size=(count, fractal.side, fractal.side))
            w = apply_fractal(fractal, generators)[(..., *window)]
        errors = noise * random.normal(size=(count, *slopes.shape[1:]))
        if aliased:
            errors += aliased.draw(w, finer)
        elif aliasing and isinstance(sensor, LinearSensor):
            deviation = sensor.aliasing(prior, pitch, fractal.finest_deviation)
            errors += deviation * finer.normal(size=errors.shape)
        slopes[first : first + size] = (sensor.forward(w) + errors) * sensor.measured
        piston = w[:, sensor.support].mean(axis=1)[:, None, None]
        phase[first : first + size] = (w - piston) * sensor.support
    return Simulation(slopes, phase, sensor.mask, sensor.support)
