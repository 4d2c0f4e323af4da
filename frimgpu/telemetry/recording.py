"""Opens and checks one recording, of a sensor or of a system's stars, and gives its rows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from frimgpu.analysis.estimation import estimate_from, lacks_large_scales
from frimgpu.common.errors import InputError
from frimgpu.common.messages import Doubts, Finding, note
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.shack_hartmann import lit_width
from frimgpu.model.tomography.parts import TiltStar
from frimgpu.reading.checks import check_sample
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.slopes.frames import Frames, Sample
from frimgpu.reading.slopes.source import SlopeSource
from frimgpu.reading.star_order import comparable, misplaced
from frimgpu.reading.storage.clocks import frame_interval
from frimgpu.reading.systems.star_files import star_sources
from frimgpu.telemetry.stars import StarsAnalysis
from frimgpu.telemetry.tables import Entry
from frimgpu.telemetry.window import FEWEST_FRAMES, WindowAnalysis
from frimgpu.tomography.profile.spectra import comparable_stars
from frimgpu.tomography.system import System

_CHECKED_FRAMES = 64


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `analyse_telemetry` that every recording shares."""

    reading: SlopeOptions
    system: System | None
    window: float | None
    outer_scale: float
    zernikes: int
    zenith_angle: float | None
    rate: float | None
    laser_height: float | None
    backend: str


def entries_of(
    paths: list[Path], settings: Settings, check_targets: Callable[[list[Path]], None]
) -> list[Entry]:
    """Analyse a recording, which is one file or one for each star. A bad one gets a single row.

    `check_targets` is given every file that the recording turns out to depend on.
    """
    linked: list[Path] = []
    try:
        files = _opened(paths, settings)
        linked = [path for file in files for path in file.paths()]
        findings = list(_doubts_about(files, settings))
        if not settings.reading.force:
            Doubts(force=False).heed(each._replace(source="") for each in findings)
        entries = list(_rows(files, findings, settings))
    except InputError as error:
        entries = [Entry(str(paths[0]), error=_naming(paths[0], error))]
    check_targets(linked)
    return entries


def _opened(paths: list[Path], settings: Settings) -> list[SlopeSource]:
    reading = settings.reading
    if settings.system:
        files = [file for (file,) in star_sources(paths, reading, settings.system)]
        if len(counts := set(map(len, files))) > 1:
            raise InputError(f"every sensor must give the same frames, not {sorted(counts)}")
    else:
        files = [SlopeSource(paths[0], reading)]
        if files[0].pitch is None and files[0].recording.diameter:  # it has no mask of its own
            pitch = files[0].recording.diameter / lit_width(files[0].mask)
            files = [SlopeSource(paths[0], replace(reading, pitch=pitch))]
    for file in files:
        file.check_kind()
        if reading.open_loop and file.recording.is_closed is None and reading.commands is None:
            raise InputError(
                "it does not say whether a loop was closed; give --commands and "
                "--interaction-matrix, or --uncorrected"
            )
        if lacking := [f"--{name}" for name in ("pitch", "wavelength") if not getattr(file, name)]:
            raise InputError(f"it does not give what r0 needs; give {' and '.join(lacking)}")
    return files


def _main_star(settings: Settings) -> int:
    """Return the number of the star whose noise, residual and Zernike modes the tables give."""
    return comparable_stars(settings.system.stars)[0] if settings.system else 0


def _doubts_about(files: list[SlopeSource], settings: Settings) -> Iterator[Finding]:
    system = settings.system
    samples = {
        n: Sample(Frames([file]), _CHECKED_FRAMES)
        for n, file in enumerate(files)
        if not (system and isinstance(system.stars[n], TiltStar))
    }
    doubts = [each for file in files for each in file.doubts]
    doubts += [
        each for sample in samples.values() for each in check_sample(sample) if each.is_doubt
    ]
    yield from {each.message: each for each in doubts}.values()
    if system and not doubts:
        maps = {n: samples[n].screened.maps for n in comparable(system.stars)}
        yield from filter(None, [misplaced(maps, system.stars, system.atmosphere)])

    main = samples[_main_star(settings)]
    file = files[_main_star(settings)]
    if file.recording.is_closed and not file.given.open_loop:
        yield Finding("it says that its loop was closed", "leave --uncorrected out")
    elif not file.mirrors and file.pitch:
        r0 = estimate_from(main.screened.maps, file.pitch, settings.outer_scale, None).r0
        if lacks_large_scales(main.screened.maps, file.pitch, settings.outer_scale, r0):
            yield Finding(
                "its slopes lack the large scales of turbulence, as a closed loop's residual does",
                "give its --commands and --interaction-matrix",
            )


