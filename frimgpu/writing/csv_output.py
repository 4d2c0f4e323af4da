"""An output as text."""

import json
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from frimgpu.writing.cubes import Container
from frimgpu.writing.record import Record

SAMPLES_VERSION = 1
NUMBERS_VERSION = 2
_SHOWN = ("units", "length_unit", "samples", "pitch", "wavelength", "r0", "noise", "wavefront")


class Csv(Container):
    """A CSV file has a row for each sample of each frame, with that frame's numbers in comments.

    With no phase, it has a row for each frame.
    """

    holds_record = False

    def evidence_in(self, path: Path, record: Record) -> NDArray | None:
        phase = np.zeros(record.shape if record.has_phase else 0, record.dtype)
        column = -1 if record.has_phase else len(record.shape) - 2
        try:
            values = np.loadtxt(path, delimiter=",", comments=("#", "frame"), usecols=column)
            if not record.has_phase:
                return values.reshape(record.shape[:-2])
            phase[..., record.presentation.support] = values.reshape(*record.shape[:-2], -1)
        except ValueError:
            return None
        return phase

    def begin(self, path: Path, record: Record) -> int:
        return path.write_bytes(b"frimgpu cube")

    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path:
        with path.with_suffix(".csv").open("w", newline="\n") as file:
            if record.has_phase:
                cube = np.memmap(path, record.dtype.newbyteorder("<"), "r", start, record.shape)
                _write_samples(file, record, frames, cube)
            else:
                _write_numbers(file, record, frames)
        return path.with_suffix(".csv")


def _write_head(file: IO[str], record: Record, columns: list[str], version: int) -> None:
    known = record.plain_parameters()
    shown = "; ".join(f"{name} {known[name]}" for name in _SHOWN if name in known)
    names = ",".join([*record.dimensions("rms"), *columns])
    file.write(f"{names}\n# frimgpu CSV {version}; {shown}\n")
    for doubt in record.settings.get("doubts", ()):
        file.write(f"# doubt: {json.dumps(doubt).replace(',', ';')}\n")


def _write_samples(file: IO[str], record: Record, frames: NDArray, cube: NDArray) -> None:
    maps = record.maps()
    rows, columns = np.nonzero(maps["support"])
    places = np.column_stack([maps["x"][columns], maps["y"][rows]])
    _write_head(file, record, ["x", "y", "phase"], SAMPLES_VERSION)
    formats = ["%d"] * (cube.ndim - 2) + ["%.9g"] * 2 + [f"%.{2 * record.dtype.itemsize + 1}g"]
    for index in np.ndindex(record.shape[:-2]):
        if record.presentation.zernikes:
            numbers = " ".join(f"{each:.9g}" for each in frames["zernikes"][index])
            file.write(f"# zernikes from Noll 2: {numbers}\n")
        if "time" in (frames.dtype.names or ()):
            file.write(f"# time: {frames['time'][index[0]]:.16g}\n")
        if status := frames["status"][index[0]]:
            file.write(f"# status: {status}\n")
        file.write(f"# rms: {frames['rms'][index]:.9g}\n")
        labels = np.broadcast_to(index, (len(rows), len(index)))
        np.savetxt(file, np.c_[labels, places, cube[index][rows, columns]], formats, ",")


def _write_numbers(file: IO[str], record: Record, frames: NDArray) -> None:
    """Write a row for each frame and direction. The rows of one frame repeat what they share."""
    labels = np.indices(record.shape[:-2]).reshape(len(record.shape) - 2, -1)
    own = frames[labels[0]]
    columns = {"rms": frames["rms"].ravel()}
    for name in (n for n in frames.dtype.names or () if n != "rms"):
        if name == "zernikes":
            modes = enumerate(frames[name].reshape(len(own), -1).T, 2)
            columns |= {f"zernike_{noll}": each for noll, each in modes}
        elif own[name].ndim > 1:
            columns |= {f"{name}_{n}": each for n, each in enumerate(own[name].T)}
        else:
            columns[name] = own[name]
    _write_head(file, record, list(columns), NUMBERS_VERSION)
    table = [*labels, *columns.values()]
    formats = ["%.16g" if each.dtype.kind == "f" else "%d" for each in table]
    np.savetxt(file, np.column_stack(table), formats, ",")
