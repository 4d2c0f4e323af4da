"""AOT's tables, and the references between them."""

import math
from pathlib import Path
from typing import Any

from frimgpu.common.errors import InputError
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.storage.stored import Stored

Row = dict[str, Any]


def rows_of(hdus: Any, table: str) -> list[Row]:
    if table not in hdus or hdus[table].data is None:
        return []
    return [{name: row[name] for name in row.array.names} for row in hdus[table].data]


def row_named(hdus: Any, table: str, name: str) -> Row:
    return next((row for row in rows_of(hdus, table) if row["UID"] == name), {})


def main_telescope(hdus: Any) -> Row:
    telescopes = rows_of(hdus, "AOT_TELESCOPES")
    return next((row for row in telescopes if row.get("TYPE") == "Main Telescope"), {})


def referred(text: Any) -> tuple[str, str]:
    """Split a reference such as INTREF<name> into ("INTREF", "name")."""
    kind, _, rest = str(text or "").partition("<")
    return kind, rest.rpartition(">")[0]


def positive(value: Any) -> float | None:
    return float(value) if value is not None and math.isfinite(value) and value > 0 else None


def image_at(
    reference: Any, what: str, plain: Contents, linked: list[Path]
) -> tuple[Stored | None, str | None]:
    """Return an image of this file, or of one beside it, and its unit.

    That file joins the `linked`.
    """
    kind, target = referred(reference)
    if not kind:
        return None, None
    if kind == "INTREF":
        holder = plain
        key = plain.find(target)
    elif kind == "FILEREF" and Path(target).name == target:
        path = plain.other_files[0].with_name(target)
        assert plain.read_linked
        holder = plain.read_linked(path)
        number = str(reference).rpartition(">")[2].strip()
        key = holder.find(number) if number else next(iter(holder.arrays), None)
        linked.append(path)
    else:
        raise InputError(
            f"its {what} are kept at {target}, which frimgpu does not fetch; put them in a file "
            "beside this one, and reconstruct that"
        )
    return (None, None) if key is None else (holder.arrays[key], holder.units.get(key))
