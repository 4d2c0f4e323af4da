"""The output formats.

In each, the phase cube is one run of raw numbers, so a run can fill it chunk by chunk in any
order. `begin` writes what comes before the cube and returns where it starts. `finish` adds the rest
and returns the finished file; it may be repeated after an interruption.
"""

import io
import json
import shutil
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.extras import optional_module
from frimgpu.writing.record import Record

CSV_VERSION = 1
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
    "backend": "BACKEND",
    "preconditioner": "PRECOND",
}


class Container(ABC):
    """An output format. One that `holds_record` can be read back, with the run's parameters."""

    byte_order: Literal["<", ">"] = "<"
    holds_record = True

    def phase_of(self, path: Path, record: Record) -> NDArray | None:
        """For a format that holds no record: a finished file's phase, or None if it is none."""
        return None

    @abstractmethod
    def begin(self, path: Path, record: Record) -> int: ...

    @abstractmethod
    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path: ...


class Npy(Container):
    """The phase alone."""

    holds_record = False

    def phase_of(self, path: Path, record: Record) -> NDArray | None:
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

    holds_record = True

    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path:
        extras = record.plain_parameters() | _arrays(record, frames)
        extras["parameters"] = json.dumps(record.parameters)
        with zipfile.ZipFile(path.with_suffix(".zipping"), "w") as archive:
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
        header = image_header(record.shape, record.dtype)
        known = record.plain_parameters()
        header.update({key: known[name] for name, key in FITS_KEYWORDS.items() if name in known})
        for axis, (name, size) in enumerate(zip("XY", record.shape[::-1], strict=False), 1):
            header[f"CTYPE{axis}"] = name
            header[f"CUNIT{axis}"] = "m" if known.get("length_unit") == "m" else ""
            header[f"CRPIX{axis}"] = (size + 1) / 2
            header[f"CRVAL{axis}"] = 0.0
            header[f"CDELT{axis}"] = known["pitch"], "distance between samples"
        return path.write_bytes(header.tostring().encode("ascii"))

    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path:
        from astropy.io import fits

        images = [_image(name, each) for name, each in record.maps().items()]
        tables = fits.BinTableHDU(frames, name="FRAMES"), json_table(record.parameters)
        end = start + record.frames * record.frame_bytes
        append_extensions(path, end, [*images[:2], *tables, *images[2:]])
        return path


def image_header(shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Of a primary array of floats, with extensions to follow."""
    from astropy.io import fits

    header = fits.Header({"SIMPLE": True, "BITPIX": -8 * dtype.itemsize, "NAXIS": len(shape)})
    header.update({f"NAXIS{n}": size for n, size in enumerate(shape[::-1], 1)})
    header["EXTEND"] = True
    return header


def json_table(parameters: dict[str, Any]) -> Any:
    """JSON is ASCII, so file names of any length and alphabet survive in a table cell."""
    from astropy.io import fits

    text = json.dumps(parameters)
    return fits.BinTableHDU(np.array([(text,)], [("json", f"S{len(text)}")]), name="PARAMETERS")


def append_extensions(path: Path, end: int, extensions: list[Any]) -> None:
    """After a primary array that ends at that byte."""
    from astropy.io import fits

    rest = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(rest)
    block = 2880
    with path.open("r+b") as file:
        file.seek(end)
        file.write(bytes(-end % block) + rest.getvalue()[block:])
        file.truncate()


class _Unfailing(io.FileIO):
    """A file that keeps its first error until it is closed. HDF5 may crash after a failed write."""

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
        with _Unfailing(path, "w+") as raw, h5py.File(raw, "w") as file:
            file.attrs.update(record.plain_parameters(), parameters=json.dumps(record.parameters))
            file.update(_arrays(record, np.zeros(record.frames, record.statistics)))
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            stored = record.dtype.newbyteorder("<")
            phase = file.create_dataset(
                "phase", record.shape, stored, dcpl=layout, fill_time="never"
            )
            phase.attrs["units"] = record.parameters["units"]
            return phase.id.get_offset()

    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path:
        with _Unfailing(path, "r+") as raw, self._h5py.File(raw, "r+") as file:
            for name in frames.dtype.names or ():
                file[name][...] = frames[name]
        return path


class Csv(Container):
    """A row for each sample of each frame. Comments hold the units, and any Zernikes."""

    holds_record = False
    _SHOWN = ("units", "length_unit", "samples", "pitch", "wavelength", "r0", "noise")

    def phase_of(self, path: Path, record: Record) -> NDArray | None:
        phase = np.zeros(record.shape, record.dtype)
        support = record.presentation.support
        try:
            values = np.loadtxt(path, delimiter=",", comments=("#", "frame"), usecols=-1)
            phase[..., support] = values.reshape(*record.shape[:-2], -1)
        except ValueError:
            return None
        return phase

    def begin(self, path: Path, record: Record) -> int:
        return path.write_bytes(b"frimgpu cube")

    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path:
        known = record.plain_parameters()
        maps = record.maps()
        rows, columns = np.nonzero(maps["support"])
        places = np.column_stack([maps["x"][columns], maps["y"][rows]])
        axes = ["frame", "direction"][: len(record.shape) - 2]
        cube = np.memmap(path, record.dtype.newbyteorder("<"), "r", start, record.shape)
        with path.with_suffix(".csv").open("w", newline="\n") as file:
            shown = "; ".join(f"{name} {known[name]}" for name in self._SHOWN if name in known)
            file.write(f"{','.join(axes)},x,y,phase\n# frimgpu CSV {CSV_VERSION}; {shown}\n")
            formats = ["%d"] * len(axes) + ["%.9g"] * 2 + [f"%.{2 * record.dtype.itemsize + 1}g"]
            for index in np.ndindex(record.shape[:-2]):
                if record.presentation.zernikes:
                    numbers = " ".join(f"{each:.9g}" for each in frames["zernikes"][index])
                    file.write(f"# zernikes from Noll 2: {numbers}\n")
                labels = np.broadcast_to(index, (len(rows), len(index)))
                np.savetxt(file, np.c_[labels, places, cube[index][rows, columns]], formats, ",")
        return path.with_suffix(".csv")


CONTAINERS: dict[str, type[Container]] = {
    ".npy": Npy,
    ".npz": Npz,
    ".csv": Csv,
    **dict.fromkeys((".fits", ".fit", ".fts"), Fits),
    **dict.fromkeys((".h5", ".hdf5"), Hdf5),
}


def container_for(path: Path) -> Container:
    if path.suffix.lower() not in CONTAINERS:
        raise InputError(f"{path}: an output's name must end in .fits, .npy, .npz, .h5 or .csv")
    return CONTAINERS[path.suffix.lower()]()


def _image(name: str, values: NDArray) -> Any:
    from astropy.io import fits

    return fits.ImageHDU(values.astype(np.uint8) if values.dtype == bool else values, name=name)


def _arrays(record: Record, frames: NDArray) -> dict[str, Any]:
    per_frame = {name: frames[name].copy() for name in frames.dtype.names or ()}
    return record.maps() | per_frame
