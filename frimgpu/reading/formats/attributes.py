"""Reads what the attributes of HDF5 and Zarr say about an array, by netCDF's conventions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from frimgpu.common.arrays import x_before_y
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.contents import UNIT_NAMES, Contents
from frimgpu.reading.storage.stored import Loaded, Stored, Transposed, unpacked


def note_attributes(contents: Contents, owner: str, group: str, attributes: Any) -> None:
    """Record a unit for its `owner`, and a pitch or a wavelength as a number in the `group`."""
    for name in attributes:
        if name.lower() in UNIT_NAMES and (unit := text_of(attributes[name])):
            contents.units[owner] = unit
        elif name.lower() in ("pitch", "wavelength"):
            value = np.asarray(attributes[name])
            if value.size == 1 and value.dtype.kind in "iuf":
                contents.arrays.setdefault(group + name, Loaded.of(value))


def text_of(value: Any) -> str:
    """Return a string that is stored in any of HDF5's ways."""
    (item, *others) = np.ravel(value).tolist() or [""]
    if any(other != item for other in others):
        return ", ".join(map(text_of, np.ravel(value)))
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item or "")


def unpacked_by(attributes: Any, raw: Stored, more_blanks: Sequence[float] = ()) -> Stored:
    scale, offset = (
        float(np.ravel(attributes.get(name, default))[0])
        for name, default in (("scale_factor", 1), ("add_offset", 0))
    )
    stated = [np.ravel(attributes.get(name, [])) for name in ("_FillValue", "missing_value")]
    blanks = np.concatenate([*stated, more_blanks])
    return unpacked(raw, scale, offset, [each for each in blanks if each == each])


def rows_first(stored: Stored, dimensions: Sequence[Any], options: SlopeOptions) -> Stored:
    """Put y before x, if the names of the `dimensions` have them the other way round.

    The option `order` overrides the names.
    """
    axes = None if options.order else x_before_y(dimensions)
    return stored if axes is None else Transposed(stored, axes)
