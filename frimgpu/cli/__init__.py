"""The `frimgpu` command."""

import io
import logging
import sys
import warnings
from collections import Counter
from typing import Any

import click

from frimgpu._version import __version__
from frimgpu.cli.bench import bench
from frimgpu.cli.demo import demo
from frimgpu.cli.info import info
from frimgpu.cli.matrix import matrix
from frimgpu.cli.reconstruct import reconstruct
from frimgpu.cli.shared import advising
from frimgpu.cli.simulate import simulate
from frimgpu.cli.telemetry import telemetry
from frimgpu.common.errors import DataWarning, FrimError

# These hold for all inputs, stars and mirrors, though each of those could have its own.
_ONE_FOR_ALL = {"dataset", "sensor", "y_slopes", "mask", "reference", "y_reference"}
_ONE_FOR_ALL |= {"delay", "flat", "mirror_sign", "optical_gain"}


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage(), err=True)


class _CommandGroup(click.Group):
    """This group sends notes and warnings to standard error, and makes each failure one line."""

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        """Refuse a repeated flag if the user may have meant every value, and not only the last."""
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None:
            lenient = click.Context(command, ctx, resilient_parsing=True)
            *_, given = command.make_parser(lenient).parse_args(list(rest))
            for each, count in Counter(given).items():
                if count > 1 and each.name in _ONE_FOR_ALL:
                    raise click.UsageError(f"{each.opts[-1]} is given {count} times; give it once")
        return name, command, rest

    def invoke(self, context: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name need not suit its encoding
            sys.stdout.reconfigure(errors="backslashreplace")
        logger = logging.getLogger("frimgpu")
        notes = _Notes()
        level = logger.level
        logger.addHandler(notes)
        logger.setLevel(logging.INFO)
        try:
            with warnings.catch_warnings(), advising("close other programs"):
                warnings.simplefilter("always", DataWarning)
                warnings.showwarning = lambda text, *_, **__: click.echo(
                    f"Warning: {text}", err=True
                )
                return super().invoke(context)
        except (FrimError, OSError) as error:
            raise click.ClickException(" ".join(str(error).split())) from error
        finally:
            logger.removeHandler(notes)
            logger.setLevel(level)


@click.group(
    cls=_CommandGroup,
    commands=[reconstruct, telemetry, matrix, simulate, bench, info, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="frimgpu")
def main() -> None:
    """Reconstruct minimum-variance wavefronts from Shack-Hartmann, pyramid and other sensors."""
