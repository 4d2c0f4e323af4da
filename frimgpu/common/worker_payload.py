"""Sends an object to Dask workers so that each process builds it only once."""

import hashlib
import pickle
import threading
from functools import lru_cache
from typing import Any

_lock = threading.Lock()
_unpickled = lru_cache(maxsize=4)(pickle.loads)


class WorkerPayload:
    """An object in pickled form. `open` unpickles it once in each process, and then reuses it.

    So a worker keeps its reconstructor, with all its set-up, from one task to the next. `token` is
    a hash of the pickle.
    """

    def __init__(self, content: Any) -> None:
        import cloudpickle  # unlike pickle, it takes a lambda in a StructureFunction

        self._pickled = cloudpickle.dumps(content)
        self.token = hashlib.sha256(self._pickled).hexdigest()

    def __sizeof__(self) -> int:
        """Count the pickle too, since Dask's scheduler places and spills objects by their size."""
        return object.__sizeof__(self) + len(self._pickled)

    def open(self) -> Any:
        with _lock:
            return _unpickled(self._pickled)
