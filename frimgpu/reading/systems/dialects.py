"""Recognises a system file of frimgpu, TIPTOP or pyTomoAO, and converts it to frimgpu's table."""

import re
from pathlib import Path
from typing import Any

from frimgpu.common.errors import InputError
from frimgpu.reading.systems import pytomoao, tiptop
from frimgpu.reading.systems.toml_text import parsed_toml, read_text

_DEEPEST = 32  # lists within lists; PyYAML takes a time that grows with its square
_TIPTOP_INI = re.compile(r"^[ \t]*\[(sensor|sources)_HO\]", re.IGNORECASE | re.MULTILINE)
_EITHERS_YAML = re.compile(r"^(lgs_wfs_parameters|sensor_HO) *:", re.MULTILINE)


def system_table(path: Path) -> dict[str, Any]:
    """Read a system file in the dialect that its content, or else its suffix, suggests."""
    text = read_text(path)
    suffix = path.suffix.lower()
    if _EITHERS_YAML.search(text) or suffix in (".yaml", ".yml"):
        return _from_yaml(text)
    if _TIPTOP_INI.search(text) or suffix == ".ini":
        return tiptop.from_ini(text)
    return parsed_toml(text)


def _from_yaml(text: str) -> dict[str, Any]:
    import yaml

    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > _DEEPEST:
                raise ValueError(f"its lists go over {_DEEPEST} deep")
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
