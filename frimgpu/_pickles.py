"""How frimgpu's objects are pickled.

A pickle names one function of ours, `restore`, and gives it a class's name, a version, and a
dictionary of plain arrays and public arguments. So classes can move, and their insides can change.
"""

import pkgutil
from typing import Any, ClassVar

from frimgpu.common.errors import InputError

VERSION = 2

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
    """A pickle of this class holds what `_saved` returns, and `_load` takes that back.

    By default that is its attributes, without those that are computed on first use. A private one
    is stored under the lasting name that `_stored_as` gives it, so that it can be renamed.
    """

    _stored_as: ClassVar[dict[str, str]] = {}

    def _saved(self) -> dict[str, Any]:
        return {
            self._stored_as.get(name, name): value
            for name, value in vars(self).items()
            if not hasattr(getattr(type(self), name, None), "__get__")
        }

    def _load(self, saved: dict[str, Any]) -> None:
        attributes = {stored: name for name, stored in self._stored_as.items()}
        vars(self).update({attributes.get(key, key): value for key, value in saved.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        is_ours = kind.__module__ == f"frimgpu.{CLASSES.get(kind.__name__)}"
        return restore, (kind.__name__ if is_ours else kind, VERSION, self._saved())

    def __setstate__(self, state: Any) -> None:
        """Refuse a state of plain attributes, which would make a broken object in silence."""
        raise InputError("this pickle is from an early frimgpu; open it with frimgpu.load_pickle")


def restore(kind: str | type, version: int, saved: dict[str, Any]) -> Any:
    """Rebuild the object of a pickle. `kind` is a name in CLASSES, or a user's own subclass."""
    if version > VERSION or (isinstance(kind, str) and kind not in CLASSES):
        raise InputError("this pickle was written by a later frimgpu; upgrade frimgpu to load it")
    if isinstance(kind, str):
        kind = pkgutil.resolve_name(f"frimgpu.{CLASSES[kind]}:{kind}")
    assert isinstance(kind, type)
    if version < VERSION:
        saved = pkgutil.resolve_name("frimgpu._migration:from_version_1")(kind, saved)
    restored: Any = object.__new__(kind)
    restored._load(saved)
    return restored


def plain_matrix(matrix: Any) -> Any:
    """Return a SciPy sparse array as a dictionary of plain arrays. A dense one stays as it is."""
    if not hasattr(matrix, "tocsr"):
        return matrix
    rows = matrix.tocsr()
    return {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr, "shape": rows.shape}


def restored_matrix(saved: Any) -> Any:
    """Rebuild the matrix that `plain_matrix` stored."""
    if not isinstance(saved, dict):
        return saved
    from scipy import sparse

    return sparse.csr_array((saved["data"], saved["indices"], saved["indptr"]), saved["shape"])
