"""Where an array lives: on the host as NumPy, or on a GPU as CuPy or another library's."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import BackendError

Array = Any  # NumPy or CuPy
Function = TypeVar("Function", bound=Callable)
_MOST_PINNED_BYTES = 1 << 20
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
    """A thread that had not used a GPU stays on this one.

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
    """Makes the array's GPU current, if it is on one."""
    return made_current(array.device.id) if on_device(array) else nullcontext()


def on_the_arrays_gpu(function: Function) -> Function:
    """Runs it with the GPU of its first CuPy argument current."""

    @wraps(function)
    def placed(*arguments: Any, **keywords: Any) -> Any:
        given = (*arguments, *keywords.values())
        arrays = (each for each in given if type(each).__module__.startswith("cupy"))
        with device_of(next(arrays, None)):
            return function(*arguments, **keywords)

    return cast(Function, placed)


def placed_like(template: Array, array: Array) -> Array:
    """`array` on the host if `template` is there, and else on the same GPU."""
    if not on_device(template):
        return to_host(array)
    with device_of(template):
        is_plain = isinstance(array, np.ndarray)
        return to_device(array) if is_plain else namespace(template).asarray(array)
