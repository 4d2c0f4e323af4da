"""Reads frimgpu's own output files back."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.errors import InputError
from frimgpu.reading.formats import blaming, fits, hdf5
from frimgpu.reading.stored import Blob
from frimgpu.writing.record import FORMAT_VERSION

_PER_FRAME = ("iterations", "converged", "chi2")
_NAMES = ("phase", "support", "mask", *_PER_FRAME)


@dataclass(frozen=True, eq=False)
class SavedResult:
    """`phase` is (frames, ny + 1, nx + 1), in `parameters["units"]`."""

    phase: NDArray
    support: NDArray
    mask: NDArray
    iterations: NDArray
    converged: NDArray
    chi2: NDArray
    parameters: dict[str, Any]


def read_result(path: str | os.PathLike) -> SavedResult:
    """Load a FITS, .npz or HDF5 file that `reconstruct` wrote, whole."""
    with blaming(path):
        blob = Blob(Path(path))
        read = (
            _fits if fits.recognises(blob.head) else _hdf5 if hdf5.recognises(blob.head) else _npz
        )
        try:
            text, arrays = read(blob)
        except (KeyError, TypeError) as error:
            raise InputError("it is no FITS, .npz or HDF5 output of frimgpu reconstruct") from error
        parameters = json.loads(text)
        if parameters["format_version"] > FORMAT_VERSION:
            raise InputError(f"it has format {parameters['format_version']}; upgrade frimgpu")
    kinds = dict.fromkeys(("support", "mask", "converged"), np.dtype(bool))
    native = {k: np.asarray(v, kinds.get(k, v.dtype.newbyteorder("="))) for k, v in arrays.items()}
    return SavedResult(**native, parameters=parameters)


def _fits(blob: Blob) -> tuple[str, dict[str, NDArray]]:
    from astropy.io.fits import open as open_fits

    with blob.open() as file, open_fits(file, memmap=False) as hdus:
        arrays = {"phase": hdus[0].data, "support": hdus["SUPPORT"].data, "mask": hdus["MASK"].data}
        arrays |= {name: hdus["FRAMES"].data[name] for name in _PER_FRAME}
        return hdus["PARAMETERS"].data["json"][0], arrays


def _hdf5(blob: Blob) -> tuple[str, dict[str, NDArray]]:
    with hdf5.opened(blob) as file:
        return file.attrs["parameters"], {name: file[name][()] for name in _NAMES}


def _npz(blob: Blob) -> tuple[str, dict[str, NDArray]]:
    if not blob.head.startswith(b"PK"):
        raise KeyError("parameters")
    with blob.open() as file, np.load(file) as archive:
        return str(archive["parameters"]), {name: archive[name] for name in _NAMES}
