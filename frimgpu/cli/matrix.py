"""The command `frimgpu matrix`."""

import time
from pathlib import Path
from typing import Any

import click
from click import option

from frimgpu.cli import shared
from frimgpu.common.signatures import defaults_of
from frimgpu.runs.matrix import write_matrix
from frimgpu.tomography import Tomograph


@click.command(context_settings={"show_default": True})
@shared.system
@option("-o", "--output", type=shared.FILE, required=True, help="The .fits file to write.")
@shared.overwrite
@shared.force
@option("--resume", is_flag=True, help="Continue from the rows that are finished.")
@option(
    "--tolerance",
    default=defaults_of(Tomograph.matrix)["tolerance"],
    help="Each row may add 0.001 times this to its error variance.",
)
@option(
    "--dtype",
    type=shared.DTYPES,
    default=shared.RECONSTRUCTOR["dtype"],
    help="The precision of the matrix.",
)
@shared.backend
@option("--threads", type=int, help="The number of CPU threads. By default, all cores are used.")
@option("--device", type=int, help="The index of the GPU.")
@shared.advising("take fewer targets", "It goes on from its finished rows with --resume.")
def matrix(system: str | None, output: Path, **options: Any) -> None:
    """Write a system's reconstructor as a matrix.

    The matrix takes all stars' slopes to the targets' phases. The file's header and tables give
    the layout and the units.
    """
    if system is None:
        raise click.UsageError("give the --system whose matrix you want")
    start = time.perf_counter()
    with shared.progress_bar("rows") as progress:
        (rows, slopes), built = write_matrix(system, output, progress=progress, **options)
    work = (
        f"{built} built in {time.perf_counter() - start:.1f} s" if built else "none left to build"
    )
    click.echo(f"{output}: {rows} rows of {slopes} slopes, {work}")
