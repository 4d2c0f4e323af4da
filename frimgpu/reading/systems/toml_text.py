"""TOML as editors save it, within limits that keep its parser quick, and as frimgpu writes it."""

import json
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from frimgpu.common.errors import InputError
from frimgpu.reading.formats.tables.cells import encoding_of

LARGEST_FILE = 2_000_000  # bytes
DEEPEST = 32  # brackets within brackets, or parts of a dotted key
_LONGEST_LINE = 80
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^\\]|\\.)*?(?:"""|\Z)|"(?:[^"\\\n]|\\.)*+"?'
    r"|\'\'\'.*?(?:\'\'\'|\Z)|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{DEEPEST}}}")
_ODD_SPACE = re.compile(r"[^\S \t\n]|[\u200b\u2060\ufeff]")


def read_text(path: Path) -> str:
    """Of any kind of system file, with plain line ends."""
    with path.open("rb") as file:
        raw = file.read(LARGEST_FILE + 1)
    if len(raw) > LARGEST_FILE:
        raise InputError(f"a system file may have {LARGEST_FILE:,} bytes; keep masks in files")
    try:
        text = raw.decode(encoding_of(raw), "frimgpu-legacy").removeprefix("\ufeff")
    except ValueError as error:
        raise InputError(f"it is not valid TOML, nor any other text: {error}") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parsed_toml(text: str) -> dict[str, Any]:
    _check_syntax(_STRING_OR_COMMENT.sub(lambda found: "s" + "\n" * found[0].count("\n"), text))
    try:
        return tomllib.loads(text)
    except ValueError as error:  # also a number of thousands of digits
        raise InputError(f"it is not valid TOML: {error}") from None


def as_toml(table: dict[str, Any]) -> str:
    """A system's table, laid out for people: short lists on one line, and a mask row by row."""
    sections = [("", {k: v for k, v in table.items() if k not in ("atmosphere", "stars")})]
    sections.append(("\n[atmosphere]\n", table["atmosphere"]))
    sections += [("\n[[stars]]\n", group) for group in table["stars"]]
    return "".join(
        head + "".join(f"{k} = {_written(v)}\n" for k, v in keys.items() if v is not None)
        for head, keys in sections
    )


def _written(value: Any) -> str:
    if isinstance(value, str):
        plain = value.encode(errors="replace").decode()
        return json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_written(each)}" for key, each in value.items()) + " }"
    if not isinstance(value, list):
        return repr(value).lower()
    items = list(map(_written, value))
    if len(line := ", ".join(items)) > _LONGEST_LINE and isinstance(value[0], list):
        return "[\n" + "".join(f"  {item},\n" for item in items) + "]"
    return f"[{line}]"


def _check_syntax(bare: str) -> None:
    """`bare` is the text without its strings and comments."""
    if odd := _ODD_SPACE.search(bare):
        line = bare.count("\n", 0, odd.start()) + 1
        name = unicodedata.name(odd[0], "control character").lower()
        raise InputError(f"line {line} has a {name}, as pasted text may; type a plain space there")
    steps = [1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare)]
    if np.cumsum(steps).max(initial=0) > DEEPEST or _LONG_KEY.search(bare):
        raise InputError(f"its brackets or dotted keys go over {DEEPEST} deep; a system needs four")
