"""Replays a fixed series of launches as one CUDA graph."""

import threading
from collections.abc import Callable
from typing import Any

import cupy

_ATTEMPTS = 3  # each failed capture also fails the call that broke it, so it is not tried for ever
_CUDA_ERRORS = cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError


class _Nesting(threading.local):
    is_inside = False


_nesting = _Nesting()


class Replay:
    """Does what `enqueue` does, as one graph launch from the second call on.

    The first call runs it as it is, which loads its kernels, and then captures it. `enqueue` must
    not allocate or wait: a replay would write to memory that has since been given to others. A
    Replay that is called inside another becomes part of that one's graph.

    A device-wide wait in another thread, as PyTorch makes, breaks a capture. The work has been
    enqueued once by then, so the call succeeds, and the next one launches the kernels singly again.
    """

    def __init__(self) -> None:
        self._graph: Any = None
        self._attempts_left = _ATTEMPTS

    def __call__(self, enqueue: Callable[[], object]) -> None:
        if _nesting.is_inside:
            enqueue()
        elif self._graph is not None:
            self._graph.launch(cupy.cuda.get_current_stream())
        else:
            _nesting.is_inside = True
            try:
                enqueue()
                if self._attempts_left:
                    self._attempts_left -= 1
                    self._graph = _captured(enqueue)
            finally:
                _nesting.is_inside = False


def _captured(enqueue: Callable[[], object]) -> Any:
    """Return the graph, or None if CUDA refused it."""
    try:
        with cupy.cuda.Stream(non_blocking=True) as capturing:
            capturing.begin_capture()
            try:
                enqueue()
            finally:
                graph = capturing.end_capture()
    except _CUDA_ERRORS:
        return None
    return graph
