"""What several commands share."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from frimgpu.backends import BACKENDS
from frimgpu.common.errors import InputError
from frimgpu.common.signatures import defaults_of
from frimgpu.reading.systems.system_file import preset_names
from frimgpu.reconstructor import Reconstructor
from frimgpu.solvers.methods import method_names

RECONSTRUCTOR = defaults_of(Reconstructor)
FILE = click.Path(path_type=Path)
DTYPES = click.Choice(["float32", "float64"])
BACKEND_NAMES = click.Choice(["auto", *BACKENDS])
PRECONDITIONER_NAMES = click.Choice(["auto", *method_names()])

output = click.option(
    "-o",
    "--output",
    type=FILE,
    required=True,
    help="The file to write: .fits, .npz, .h5 or .npy. Wavefronts may also go to .zarr or .csv.",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing output.")
force = click.option(
    "--force",
    is_flag=True,
    help="Go on even if a check finds that the result would be wrong. The output records that.",
)
backend = click.option(
    "--backend",
    type=BACKEND_NAMES,
    default=RECONSTRUCTOR["backend"],
    help="Where to compute. auto takes the quickest, and counts any time to compile.",
)
system = click.option(
    "--system",
    metavar="NAME|FILE",
    help="Do tomography for this system: a TOML, TIPTOP or pyTomoAO file, or one of "
    f"{', '.join(preset_names())}.",
)
modulation = click.option(
    "--modulation",
    type=float,
    help="The sensor is a pyramid, modulated with this radius in lambda/D.",
)
outer_scale = click.option(
    "--outer-scale",
    type=float,
    help="The outer scale L0, in the unit of the pitch. Without it the turbulence is Kolmogorov.",
)


@contextmanager
def advising(on_memory: str, on_interrupt: str = "") -> Iterator[None]:
    """Turn a lack of memory, or an interrupt, into one line that suggests the right flags."""
    try:
        yield
    except MemoryError as error:
        raise click.ClickException(f"out of memory; {on_memory}") from error
    except KeyboardInterrupt:
        click.echo(f"Interrupted. {on_interrupt}".strip(), err=True)
        sys.exit(130)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Drop the flags that were left out, so that the library applies its own defaults."""
    return {name: each for name, each in options.items() if is_given(name)}


def is_given(name: str) -> bool:
    """Tell whether the user set this parameter of the running command."""
    source = click.get_current_context().get_parameter_source(name)
    return source is not click.core.ParameterSource.DEFAULT


def refuse_beside_system(*names: str) -> None:
    """Refuse the named parameters of the running command, which describe one sensor."""
    for parameter in click.get_current_context().command.params:
        if parameter.name in names and is_given(str(parameter.name)):
            raise InputError(f"{parameter.opts[0]} does not go with --system; leave it out")


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, int], None] | None]:
    """Show a bar on a terminal.

    It appears with the first report, after any notes about the input.
    """
    if not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    bars: list[Any] = []
    with ExitStack() as stack:

        def report(done: int, total: int) -> None:
            if not bars:
                bars.append(
                    stack.enter_context(
                        tqdm(total=total, initial=done, unit=f" {unit}", leave=False)
                    )
                )
            bars[0].update(done - bars[0].n)
            if done == total:
                bars[0].close()

        yield report
