"""Measures a sensor's gain with a few tilts.

A quad cell, a threshold or a coarse pixel makes the gain hang on the size of the spot. So the tilts
ride on the turbulence that a closed loop leaves, which blurs the spots as it will then.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.adapters._progress import Report, shown
from frimgpu.common.checks import magnitude
from frimgpu.common.errors import InputError

_TILT = 1.0  # radians across a subaperture
_ENOUGH_SLOPES = 200  # pairs, to average out the speckles
MOST_TILTS = 16
_AS_GOOD_AS_ONE = 0.1
_MOST_TURN = 15.0  # degrees


class PupilImage(NamedTuple):
    """This describes the image on which a sensor is given its phase. Lengths are in pixels."""

    shape: tuple[int, ...]
    subaperture: float
    r0: float  # at the sensor's wavelength
    corrected: float  # the pitch down to which the loop takes the turbulence away
    rotation: float = 0.0  # of the sensor's axes against the image's, in degrees


def measured_gain(
    respond: Callable[[NDArray], NDArray],
    image: PupilImage,
    subapertures: int,
    name: str,
    report: Report | None = None,
    residuals: Sequence[NDArray] = (),
) -> float:
    """Measure a sensor's gain, which is 1 if its slopes are in radians across a subaperture.

    `respond` takes a phase in radians, and returns noiseless slopes, all x and then all y.
    `residuals` are phases that the closed loop has really left. Without them, the tilts ride on its
    fitting error alone.
    """
    y, x = np.indices(image.shape) - (np.reshape(image.shape, (2, 1, 1)) - 1) / 2
    along_axes = (x + 1j * y) * cmath.rect(1 / image.subaperture, -math.radians(image.rotation))
    random = np.random.default_rng(0)
    count = min(2 * math.ceil(_ENOUGH_SLOPES / subapertures / 2), MOST_TILTS)
    responses = []
    for n in shown(range(count), f"measuring the gain of {name}", report):
        tilt = _TILT * 1j**n
        plane = (tilt.conjugate() * along_axes).real
        blur = residuals[n % len(residuals)] if residuals else _residual(image, random)
        difference = (respond(blur + plane) - respond(blur - plane)).reshape(2, -1) / 2
        responses.append(complex(*difference.mean(axis=1)) / tilt)
    response = complex(np.mean(responses))
    is_steady = abs(np.mean(responses[::2]) - np.mean(responses[1::2])) < abs(response)
    if not (is_steady and abs(math.degrees(cmath.phase(response))) < _MOST_TURN):
        raise InputError(
            f"the slopes of {name} do not follow a tilt as its settings say: they are blind to it, "
            "mirrored or turned. Check its centroiding and its optics, or give sensor_gain"
        )
    return 1.0 if abs(response.real - 1) < _AS_GOOD_AS_ONE else response.real


def given_gains(sensor_gain: object, count: int) -> list[float | None]:
    """Return the option `sensor_gain` for each sensor, with None where it is to be measured."""
    gains = list(sensor_gain) if isinstance(sensor_gain, list | tuple) else [sensor_gain] * count
    if len(gains) != count:
        raise InputError(f"give one sensor_gain, or one for each of the {count} sensors")
    return [None if each is None else magnitude("sensor_gain", each) for each in gains]


def _residual(image: PupilImage, random: np.random.Generator) -> NDArray:
    """Return a Kolmogorov screen without the frequencies that the loop corrects."""
    fy, fx = np.meshgrid(*map(np.fft.fftfreq, image.shape), indexing="ij")
    is_left = np.maximum(abs(fy), abs(fx)) > 0.5 / image.corrected
    spectrum = (
        0.023 * image.r0 ** (-5 / 3) * np.where(is_left, np.hypot(fy, fx), np.inf) ** (-11 / 3)
    )
    return np.fft.ifft2(np.fft.fft2(random.normal(size=image.shape)) * np.sqrt(spectrum)).real
