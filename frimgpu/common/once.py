"""Work that is done on first use, and only once however many threads ask for it.

`functools.cached_property` stopped locking in Python 3.12. Here no lock is kept on the owner, so
it pickles as before.
"""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")
_building: dict[tuple[int, Hashable], Any] = {}


def once_in(store: dict[Any, Value], key: Hashable, build: Callable[[], Value]) -> Value:
    """store[key], from `build` if it is not there yet. Other threads wait for the first."""
    while True:
        try:
            return store[key]
        except KeyError:
            pass
        job = (id(store), key)
        lock = threading.RLock()
        with lock:
            if (first := _building.setdefault(job, lock)) is lock:
                try:
                    if key not in store:
                        store[key] = build()
                    return store[key]
                finally:
                    del _building[job]
        with first:  # if that thread fails, this one tries for itself
            pass


class computed_once(Generic[Value]):
    """A property that is computed by `once_in`, and then read as a plain attribute."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> Value:
        if owner is None:
            return self  # type: ignore[return-value]
        return once_in(vars(owner), self._compute.__name__, lambda: self._compute(owner))
