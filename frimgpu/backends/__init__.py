"""The back ends, quickest first, and how one is opened. `choice.py` picks one for a job."""

import pkgutil
from typing import Any

from frimgpu.backends.base import Backend
from frimgpu.common.checks import one_of
from frimgpu.common.errors import BackendError

BACKENDS = {
    "cupy": "frimgpu.backends.cupy.backend:CupyBackend",
    "numba": "frimgpu.backends.numba.backend:NumbaBackend",
    "numpy": "frimgpu.backends.numpy:NumpyBackend",
}


def backend_type(name: str) -> type[Backend]:
    """Its class. That does not import the library behind it."""
    return pkgutil.resolve_name(BACKENDS[name])


def open_backend(name: str, **options: Any) -> Backend:
    """The back end called `name`, or for "auto" the first that works."""
    if one_of("backend", name, ("auto", *BACKENDS)) != "auto":
        return backend_type(name)(**options)
    reasons = []
    for candidate in BACKENDS:
        try:
            return open_backend(candidate, **options)
        except BackendError as error:
            reasons.append(str(error))
    raise BackendError("no back end can run: " + "; ".join(reasons))
