"""Goes through a night's files. A bad one gets a row that says why."""

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from frimgpu._pickles import Picklable
from frimgpu.common.checks import magnitude, whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.folders import is_store
from frimgpu.common.signatures import defaults_of, with_keywords
from frimgpu.model.tomography.parts import checked_stars
from frimgpu.reading.options import DESCRIBED, OPTION_NAMES, SlopeOptions, require_own_commands
from frimgpu.reading.systems.star_files import has_one_star
from frimgpu.reading.systems.system_file import load_system
from frimgpu.telemetry.picture import night_figure
from frimgpu.telemetry.recording import Settings, entries_of
from frimgpu.telemetry.tables import Entry, night_table, zernike_table
from frimgpu.tomography.profile.estimation import OUTER_SCALE
from frimgpu.tomography.system import SCIENCE_WAVELENGTH, System, announce_system
from frimgpu.writing.atomic import check_target, replacing
from frimgpu.writing.pictures import check_can_plot, save_figure

PathLike = str | os.PathLike
_RECORDINGS = (".fits", ".fit", ".fts", ".gz", ".h5", ".hdf5", ".npz", ".npy", ".mat", ".zarr")
_READING = {name: each for name, each in defaults_of(SlopeOptions).items() if name != "open_loop"}


@dataclass(frozen=True, eq=False)
class Night(Picklable):
    """What `analyse_telemetry` returns: two Astropy tables, whose columns have units.

    Attributes
    ----------
    table
        A row for each file or window: `time`, `r0`, `seeing`, `noise`, `residual_rms`, `strehl`
        and more. A bad file's has NaN, and says why in `error`.
    zernikes
        A row for each mode of each good `row`: its variances and temporal spectra.
    """

    table: Any
    zernikes: Any


