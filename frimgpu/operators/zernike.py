"""Fits Zernike coefficients to a reconstructed phase."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import eval_jacobi

from frimgpu._pickles import Picklable
from frimgpu.common.arrays import Array, device_of, host_array, on_device, real_array
from frimgpu.common.checks import positive, whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.memory import require_room
from frimgpu.operators.linear_map import LinearMap

_COPIES = 3.5  # of the modes, while they are made
_WEAKEST = 1e-13  # a combination's mean square, beside the strongest's


class Zernike(Picklable):
    """Zernike modes in Noll's order, from tip along x, then tilt, then focus.

    Each is 1 rad RMS on a disc, and is fitted to the points of the support that lie on that disc.

    Parameters
    ----------
    support
        Boolean (ny + 1, nx + 1): the points to fit.
    count
        The number of modes, which are Noll's 2 to count + 1.
    diameter
        The diameter of the disc, in pitches. By default it is the sensor's width.
    centre
        The x and y of the disc's centre, in pitches from the middle of the array.

    Attributes
    ----------
    modes
        The modes (count, ny + 1, nx + 1), which are zero outside the support.

    Examples
    --------
    >>> import numpy as np
    >>> from frimgpu.loop import Zernike
    >>> y, x = np.mgrid[-1:1:17j, -1:1:17j]
    >>> zernike = Zernike(np.hypot(x, y) <= 1, count=3)
    >>> print(abs(zernike.coefficients(2 * x)).round(3))
    [1. 0. 0.]
    """

    def __init__(
        self,
        support: ArrayLike,
        count: int,
        diameter: float | None = None,
        *,
        centre: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        lit = host_array("support", support) != 0
        if lit.ndim != 2:
            raise InputError(f"support must be a 2-D map, not of shape {lit.shape}")
        shift = host_array("centre", centre)
        if shift.shape != (2,) or not np.isfinite(shift).all():
            raise InputError(f"centre must be a finite x and y, not {centre!r}")
        radius = positive("diameter", max(lit.shape) - 1 if diameter is None else diameter) / 2
        middle = (np.array(lit.shape) - 1) / 2 + shift[::-1]
        y, x = (np.argwhere(lit) - middle).T / radius
        too_many = InputError(f"{lit.sum()} points cannot tell {count} modes apart; ask for fewer")
        if whole_number("count", count) >= lit.sum():
            raise too_many
        require_room(
            _COPIES * 8 * (count + 1) * lit.size,
            f"{count} Zernike modes on {lit.shape[0]} x {lit.shape[1]} points",
            lambda share: f"about {int(0.9 * share * count)} would fit",
        )
        distances = np.hypot(x, y)
        angles = np.arctan2(y, x)
        # Piston is fitted too, since the others are not orthogonal to it on a real pupil.
        modes = np.zeros((count + 1, *lit.shape))
        for number, mode in enumerate(modes, 1):
            mode[lit] = _mode(number, distances, angles)
        # High orders are huge just outside the disc. Only a tiny sensor needs those points.
        on_disc = lit.copy()
        on_disc[lit] = distances <= 1 + 1e-9
        fit = _least_squares(modes, on_disc)
        if fit is None:
            fit = _least_squares(modes, lit)
        if fit is None:
            raise too_many
        self.modes = modes[1:]
        self._fit = LinearMap(fit[1:])

    def coefficients(self, phase: Any) -> Array:
        """Fit the modes to a phase by least squares.

        Parameters
        ----------
        phase
            The phase (..., ny + 1, nx + 1), in radians.

        Returns
        -------
        array
            The coefficients (..., count), in radians RMS.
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
                found = self._fit.of_each(floats)
        return found.reshape(*phase.shape[:-2], len(self.modes))

    def _saved(self) -> dict[str, Any]:
        return {"modes": self.modes, "fit": self._fit.matrix}

    def _load(self, saved: dict[str, Any]) -> None:
        self.modes = saved["modes"]
        self._fit = LinearMap(saved["fit"])


def fit_matrix(zernike: Zernike) -> NDArray:
    """Return the matrix (count, points) that `coefficients` applies."""
    return zernike._fit.matrix  # noqa: SLF001  # its own module's class


def _least_squares(modes: NDArray, used: NDArray) -> NDArray | None:
    """Return the map from points to coefficients, or None if the `used` ones confuse the modes."""
    flat = (modes * used).reshape(len(modes), -1)
    strengths, axes = np.linalg.eigh(flat @ flat.T)
    if not strengths[0] > _WEAKEST * strengths[-1]:
        return None
    return (axes / strengths) @ axes.T @ flat


def _mode(number: int, radius: NDArray, angle: NDArray) -> NDArray:
    n = (math.isqrt(8 * number - 7) - 1) // 2
    place = number - n * (n + 1) // 2
    m = 2 * ((place - n % 2) // 2) + n % 2
    half = (n - m) // 2
    radial = (-1) ** half * radius**m * eval_jacobi(half, m, 0, 1 - 2 * radius**2)
    around = 1.0 if m == 0 else math.sqrt(2) * (np.sin if number % 2 else np.cos)(m * angle)
    return math.sqrt(n + 1) * radial * around
