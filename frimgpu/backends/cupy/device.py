"""What the GPU is, what it can hold, and whether it works.

Everything here that can fail does so with a `BackendError` that says what to do.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import cupy
import numpy as np
from cupy.cuda import runtime

from frimgpu.backends.cupy.card import Card
from frimgpu.backends.cupy.launch import DEFAULT_SHARED_BYTES
from frimgpu.common.arrays import Array, made_current
from frimgpu.common.errors import BackendError, InputError

_KILOHERTZ = 13  # cudaDeviceAttr
_MULTIPROCESSORS = 16
_MEMORY_KILOHERTZ = 36
_BUS_BITS = 37
_L2_BYTES = 38
_MAJOR = 75
_MINOR = 76
_OPT_IN_SHARED_BYTES = 97
_PINNED = 1  # cudaMemoryType


@cache
def check(device: int) -> None:
    """Compile and run one small kernel, since a driver alone is not enough."""
    try:
        with made_current(device):
            cupy.arange(2).get()
    except Exception as error:  # CuPy has many kinds, from the loader, NVRTC and the driver
        reason = str(error).strip().partition("\n")[0]
        raise BackendError(
            f"GPU {device} cannot run CuPy kernels ({reason}); install frimgpu's cuda12 or cuda13 "
            "extra to match the driver (GPUs before Turing need cuda12)"
        ) from error
    try:  # or the lack would end a job in its middle
        from cupy_backends.cuda.libs import cublas, cusolver  # noqa: F401
    except ImportError as error:
        reason = str(error).strip().partition("\n")[0][:120]
        raise BackendError(
            f"the cupy back end needs cuBLAS and cuSOLVER ({reason}); install frimgpu's cuda12 or "
            "cuda13 extra, which brings them"
        ) from error


def card_of(device: int) -> Card:
    """Read the card's properties. Some integrated GPUs give no clock, and get a modest one."""

    def attribute(number: int) -> int:
        return runtime.deviceGetAttribute(number, device)

    transfers = 2e-6 * attribute(_MEMORY_KILOHERTZ)  # a nanosecond, at both edges of the clock
    return Card(
        multiprocessors=multiprocessors(device),
        gigahertz=1e-6 * attribute(_KILOHERTZ) or 1.0,
        bandwidth=transfers * attribute(_BUS_BITS) / 8 or 100.0,
        cache_bytes=attribute(_L2_BYTES),
        capability=(attribute(_MAJOR), attribute(_MINOR)),
    )


def name(device: int) -> str:
    label = runtime.getDeviceProperties(device).get("name", b"unnamed GPU")
    return label.decode() if isinstance(label, bytes) else label


def shared_limit(device: int) -> int:
    """Return the bytes of shared memory that one block may ask for."""
    return max(DEFAULT_SHARED_BYTES, runtime.deviceGetAttribute(_OPT_IN_SHARED_BYTES, device))


def multiprocessors(device: int) -> int:
    return max(1, runtime.deviceGetAttribute(_MULTIPROCESSORS, device))


def free_bytes() -> int:
    """Return the current GPU's free bytes, with what CuPy's pool can reuse and within its limit."""
    pool = cupy.get_default_memory_pool()
    free = runtime.memGetInfo()[0] + pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free


def is_pinned(array: np.ndarray) -> bool:
    return array.size > 0 and runtime.pointerGetAttributes(array.ctypes.data).type == _PINNED


def require_on(device: int, array: Array) -> None:
    if array.device.id != device:
        raise InputError(
            f"the array is on GPU {array.device.id} and the solver on GPU {device}; "
            f"pass device={array.device.id}, or move the array"
        )


@contextmanager
def using(device: int) -> Iterator[None]:
    """Make `device` current, and turn a lack of memory into an error that says what to do."""
    try:
        with made_current(device):
            yield
    except cupy.cuda.memory.OutOfMemoryError as error:
        raise BackendError(
            f"GPU {device} is out of memory ({error}); free some, use float32, or use the numba "
            "back end"
        ) from error


class StreamOrder:
    """Guards device buffers that outlive a call. Enter `with order():` for each use of them.

    That makes their GPU current, and orders the use after the last one, whichever CUDA stream the
    caller is on.
    """

    def __init__(self, device: int) -> None:
        self._device = device
        with using(device):
            self._idle = cupy.cuda.Event(disable_timing=True)
            self._idle.record()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with using(self._device):
            cupy.cuda.get_current_stream().wait_event(self._idle)
            try:
                yield
            finally:
                self._idle.record()

    def __del__(self) -> None:
        """Wait for the work in flight, which would otherwise write to the buffers' next owners.

        The pool guards only the stream on which they were allocated.
        """
        with suppress(Exception):  # at exit the driver may be gone
            self._idle.synchronize()
