"""Reads frimgpu's own output files back."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.errors import InputError
from frimgpu.common.folders import is_store
from frimgpu.reading.formats import fits, hdf5, naming_file, zarr_stores
from frimgpu.reading.storage.input_file import InputFile
from frimgpu.writing.record import NEWEST_FORMAT, Presentation

_REQUIRED = ("support", "mask", "iterations", "converged", "chi2")
_OPTIONAL = (
    "phase",
    "rms",
    "time",
    "commands_known",
    "directions",
    "x",
    "y",
    "zernikes",
    "rejected",
    "valid",
    "status",
    "chi2_estimate",
)
_BOOLEAN = ("support", "mask", "converged", "commands_known")

# The parameters as JSON, and a function that loads an array by name or gives None.
_Opened = tuple[str, Callable[[str], Any]]


@dataclass(frozen=True, eq=False)
class SavedResult(Picklable):
    """What `read_result` returns.

    Attributes
    ----------
    phase
        The wavefronts (frames, ny + 1, nx + 1), in the unit that `parameters["units"]` names. With
        `directions`, their axis follows the frames'. Samples at the centres make it
        (frames, ny, nx). It is None after a run with `no_phase`.
    support
        Boolean, shaped like one phase: where it has values.
    mask
        Boolean (ny, nx): the valid subapertures.
    iterations, converged, status, chi2, chi2_estimate, rejected
        One value for each frame, as in `Result`. Outputs of releases before 0.4 have no `status`.
    parameters
        Every setting of the run.
    directions
        The directions of tomography's targets (count, 2), as x and y in arcseconds.
    x, y
        The coordinates of the columns and rows, in metres, or in subapertures if no pitch was
        known.
    zernikes
        The Zernike coefficients (frames, modes), as RMS in the unit of the phase, if they were
        asked for.
    valid
        The number of subapertures that had both slopes, (frames,) or with a system (frames, stars).
        Outputs of releases before 0.3 have None.
    rms
        The RMS of the phase over `support` and in its unit, (frames,) or (frames, directions).
    time
        Each frame's time in seconds, if the input has times. `parameters["time_unit"]` gives their
        origin.
    commands_known
        Boolean (frames,), if mirrors were added back. Where it is false, the phase is NaN.
    """

    phase: NDArray | None
    support: NDArray
    mask: NDArray
    iterations: NDArray
    converged: NDArray
    chi2: NDArray
    parameters: dict[str, Any]
    directions: NDArray | None = None
    x: NDArray | None = None
    y: NDArray | None = None
    zernikes: NDArray | None = None
    rejected: NDArray | None = None
    valid: NDArray | None = None
    rms: NDArray | None = None
    time: NDArray | None = None
    commands_known: NDArray | None = None
    status: NDArray | None = None
    chi2_estimate: NDArray | None = None

    @property
    def error_variance(self) -> NDArray | None:
        """The error to expect in rad², one or one for each direction, if the run could tell."""
        return self._recorded("error_variance")

    @property
    def zernike_errors(self) -> NDArray | None:
        """One standard deviation of each of a frame's `zernikes`, in their unit, if it is known."""
        return self._recorded("zernike_errors")

    def _recorded(self, name: str) -> NDArray | None:
        return np.array(self.parameters[name], float) if name in self.parameters else None


def read_result(path: str | os.PathLike) -> SavedResult:
    """Load a whole output of `reconstruct_file` or of `frimgpu reconstruct`.

    Parameters
    ----------
    path
        A FITS, .npz, HDF5 or Zarr output, from this release or any earlier one.

    Returns
    -------
    SavedResult
    """
    parameters, arrays = read_parts(path, (*_REQUIRED, *_OPTIONAL))
    if "x" not in arrays:  # version 0.1 did not write them
        corners = Presentation(arrays["mask"], arrays["support"], None, parameters["pitch"])
        arrays["x"], arrays["y"] = corners.coordinates()
    frames = len(arrays["chi2"])
    maps = (frames, len(arrays["directions"])) if "directions" in arrays else (frames,)
    if "zernikes" in arrays:  # FITS drops an axis of one
        arrays["zernikes"] = arrays["zernikes"].reshape(*maps, -1)
    if "valid" in arrays and "directions" in arrays:
        arrays["valid"] = arrays["valid"].reshape(frames, -1)
    if "rms" not in arrays:  # nor did 0.2 write this
        squares = np.einsum("...yx,...yx", arrays["phase"], arrays["phase"], dtype=float)
        arrays["rms"] = np.sqrt(squares / arrays["support"].sum())
    arrays["rms"] = arrays["rms"].reshape(maps)
    return SavedResult(phase=arrays.pop("phase", None), **arrays, parameters=parameters)


def read_parts(
    path: str | os.PathLike, names: tuple[str, ...]
) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Read an output's parameters, and those of the named arrays that it has."""
    with naming_file(path):
        try:
            with _opened(Path(path)) as (text, load):
                parameters = json.loads(text)
                if parameters["format_version"] > NEWEST_FORMAT:
                    version = parameters["format_version"]
                    raise InputError(f"it has format {version}; upgrade frimgpu")
                found = {name: each for name in names if (each := load(name)) is not None}
            required = _REQUIRED if parameters["format_version"] == 3 else ("phase", *_REQUIRED)
            if lacking := set(names).intersection(required) - set(found):
                raise KeyError(lacking)
        except (KeyError, TypeError) as error:
            raise InputError(
                "it is no FITS, .npz, HDF5 or Zarr output of frimgpu reconstruct"
            ) from error
    return parameters, {
        name: np.asarray(each, bool if name in _BOOLEAN else each.dtype.newbyteorder("="))
        for name, each in found.items()
    }


def _opened(path: Path) -> AbstractContextManager[_Opened]:
    if is_store(path):
        store = zarr_stores.opened(path)
        text = store.attrs["parameters"]
        return nullcontext((text, lambda name: store[name][...] if name in store else None))
    input_file = InputFile(path)
    if fits.recognises(input_file.head):
        return _fits(input_file)
    return _hdf5(input_file) if hdf5.recognises(input_file.head) else _npz(input_file)


@contextmanager
def _fits(input_file: InputFile) -> Iterator[_Opened]:
    from astropy.io.fits import open as open_fits

    def load(name: str) -> Any:
        if name in hdus["FRAMES"].columns.names:
            return hdus["FRAMES"].data[name]
        return hdus[0].data if name == "phase" else hdus[name].data if name in hdus else None

    with input_file.open() as file, open_fits(file, memmap=False) as hdus:
        yield hdus["PARAMETERS"].data["json"][0], load


@contextmanager
def _hdf5(input_file: InputFile) -> Iterator[_Opened]:
    with hdf5.opened(input_file) as file:
        yield file.attrs["parameters"], lambda name: file[name][()] if name in file else None


@contextmanager
def _npz(input_file: InputFile) -> Iterator[_Opened]:
    if not input_file.head.startswith(b"PK"):
        raise KeyError("parameters")
    with input_file.open() as file, np.load(file) as archive:
        yield str(archive["parameters"]), archive.get
