"""Recognises a system file of frimgpu, TIPTOP or pyTomoAO, and converts it to frimgpu's table."""

import re
from pathlib import Path
from typing import Any

from frimgpu.common.errors import InputError
from frimgpu.reading.systems import pytomoao, tiptop
from frimgpu.reading.systems.toml_text import parsed_toml, read_text

# Other programs' files have about a tenth of this. Their parsers are slow on far larger ones.
_LARGEST_FOREIGN = 100_000  # characters, also once YAML's aliases are expanded
_DEEPEST = 32  # lists within lists; PyYAML takes a time that grows with its square
_TIPTOP_INI = re.compile(r"^[ \t]*\[(sensor|sources)_HO\]", re.IGNORECASE | re.MULTILINE)
_EITHERS_YAML = re.compile(r"^(lgs_wfs_parameters|sensor_HO) *:", re.MULTILINE)


def system_table(path: Path) -> dict[str, Any]:
    """Read a system file in the dialect that its content, or else its suffix, suggests."""
    text = read_text(path)
    suffix = path.suffix.lower()
    is_yaml = _EITHERS_YAML.search(text) or suffix in (".yaml", ".yml")
    if not (is_yaml or _TIPTOP_INI.search(text) or suffix == ".ini"):
        return parsed_toml(text)
    if len(text) > _LARGEST_FOREIGN:
        raise InputError(
            f"a file of TIPTOP or pyTomoAO may have {_LARGEST_FOREIGN:,} characters; describe a "
            "larger system in frimgpu's TOML"
        )
    return _from_yaml(text) if is_yaml else tiptop.from_ini(text)


def _require_bounded(text: str) -> None:
    """Refuse YAML that is too deep, or whose aliases stand for too much text."""
    import yaml

    count = 0
    sizes: dict[str | None, int] = {}  # by anchor
    opened: list[tuple[str | None, int]] = []  # each collection's anchor, and the count before it
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.AliasEvent):
            is_circular = any(anchor == event.anchor for anchor, _ in opened)
            count += _LARGEST_FOREIGN if is_circular else sizes.get(event.anchor, 0)
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = len(event.value)
            count += len(event.value)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
        if len(opened) > _DEEPEST:
            raise ValueError(f"its lists go over {_DEEPEST} deep")
        if count > _LARGEST_FOREIGN:
            raise ValueError(f"its aliases expand to over {_LARGEST_FOREIGN:,} characters")


def _from_yaml(text: str) -> dict[str, Any]:
    import yaml

    try:
        _require_bounded(text)
        sections = yaml.safe_load(text)
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"it is not valid YAML: {' '.join(str(error).split())[:300]}") from None
    if isinstance(sections, dict) and "sensor_HO" in sections:
        return tiptop.from_sections(sections, lambda value: None if value == "None" else value)
    if isinstance(sections, dict) and "lgs_wfs_parameters" in sections:
        return pytomoao.from_sections(sections)
    raise InputError(
        "it is YAML, but has neither pyTomoAO's lgs_wfs_parameters nor TIPTOP's sensor_HO; "
        "describe the system in frimgpu's TOML"
    )
