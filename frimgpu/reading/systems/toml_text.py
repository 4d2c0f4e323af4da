"""Reads TOML as editors save it, within limits that keep its parser quick."""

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
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^\\]|\\.)*?(?:"""|\Z)|"(?:[^"\\\n]|\\.)*+"?'
    r"|\'\'\'.*?(?:\'\'\'|\Z)|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{DEEPEST}}}")
_ODD_SPACE = re.compile(r"[^\S \t\n]|[\u200b\u2060\ufeff]")


def read_toml(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        raw = file.read(LARGEST_FILE + 1)
    if len(raw) > LARGEST_FILE:
        raise InputError(f"a system file may have {LARGEST_FILE:,} bytes; keep masks in files")
    try:
        text = raw.decode(encoding_of(raw), "frimgpu-legacy").removeprefix("\ufeff")
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        _check_syntax(_STRING_OR_COMMENT.sub(lambda found: "s" + "\n" * found[0].count("\n"), text))
        return tomllib.loads(text)
    except InputError:
        raise
    except ValueError as error:  # also a bad encoding, and a number of thousands of digits
        raise InputError(f"it is not valid TOML: {error}") from None


def _check_syntax(bare: str) -> None:
    """`bare` is the text without its strings and comments."""
    if odd := _ODD_SPACE.search(bare):
        line = bare.count("\n", 0, odd.start()) + 1
        name = unicodedata.name(odd[0], "control character").lower()
        raise InputError(f"line {line} has a {name}, as pasted text may; type a plain space there")
    steps = [1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare)]
    if np.cumsum(steps).max(initial=0) > DEEPEST or _LONG_KEY.search(bare):
        raise InputError(f"its brackets or dotted keys go over {DEEPEST} deep; a system needs four")
