"""Numba's compiler settings, its cache, and a word to the user when it has to compile."""

import hashlib
import logging
import sys
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import event

from frimgpu.backends import loop_kernels
from frimgpu.backends.numba.simd import target_features
from frimgpu.common.compiling import compiling
from frimgpu.common.once import once_in
from frimgpu.model import outliers
from frimgpu.model.tomography import weights
from frimgpu.solvers import protocol, stopping

logger = logging.getLogger("frimgpu")


def _is_known(option: str) -> bool:
    """Tell whether Numba knows this undocumented option.

    It would refuse one that it has dropped.
    """
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, option)


# Kernels allocate nothing, so they can do without reference counting.
_LEANER = {"_nrt": False, "no_cfunc_wrapper": True}
OPTIONS: dict[str, Any] = {"error_model": "numpy"}
OPTIONS |= {name: value for name, value in _LEANER.items() if _is_known(name)}
INNER_OPTIONS = OPTIONS | dict.fromkeys(filter(_is_known, ["no_cpython_wrapper"]), True)


_variants: dict[tuple, Any] = {}


def inner(function: Callable) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(**INNER_OPTIONS)(function)


def entry(function: Callable) -> Any:
    """Compile a kernel that Python calls. It releases the GIL, and is cached where that can be."""
    # This names the cache's files. Those of other versions may not even load: they pickle types.
    function.__qualname__ += "_" + _digest()[:16]
    try:
        # Numba tries NUMBA_CACHE_DIR, beside the source, then the user's cache directory.
        return _with_own_cache(function) or numba.njit(nogil=True, cache=True, **OPTIONS)(function)
    except RuntimeError:
        _say_once("no writable cache for compiled code; set NUMBA_CACHE_DIR to keep it")
        return numba.njit(nogil=True, **OPTIONS)(function)


def variant(function: Callable, *traits: object) -> Any:
    """Return a separate compiled entry for `function`, for the argument types that `traits` name.

    Each variant has its own file in the cache. So `is_compiled` can tell whether a job will have to
    wait, and processes that compile different variants do not overwrite each other's index.
    """

    def build() -> Any:
        name = "_".join([function.__name__, *map(str, traits)])
        copy = types.FunctionType(function.__code__, function.__globals__, name)
        copy.__qualname__ = name
        return entry(copy)

    return once_in(_variants, (function, *traits), build)


def is_compiled(dispatcher: Any) -> bool:
    """Tell whether an entry is ready in this process, or in the cache."""
    if dispatcher.overloads:
        return True
    folder = dispatcher.stats.cache_path
    return folder is not None and any(Path(folder).glob(f"*.{dispatcher.__qualname__}-*.nbi"))


class OneSignature:
    """This wraps a kernel that is always called with the same types, and looks them up only once.

    Once a kernel has flushed the CPU's cache, Numba's look-up takes a tenth as long as a small
    solve.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._compiled = None

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            self._compiled = self._dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return self._compiled(*arguments)  # type: ignore[misc]


def _with_own_cache(function: Callable) -> Any:
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    try:
        from frimgpu.backends.numba.cache import attach

        attach(dispatcher)
    except Exception:  # Numba's private parts have changed
        return None
    return dispatcher


@cache
def _digest() -> str:
    """Hash all the source that compiled code depends on.

    Numba watches only the entry's own file.
    """
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    sources += [
        Path(str(module.__file__))
        for module in (stopping, protocol, weights, loop_kernels, outliers)
    ]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    digest.update(repr((sys.version, numba.__version__, processor, target_features())).encode())
    return digest.hexdigest()


@cache
def _say_once(message: str) -> None:
    logger.info(message)


class _CompileNotice(event.Listener):
    def on_start(self, event: Any) -> None:
        compiling.__enter__()
        if event.data["dispatcher"].py_func.__module__.startswith("frimgpu"):
            _say_once("compiling CPU kernels for this kind of job; it takes some seconds, once")

    def on_end(self, event: Any) -> None:
        compiling.__exit__()


event.register("numba:compile", _CompileNotice())
