"""frimgpu as a SPECULA processing object.

SPECULA finds a class by its file's name: list this package under `add_modules`, and name the class
FrimController.
"""

from typing import Any


def __getattr__(name: str) -> Any:
    if name != "FrimController":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from frimgpu.adapters.specula.frim_controller import FrimController

    return FrimController
