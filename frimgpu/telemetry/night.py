"""Goes through a night's files. A bad one gets a row that says why."""

import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from frimgpu._pickles import Picklable
from frimgpu.analysis.estimation import estimate_from, lacks_large_scales
from frimgpu.common.checks import magnitude, whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.folders import is_store
from frimgpu.common.messages import Doubts, Finding, note
from frimgpu.common.signatures import defaults_of, with_keywords
from frimgpu.model.sensors.shack_hartmann import lit_width
from frimgpu.reading.checks import check_sample
from frimgpu.reading.options import DESCRIBED, OPTION_NAMES, SlopeOptions, require_own_commands
from frimgpu.reading.slopes.frames import Frames, Sample
from frimgpu.reading.slopes.source import SlopeSource
from frimgpu.reading.storage.clocks import frame_interval
from frimgpu.telemetry.picture import night_figure
from frimgpu.telemetry.tables import Entry, night_table, zernike_table
from frimgpu.telemetry.window import FEWEST_FRAMES, WindowAnalysis
from frimgpu.writing.atomic import check_target, replacing
from frimgpu.writing.pictures import check_can_plot, save_figure

PathLike = str | os.PathLike
_CHECKED_FRAMES = 64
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


@dataclass(frozen=True)
class _Settings:
    window: float | None
    outer_scale: float
    zernikes: int
    zenith_angle: float | None
    rate: float | None
    laser_height: float | None
    solving: dict[str, Any]


