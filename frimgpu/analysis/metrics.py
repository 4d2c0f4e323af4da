"""Measures the quality of a wavefront."""

from typing import Any

from frimgpu.common.arrays import Array, host_array, namespace, on_the_arrays_gpu, real_array
from frimgpu.common.errors import InputError


@on_the_arrays_gpu
def phase_variance(phase: Any, support: Any) -> Array:
    """Give the variance of each frame over the pupil, without its piston.

    Parameters
    ----------
    phase
        The phase (..., y, x), in radians.
    support
        Boolean (y, x): the points that count.

    Returns
    -------
    array
        The variances (...), in rad².
    """
    phase = real_array("phase", phase)
    support = host_array("support", support) != 0
    if support.ndim != 2 or phase.shape[-2:] != support.shape or not support.any():
        raise InputError(
            f"support must be a non-empty map of the phase's last two axes {phase.shape[-2:]}; "
            f"it has shape {support.shape} and {support.sum()} points"
        )
    y, x = map(namespace(phase).asarray, support.nonzero())
    return phase[..., y, x].var(axis=-1, dtype=float)


@on_the_arrays_gpu
def strehl_ratio(residual: Any, support: Any) -> Array:
    """Give the Strehl ratio of each frame by the Maréchal approximation, exp(-variance).

    Parameters
    ----------
    residual
        The phase that is left, (..., y, x), in radians at the wavelength of the image.
    support
        Boolean (y, x): the points that count.

    Returns
    -------
    array
        The Strehl ratios (...), from 0 to 1.
    """
    variance = phase_variance(residual, support)
    return namespace(variance).exp(-variance)
