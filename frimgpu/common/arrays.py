"""Takes in arrays as users have them: NumPy, masked, CuPy, or another library's device arrays."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.checks import unit_of
from frimgpu.common.devices import Array, namespace, to_host
from frimgpu.common.errors import InputError


def real_array(name: str, value: Any) -> Array:
    """A NumPy or CuPy array of real numbers, with no copy if possible. Masked entries are NaN."""
    if type(value) is not np.ndarray:
        value = _bare(name, value)
    xp = namespace(value)
    if xp is not np and isinstance(value, xp.ndarray):
        array = value  # asarray would move it to the current GPU
    elif xp is not np:
        # DLPack is the only protocol that always orders the producer's stream before ours.
        array = xp.from_dlpack(value) if hasattr(value, "__dlpack__") else xp.asarray(value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def _bare(name: str, value: Any) -> Any:
    """Without masks or units, which NumPy would drop in silence, even inside a list."""
    if isinstance(value, list | tuple):
        is_flat = all(type(each) in (float, int, bool) for each in value)
        return value if is_flat else [_bare(name, each) for each in value]
    if (unit := unit_of(value)) not in ("", "rad", "radian"):
        raise InputError(
            f"{name} is a quantity in {unit}, which could be a phase or a tilt; give plain radians "
            "of phase. A tilt in radians becomes that when multiplied by 2π x pitch / wavelength"
        )
    mask = getattr(value, "mask", None)  # NumPy's masked arrays, and Astropy's
    if isinstance(mask, np.ndarray | np.bool_) and isinstance(value, np.ndarray):
        data = np.asarray(getattr(value, "unmasked", value))
        return np.where(mask, np.nan, data) if mask.any() and data.dtype.kind in "biuf" else data
    return value


def host_array(name: str, value: Any) -> NDArray:
    return to_host(real_array(name, value))


def floating(array: Array) -> Array:
    """As native floats that hold its values, since integers would round all that follows."""
    return array.astype(np.result_type(array.dtype.newbyteorder("="), np.float32), copy=False)


def float_type(dtype: DTypeLike) -> np.dtype:
    with suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise InputError(f'dtype must be "float32" or "float64", not {dtype!r}')


def check_out(out: Any, shape: tuple[int, ...], dtype: np.dtype, inputs: list[Array]) -> None:
    """Refuse an `out` that cannot take a result of this shape and type for these `inputs`."""
    xp = namespace(inputs[0])
    if not isinstance(out, xp.ndarray) or hasattr(out, "mask") or hasattr(out, "unit"):
        raise InputError(
            f"out must be a plain {xp.__name__} array, as the result would be, not a "
            f"{type(out).__module__}.{type(out).__name__}"
        )
    if out.shape != shape or out.dtype != dtype:
        raise InputError(f"out must be {dtype} of shape {shape}, not {out.dtype} of {out.shape}")
    if xp is np and not out.flags.writeable:
        raise InputError("out is read-only; give an array that can be written to")
    if xp is not np and out.device != inputs[0].device:
        raise InputError(f"out is on GPU {out.device.id}; put it where the slopes are")
    if any(namespace(each) is xp and xp.may_share_memory(out, each) for each in inputs):
        raise InputError("out overlaps the input in memory; give an array of its own")
