"""The back ends, best first, and the choice between them."""

import importlib
from typing import Any

from frimgpu.backends.protocol import Backend
from frimgpu.errors import BackendError, one_of

BACKENDS = {"cupy": "CupyBackend", "numba": "NumbaBackend", "numpy": "NumpyBackend"}


def open_backend(name: str, cpu_only: bool = False, **options: Any) -> Backend:
    """The back end called `name`, or for "auto" the first that works."""
    if one_of("backend", name, ("auto", *BACKENDS)) != "auto":
        module = importlib.import_module(f"frimgpu.backends.{name}")
        return getattr(module, BACKENDS[name])(**options)
    *preferred, fallback = BACKENDS
    for candidate in preferred:
        if cpu_only and candidate == "cupy":
            continue
        try:
            return open_backend(candidate, **options)
        except BackendError:
            continue
    return open_backend(fallback, **options)
