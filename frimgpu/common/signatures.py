"""Reads defaults from a function's signature, and adds keywords to one for `help()` to show."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable)


def defaults_of(function: Callable) -> dict[str, Any]:
    """Return each argument of a function or a class that has a default, with that default."""
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def with_keywords(
    defaults: dict[str, Any], described: str | None
) -> Callable[[Function], Function]:
    """Decorate a function so that its signature shows these keywords and their defaults.

    The text `described` replaces "{options}" in its docstring.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *named, _ = signature.parameters.values()
        keyword = inspect.Parameter.KEYWORD_ONLY
        added = [
            inspect.Parameter(name, keyword, default=d)
            for name, d in defaults.items()
            if name not in signature.parameters
        ]
        function.__signature__ = signature.replace(parameters=[*named, *added])  # type: ignore[attr-defined]
        if function.__doc__ and described:  # python -OO drops them
            entries = textwrap.dedent(described).strip()
            function.__doc__ = inspect.cleandoc(function.__doc__).replace("{options}", entries)
        return function

    return decorate
