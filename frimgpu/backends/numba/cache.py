"""A quicker cache than Numba's own, built on its private parts.

Importing this module, or `attach`, fails if those have changed; `compile.py` then does without.
"""

import inspect
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# The methods that are called or replaced here, and how many arguments each takes.
_RELIED_ON = {"load_overload": 3, "_load_overload": 3, "flush": 1}


class _KernelCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load a compiled kernel without the 0.5 s import of Numba's compiler and SciPy."""
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # whatever has changed, Numba's own way knows about it
            return self._load_or_forget(signature, context)

    def _load_or_forget(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged file, as after a crash: compile again and replace it
            self.flush()
            return None


def attach(dispatcher: Any) -> None:
    for name, count in _RELIED_ON.items():
        if len(inspect.signature(getattr(FunctionCache, name)).parameters) != count:
            raise TypeError(f"{name} has changed")
    if not hasattr(dispatcher._cache, "load_overload"):
        raise TypeError("the dispatcher keeps its cache elsewhere")
    dispatcher._cache = _KernelCache(dispatcher.py_func)
