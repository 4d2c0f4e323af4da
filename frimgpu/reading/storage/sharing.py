"""Lets the sensors that one file holds share what was read of it.

It lasts only while they are being opened, so that no later run can meet a stale copy.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Value = TypeVar("Value")
_opened: ContextVar[dict[Hashable, tuple[Hashable, Any]] | None] = ContextVar(
    "opened", default=None
)


@contextmanager
def sharing_files() -> Iterator[None]:
    token = _opened.set({})
    try:
        yield
    finally:
        _opened.reset(token)


def shared(key: Hashable, make: Callable[[], Value], version: Hashable = None) -> Value:
    """Within `sharing_files`, the value last made for `key` if it is of that `version`."""
    opened = _opened.get()
    if opened is None:
        return make()
    if key not in opened or opened[key][0] != version:
        opened.pop(key, None)
        opened[key] = version, make()
    return opened[key][1]
