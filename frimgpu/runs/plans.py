"""Which plan a run's options and its first input call for."""

from pathlib import Path
from typing import Any

from frimgpu.common.errors import InputError
from frimgpu.reading.options import OPTION_NAMES, SlopeOptions
from frimgpu.reading.storage.sharing import sharing_files
from frimgpu.runs.one_sensor import OneSensorPlan
from frimgpu.runs.plan import RunPlan
from frimgpu.runs.sensor_plans import LensletPlan, MatrixPlan, PyramidPlan, stated_modulation
from frimgpu.runs.system import SystemPlan

# The option that asks for each, and then those that go only with it.
_PLANS: dict[type[RunPlan], tuple[str, ...]] = {
    SystemPlan: ("system",),
    MatrixPlan: ("sensor_matrix",),
    LensletPlan: ("lenslets", "row_pitch", "row_shift"),
    PyramidPlan: ("modulation", "illumination"),
}
SENSOR_OPTIONS = tuple(name for names in _PLANS.values() for name in names if name != "system")


@sharing_files()
def plan_of(paths: list[Path], options: dict[str, Any]) -> RunPlan:
    asked = [kind for kind, (name, *_) in _PLANS.items() if options.get(name) is not None]
    if not asked and paths:
        reading = {k: v for k, v in options.items() if k in OPTION_NAMES and v is not None}
        if stated_modulation(paths[0], SlopeOptions(**reading)) is not None:
            asked = [PyramidPlan]
    kind = asked[0] if asked else OneSensorPlan
    rest = dict(options)
    for other, names in _PLANS.items():
        for name in names if other is not kind else ():
            if rest.pop(name, None) is None:
                continue
            if other in asked:
                raise InputError(f"{_flag(name)} does not go with {_flag(_PLANS[kind][0])}")
            raise InputError(f"{_flag(name)} goes with {_flag(names[0])}")
    return kind(paths, rest)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
