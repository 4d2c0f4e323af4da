"""How frimgpu's objects are pickled.

A pickle names one function of ours, `restore`, and gives it a class's name, a version, and a
dictionary of plain arrays and public arguments. So classes can move, and their insides can change.
"""

import importlib
from typing import Any

from frimgpu.common.errors import InputError

VERSION = 1

# Where each class is now. Its name here stays, even if the class is renamed.
CLASSES = {
    "Atmosphere": "model.tomography.parts",
    "Controller": "loop.controller",
    "Estimate": "analysis.estimation",
    "FractalOperator": "reconstructor.fractal_operator",
    "FriedMirror": "loop.fried_mirror",
    "GuideStar": "model.tomography.parts",
    "HcipyLoop": "adapters.hcipy",
    "HcipyPyramidLoop": "adapters.hcipy",
    "History": "reconstructor.result",
    "Kolmogorov": "model.priors",
    "LayerGrid": "tomography.tomograph",
    "LinearSensor": "model.sensors.linear",
    "MatrixMirror": "loop.matrix_mirror",
    "Night": "telemetry.night",
    "OopaoLoop": "adapters.oopao",
    "OopaoTomography": "adapters.oopao",
    "Pyramid": "model.sensors.pyramid",
    "Reconstructor": "reconstructor.reconstructor",
    "Result": "reconstructor.result",
    "SampledMirror": "loop.sampled_mirror",
    "SavedResult": "reading.saved",
    "Simulation": "simulation.one_sensor",
    "SimulatorLoop": "adapters._loop",
    "SlopeFile": "reading.slopes.slope_file",
    "StarSimulation": "tomography.sky",
    "Stream": "reconstructor.stream",
    "StructureFunction": "model.priors",
    "Summary": "runs.run",
    "System": "tomography.system",
    "TiltMirror": "loop.tilt_mirror",
    "TiltStar": "model.tomography.parts",
    "Tomograph": "tomography.tomograph",
    "TomographyLoop": "adapters._tomography",
    "VonKarman": "model.priors",
    "Zernike": "operators.zernike",
}


class Picklable:
    """A class says what to keep in `_saved`, and takes that back in `_load`.

    By default it keeps its attributes, less those that are computed on first use.
    """

    def _saved(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not hasattr(getattr(type(self), name, None), "__get__")
        }

    def _load(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        is_ours = kind.__module__ == f"frimgpu.{CLASSES.get(kind.__name__)}"
        return restore, (kind.__name__ if is_ours else kind, VERSION, self._saved())

    def __setstate__(self, state: Any) -> None:
        """Refuse a state of plain attributes, which would make a broken object in silence."""
        raise InputError("this pickle is from an early frimgpu; open it with frimgpu.load_pickle")


def restore(kind: str | type, version: int, saved: dict[str, Any]) -> Any:
    """The object of a pickle. `kind` is a name in CLASSES, or a user's own subclass."""
    if version > VERSION or (isinstance(kind, str) and kind not in CLASSES):
        raise InputError("this pickle was written by a later frimgpu; upgrade frimgpu to load it")
    if isinstance(kind, str):
        kind = getattr(importlib.import_module(f"frimgpu.{CLASSES[kind]}"), kind)
    assert isinstance(kind, type)
    restored: Any = object.__new__(kind)
    restored._load(saved)
    return restored


def plain_matrix(matrix: Any) -> Any:
    """A SciPy sparse array as a dictionary of plain arrays. A dense one stays as it is."""
    if not hasattr(matrix, "tocsr"):
        return matrix
    rows = matrix.tocsr()
    return {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr, "shape": rows.shape}


def restored_matrix(saved: Any) -> Any:
    """The reverse of `plain_matrix`."""
    if not isinstance(saved, dict):
        return saved
    from scipy import sparse

    return sparse.csr_array((saved["data"], saved["indices"], saved["indptr"]), saved["shape"])