def _rate_of(file: SlopeSource, findings: list[Finding], settings: Settings) -> float:
    recording = file.recording
    rate = settings.rate or recording.rate
    if rate is None and recording.times is not None and recording.has_time_unit:
        rate = 1 / (frame_interval(recording.times) or math.inf)
    if not rate and settings.system and (rate := settings.system.rate):
        findings.append(note(f"taken to have the system's rate of {rate:g} Hz"))
    if not rate:
        stamps = (
            "" if recording.times is None else ", and its time stamps do not show it in seconds"
        )
        raise InputError(f"it does not give its frame rate{stamps}; give --rate")
    return rate


def _zenith_angle_of(file: SlopeSource, findings: list[Finding], settings: Settings) -> float:
    if settings.zenith_angle is not None:
        return settings.zenith_angle
    if file.recording.elevation is not None:
        return 90 - (file.recording.elevation or 90)
    angle = settings.system.atmosphere.zenith_angle if settings.system else 0
    if not angle:
        findings.append(note("taken to be at the zenith"))
    return angle


def _rows(files: list[SlopeSource], findings: list[Finding], settings: Settings) -> Iterator[Entry]:
    file, system = files[_main_star(settings)], settings.system
    recording = file.recording
    rate = _rate_of(file, findings, settings)
    height, gain = settings.laser_height or recording.laser_height, 1.0
    if system:
        height, gain = (getattr(system.stars[_main_star(settings)], n) for n in ("height", "gain"))
    if height is not None and math.isnan(height):
        raise InputError("it does not give the height of its laser; give --laser-height")
    zenith_angle = _zenith_angle_of(file, findings, settings)
    if not file.mirrors:
        findings.append(note("the loop was open"))

    assert file.wavelength
    solving = {"backend": settings.backend}
    analysis = WindowAnalysis(file, settings.zernikes, settings.outer_scale, height, solving, gain)
    of_stars = None
    if system:
        prior = turbulence(1.0, settings.outer_scale)
        air = replace(system.atmosphere, prior=prior, zenith_angle=zenith_angle)
        of_stars = StarsAnalysis(files, replace(system, atmosphere=air), rate, settings.backend)
    for frames in _windows(len(file), settings.window, rate):
        entry = Entry(
            str(file.path), frames.start, math.nan, None, rate, file.wavelength, zenith_angle
        )
        if recording.times is not None and recording.is_dated:
            entry = entry._replace(time=float(recording.times[[frames[0], frames[-1]]].mean()))
        try:
            yield _analysed(entry._replace(findings=tuple(findings)), frames, analysis, of_stars)
        except InputError as error:
            yield entry._replace(error=_naming(file.path, error))


def _analysed(
    entry: Entry, frames: range, analysis: WindowAnalysis, of_stars: StarsAnalysis | None
) -> Entry:
    stars = of_stars.of(frames) if of_stars else None
    air = stars.atmosphere if stars else None
    r0 = getattr(air.prior, "r0", math.nan) * air.airmass**-0.6 if air else None
    window = analysis.of(frames, r0)
    findings = *entry.findings, *window.strength.findings, *(stars.findings if stars else ())
    return entry._replace(window=window, stars=stars, findings=findings)


def _windows(frames: int, seconds: float | None, rate: float) -> list[range]:
    """Split frames into windows. A remainder of under half a window joins the last one."""
    size = frames if seconds is None else round(seconds * rate)
    if seconds is not None and size < 2 * FEWEST_FRAMES:
        raise InputError(f"--window must be at least {2 * FEWEST_FRAMES / rate:.3g} s")
    firsts = range(0, max(1, frames - size // 2 + 1), size) if seconds else [0]
    return list(map(range, firsts, [*firsts[1:], frames]))


def _naming(path: Path, error: InputError) -> str:
    return str(error) if str(error).startswith(str(path)) else f"{path}: {error}"
