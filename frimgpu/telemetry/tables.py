"""Builds a night's two tables, with their units."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu._version import __version__
from frimgpu.common.messages import Finding, encodable
from frimgpu.model.tomography.parts import ARCSEC
from frimgpu.telemetry.stars import StarsWindow
from frimgpu.telemetry.vibrations import MOST_LINES
from frimgpu.telemetry.window import SEGMENT, Window
from frimgpu.tomography.profile.estimation import MOST_LAYERS

TABLES_VERSION = 2  # which has the columns of a system; the tables of one sensor are still 1
STANDARD_WAVELENGTH = 500e-9
_SEEING = 0.976  # times the wavelength over r0
_DIGITS = 4  # of a spectrum, in a text file

# Each one's unit and meaning.
_COLUMNS = {
    "duration": ("s", ""),
    "r0": ("m", "The Fried parameter at 500 nm and the zenith"),
    "r0_error": ("m", "One standard deviation of r0, without the sensor's calibration"),
    "seeing": ("arcsec", "The seeing at 500 nm and the zenith, with no outer scale"),
    "seeing_error": ("arcsec", ""),
    "noise": ("rad", "The noise of a slope, across a subaperture at the sensor's wavelength"),
    "residual_rms": ("nm", "The residual that the sensor saw, less its noise"),
    "fitting_rms": ("nm", "The fitting error and the aliasing, which it could not see"),
    "strehl": ("", "The Strehl ratio of those two, at the science wavelength"),
    "zenith_angle": ("deg", ""),
}
# These have the shape of one row's entry too.
_OF_A_SYSTEM = {
    "isoplanatic_angle": ("arcsec", "At 500 nm and the zenith", ()),
    "coherence_time": ("ms", "At 500 nm and the zenith", ()),
    "layer_heights": ("m", "Above the telescope; NaN fills the end", (MOST_LAYERS,)),
    "layer_fractions": ("", "Each layer's share of the turbulence", (MOST_LAYERS,)),
    "vibration_frequencies": ("Hz", "The strongest lines of the tilt first", (MOST_LINES,)),
    "vibration_rms": ("mas", "On the sky; 0 where there is no further line", (MOST_LINES,)),
}
_OF_MODES = {
    "residual_variance": ("nm2", "The residual's variance, less the noise"),
    "turbulence_variance": ("nm2", "The variance along the line of sight, less the noise"),
    "theory_variance": ("nm2", "The variance that the row's r0 and the outer scale imply"),
    "noise_variance": ("nm2", ""),
    "frequency": ("Hz", "NaN fills the end after a short row"),
    "residual_spectrum": ("nm2 / Hz", "The one-sided spectrum, with the noise"),
    "turbulence_spectrum": ("nm2 / Hz", ""),
    "noise_floor": ("nm2 / Hz", "The noise's level in both spectra"),
}


class Entry(NamedTuple):
    """One row. A bad file has an `error`, and no `window`."""

    file: str
    first_frame: int = 0
    time: float = math.nan  # of its middle, in seconds since 1970
    window: Window | None = None
    rate: float = math.nan
    wavelength: float = math.nan
    zenith_angle: float = math.nan
    findings: tuple[Finding, ...] = ()
    error: str = ""
    stars: StarsWindow | None = None


def night_table(entries: list[Entry], settings: dict[str, Any]) -> Any:
    from astropy.table import Table

    numbers = [_numbers(each, settings["science_wavelength"]) for each in entries]
    table = Table(meta=_meta(settings))
    table["file"] = [_one_line(each.file) for each in entries]
    table["first_frame"] = [each.first_frame for each in entries]
    table["frames"] = [each.window.frames if each.window else 0 for each in entries]
    table["time"] = _times(np.array([each.time for each in entries]))
    for name, (unit, meaning) in _COLUMNS.items():
        table[name] = _column([row.get(name, math.nan) for row in numbers], unit, meaning)
    for name, (unit, meaning, shape) in _OF_A_SYSTEM.items() if "system" in settings else ():
        values = [row.get(name, np.full(shape, np.nan)) for row in numbers]
        table[name] = _column(np.array(values), unit, meaning)
    table["note"] = [_one_line("; ".join(f.message for f in each.findings)) for each in entries]
    table["error"] = [_one_line(each.error) for each in entries]
    return table


def zernike_table(entries: list[Entry], settings: dict[str, Any]) -> Any:
    """Build the table with a row for each mode of each good row of the night's table."""
    from astropy.table import Table

    parts = [_modes(n, each, each.window) for n, each in enumerate(entries) if each.window]
    table = Table(meta=_meta(settings))
    for name, (unit, meaning) in ({"row": ("", ""), "noll": ("", "")} | _OF_MODES).items():
        values = np.concatenate([each[name] for each in parts]) if parts else np.zeros(0)
        table[name] = _column(values, unit, meaning)
    return table


