"""A system's reconstruction matrix as a FITS file that explains itself."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu._version import __version__
from frimgpu.model.tomography.parts import ARCSEC, TiltStar
from frimgpu.tomography.system import System
from frimgpu.writing.containers import append_extensions, image_header, json_table
from frimgpu.writing.cubes import Container

MATRIX_VERSION = 1
_LAYOUT = """\
phase = matrix @ slopes. NAXIS1 counts the slopes, NAXIS2 the phases.
A slope is the mean gradient over its subaperture, times the pitch, in
radians at WAVELEN. A phase is in radians at WAVELEN, with no piston.
Rows run target by target, as the table TARGETS lists them. Each target
has the points of the image SUPPORT row by row, with x the faster. They
are the corners of a centred, upright grid of PITCH metres.
Columns run star by star, as the table STARS lists them. Each star has
all its x slopes and then all its y slopes, along its sensor's own axes.
The image ORDER_n has the index of each of star n's subapertures, or -1.
A tilt star has only its mean x and y slope. Indices count from 0.
In STARS, slope_unit is the angle on the sky of a slope of 1 radian."""


@dataclass(frozen=True, eq=False)
class MatrixRecord:
    """This is a run's `Record` for a matrix, with one of its rows in place of each frame."""

    system: System
    shape: tuple[int, int]
    dtype: np.dtype
    parameters: dict[str, Any]
    statistics = np.dtype([])

    @property
    def frames(self) -> int:
        return self.shape[0]

    @property
    def frame_bytes(self) -> int:
        return self.shape[1] * self.dtype.itemsize


class MatrixFits(Container):
    byte_order = ">"

    def begin(self, path: Path, record: Any) -> int:
        system = record.system
        header = image_header(record.shape, record.dtype)
        header["CONTENT"] = "reconstruction matrix"
        header["FRIMMATR"] = MATRIX_VERSION, "version of this format"
        header["FRIMVERS"] = __version__
        header["BUNIT"] = "rad/rad", "phase over slope"
        header["WAVELEN"] = system.wavelength, "[m]"
        header["PITCH"] = system.stars[0].pitch, "[m] between the corners"
        header["NTARGETS"] = len(system.targets)
        header["NSTARS"] = len(system.stars)
        for line in _LAYOUT.splitlines():
            header.add_comment(line)
        return path.write_bytes(header.tostring().encode("ascii"))

    def finish(self, path: Path, start: int, record: Any, frames: NDArray) -> Path:
        from astropy.io import fits

        system = record.system
        stars = system.stars
        support = stars[0].grid.support
        counts = [star.sensor.count for star in stars]
        of_targets = {
            "first_row": (np.arange(len(system.targets)) * support.sum(), None),
            "x": (system.targets[:, 0], "arcsec"),
            "y": (system.targets[:, 1], "arcsec"),
        }
        of_stars = {
            "first_column": (np.cumsum([0, *counts[:-1]]), None),
            "columns": (counts, None),
            "tilt_only": ([isinstance(star, TiltStar) for star in stars], None),
            "x": ([star.direction[0] for star in stars], "arcsec"),
            "y": ([star.direction[1] for star in stars], "arcsec"),
            "height": ([star.height for star in stars], "m"),
            "pitch": ([star.pitch for star in stars], "m"),
            "rotation": ([star.rotation for star in stars], "deg"),
            "slope_unit": (
                [system.wavelength / math.tau / s.pitch / ARCSEC for s in stars],
                "arcsec",
            ),
        }
        extensions = [
            fits.ImageHDU(support.astype(np.uint8), name="SUPPORT"),
            _table("TARGETS", of_targets),
            _table("STARS", of_stars),
            json_table(record.parameters),
            *(
                fits.ImageHDU(star.sensor.order.copy(), name=f"ORDER_{n}")
                for n, star in enumerate(stars)
            ),
        ]
        append_extensions(path, start + record.frames * record.frame_bytes, extensions)
        return path


def parameters_in(path: Path) -> Any:
    """Return the parameters of a finished matrix file, or None if the file is no such thing."""
    from astropy.io import fits

    try:
        with fits.open(path) as file:
            return json.loads(file["PARAMETERS"].data["json"][0])
    except (OSError, KeyError, ValueError, TypeError):
        return None


def _table(name: str, columns: dict[str, tuple[Any, str | None]]) -> Any:
    from astropy.io import fits
    from astropy.table import Column, Table

    table = Table([Column(values, key, unit=unit) for key, (values, unit) in columns.items()])
    return fits.BinTableHDU(table, name=name)
