"""Holds BLAS to a number of threads."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit BLAS to `count` threads.

    The limit holds for the whole process, so the first caller to enter sets it, and the last to
    leave lifts it.
    """
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_libraries().limit(limits=count, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()


@cache
def _libraries() -> Any:
    """Find the BLAS libraries. The result is cached, since the search takes a millisecond."""
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