def _numbers(entry: Entry, science_wavelength: float) -> dict[str, Any]:
    if (window := entry.window) is None:
        return {}
    r0 = window.strength.r0 * (STANDARD_WAVELENGTH / entry.wavelength) ** 1.2
    r0 /= math.cos(math.radians(entry.zenith_angle)) ** 0.6
    seeing = _SEEING * STANDARD_WAVELENGTH / r0 / ARCSEC
    variance = window.residual_variance + window.fitting_variance
    return {
        "duration": window.frames / entry.rate,
        "r0": r0,
        "r0_error": r0 * window.strength.scatter,
        "seeing": seeing,
        "seeing_error": seeing * window.strength.scatter,
        "noise": window.noise_variance**0.5,
        "residual_rms": window.residual_variance**0.5 * _nanometres(entry),
        "fitting_rms": window.fitting_variance**0.5 * _nanometres(entry),
        "strehl": math.exp(-variance * (entry.wavelength / science_wavelength) ** 2),
        "zenith_angle": entry.zenith_angle,
    } | (_of_stars(entry.stars, entry.wavelength) if entry.stars else {})


def _of_stars(stars: StarsWindow, wavelength: float) -> dict[str, Any]:
    """Return a system's numbers. It has no Strehl ratio, since no sensor looks at a target."""
    numbers = {
        "strehl": math.nan,
        "vibration_frequencies": stars.lines.frequencies,
        "vibration_rms": stars.lines.amplitudes * 1e3 / ARCSEC,
    }
    if (air := stars.atmosphere) is None:
        return numbers
    scale = (STANDARD_WAVELENGTH / wavelength) ** 1.2
    unused = np.full(MOST_LAYERS - len(air.heights), np.nan)
    return numbers | {
        "isoplanatic_angle": scale * air.isoplanatic_angle,
        "coherence_time": scale * air.coherence_time * 1e3,
        "layer_heights": np.r_[air.heights.round(), unused],
        "layer_fractions": np.r_[air.fractions, unused],
    }


def _modes(row: int, entry: Entry, window: Window) -> dict[str, NDArray]:
    count = len(window.noise)
    square = _nanometres(entry) ** 2

    def padded(values: NDArray) -> NDArray:
        whole = np.full((count, SEGMENT // 2 + 1), np.nan)
        rounded = np.char.mod(f"%.{_DIGITS}g", values).astype(float)
        whole[:, : values.shape[-1]] = rounded
        return whole

    return {
        "row": np.full(count, row),
        "noll": np.arange(2, 2 + count),
        "residual_variance": window.residual.variances * square,
        "turbulence_variance": window.turbulence.variances * square,
        "theory_variance": window.theory * square,
        "noise_variance": window.noise * square,
        "frequency": padded(window.frequencies * entry.rate),
        "residual_spectrum": padded(window.residual.spectra * square / entry.rate),
        "turbulence_spectrum": padded(window.turbulence.spectra * square / entry.rate),
        "noise_floor": window.noise * square * 2 / entry.rate,
    }


def _nanometres(entry: Entry) -> float:
    """Return the nanometres of optical path in one radian of phase."""
    return entry.wavelength * 1e9 / math.tau


def _times(seconds: NDArray) -> Any:
    from astropy.time import Time

    is_unknown = np.isnan(seconds)
    times = Time(np.where(is_unknown, 1e9, seconds), format="unix")
    times.format = "isot"
    if is_unknown.any():
        times[is_unknown] = np.ma.masked
    return times


def _column(values: Any, unit: str, meaning: str) -> Any:
    from astropy.table import Column

    return Column(values, unit=unit or None, description=meaning or None)


def _meta(settings: dict[str, Any]) -> dict[str, Any]:
    version = TABLES_VERSION if "system" in settings else 1
    return {"format_version": version, "frimgpu_version": __version__} | settings


def _one_line(text: str) -> str:
    """Escape text that starts with a file's name, so that it stays text.

    ECSV takes a newline for a row's end, and a leading # for a comment. A spreadsheet takes a
    leading =, +, - or @ for a formula.
    """
    plain = "".join(each if each.isprintable() else repr(each)[1:-1] for each in encodable(text))
    return f"./{plain}" if plain.lstrip().startswith(tuple("#=+-@")) else plain
