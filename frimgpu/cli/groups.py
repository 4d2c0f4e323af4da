"""A help page that sorts a command's many flags under headings."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import click


def group(heading: str, *options: Callable) -> Callable:
    """Apply the decorators `options`, and list their flags under `heading`."""

    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
            function.__click_params__[-1].heading = heading
        return function

    return decorate


class GroupedCommand(click.Command):
    """A command's flags are listed by group.

    Its epilog holds examples, which are shown line for line.
    """

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = defaultdict(list)
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections[getattr(parameter, "heading", "Help")].append(row)
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=24)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for line in (self.epilog or "").strip().splitlines():
                formatter.write(f"  {line}".rstrip() + "\n")
