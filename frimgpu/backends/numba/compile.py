"""Numba's compiler settings, its cache, and a word to the user when it has to compile."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

logger = logging.getLogger("frimgpu")

# Kernels allocate nothing, so they can do without reference counting.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INNER_OPTIONS = {**OPTIONS, "no_cpython_wrapper": True}


def inner(function: Callable) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(**INNER_OPTIONS)(function)


def entry(function: Callable) -> Any:
    """Compile a kernel that Python calls. It releases the GIL, and is cached where that can be."""
    try:
        # Numba tries beside the source, then the user's cache directory.
        return numba.njit(cache=True, nogil=True, **OPTIONS)(function)
    except RuntimeError:
        logger.info("no writable cache for compiled code; set NUMBA_CACHE_DIR to keep it")
        return numba.njit(nogil=True, **OPTIONS)(function)


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__.startswith("frimgpu"):
            self.said = True
            logger.info("compiling the CPU kernels; this takes some seconds, once")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
