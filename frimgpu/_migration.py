"""Opens the pickles of every release. This is the only module that knows of versions 0.1 and 0.2.

Their pickles name each class by the module that it was in, and hold its attributes as they were.
The unpickler here looks the names up in a table, and turns the attributes into what today's `_load`
takes. Later pickles need neither, and plain `pickle` loads them too.
"""

import os
import pickle
import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from frimgpu._pickles import Picklable

_IDEAL = {"aliasing": False}  # before version 0.4, the model had none


def load_pickle(path: str | os.PathLike) -> Any:
    """Load a pickle that holds objects of any release of frimgpu.

    Only the pickles of versions 0.1 and 0.2 need this. Pickle the result again, and plain `pickle`
    loads it from then on. As with any pickle, load only files that you trust.

    Parameters
    ----------
    path
        The file that `pickle.dump` wrote.

    Returns
    -------
    object
        What was pickled, with each of frimgpu's objects in today's form.
    """
    with open(path, "rb") as file:
        return _MigratingUnpickler(file).load()


class _OldObject:
    """This stands in for a class that is gone, and keeps its attributes or arguments as `items`."""

    items: tuple

    def __new__(cls, *items: Any) -> Any:
        made = super().__new__(cls)
        made.items = items
        return made


def _setup_of(make: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Return the set-up of the reconstructor that an old stream was made from."""
    return make(*arguments, **options)._setup


def _ideal_reconstructor(*arguments: Any, **options: Any) -> Any:
    return pkgutil.resolve_name("frimgpu:Reconstructor")(*arguments, **options | _IDEAL)


def _tomograph(atmosphere: Any, stars: Any, targets: Any, **options: Any) -> Any:
    """Rebuild an old Tomograph with the grids that its layers had."""
    made = object.__new__(pkgutil.resolve_name("frimgpu.tomography:Tomograph"))
    arguments = {"atmosphere": atmosphere, "stars": stars, "targets": targets}
    made._load(arguments | {"refined": False, "preconditioner": "auto"} | _IDEAL | options)
    return made


# What each name that has moved or gone stands for, by the module that had it.
_GONE: dict[str, dict[str, Any]] = {
    "reconstructor": {"Reconstructor": _ideal_reconstructor},
    "loop.linear": {"Chebyshev": _OldObject, "LinearMap": _OldObject},
    "loop.mirrors": {
        "FriedMirror": "frimgpu.loop:FriedMirror",
        "MatrixMirror": "frimgpu.loop:MatrixMirror",
        "SampledMirror": "frimgpu.loop:SampledMirror",
        "_Image": _OldObject,
    },
    "loop.program": {"Product": _OldObject, "Program": _OldObject, "Wiring": _OldObject},
    "loop.zernike": {"Zernike": "frimgpu.loop:Zernike"},
    "model.sensor": {"Sensor": "frimgpu.model.sensors.shack_hartmann:ShackHartmann"},
    "reading.slope_file": {"SlopeFile": "frimgpu.reading.slopes.slope_file:SlopeFile"},
    "reading.source": {"Source": _OldObject},
    "reconstructor.front_door": {"Reconstructor": _ideal_reconstructor},
    "reconstructor.one_sensor": {"OneSensorEngine": partial(_setup_of, _ideal_reconstructor)},
    "tomography.engine": {"LayersEngine": partial(_setup_of, _tomograph)},
    "tomography.front_door": {
        "LayerGrid": "frimgpu.tomography.tomograph:LayerGrid",
        "Tomograph": _tomograph,
    },
    "tomography.simulation": {"Simulation": "frimgpu.tomography.sky:StarSimulation"},
}


class _MigratingUnpickler(pickle._Unpickler):
    """This extends the pure-Python unpickler, since only that lets us change an object's state."""

    dispatch: ClassVar = dict(pickle._Unpickler.dispatch)  # type: ignore[misc]
    stack: list[Any]

    def find_class(self, module: str, name: str) -> Any:
        package, _, inside = module.partition(".")
        now = _GONE.get(inside, {}).get(name) if package == "frimgpu" else None
        if now is None:
            return super().find_class(module, name)
        return pkgutil.resolve_name(now) if isinstance(now, str) else now

    def _build(self) -> None:
        if isinstance(self.stack[-2], Picklable):
            state = self.stack.pop()
            _upgrade(self.stack[-1], state)
        else:
            self.load_build()  # type: ignore[attr-defined]

    dispatch[pickle.BUILD[0]] = _build  # type: ignore[assignment]


def _upgrade(made: Any, state: Any) -> None:
    """Give an old pickle's `state` to the object that it `made`."""
    names = [kind.__name__ for kind in type(made).__mro__]
    if "Stream" in names:  # it has been built already
        updates, unknowns = state
        # Version 0.2 gave some systems coarser layers. Their streams start afresh.
        fits = unknowns.shape == made._session.unknowns().shape
        made._resume(unknowns=unknowns if fits else None, **updates)
        return
    convert = next((_CONVERTERS[name] for name in names if name in _CONVERTERS), dict)
    made._load(from_version_1(type(made), convert(state)))


def from_version_1(kind: Any, saved: dict[str, Any]) -> dict[str, Any]:
    """Convert the contents of a pickle of version 1, so that it gives the results that it did."""

    def of_gauge(old: dict[str, Any]) -> dict[str, Any]:
        return {"width": 1.0} | {name.removeprefix("_"): value for name, value in old.items()}

    renamed = {f"_{name}": name for name in kind._stored_as.values()}
    new = {renamed.get(name, name): value for name, value in saved.items()}
    if "_gauge" in saved:
        new = {"counts": None, "exposure": 1} | new | {"gauge": of_gauge(new["gauge"])}
    if "_gauges" in saved:
        new["gauges"] = {n: of_gauge(each) for n, each in new["gauges"].items()}
    names = {each.__name__ for each in kind.__mro__}
    if "ReconstructorBase" in names:
        new |= _IDEAL
    if "recipe" in new:  # of a stream
        new["recipe"] = new["recipe"][0], new["recipe"][1] | _IDEAL
    if "Pyramid" in names:
        new["diameter"] = len(new["mask"])
    if "LinearSensor" in names:
        new["has_lenslets"] = False
    return new


def _mirror(old: dict[str, Any]) -> dict[str, Any]:
    old.pop("_influence", None)
    solver = old.pop("solver", None)
    return {
        "mask": old.pop("sensor").mask,
        "projection": old.pop("target").matrix,
        "solver": solver and (solver.iteration.matrix, solver.scale, solver.weights),
        "interaction_matrix": old.pop("response"),
        "image": old.pop("_image").items,
        "attributes": old,
    }


def _controller(old: dict[str, Any]) -> dict[str, Any]:
    """Convert an old controller, whose fit was a list of products between parts of one vector.

    Each product was (matrix, source, target, offset, other, weight). One with no offset began a
    stage, the next ones were that stage's sweep, and the very last gave the mirrors' slopes.
    """
    program, phase_at, _, seen, _ = old["_wiring"].items
    vector, sent, turns, commands = old["state"]
    *fitting, sensing = (product.items for product in program.products)
    stages: list[dict[str, Any]] = []
    for number, source, target, offset, _, weight in fitting:
        matrix = program.matrices[number]
        size = matrix.shape[0]
        if offset == program.zeros:
            stage = {"right_side": matrix, "iteration": None, "weights": [], "start": source}
            stage["of_commands"] = None
            stages.append(stage | {"at": target, "x": vector[target:][:size], "previous": None})
            continue
        stage = stages[-1]
        if not stage["weights"]:
            stage |= {"iteration": matrix, "at": source, "x": vector[source:][:size]}
            stage["previous"] = vector[target:][:size]
        stage["weights"].append(weight)

    phase = vector[phase_at:][: stages[0]["right_side"].shape[1]]
    field = stages.pop(0) | {"start": 0} if old["stream"].problem.takes_lists else None
    for stage in stages:
        stage["start"] -= phase_at if field is None else field["at"]
    places = seen - sensing[1]
    in_order = np.argsort(places)
    return {
        "stream": old["stream"],
        "gain": old["gain"],
        "leak": old["leak"],
        "interaction_matrix": program.matrices[sensing[0]],
        "places": places,
        "fit": {
            "phase": phase,
            "field": field,
            "mirrors": stages,
            "sequence": list(range(len(stages))),
        },
        "commands": commands[in_order],
        "delayed": np.roll(sent, -turns[0], axis=0)[:, in_order],
        "timing": (len(sent), 1),
        "readings": None,
    }


def _simulator_loop(old: dict[str, Any]) -> dict[str, Any]:
    return old | {
        "_gauge": vars(old["_gauge"]),
        "_sensor": old["_sensor"].order,
        "_to_slopes": None,
    }


def _tomography_loop(old: dict[str, Any]) -> dict[str, Any]:
    gauges = {n: vars(gauge) for n, gauge in old["_gauges"].items()}
    orders = [sensor.order for sensor in old["_sensors"]]
    timing = {"_sequence": list(range(len(orders))), "_exposures": [1] * len(orders)}
    return old | timing | {"_gauges": gauges, "_sensors": orders}


def _slope_file(old: dict[str, Any]) -> dict[str, Any]:
    path, options = old["_source"].items
    return {"path": path, "options": vars(options)}


_CONVERTERS: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {
    "Controller": _controller,
    "Mirror": _mirror,
    "SimulatorLoop": _simulator_loop,
    "SlopeFile": _slope_file,
    "TomographyLoop": _tomography_loop,
    "Zernike": lambda old: {"modes": old["modes"], "fit": old["_fit"].matrix},
}
