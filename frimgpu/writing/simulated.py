"""Simulated frames as a file that `reconstruct` reads with no options."""

from pathlib import Path
from typing import Any

import numpy as np

from frimgpu._version import __version__
from frimgpu.common.errors import InputError
from frimgpu.common.extras import optional_module
from frimgpu.simulation import Simulation
from frimgpu.tomography.system import System
from frimgpu.writing import containers
from frimgpu.writing.atomic import replacing

ONE_SENSOR_FORMAT = 1
STARS_FORMAT = 2
PYRAMID_FORMAT = 3


def write_simulation(
    path: Path,
    simulation: Simulation,
    parameters: dict[str, Any],
    overwrite: bool,
    modulation: float | None = None,
) -> None:
    """Write one sensor's frames. A .npy file holds the slopes alone, with NaN outside the mask."""
    arrays = {"slopes": simulation.slopes, "mask": simulation.mask, "phase": simulation.phase}
    if modulation is not None:
        arrays["modulation"] = np.array([modulation], float)
    if not containers.container_for(path).holds_record:
        arrays["slopes"] = np.where(simulation.mask, simulation.slopes, np.nan)
    version = ONE_SENSOR_FORMAT if modulation is None else PYRAMID_FORMAT
    _write(path, arrays, parameters | {"format_version": version}, overwrite)


def write_stars(path: Path, system: System, simulation: Any, seed: int, overwrite: bool) -> None:
    """Write the arrays slopes_0, slopes_1 and so on, or in a .npy one row of all stars."""
    pairs = list(zip(system.stars, simulation.slopes, strict=True))
    arrays = {"phase": simulation.phase, "directions": system.targets}
    if not containers.container_for(path).holds_record:
        packed = [s if s.ndim == 2 else s[:, :, star.grid.mask] for star, s in pairs]
        arrays["slopes"] = np.hstack([each.reshape(len(each), -1) for each in packed])
    for n, (star, slopes) in enumerate(pairs):
        arrays |= {f"slopes_{n}": slopes, f"mask_{n}": star.grid.mask}
    parameters = {"format_version": STARS_FORMAT, "wavelength": system.wavelength, "seed": seed}
    _write(path, arrays, parameters, overwrite)


def _write(path: Path, arrays: dict[str, Any], parameters: dict[str, Any], overwrite: bool) -> None:
    container = containers.container_for(path)
    known: dict[str, Any] = {name: value for name, value in parameters.items() if value is not None}
    known["frimgpu_version"] = __version__
    if isinstance(container, containers.Csv | containers.Zarr):
        raise InputError(f"{path}: a simulation's name must end in .fits, .npy, .npz or .h5")
    with replacing(path, overwrite) as temporary, temporary.open("w+b") as file:
        if isinstance(container, containers.Npz):
            np.savez(file, **arrays, **known)
        elif isinstance(container, containers.Npy):
            np.save(file, arrays["slopes"])
        elif isinstance(container, containers.Hdf5):
            with optional_module("h5py", "hdf5", "writing HDF5").File(file, "w") as root:
                root.update(arrays)
                root.attrs.update(known)
        else:
            from astropy.io import fits

            arrays = {k: v.astype(np.uint8) if v.dtype == bool else v for k, v in arrays.items()}
            hdus = fits.HDUList([fits.PrimaryHDU()])
            hdus[0].header.update({containers.FITS_KEYWORDS.get(k, k): v for k, v in known.items()})
            hdus.extend(fits.ImageHDU(array, name=name) for name, array in arrays.items())
            hdus.writeto(file)
