"""SPECULA's slopes, and the file of subapertures that goes with them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.sensors.shack_hartmann import check_size, index_map
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.contents import Contents, Recording
from frimgpu.reading.storage.stored import Loaded

_TICKS_A_SECOND = 1e9


def read_mask(hdus: Any, plain: Contents, options: SlopeOptions) -> Contents:
    """Read a file of subaperture data, which lists the valid subapertures."""
    header = hdus[0].header
    cells = plain.arrays[plain.aliases["2"]].whole()
    return Contents({"mask": Loaded.of(slope_order(cells, header["NY"], header["NX"]))})


def read_pupils(hdus: Any, plain: Contents, options: SlopeOptions) -> Contents:
    """Read a pyramid's pupil data, which list the camera pixels of its four pupils.

    With the pupils in SPECULA's usual order, its first slope lies along y and its second along x.
    """
    pixels = plain.arrays[plain.aliases["1"]].whole().astype(int)
    rows, columns = np.divmod(pixels[(pixels >= 0).all(axis=1)], hdus[0].header["FSIZEY"])
    later = [(each.mean(axis=0) > each.mean()).tolist() for each in (rows, columns)]
    if later != [[False, False, True, True], [True, False, False, True]]:
        raise InputError("its four pupils are not in SPECULA's usual order; give the mask as a map")
    y, x = (each[:, 0] - each[:, 0].min() for each in (rows, columns))
    size = int(max(y.max(), x.max())) + 1
    check_size(size, size)
    return Contents({"mask": Loaded.of(index_map((size, size), y, x))}, is_y_first=True)


def read(hdus: Any, plain: Contents, options: SlopeOptions) -> Contents:
    header = hdus[0].header
    # A recording has its frames in the primary HDU; one saved Slopes object, in an extension.
    # The old versions have a placeholder in the primary HDU.
    name = plain.find("SLOPES", *(("0", "1") if "OBJ_TYPE" in header else ("1",)))
    if name is None:
        raise InputError("it is a SPECULA file with no slopes")
    layout = "interleaved" if header.get("INTRLVD") else "blocked"
    needs = {
        "mask": "SPECULA keeps the mask apart: give its file of subapertures or pupils as --mask",
        "scale": "SPECULA's slopes are in half fields of view: give --scale, which is "
        "2π x pitch x (half the subaperture's field of view in radians) / wavelength",
    }
    stated = {"layout": layout, "frames_axis": "first"}
    aliases = {known: "slopes" for known in (name, *plain.aliases) if plain.find(known) == name}
    slopes = {"slopes": plain.arrays[name]}
    contents = Contents(slopes, stated, needs=needs, aliases=aliases, order="column")
    if (
        name == plain.aliases.get("0")
        and "1" in plain.aliases
        and hdus[1].shape == hdus[0].shape[:1]
    ):
        # As floats, unsigned numbers would lose their last bits to FITS's offset.
        ticks = hdus[1].data.astype(object) + int(hdus[1].header.get("BZERO", 0))
        contents.recording = Recording(ticks.astype(float) / _TICKS_A_SECOND)
    return contents


def slope_order(display_map: NDArray, ny: int, nx: int) -> NDArray:
    """Return an index map, from the flat [y, x] index of each slope."""
    check_size(ny, nx)
    return index_map((ny, nx), *np.divmod(np.ravel(display_map).astype(int), nx))
