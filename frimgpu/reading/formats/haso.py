"""Reads the .has files of HASO sensors: XML, with the slopes as tilts in milliradians."""

import re
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.messages import Finding, note
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.storage.input_file import InputFile, text_in
from frimgpu.reading.storage.stored import Loaded, require_loadable

_OBLONG = 0.02


def recognises(head: bytes) -> bool:
    return "<haso_slopes_process_manager" in text_in(head)


def read(input_file: InputFile, options: SlopeOptions) -> Contents:
    require_loadable(8 * input_file.size, "a HASO file")
    with input_file.open() as file:
        text = text_in(file.read())
    # The file has several top-level elements. Inside one more, no entity can be declared either.
    root = ElementTree.fromstring("<all>" + re.sub(r"^.?<\?xml.*?\?>", "", text) + "</all>")
    slopes = root.find(".//raw_slopes/slopes")
    if slopes is None:
        raise InputError("it is a HASO file with no raw slopes")
    shape = int(slopes.findtext("size/y", "0")), int(slopes.findtext("size/x", "0"))
    x_step, y_step = (float(slopes.findtext(f"step/{axis}", "nan")) for axis in "xy")
    if not abs(x_step / y_step - 1) < _OBLONG:
        raise InputError(f"its lenslets are {x_step:g} by {y_step:g} µm; only square ones will do")

    x, y = (_buffer(slopes, f"{axis}_slopes", shape) for axis in "xy")
    lit = ~np.isnan(x + y)
    if slopes.find("pupil/buffer") is not None:
        lit &= _buffer(slopes, "pupil", shape) != 0
    wavelength = float(root.findtext(".//raw_slopes//src_wavelength_nm") or 0)
    contents = Contents(
        {"x_slopes": Loaded.of(x), "y_slopes": Loaded.of(y), "pupil": Loaded.of(lit)},
        {"pitch": (x_step + y_step) / 2e6, "wavelength": wavelength / 1e9 or None},
        units={"": "mrad"},
        findings=[note("HASO's slopes are taken to be mrad")],
    )
    if steps := [step.tag for step in root.findall(".//process_history/*")]:
        contents.findings.append(
            Finding(
                "frimgpu reads its raw slopes, and cannot apply its process history "
                f"({', '.join(steps)})",
                "export the processed slopes",
            )
        )
    return contents


def _buffer(slopes: ElementTree.Element, name: str, shape: tuple[int, int]) -> NDArray:
    return np.array(slopes.findtext(f"{name}/buffer", "").split(), float).reshape(shape)
