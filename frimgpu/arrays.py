"""Takes in arrays as users have them: NumPy, masked, CuPy, or another library's device arrays."""

from contextlib import AbstractContextManager, nullcontext, suppress
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.backends.protocol import Array
from frimgpu.errors import BackendError, FrameError, InputError
from frimgpu.model.sensor import Sensor

_DLPACK_DEVICES = (2, 13)  # CUDA and CUDA managed memory


def on_device(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        return False
    if type(array).__module__.startswith("cupy") or hasattr(array, "__cuda_array_interface__"):
        return True
    return hasattr(array, "__dlpack_device__") and array.__dlpack_device__()[0] in _DLPACK_DEVICES


def namespace(array: Any) -> ModuleType:
    """numpy or cupy, whichever holds `array`."""
    if not on_device(array):
        return np
    try:
        import cupy
    except ImportError as error:
        raise BackendError("device arrays need CuPy; install frimgpu's cuda13 extra") from error
    return cupy


def real_array(name: str, value: Any) -> Array:
    """A NumPy or CuPy array of real numbers, with no copy if possible. Masked entries are NaN."""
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
    return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array


def host(array: Array) -> NDArray:
    return array.get() if on_device(array) else array


def device_of(array: Array) -> AbstractContextManager:
    """Makes the array's GPU current, if it is on one."""
    return array.device if on_device(array) else nullcontext()


def beside(template: Array, array: Array) -> Array:
    """`array` on the host if `template` is there, and else on the same GPU."""
    if not on_device(template):
        return host(array)
    with template.device:
        return namespace(template).asarray(array)


def host_array(name: str, value: Any) -> NDArray:
    return host(real_array(name, value))


def float_type(dtype: DTypeLike) -> np.dtype:
    with suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise InputError(f'dtype must be "float32" or "float64", not {dtype!r}')


def frame_layout(sensor: Sensor, shape: tuple[int, ...], name: str = "slopes") -> tuple[bool, bool]:
    """Whether `shape` is packed, and whether it is a single frame without the first axis."""
    maps, vector = (2, *sensor.shape), (2 * sensor.valid,)
    for packed, frame in ((False, maps), (True, vector)):
        if frame in (shape, shape[1:]):
            return packed, shape == frame
    raise InputError(
        f"{name} of shape {shape} do not fit this mask: give (frames, {', '.join(map(str, maps))}) "
        f"maps or (frames, {vector[0]}) packed vectors; one frame may drop the first axis"
    )


def single_frame_is_packed(sensor: Sensor, shape: tuple[int, ...]) -> bool:
    """As frame_layout, for a step: a batch is refused."""
    packed, single = frame_layout(sensor, shape)
    if not single:
        raise InputError(f"step takes one frame, with no frame axis, not shape {shape}")
    return packed


def weights_from_noise(sensor: Sensor, noise: Any, least: float) -> NDArray:
    """W as (2, ny, nx), from one deviation in radians, one per subaperture or one per slope.

    A deviation below `least` counts as `least`.
    """
    sigma = host_array("noise", noise).astype(float)
    if sigma.shape == (2 * sensor.valid,):
        sigma = sensor.unpack(sigma)
    elif sigma.shape not in ((), sensor.shape, (2, *sensor.shape)):
        raise InputError(
            f"noise of shape {sigma.shape} does not fit this mask: give one number, or an array "
            f"of shape {sensor.shape}, {(2, *sensor.shape)} or {(2 * sensor.valid,)}"
        )
    used = np.broadcast_to(sigma, (2, *sensor.shape))[:, sensor.mask]
    if not (used > 0).all() or np.isinf(used).all():
        culprit = used[~(used > 0)][:1].tolist() or [np.inf]
        raise InputError(f"noise must be a positive, finite number of radians, not {culprit[0]}")
    weights = np.zeros((2, *sensor.shape))
    weights[:, sensor.mask] = np.maximum(used, least) ** -2.0
    return weights


def refuse_infinite(sensor: Sensor, frame: NDArray, number: int | None = None) -> None:
    """Raise if a valid slope of this one host frame is infinite."""
    infinite = np.isinf(frame)
    if infinite.any() and (frame.ndim == 1 or infinite[:, sensor.mask].any()):
        problem = "has an infinite slope; mark unusable slopes with NaN"
        raise InputError(f"the frame {problem}") if number is None else FrameError(number, problem)
