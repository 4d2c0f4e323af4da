"""Runs real CuPy and the real CUDA sources on a machine with no GPU.

CuPy's bindings to the CUDA runtime are replaced by `runtime.Runtime`. NVRTC still compiles every
kernel, as it would for a GPU; what runs is a g++ build of the same text, with one fiber a thread.
Fresh memory reads as NaN, and a stream's work is put off until something waits for it.

Kernels fuse multiplies with adds, flush subnormal numbers and fault on misaligned addresses, as on
a GPU. NumPy stands in for cuBLAS and cuSOLVER. The emulator says nothing about speed. It stands on
CuPy's private parts, so the version of CuPy is pinned.
"""

import ctypes
import os
import sys

from tests.emulator.runtime import Runtime

_installed: list[Runtime] = []


def install_unless_gpu() -> Runtime | None:
    """The emulator, installed on the first call; None if the machine has a GPU of its own."""
    if not _installed and (os.environ.get("FRIMGPU_EMULATE") or not _has_gpu()):
        if "cupy" in sys.modules:
            raise RuntimeError("the emulator must be installed before CuPy is imported")
        from tests.emulator import bindings

        _installed.append(Runtime())
        bindings.install(_installed[0])
    return _installed[0] if _installed else None


def _has_gpu() -> bool:
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int()
    return (
        not (driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))) and count.value > 0
    )
