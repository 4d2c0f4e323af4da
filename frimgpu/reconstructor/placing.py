"""Puts a caller's arrays where a solver wants them, and its phase where the caller wants it."""

from frimgpu.backends.base import Backend
from frimgpu.common.devices import Array, device_of, namespace, on_device, placed_like, to_host


def for_backend(backend: Backend, array: Array, first: Array) -> Array:
    """On the host for a CPU. A GPU takes either kind, if all are where the `first` sensor's is."""
    if not backend.on_device:
        return to_host(array)
    return array if on_device(array) == on_device(first) else placed_like(first, array)


def solver_can_fill(out: Array | None, slopes: Array) -> bool:
    """Whether `out` will do as `Job.out` for these slopes, which spares a copy."""
    if out is None or on_device(out) != on_device(slopes) or not out.flags.c_contiguous:
        return False
    return on_device(out) or out.flags.aligned


def delivered(result: Array, out: Array | None) -> Array:
    """`result`, or `out` once it holds that. Both are in the same place."""
    if out is None:
        return result
    with device_of(out):
        if not namespace(out).may_share_memory(out, result):
            out[...] = result
    return out
