"""Numba's compiler settings, its cache, and a word to the user when it has to compile."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from frimgpu.model import stopping

logger = logging.getLogger("frimgpu")

# Kernels allocate nothing, so they can do without reference counting.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INNER_OPTIONS = {**OPTIONS, "no_cpython_wrapper": True}


def inner(function: Callable) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(**INNER_OPTIONS)(function)


def entry(function: Callable) -> Any:
    """Compile a kernel that Python calls. It releases the GIL, and is cached where that can be."""
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    try:
        # Numba tries NUMBA_CACHE_DIR, beside the source, then the user's cache directory.
        dispatcher._cache = _KernelCache(function)
    except RuntimeError:
        _say_once("no writable cache for compiled code; set NUMBA_CACHE_DIR to keep it")
    return dispatcher


class _KernelCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own would first import its whole compiler and SciPy: half a second."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Numba watches only the entry's own file, but a kernel is made of several."""
        return super()._index_key(signature, codegen), _source_digest()


@cache
def _source_digest() -> str:
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(stopping.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@cache
def _say_once(message: str) -> None:
    logger.info(message)


class _CompileNotice(event.Listener):
    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func.__module__.startswith("frimgpu"):
            _say_once("compiling CPU kernels for this kind of job; it takes some seconds, once")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
