"""Takes in users' arrays of any library, and moves arrays between the host and a GPU."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import wraps
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.checks import unit_of
from frimgpu.common.errors import BackendError, InputError

Array = Any  # NumPy or CuPy
Function = TypeVar("Function", bound=Callable)
_MOST_PINNED_BYTES = 1 << 20
_AXIS_NAMES = (r"(^|[_/])([ni]?x|col(umn)?s?)($|_)", r"(^|[_/])([ni]?y|rows?)($|_)")
_DLPACK_DEVICES = (2, 13)  # CUDA and CUDA managed memory


def on_device(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        return False
    if type(array).__module__.startswith("cupy") or hasattr(array, "__cuda_array_interface__"):
        return True
    return hasattr(array, "__dlpack_device__") and array.__dlpack_device__()[0] in _DLPACK_DEVICES


def namespace(array: Any) -> ModuleType:
    """Return the module that holds `array`: numpy or cupy."""
    if not on_device(array):
        return np
    try:
        import cupy
    except ImportError as error:
        raise BackendError("device arrays need CuPy; install frimgpu's cuda13 extra") from error
    return cupy


def to_host(array: Array) -> NDArray:
    # Zeros cost no more than stale memory, and a benchmark of the host leaves the copy out.
    return array.get(out=np.zeros(array.shape, array.dtype)) if on_device(array) else array


def to_device(array: NDArray) -> Array:
    """Copy a host array to the current GPU.

    `cupy.asarray` goes through a pinned copy, which CuPy's pool then keeps for good. That suits a
    frame, which is sent with no wait, but not a matrix.
    """
    import cupy

    if array.nbytes <= _MOST_PINNED_BYTES:
        return cupy.asarray(array)
    copy = cupy.empty(array.shape, array.dtype.newbyteorder("="))
    copy.set(np.ascontiguousarray(array, copy.dtype))
    return copy


@contextmanager
def made_current(device: int) -> Iterator[None]:
    """Make a GPU current. Afterwards, a thread that had not used any GPU stays on this one.

    Going back to GPU 0 would make a context there, which takes about half a gigabyte.
    """
    from cupy.cuda import driver, runtime

    before = runtime.getDevice()
    had_context = driver.ctxGetCurrent()
    runtime.setDevice(device)
    try:
        yield
    finally:
        if had_context and before != device:
            runtime.setDevice(before)


def device_of(array: Array) -> AbstractContextManager:
    """Return a context in which the array's GPU is current, if it is on one."""
    return made_current(array.device.id) if on_device(array) else nullcontext()


def on_the_arrays_gpu(function: Function) -> Function:
    """Decorate a function so that it runs with the GPU of its first CuPy argument current."""

    @wraps(function)
    def placed(*arguments: Any, **keywords: Any) -> Any:
        given = (*arguments, *keywords.values())
        arrays = (each for each in given if type(each).__module__.startswith("cupy"))
        with device_of(next(arrays, None)):
            return function(*arguments, **keywords)

    return cast(Function, placed)


def placed_like(template: Array, array: Array) -> Array:
    """Move `array` to where `template` is: the host, or the same GPU."""
    if not on_device(template):
        return to_host(array)
    with device_of(template):
        is_plain = isinstance(array, np.ndarray)
        return to_device(array) if is_plain else namespace(template).asarray(array)


def real_array(name: str, value: Any) -> Array:
    """Convert to a NumPy or CuPy array of real numbers, without a copy if possible.

    Masked entries become NaN.
    """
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
    """Turn masks into NaN and refuse units, even inside a list.

    NumPy would drop both in silence.
    """
    if isinstance(value, list | tuple):
        is_flat = all(type(each) in (float, int, bool) for each in value)
        return value if is_flat else [_bare(name, each) for each in value]
    if (unit := unit_of(value)) not in ("", "rad", "radian"):
        raise InputError(
            f"{name} is a quantity in {unit}, which could be a phase or a tilt; give plain radians "
            "of phase. A tilt in radians becomes that when multiplied by 2π x pitch / wavelength"
        )
    value = with_rows_first(value)
    mask = getattr(value, "mask", None)  # NumPy's masked arrays, and Astropy's
    if isinstance(mask, np.ndarray | np.bool_) and isinstance(value, np.ndarray):
        data = np.asarray(getattr(value, "unmasked", value))
        return np.where(mask, np.nan, data) if mask.any() and data.dtype.kind in "biuf" else data
    return value


def x_before_y(dimensions: Sequence[Any]) -> list[int] | None:
    """If these names of an array's axes have x before y, return the order that swaps the two."""
    found = [
        [n for n, name in enumerate(dimensions) if re.search(pattern, str(name).lower())]
        for pattern in _AXIS_NAMES
    ]
    if [len(each) for each in found] != [1, 1] or found[0] > found[1]:
        return None
    (x,), (y,) = found
    return [{x: y, y: x}.get(axis, axis) for axis in range(len(dimensions))]


def with_rows_first(value: Any) -> Any:
    """Put y before x in an array that names its dimensions, as xarray's do."""
    dimensions = getattr(value, "dims", None)
    axes = x_before_y(dimensions) if isinstance(dimensions, tuple) else None
    return value if axes is None else value.transpose(*(value.dims[axis] for axis in axes))


def host_array(name: str, value: Any) -> NDArray:
    return to_host(real_array(name, value))


def floating(array: Array) -> Array:
    """Convert to floats in native byte order that hold the values, so that nothing is rounded."""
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


def solver_can_fill(out: Array | None, slopes: Array) -> bool:
    """Tell whether a solver can write the phase of these slopes straight into `out`."""
    if out is None or on_device(out) != on_device(slopes) or not out.flags.c_contiguous:
        return False
    return on_device(out) or out.flags.aligned


def delivered(result: Array, out: Array | None) -> Array:
    """Return `result`, or copy it into `out` and return that. Both are on the same device."""
    if out is None:
        return result
    with device_of(out):
        if not namespace(out).may_share_memory(out, result):
            out[...] = result
    return out
