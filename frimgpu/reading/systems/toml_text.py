"""Reads a system file's text within a size limit, and parses or writes it as TOML."""

import unicodedata
from pathlib import Path
from typing import Any

from frimgpu.common.errors import InputError
from frimgpu.reading.storage.input_file import text_in

LARGEST_FILE = 2_000_000  # bytes


def read_text(path: Path) -> str:
    with path.open("rb") as file:
        raw = file.read(LARGEST_FILE + 1)
    if len(raw) > LARGEST_FILE:
        raise InputError(f"a system file may have {LARGEST_FILE:,} bytes; keep masks in files")
    return text_in(raw)


def parsed_toml(text: str) -> dict[str, Any]:
    import tomli  # unlike Python's own copy, it limits the depth of keys and lists

    try:
        return tomli.loads(text)
    except (ValueError, RecursionError) as error:
        at = text[getattr(error, "pos", len(text)) :][:1]
        # Pasted text may have characters that look like a space or a quote.
        odd = "" if at.isascii() else f", where it has a {unicodedata.name(at, repr(at)).lower()}"
        raise InputError(f"it is not valid TOML: {error}{odd}") from None


def as_toml(table: dict[str, Any]) -> str:
    """Write a system's table without its empty values, and with each mask row by row."""
    import tomlkit

    def stated(section: dict[str, Any]) -> dict[str, Any]:
        values = {key: value for key, value in section.items() if value is not None}
        if isinstance(values.get("mask"), list):
            values["mask"] = tomlkit.item(values["mask"]).multiline(True)
        return values

    sections = {
        "atmosphere": stated(table["atmosphere"]),
        "stars": list(map(stated, table["stars"])),
    }
    return tomlkit.dumps(stated(table | sections))
