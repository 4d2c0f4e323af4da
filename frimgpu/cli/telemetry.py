"""The command `frimgpu telemetry`."""

from pathlib import Path
from typing import Any

import click
import numpy as np
from click import option

from frimgpu.cli import reading, shared
from frimgpu.cli.groups import GroupedCommand, group
from frimgpu.common.messages import counted

_EXAMPLES = """
A folder of AOT files:
  frimgpu telemetry night/ -o night.ecsv --plot night.png

One long recording, in rows of ten seconds:
  frimgpu telemetry loop.fits -o loop.ecsv --window 10 --science-wavelength 2.2e-6

Several lasers, with the profile, the coherence time and the vibration lines:
  frimgpu telemetry night/ --system mine.toml -o night.ecsv --plot night.png
"""


@click.command(cls=GroupedCommand, epilog=_EXAMPLES)
@click.argument("inputs", nargs=-1, required=True, type=shared.FILE)
@group(
    "Output",
    option("-o", "--output", type=shared.FILE, required=True, help="The .ecsv table to write."),
    option("--plot", type=shared.FILE, help="Draw the night to this .png."),
    option(
        "--window", type=float, help="The seconds that each row covers. [default: a whole file]"
    ),
    option(
        "--science-wavelength",
        type=float,
        help="The wavelength of the Strehl ratio, in metres. [default: 1.65e-6]",
    ),
    option("--zernikes", type=int, help="The number of Zernike modes, from tip on. [default: 35]"),
    shared.overwrite,
    shared.force,
)
@group(
    "The night",
    shared.system,
    option(
        "--outer-scale",
        type=float,
        help="The outer scale L0, in metres. [default: the system's, or 25]",
    ),
    option(
        "--zenith-angle",
        type=float,
        help="The zenith angle, in degrees. [default: the file's, or else 0]",
    ),
    option("--rate", type=float, help="The frame rate, in Hz. [default: the file's]"),
    option(
        "--laser-height",
        type=float,
        help="The height of a laser's spot in metres, or inf for a natural star. "
        "[default: the file's]",
    ),
)
@reading.closed_loops(
    option(
        "--uncorrected",
        is_flag=True,
        help="The slopes were recorded in open loop. An AOT file says so itself.",
    )
)
@reading.where_the_slopes_are(reading.keep_zeros)
@reading.valid_subapertures
@reading.order_and_signs
@reading.units
@group("Hardware", shared.backend)
def telemetry(inputs: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Turn closed-loop telemetry into a table of seeing and Strehl ratio.

    The inputs are files or folders. The Zernike modes' variances and temporal spectra are written
    beside the table, to NAME.zernikes.ecsv. A bad file is reported in its row.
    """
    from frimgpu.telemetry.night import analyse_telemetry

    with shared.progress_bar("files") as progress:
        table = analyse_telemetry(inputs, output, progress=progress, **shared.given(options)).table
    doubts = (f"Warning: {each}" for each in table["error"] if each)
    notes = (f"Note: {each}" for each in table["note"] if each)
    for line in dict.fromkeys([*doubts, *notes]):
        click.echo(line, err=True)
    good = table[np.isfinite(table["seeing"])]
    bad = f" and {len(table) - len(good)} bad" if len(good) < len(table) else ""

    def median(name: str) -> float:
        known = good[name].value[np.isfinite(good[name].value)]
        return float(np.median(known)) if len(known) else np.nan

    if "system" in table.meta:
        more = (
            f"isoplanatic angle {median('isoplanatic_angle'):.2f} arcsec, and coherence time "
            f"{median('coherence_time'):.1f} ms"
        )
    else:
        microns = table.meta["science_wavelength"] * 1e6
        more = f"and Strehl ratio {median('strehl'):.2f} at {microns:g} um"
    rows = counted(len(good), "row")
    click.echo(f"{output}: {rows}{bad}, median seeing {median('seeing'):.2f} arcsec, {more}")
