"""Minimum-variance wavefront reconstruction in O(N), by the FRactal Iterative Method.

The names in `__all__`, `frimgpu.tomography`, `frimgpu.loop` and `frimgpu.adapters` are public.
"""

import importlib
from typing import TYPE_CHECKING, Any

from frimgpu._version import __version__
from frimgpu.analysis.estimation import estimate_parameters
from frimgpu.analysis.metrics import phase_variance, strehl_ratio
from frimgpu.common.errors import BackendError, DataWarning, FrimError, InputError
from frimgpu.model.priors import Kolmogorov, StructureFunction, VonKarman
from frimgpu.model.sensors.builders import curvature_sensor, lenslet_sensor
from frimgpu.model.sensors.linear import LinearSensor
from frimgpu.model.sensors.pyramid import Pyramid
from frimgpu.model.sensors.shack_hartmann import annulus
from frimgpu.model.status import Status
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.fractal_operator import FractalOperator
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.stream import Stream
from frimgpu.simulation import simulate

if TYPE_CHECKING:
    from frimgpu._migration import load_pickle
    from frimgpu.reading.saved import read_result
    from frimgpu.reading.slopes.masks import mask_from_pupil
    from frimgpu.reading.slopes.slope_file import check_layout, open_slopes
    from frimgpu.reading.systems.system_file import load_system
    from frimgpu.runs.run import reconstruct_file
    from frimgpu.telemetry.night import analyse_telemetry


_ON_FIRST_USE = {
    "analyse_telemetry": "telemetry.night",
    "check_layout": "reading.slopes.slope_file",
    "load_pickle": "_migration",
    "load_system": "reading.systems.system_file",
    "mask_from_pupil": "reading.slopes.masks",
    "open_slopes": "reading.slopes.slope_file",
    "read_result": "reading.saved",
    "reconstruct_file": "runs.run",
}

__all__ = [
    "BackendError",
    "DataWarning",
    "FractalOperator",
    "FrimError",
    "InputError",
    "Kolmogorov",
    "LinearSensor",
    "Pyramid",
    "Reconstructor",
    "Result",
    "Status",
    "Stream",
    "StructureFunction",
    "VonKarman",
    "__version__",
    "analyse_telemetry",
    "annulus",
    "check_layout",
    "curvature_sensor",
    "estimate_parameters",
    "lenslet_sensor",
    "load_pickle",
    "load_system",
    "mask_from_pupil",
    "open_slopes",
    "phase_variance",
    "read_result",
    "reconstruct_file",
    "simulate",
    "strehl_ratio",
]


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'frimgpu' has no attribute {name!r}")
    return getattr(importlib.import_module(f"frimgpu.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return __all__
