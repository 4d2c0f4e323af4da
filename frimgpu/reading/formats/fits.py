"""FITS images in any extension. Three programs' dialects have readers of their own."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.reading.contents import Contents
from frimgpu.reading.formats import aot, soapy, specula
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.stored import Blob, Converted, Loaded, Stored, require_held

# Each has recognises(primary header) and read(hdus, plain contents, options).
DIALECTS = (aot, soapy, specula)
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_BLOCK = 2880


def recognises(head: bytes) -> bool:
    return head.startswith(b"SIMPLE  =")


def read(blob: Blob, options: SlopeOptions) -> Contents:
    from astropy.io import fits

    with blob.open() as file, warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # sizes are checked here, and quirks in headers are harmless
        hdus = fits.open(file, memmap=False, do_not_scale_image_data=True)
        contents, end = Contents({}), 0
        for number, hdu in enumerate(hdus):
            start = hdu.fileinfo()["datLoc"]
            end = start + hdu.fileinfo()["datSpan"]
            if isinstance(hdu, fits.CompImageHDU):
                require_held(end, blob.size)
                load = partial(_decompress, blob, number)
                stored: Stored = Loaded(hdu.shape, 8 * math.prod(hdu.shape), load)
            elif hdu.is_image and hdu.shape:
                raw = blob.array(start, np.dtype(_TYPES[hdu.header["BITPIX"]]), hdu.shape)
                stored = _scaled(raw, hdu.header)
            else:
                require_held(start + hdu.size, blob.size)
                continue
            name = hdu.name if hdu.name and hdu.name not in contents.arrays else str(number)
            contents.arrays[name], contents.aliases[str(number)] = stored, name
            if str(hdu.header.get("BUNIT") or "").strip():
                contents.units[name] = str(hdu.header["BUNIT"])
        file.seek(min(end, blob.size))
        if file.read(8) == b"XTENSION":  # a header cut short, which Astropy passes over
            require_held(end + _BLOCK * (1 + (blob.size - end) // _BLOCK), blob.size)

        header = hdus[0].header
        for dialect in DIALECTS:
            if dialect.recognises(header):
                return dialect.read(hdus, contents, options)
        if isinstance(header.get("PITCH"), int | float) and "FRIMFMT" in header:
            contents.options["pitch"] = header["PITCH"]
        return contents


def _scaled(raw: Stored, header: Any) -> Stored:
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if header["BITPIX"] > 0 else None
    if (scale, zero, blank) == (1, 0, None):
        return raw

    def convert(values: NDArray) -> NDArray:
        physical = values * np.float64(scale) + float(zero)
        return physical if blank is None else np.where(values == blank, np.nan, physical)

    return Converted(raw, convert)


def _decompress(blob: Blob, number: int) -> NDArray:
    from astropy.io import fits

    with blob.open() as file:
        return fits.open(file, memmap=False)[number].data
