"""The output formats that are one binary file, and the table of all."""

import io
import json
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.extras import optional_module
from frimgpu.writing.csv_output import Csv
from frimgpu.writing.cubes import Container
from frimgpu.writing.record import DATED, UNKNOWN_UNIT, Record
from frimgpu.writing.zarr_output import Zarr

FITS_KEYWORDS = {
    "units": "BUNIT",
    "format_version": "FRIMFMT",
    "frimgpu_version": "FRIMVERS",
    "pitch": "PITCH",
    "wavelength": "WAVELEN",
    "r0": "R0",
    "r0_estimated": "R0EST",
    "outer_scale": "L0",
    "noise": "NOISE",
    "noise_estimated": "NOISEEST",
    "scale": "SLPSCALE",
    "samples": "SAMPLES",
    "wavefront": "WAVEFRNT",
    "delay": "DELAY",
    "backend": "BACKEND",
    "preconditioner": "PRECOND",
    "precision": "PRECISN",
}


class Npy(Container):
    """A .npy file holds the phase alone."""

    holds_record = holds_numbers = False

    def evidence_in(self, path: Path, record: Record) -> NDArray | None:
        try:
            return npy.open_memmap(path, "r")
        except (ValueError, EOFError):
            return None

    def begin(self, path: Path, record: Record) -> int:
        header = {"descr": record.dtype.newbyteorder("<").str, "fortran_order": False}
        with path.open("wb") as file:
            npy.write_array_header_1_0(file, header | {"shape": record.shape})
            return file.tell()

    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path:
        return path


class Npz(Npy):
    """The cube is copied into the archive at the end, so it takes twice its room for a while."""

    holds_record = holds_numbers = True

    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path:
        extras = record.plain_parameters() | record.arrays(frames)
        extras["parameters"] = json.dumps(record.parameters)
        with zipfile.ZipFile(path.with_suffix(".zipping"), "w") as archive:
            if record.has_phase:
                with (
                    path.open("rb") as cube,
                    archive.open("phase.npy", "w", force_zip64=True) as member,
                ):
                    shutil.copyfileobj(cube, member, 1 << 22)
            for name, value in extras.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, np.asarray(value), allow_pickle=False)
        return path.with_suffix(".zipping")


class Fits(Container):
    byte_order = ">"

    def begin(self, path: Path, record: Record) -> int:
        header = image_header(record.shape if record.has_phase else (), record.dtype)
        known = record.plain_parameters()
        header.update({key: known[name] for name, key in FITS_KEYWORDS.items() if name in known})
        header["BUNIT"] = _fits_unit(known["units"]), known["units"]
        axes = zip("XY", record.shape[::-1], strict=False) if record.has_phase else ()
        for axis, (name, size) in enumerate(axes, 1):
            header[f"CTYPE{axis}"] = name
            header[f"CUNIT{axis}"] = "m" if known.get("length_unit") == "m" else ""
            header[f"CRPIX{axis}"] = (size + 1) / 2
            header[f"CRVAL{axis}"] = 0.0
            header[f"CDELT{axis}"] = known["pitch"], "distance between samples"
        return path.write_bytes(header.tostring().encode("ascii"))

    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path:
        from astropy.io import fits

        units = {name: _fits_unit(unit) for name, unit in record.units().items()}
        images = [_image(name, each, units.get(name)) for name, each in record.maps().items()]
        tables = fits.BinTableHDU(frames, name="FRAMES"), json_table(record.parameters)
        for column in tables[0].columns:
            column.unit = units.get(column.name)
        end = start + record.frames * record.frame_bytes
        append_extensions(path, end, [*images[:2], *tables, *images[2:]])
        return path


def image_header(shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Return the header of a primary array of floats, with extensions to follow."""
    from astropy.io import fits

    header = fits.Header({"SIMPLE": True, "BITPIX": -8 * dtype.itemsize, "NAXIS": len(shape)})
    header.update({f"NAXIS{n}": size for n, size in enumerate(shape[::-1], 1)})
    header["EXTEND"] = True
    return header


def json_table(parameters: dict[str, Any]) -> Any:
    """Store the parameters as JSON in a table cell, where any file name survives."""
    from astropy.io import fits

    text = json.dumps(parameters)
    return fits.BinTableHDU(np.array([(text,)], [("json", f"S{len(text)}")]), name="PARAMETERS")


def append_extensions(path: Path, end: int, extensions: list[Any]) -> None:
    """Append extensions after a primary array that ends at byte `end`."""
    from astropy.io import fits

    rest = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(rest)
    block = 2880
    with path.open("r+b") as file:
        file.seek(end)
        file.write(bytes(-end % block) + rest.getvalue()[block:])
        file.truncate()


class _Unfailing(io.FileIO):
    """This file holds back its first error until it is closed.

    HDF5 may crash after a failed write.
    """

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        with self._keeping_error():
            while left and not self._error:
                left = left[super().write(left) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._keeping_error():
            super().truncate(size)
        return size or 0

    def __exit__(self, *raised: object) -> None:
        self.close()
        if self._error:
            raise self._error

    @contextmanager
    def _keeping_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._error = self._error or error


class Hdf5(Container):
    """Every dataset is laid out at the start, so that a kill never finds HDF5 half-way."""

    def __init__(self) -> None:
        self._h5py = optional_module("h5py", "hdf5", "writing HDF5")

    def begin(self, path: Path, record: Record) -> int:
        h5py = self._h5py
        # Aligned, so that no number lies across two pages, which two workers might write.
        with _Unfailing(path, "w+") as raw, h5py.File(raw, "w", alignment_interval=8) as file:
            file.attrs.update(record.plain_parameters(), parameters=json.dumps(record.parameters))
            file.update(record.arrays(np.zeros(record.frames, record.statistics)))
            if record.has_phase:
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                stored = record.dtype.newbyteorder("<")
                file.create_dataset("phase", record.shape, stored, dcpl=layout, fill_time="never")
            for name, unit in record.units().items():
                if name in file:
                    file[name].attrs["units"] = unit
            return file["phase"].id.get_offset() if record.has_phase else 0

    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path:
        with _Unfailing(path, "r+") as raw, self._h5py.File(raw, "r+") as file:
            for name in frames.dtype.names or ():
                file[name][...] = frames[name]
        return path


CONTAINERS: dict[str, type[Container]] = {
    ".npy": Npy,
    ".npz": Npz,
    ".csv": Csv,
    ".zarr": Zarr,
    **dict.fromkeys((".fits", ".fit", ".fts"), Fits),
    **dict.fromkeys((".h5", ".hdf5"), Hdf5),
}


def container_for(path: Path) -> Container:
    if path.suffix.lower() not in CONTAINERS:
        raise InputError(
            f"{path}: an output's name must end in .fits, .npy, .npz, .h5, .zarr or .csv"
        )
    return CONTAINERS[path.suffix.lower()]()


def _image(name: str, values: NDArray, unit: str | None) -> Any:
    from astropy.io import fits

    image = fits.ImageHDU(values.astype(np.uint8) if values.dtype == bool else values, name=name)
    if unit is not None:
        image.header["BUNIT"] = unit
    return image


def _fits_unit(unit: str) -> str:
    """Return a unit as FITS writes it.

    It knows no waves or subapertures, so those are pure numbers.
    """
    return {"waves": "10**0", "subaperture": "10**0", DATED: "s", UNKNOWN_UNIT: ""}.get(unit, unit)
