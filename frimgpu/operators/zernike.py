"""Zernike coefficients of a reconstructed phase."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import eval_jacobi

from frimgpu._pickles import Picklable
from frimgpu.common.arrays import host_array, real_array
from frimgpu.common.checks import positive, whole_number
from frimgpu.common.devices import Array, device_of, namespace, on_device
from frimgpu.common.errors import InputError
from frimgpu.operators.linear_map import LinearMap


class Zernike(Picklable):
    """Zernike modes in Noll's order, from tip along x, then tilt, then focus.

    Each is 1 rad RMS on a disc that is centred on the array.

    Parameters
    ----------
    support
        Boolean (ny + 1, nx + 1): the points to fit.
    count
        How many modes: Noll's 2 to count + 1.
    diameter
        Of the disc, in pitches; by default the sensor's width.

    Attributes
    ----------
    modes
        (count, ny + 1, nx + 1), zero outside the support.

    Examples
    --------
    >>> import numpy as np
    >>> from frimgpu.loop import Zernike
    >>> y, x = np.mgrid[-1:1:17j, -1:1:17j]
    >>> zernike = Zernike(np.hypot(x, y) <= 1, count=3)
    >>> print(abs(zernike.coefficients(2 * x)).round(3))
    [1. 0. 0.]
    """

    def __init__(self, support: ArrayLike, count: int, diameter: float | None = None) -> None:
        inside = host_array("support", support) != 0
        if inside.ndim != 2:
            raise InputError(f"support must be a 2-D map, not of shape {inside.shape}")
        radius = positive("diameter", max(inside.shape) - 1 if diameter is None else diameter) / 2
        y, x = (np.indices(inside.shape) - (np.reshape(inside.shape, (2, 1, 1)) - 1) / 2) / radius
        numbers = range(1, min(whole_number("count", count), inside.sum()) + 2)
        modes = np.array([_mode(j, np.hypot(x, y), np.arctan2(y, x)) * inside for j in numbers])
        flat = modes.reshape(len(modes), -1)
        if np.linalg.matrix_rank(flat) <= count:
            raise InputError(
                f"{inside.sum()} points cannot tell {count} modes apart; ask for fewer"
            )
        # Piston is fitted too, since the others are not orthogonal to it on a real pupil.
        self.modes = modes[1:]
        self._fit = LinearMap(np.linalg.pinv(flat.T)[1:])

    def coefficients(self, phase: Any) -> Array:
        """Fit the modes to a phase by least squares.

        Parameters
        ----------
        phase
            (..., ny + 1, nx + 1), in radians.

        Returns
        -------
        array
            (..., count), in radians RMS.
        """
        phase = real_array("phase", phase)
        shape = self.modes.shape[1:]
        if phase.shape[-2:] != shape:
            raise InputError(f"phase must end in shape {shape}, not {phase.shape}")
        frames = phase.reshape(-1, math.prod(shape))
        if not on_device(phase):
            found = frames @ self._fit.matrix.T
        else:
            with device_of(phase):
                floats = frames.astype(np.result_type(phase.dtype, np.float32), copy=False)
                found = namespace(phase).stack([self._fit(frame) for frame in floats])
        return found.reshape(*phase.shape[:-2], len(self.modes))

    def _saved(self) -> dict[str, Any]:
        return {"modes": self.modes, "fit": self._fit.matrix}

    def _load(self, saved: dict[str, Any]) -> None:
        self.modes = saved["modes"]
        self._fit = LinearMap(saved["fit"])


def _mode(number: int, radius: NDArray, angle: NDArray) -> NDArray:
    n = (math.isqrt(8 * number - 7) - 1) // 2
    place = number - n * (n + 1) // 2
    m = 2 * ((place - n % 2) // 2) + n % 2
    half = (n - m) // 2
    radial = (-1) ** half * radius**m * eval_jacobi(half, m, 0, 1 - 2 * radius**2)
    around = 1.0 if m == 0 else math.sqrt(2) * (np.sin if number % 2 else np.cos)(m * angle)
    return math.sqrt(n + 1) * radial * around