@with_keywords(_READING, re.sub(r"open_loop\n.*\n", "", DESCRIBED))
def analyse_telemetry(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    plot: PathLike | None = None,
    overwrite: bool = False,
    window: float | None = None,
    science_wavelength: float = 1.65e-6,
    outer_scale: float = 25.0,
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
        Files of one sensor's closed loop, or folders of them.
    output
        An .ecsv file for the table. The Zernikes' goes beside it, as NAME.zernikes.ecsv.
    plot
        A .png file for the night's picture.
    overwrite
        Replace the outputs if they exist.
    window
        The seconds that each row covers. By default each file is one row.
    science_wavelength
        The wavelength of the Strehl ratio, in metres.
    outer_scale
        The outer scale L0, in metres.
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
    if magnitude("science_wavelength", science_wavelength) > 1e-2:
        raise InputError("science_wavelength is in metres, such as 1.65e-6")
    if zenith_angle is not None and not abs(zenith_angle) < 90:
        raise InputError(f"zenith_angle is in degrees, below 90, not {zenith_angle!r}")
    settings = _Settings(
        None if window is None else magnitude("window", window),
        magnitude("outer_scale", outer_scale, allow_infinite=True),
        whole_number("zernikes", zernikes, 2),
        zenith_angle,
        None if rate is None else magnitude("rate", rate),
        None
        if laser_height is None
        else magnitude("laser_height", laser_height, allow_infinite=True),
        {"backend": backend},
    )
    paths = _files(inputs, reading)
    tables = [] if output is None else _table_paths(Path(output))
    if plot is not None:
        check_can_plot(Path(plot))

    def check_targets(inputs: list[Path]) -> None:
        for target in (*tables, *([] if plot is None else [Path(plot)])):
            check_target(target, overwrite, inputs)

    check_targets([*paths, *reading.named_files()])

    entries: list[Entry] = []
    for done, path in enumerate(paths):
        if progress:
            progress(done, len(paths))
        entries += _entries(path, reading, settings, check_targets)
    if progress:
        progress(len(paths), len(paths))
    if not any(each.window for each in entries):
        raise InputError(entries[0].error)

    stated = {"science_wavelength": float(science_wavelength), "outer_scale": settings.outer_scale}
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
    require_own_commands(len(paths), reading)
    return paths


def _entries(
    path: Path,
    reading: SlopeOptions,
    settings: _Settings,
    check_targets: Callable[[list[Path]], None],
) -> list[Entry]:
    linked: list[Path] = []
    try:
        file = _opened(path, reading)
        linked = file.paths()
        findings = [*file.doubts, *_doubts_about(file, settings)]
        if not reading.force:
            Doubts(force=False).heed(each._replace(source="") for each in findings)
        entries = list(_rows(file, findings, settings))
    except InputError as error:
        entries = [Entry(str(path), error=_naming(path, error))]
    check_targets(linked)
    return entries


def _doubts_about(file: SlopeSource, settings: _Settings) -> Iterator[Finding]:
    sample = Sample(Frames([file]), _CHECKED_FRAMES)
    yield from (each for each in check_sample(sample) if each.is_doubt)
    if file.recording.is_closed and not file.given.open_loop:
        yield Finding("it says that its loop was closed", "leave --uncorrected out")
    elif not file.mirrors and file.pitch:
        maps = sample.screened.maps
        r0 = estimate_from(maps, file.pitch, settings.outer_scale, None).r0
        if lacks_large_scales(maps, file.pitch, settings.outer_scale, r0):
            yield Finding(
                "its slopes lack the large scales of turbulence, as a closed loop's residual does",
                "give its --commands and --interaction-matrix",
            )


def _opened(path: Path, reading: SlopeOptions) -> SlopeSource:
    file = SlopeSource(path, reading)
    if file.pitch is None and file.recording.diameter:  # it has no mask of its own
        file = SlopeSource(
            path, replace(reading, pitch=file.recording.diameter / lit_width(file.mask))
        )
    file.check_kind()
    if reading.open_loop and file.recording.is_closed is None and reading.commands is None:
        raise InputError(
            "it does not say whether a loop was closed; give --commands and --interaction-matrix, "
            "or --uncorrected"
        )
    if lacking := [f"--{name}" for name in ("pitch", "wavelength") if not getattr(file, name)]:
        raise InputError(f"it does not give what r0 needs; give {' and '.join(lacking)}")
    return file


def _rows(file: SlopeSource, findings: list[Finding], settings: _Settings) -> Iterator[Entry]:
    recording = file.recording
    rate = settings.rate or recording.rate
    if rate is None and recording.times is not None and recording.has_time_unit:
        rate = 1 / (frame_interval(recording.times) or math.inf)
    if not rate:
        stamps = (
            "" if recording.times is None else ", and its time stamps do not show it in seconds"
        )
        raise InputError(f"it does not give its frame rate{stamps}; give --rate")
    height = settings.laser_height or recording.laser_height
    if height is not None and math.isnan(height):
        raise InputError("it does not give the height of its laser; give --laser-height")
    zenith_angle = settings.zenith_angle
    if zenith_angle is None and recording.elevation is None:
        findings.append(note("taken to be at the zenith"))
    if zenith_angle is None:
        zenith_angle = 90 - (recording.elevation or 90)
    if not file.mirrors:
        findings.append(note("the loop was open"))

    assert file.wavelength
    analysis = WindowAnalysis(
        file, settings.zernikes, settings.outer_scale, height, settings.solving
    )
    for frames in _windows(len(file), settings.window, rate):
        entry = Entry(
            str(file.path), frames.start, math.nan, None, rate, file.wavelength, zenith_angle
        )
        if recording.times is not None and recording.is_dated:
            entry = entry._replace(time=float(recording.times[[frames[0], frames[-1]]].mean()))
        try:
            window = analysis.of(frames)
        except InputError as error:
            yield entry._replace(error=_naming(file.path, error))
        else:
            yield entry._replace(window=window, findings=(*findings, *window.strength.findings))


def _windows(frames: int, seconds: float | None, rate: float) -> list[range]:
    """Split frames into windows. A remainder of under half a window joins the last one."""
    size = frames if seconds is None else round(seconds * rate)
    if seconds is not None and size < 2 * FEWEST_FRAMES:
        raise InputError(f"--window must be at least {2 * FEWEST_FRAMES / rate:.3g} s")
    firsts = range(0, max(1, frames - size // 2 + 1), size) if seconds else [0]
    return list(map(range, firsts, [*firsts[1:], frames]))


def _naming(path: Path, error: InputError) -> str:
    return str(error) if str(error).startswith(str(path)) else f"{path}: {error}"
