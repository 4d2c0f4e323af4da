"""The command `frimgpu info`."""

from pathlib import Path

import click

from frimgpu._version import __version__
from frimgpu.backends import BACKENDS, open_backend
from frimgpu.backends.cupy.backend import device_count
from frimgpu.cli import shared
from frimgpu.cli.system_report import report_system
from frimgpu.common.errors import BackendError, InputError


@click.command()
@click.option(
    "--check", is_flag=True, help="Compare each GPU, or else the CPU kernels, with NumPy."
)
@click.option(
    "--size",
    type=click.IntRange(8, 256),
    default=80,
    show_default=True,
    help="The number of subapertures across the sensor that is checked.",
)
@shared.system
@click.option("-o", "--output", type=shared.FILE, help="Write the system as a .toml system file.")
@click.option(
    "--plot",
    type=shared.FILE,
    help="Draw the system's stars and their footprints to a .png, .pdf or .svg.",
)
@click.option(
    "--plot-field",
    type=shared.FILE,
    help="Draw the system's error and Strehl ratio over the field to such a file.",
)
@click.option(
    "--budget/--no-budget",
    default=True,
    show_default=True,
    help="Print the system's error budget, which takes some seconds for an ELT.",
)
@shared.overwrite
def info(
    check: bool,
    size: int,
    system: str | None,
    output: Path | None,
    plot: Path | None,
    plot_field: Path | None,
    budget: bool,
    overwrite: bool,
) -> None:
    """Show the back ends and devices, or describe a --system.

    If a back end is missing, it says why.
    """
    if system is not None:
        shared.refuse_beside_system("check", "size")
        report_system(system, output, plot, plot_field, budget, overwrite)
        return
    if output or plot or plot_field:
        raise InputError("--output and --plot are for a system; give --system")
    click.echo(f"frimgpu {__version__}")
    working: list[tuple[str, int | None]] = []
    for name in BACKENDS:
        try:
            for device in range(device_count()) if name == "cupy" else [None]:
                click.echo(f"{name:6} {open_backend(name, device=device).describe()}")
                working.append((name, device))
        except BackendError as error:
            click.echo(f"{name:6} unavailable: {error}")
    best = working[0][0]
    click.echo(f"auto   {best}")
    if check and best == "numpy":
        raise BackendError("there is no back end but NumPy to check")
    if check and not all([_agrees(name, device, size) for name, device in working if name == best]):  # noqa: C419
        raise BackendError(f"the {best} back end disagrees with NumPy here; use another --backend")


def _agrees(backend: str, device: int | None, size: int) -> bool:
    from frimgpu.bench.checks import checks_for, verdicts

    agrees = True
    place = backend if device is None else f"{backend} GPU {device}"
    for name, precision, outcome, detail in verdicts(backend, device, size, checks_for(backend)):
        click.echo(f"check  {place} {name} {precision}: {outcome} ({detail})")
        agrees &= outcome != "FAILED"
    return agrees
