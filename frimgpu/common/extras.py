"""Imports the packages that only an extra installs."""

import importlib
from types import ModuleType

from frimgpu.common.errors import BackendError


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    """Import a package that one of frimgpu's extras provides, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise BackendError(
            f"{purpose} needs {name.partition('.')[0]}: in the frimgpu checkout run "
            f"pip install '.[{extra}]'"
        ) from error
