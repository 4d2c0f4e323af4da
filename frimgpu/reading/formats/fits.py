"""Reads FITS images and tables, in any extension. Three dialects have readers of their own."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.messages import note
from frimgpu.reading.formats import aot, soapy, specula
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.storage.input_file import InputFile, require_held
from frimgpu.reading.storage.stored import (
    Converted,
    Field,
    Loaded,
    Remembered,
    Stacked,
    Stored,
    unpacked,
)

# For each dialect: the test of the primary header, and read(hdus, plain contents, options).
DIALECTS: tuple[tuple[Callable[[Any], bool], Callable[..., Contents]], ...] = (
    (lambda header: "AOT-VERS" in header, aot.read),
    (lambda header: header.get("INSTRUME") == "SOAPY" and "WFSSUBX" in header, soapy.read),
    (lambda header: header.get("OBJ_TYPE") == "Slopes", specula.read),
    (lambda header: "VERSION" in header and "INTRLVD" in header, specula.read),  # versions 1 and 2
    (lambda header: all(key in header for key in ("NX", "NY", "NP_SUB")), specula.read_mask),
    (lambda header: "FSIZEX" in header and "FSIZEY" in header, specula.read_pupils),
)
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_BLOCK = 2880


def recognises(head: bytes) -> bool:
    return head.startswith(b"SIMPLE  =")


def read(input_file: InputFile, options: SlopeOptions) -> Contents:
    from astropy.io import fits

    with input_file.open() as file, warnings.catch_warnings():
        # Sizes are checked here, and quirks in headers are harmless.
        warnings.simplefilter("ignore")
        hdus = fits.open(file, memmap=False, do_not_scale_image_data=True)
        contents = Contents({})
        end = 0
        names = Counter(hdu.name for hdu in hdus)
        header = hdus[0].header
        dialect = next((read for recognises, read in DIALECTS if recognises(header)), None)
        for number, hdu in enumerate(hdus):
            start = hdu.fileinfo()["datLoc"]
            end = start + hdu.fileinfo()["datSpan"]
            name = hdu.name or str(number)
            if hdu.name and names[hdu.name] > 1:  # a group, so that each finds its own mask
                versioned = f"{hdu.ver}/{name}"
                name = f"hdu{number}/{name}" if versioned in contents.arrays else versioned
            if isinstance(hdu, fits.CompImageHDU):
                require_held(end, input_file.size)
                load = partial(_decompress, input_file, number)
                stored: Stored = Loaded(hdu.shape, 8 * math.prod(hdu.shape), load)
            elif hdu.is_image and hdu.shape:
                dtype = np.dtype(_TYPES[hdu.header["BITPIX"]]).newbyteorder(_byte_order(hdu.header))
                raw = input_file.array(start, dtype, hdu.shape)
                stored = _scaled(raw, hdu.header, "BSCALE", "BZERO", "BLANK")
            else:
                require_held(start + hdu.size, input_file.size)
                if dialect is None and isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                    _add_columns(contents, name, hdu, input_file)
                continue
            contents.arrays[name] = stored
            contents.aliases[str(number)] = name
            inherits = hdu.header.get("INHERIT", not hdus[0].shape and dialect is None)
            if unit := str(hdu.header.get("BUNIT") or (inherits and header.get("BUNIT")) or ""):
                contents.units[name] = unit
        file.seek(min(end, input_file.size))
        if file.read(8) == b"XTENSION":  # a header cut short, which Astropy passes over
            require_held(end + _BLOCK * (1 + (input_file.size - end) // _BLOCK), input_file.size)

        if dialect is not None:
            contents.other_files = [input_file.path]  # where a dialect's references start from
            contents.read_linked = input_file.read_linked
            return dialect(hdus, contents, options)
        if options.dataset is None or str(options.dataset).upper() in names:
            for name in (name for name, count in names.items() if name and count > 1):
                _join_repeats(contents, name)
        if isinstance(header.get("PITCH"), int | float) and "FRIMFMT" in header:
            contents.options["pitch"] = header["PITCH"]
        return contents


def _join_repeats(contents: Contents, name: str) -> None:
    """Join the extensions of one name, shape and unit as the frames of one array."""
    keys = contents.called(name)
    kinds = {(contents.arrays[key].shape, contents.units.get(key)) for key in keys}
    if len(kinds) == 1 and len(keys) > 1:
        contents.arrays[name] = Stacked([contents.arrays[key] for key in keys])
        contents.minor.update(keys)
        if keys[0] in contents.units:
            contents.units[name] = contents.units[keys[0]]
        contents.needs["choice"] = (
            f"it has {len(keys)} extensions called {name}; choose one by its number with --dataset"
        )
        contents.findings.append(note(f"its {len(keys)} {name} extensions were joined, in order"))


def _add_columns(contents: Contents, table: str, hdu: Any, input_file: InputFile) -> None:
    """Add each numeric column as an array in the table's group, with the rows first."""
    from astropy.io import fits

    rows = hdu.header["NAXIS2"]
    record = hdu.columns.dtype.newbyteorder(_byte_order(hdu.header))
    is_raw = isinstance(hdu, fits.BinTableHDU) and record.itemsize == hdu.header["NAXIS1"]
    for n, column in enumerate(hdu.columns, 1):
        letter = re.sub(r"[\d.]", "", str(column.format))
        key = f"{table}/{column.name}"
        if rows == 0:
            continue
        if letter not in ("B", "I", "J", "K", "E", "D", "F", "L", "X"):
            contents.unreadable[key] = (
                f"is a column of format {column.format}; save it as real numbers of a fixed length"
            )
            continue
        if is_raw and letter != "X":
            start = hdu.fileinfo()["datLoc"]
            table_rows = input_file.array(start, record, (rows,))
            records = input_file.once(start, partial(Remembered, table_rows))
            cell = tuple(map(int, re.findall(r"\d+", column.dim or "")))[::-1]
            raw = Field(records, column.name, cell or record[column.name].shape)
            stored = _scaled(raw, hdu.header, f"TSCAL{n}", f"TZERO{n}", f"TNULL{n}")
            if letter == "L":  # the letters T and F
                stored = Converted(raw, lambda letters: letters == ord("T"))
        else:
            stored = Loaded.of(np.array(hdu.data[column.name]))
        contents.arrays[key] = stored
        contents.minor.add(key)
        if column.unit:
            contents.units[key] = column.unit


def _byte_order(header: Any) -> Literal["<", ">"]:
    """Return the byte order.

    FITS is big-endian, but DASP may keep the machine's order, and says so.
    """
    if "UNORDERD" not in header or header["UNORDERD"] is not True:
        return ">"
    # DASP writes this card as Python prints a truth value, which Astropy cannot parse.
    machine = header.cards["LITTLE_E"].image if "LITTLE_E" in header else ""
    return ">" if re.search(r"=\W*(F|0)", machine) else "<"


def _scaled(raw: Stored, header: Any, scale: str, zero: str, blank: str) -> Stored:
    blanks = [header[blank]] if blank in header and header["BITPIX"] > 0 else []
    return unpacked(raw, header.get(scale, 1), header.get(zero, 0), blanks)


def _decompress(input_file: InputFile, number: int) -> NDArray:
    from astropy.io import fits

    with input_file.open() as file:
        return fits.open(file, memmap=False)[number].data