@with_keywords(_READING, re.sub(r"open_loop\n.*\n", "", DESCRIBED))
def analyse_telemetry(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    plot: PathLike | None = None,
    overwrite: bool = False,
    system: PathLike | System | None = None,
    window: float | None = None,
    science_wavelength: float = SCIENCE_WAVELENGTH,
    outer_scale: float | None = None,
    zernikes: int = 35,
    zenith_angle: float | None = None,
    rate: float | None = None,
    laser_height: float | None = None,
    uncorrected: bool = False,
    backend: str = "auto",
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> Night:
    """Find the seeing, the Strehl ratio and the spectra of recordings, as `frimgpu telemetry` does.

    Parameters
    ----------
    inputs
        Files of a closed loop, or folders of them.
    output
        An .ecsv file for the table. The Zernikes' goes beside it, as NAME.zernikes.ecsv.
    plot
        A .png file for the night's picture.
    overwrite
        Replace the outputs if they exist.
    system
        For several stars: a preset's name, a system file or a `System`. The table then has the
        profile, the isoplanatic angle, the coherence time and the vibration lines too.
    window
        The seconds that each row covers. By default each file is one row.
    science_wavelength
        The wavelength of the Strehl ratio, in metres.
    outer_scale
        The outer scale L0, in metres. By default it is the system's, or 25.
    zernikes
        The number of Zernike modes, from tip on. A small sensor gets fewer.
    zenith_angle, rate
        The zenith angle in degrees and the frame rate in Hz, in place of what the files state.
    laser_height
        The height of a laser's spot in metres, or infinity for a natural star, in place of what the
        files state. A laser's tilt is left out, and its r0 is corrected for the cone.
    uncorrected
        The slopes were recorded in open loop, so they are the turbulence's. An AOT file says so
        itself.
    backend
        As for `Reconstructor`.
    progress
        Called with the files done so far and their total.
    {options}

    Returns
    -------
    Night
        The two tables.
    """
    if unknown := sorted(set(options) - (OPTION_NAMES - {"open_loop"})):
        raise InputError(f"there is no option {unknown[0]!r}")
    reading = SlopeOptions(**options, open_loop=not uncorrected)
    if system is not None:
        system = system if isinstance(system, System) else load_system(system)
        if laser_height is not None:
            raise InputError(
                "--laser-height does not go with --system; set it in the system's file"
            )
        checked_stars(system.atmosphere, system.stars)
        announce_system(system)
    if outer_scale is None:
        stated_scale = getattr(system and system.atmosphere.prior, "outer_scale", math.inf)
        outer_scale = stated_scale if stated_scale < math.inf else OUTER_SCALE
    if magnitude("science_wavelength", science_wavelength) > 1e-2:
        raise InputError("science_wavelength is in metres, such as 1.65e-6")
    if zenith_angle is not None and not abs(zenith_angle) < 90:
        raise InputError(f"zenith_angle is in degrees, below 90, not {zenith_angle!r}")
    settings = Settings(
        reading,
        system,
        None if window is None else magnitude("window", window),
        magnitude("outer_scale", outer_scale, allow_infinite=True),
        whole_number("zernikes", zernikes, 2),
        zenith_angle,
        None if rate is None else magnitude("rate", rate),
        None
        if laser_height is None
        else magnitude("laser_height", laser_height, allow_infinite=True),
        backend,
    )
    paths = _files(inputs, reading)
    recordings = _recordings(paths, settings)
    tables = [] if output is None else _table_paths(Path(output))
    if plot is not None:
        check_can_plot(Path(plot))

    def check_targets(inputs: list[Path]) -> None:
        for target in (*tables, *([] if plot is None else [Path(plot)])):
            check_target(target, overwrite, inputs)

    check_targets([*paths, *reading.named_files(), *map(Path, system.files if system else ())])

    entries: list[Entry] = []
    for done, files in enumerate(recordings):
        if progress:
            progress(done, len(recordings))
        entries += entries_of(files, settings, check_targets)
    if progress:
        progress(len(recordings), len(recordings))
    if not any(each.window for each in entries):
        raise InputError(entries[0].error)

    stated: dict[str, Any] = {
        "science_wavelength": float(science_wavelength),
        "outer_scale": settings.outer_scale,
    } | ({"system": system.name} if system else {})
    night = Night(night_table(entries, stated), zernike_table(entries, stated))
    for path, table in zip(tables[::-1], (night.zernikes, night.table), strict=False):
        with replacing(path, overwrite) as temporary:
            table.write(temporary, format="ascii.ecsv")
    if plot is not None:
        save_figure(Path(plot), night_figure(night.table, night.zernikes), overwrite)
    return night


def _table_paths(output: Path) -> list[Path]:
    if output.suffix.lower() != ".ecsv":
        raise InputError(f"the table is written as ECSV; name it {output.stem}.ecsv")
    return [output, output.with_suffix(".zernikes.ecsv")]


def _files(inputs: PathLike | Sequence[PathLike], reading: SlopeOptions) -> list[Path]:
    """List the inputs. A folder gives its recordings by name, without the files of any options."""
    given = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    named = {path.resolve() for path in reading.named_files()}
    paths = []
    for path in given:
        if path.is_dir() and not is_store(path):
            found = (each for each in sorted(path.iterdir()) if each.suffix.lower() in _RECORDINGS)
            paths += [each for each in found if each.resolve() not in named]
        else:
            paths.append(path)
    if not paths:
        raise InputError("there is no recording there; name FITS, HDF5, NumPy or MATLAB files")
    return paths


def _recordings(paths: list[Path], settings: Settings) -> list[list[Path]]:
    """Group the files by recording. Each is one, unless there is one for each star."""
    system, reading = settings.system, settings.reading
    has_one_for_each = system is not None and len(paths) == len(system.stars)
    if system and has_one_for_each and all(has_one_star(each, reading, system) for each in paths):
        return [paths]
    require_own_commands(len(paths), reading)
    return [[path] for path in paths]
