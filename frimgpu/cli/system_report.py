"""The command `frimgpu info --system`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from frimgpu.analysis.plotting import field_figure, footprints_figure
from frimgpu.common.errors import InputError
from frimgpu.common.messages import counted
from frimgpu.model.priors import r0_of_seeing
from frimgpu.model.timing import Timing
from frimgpu.model.tomography.parts import GuideStar, TiltStar, checked_stars
from frimgpu.model.tomography.weights import StarWeights
from frimgpu.reading import units
from frimgpu.reading.systems.system_file import load_system, system_as_toml
from frimgpu.tomography.budget import LEFT_OUT, TERMS, budget_of
from frimgpu.tomography.system import System
from frimgpu.writing.atomic import check_target, replacing
from frimgpu.writing.pictures import check_can_plot, save_figure

_FIELD_POINTS = 7  # across the map


def report_system(
    source: str,
    output: Path | None,
    plot: Path | None,
    field: Path | None,
    with_budget: bool,
    overwrite: bool,
) -> None:
    if output is not None and output.suffix.lower() != ".toml":
        raise InputError(f"{output}: a system file's name must end in .toml")
    for picture in filter(None, (plot, field)):
        check_can_plot(picture)
    system = load_system(source)
    for target in filter(None, (output, plot, field)):
        check_target(target, overwrite, system.files)
    checked_stars(system.atmosphere, system.stars)
    for label, text in _lines(system):
        click.echo(f"{label:11}{text}")
    if plot is not None:
        save_figure(plot, footprints_figure(system), overwrite)
    if output is not None:
        with replacing(output, overwrite) as temporary:
            temporary.write_text(system_as_toml(source), "utf-8", "replace")
    if field is not None:
        save_figure(field, _field_figure(system), overwrite)
    if with_budget and system.profile != "unknown":
        click.echo("\n".join(["", *budget_lines(system)]))


def _lines(system: System) -> Iterator[tuple[str, str]]:
    air = system.atmosphere
    yield "system", " ".join(system.name.split())
    for n, remark in enumerate(filter(None, " ".join(system.note.split()).split("; "))):
        yield "note" * (n == 0), remark
    rate = "" if system.rate is None else f", {system.rate:g} frames a second"
    yield (
        "sensing",
        f"at {system.wavelength * 1e9:g} nm, {air.zenith_angle:g} degrees from the zenith{rate}",
    )

    if system.profile == "unknown":
        yield "turbulence", "not stated; `reconstruct` learns it from the slopes"
    else:
        yield from _of_the_air(system)

    timing = Timing.of(system.delay, system.exposure, len(system.stars))
    for n, (star, delay, exposure) in enumerate(zip(system.stars, *timing, strict=True)):
        words = list(_about(star, system.wavelength))
        words += [f"read every {exposure} frames"] * (exposure > 1)
        words += [f"delay {delay:g} frames"] * (delay > 1)
        yield f"star {n}", ", ".join(words)
    yield counted(len(system.targets), "target"), ", ".join(map(_place, system.targets)) + " arcsec"
    heights = ", ".join(f"{height:g}" for height in system.mirror_heights)
    pitches = ", ".join(f"{pitch:g}" for pitch in system.mirror_pitches or ())
    apart = f"actuators {pitches} m apart" if pitches else "the first star's pitch assumed"
    yield "mirrors", f"at {heights} m, with {apart}"


def _of_the_air(system: System) -> Iterator[tuple[str, str]]:
    air = system.atmosphere
    r0 = getattr(air.prior, "r0", math.nan) * (500e-9 / system.wavelength) ** 1.2
    outer_scale = getattr(air.prior, "outer_scale", math.inf)
    scale = f"outer scale {outer_scale:g} m" if outer_scale < math.inf else "no outer scale"
    seeing = r0_of_seeing(1.0, 500e-9) / r0
    yield (
        "turbulence",
        f"r0 {r0:.4g} m and seeing {seeing:.3g} arcsec at 500 nm and the zenith, {scale}",
    )
    pairs = zip(air.heights, air.fractions, strict=True)
    yield (
        counted(len(air.heights), "layer"),
        ", ".join(f"{h:g} m: {100 * f:.3g} %" for h, f in pairs),
    )


def _about(star: GuideStar, wavelength: float) -> Iterator[str]:
    kind = "natural" if math.isinf(star.height) else f"laser at {star.height / 1e3:g} km"
    yield f"{kind} toward {_place(star.direction)} arcsec"
    ny, nx = star.grid.shape
    if isinstance(star, TiltStar):
        yield "tilt only"
    else:
        yield f"{star.grid.valid} of {ny} x {nx} subapertures of {star.pitch:.4g} m"
    weights = StarWeights.of(star, star.noise, least=0.0, strength=1.0)
    inverse = (weights.cells if weights.of_mean is None else weights.of_mean)[::2]
    noise = float(np.median(inverse[inverse > 0])) ** -0.5
    on_sky = noise / units.to_radians("mas", wavelength, star.pitch)
    yield f"noise {noise:.3g} rad ({on_sky:.3g} mas)"
    if star.ignore:
        yield f"ignores {' and '.join(star.ignore)}"
    if star.rotation:
        yield f"turned {star.rotation:g} degrees"
    if any(star.offset):
        yield f"shifted {_place(star.offset)} m"
    if star.gain != 1:
        yield f"gain {star.gain:g}"


def _place(xy: tuple[float, float]) -> str:
    x, y = np.round(xy, 6) + 0.0
    return f"({x:.4g}, {y:.4g})"


def budget_lines(system: System) -> Iterator[str]:
    """Yield a table of the error to expect toward each target."""
    budget = budget_of(system)
    terms = np.array([*budget[:-1], budget.high_orders, budget.tilt])
    nanometres = np.sqrt(terms.T) * system.wavelength * 1e9 / math.tau
    yield f"The error in nm RMS, and the Strehl ratio at {system.science_wavelength * 1e9:g} nm:"
    yield f"{'target':16}" + "".join(
        f"{name:>11}" for name in (*TERMS, "together", "tilt", "Strehl")
    )
    for target, row, strehl in zip(
        system.targets, nanometres, budget.strehl_ratios(system), strict=True
    ):
        yield f"{_place(target):16}" + "".join(f"{each:11.0f}" for each in row) + f"{strehl:11.2f}"
    unseen = "tilt, which no star measures, " * bool(np.isnan(budget.tilt).any())
    yield f"It leaves out {unseen}{LEFT_OUT}."


def _field_figure(system: System) -> Any:
    reach = 1.15 * max(
        abs(np.array([*system.targets, *(star.direction for star in system.stars)])).max(), 5
    )
    along = np.linspace(-reach, reach, _FIELD_POINTS)
    budget = budget_of(system, np.stack(np.meshgrid(along, along), axis=-1).reshape(-1, 2))
    nanometres = np.sqrt(budget.high_orders) * system.wavelength * 1e9 / math.tau
    maps = {
        "error without tilt (nm)": nanometres,
        f"Strehl ratio at {system.science_wavelength * 1e9:g} nm": budget.strehl_ratios(system),
    }
    return field_figure(system, along, {k: v.reshape(len(along), -1) for k, v in maps.items()})
