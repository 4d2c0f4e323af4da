"""What frimgpu needs of SPECULA's objects."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from specula import cpuArray

from frimgpu.common.devices import Array
from frimgpu.reading.formats.specula import slope_order


def order_of(slopec: Any) -> NDArray:
    cells = slopec.subapdata
    return slope_order(cpuArray(cells.display_map), cells.ny, cells.nx)


def influence_of(dm: Any) -> tuple[NDArray, NDArray]:
    """(pixels, commands) in nm, and the image of the pixels that it covers."""
    lit = cpuArray(dm.mask) > 0
    modes = cpuArray(dm.modal_ifunc().influence_function).T
    influence = np.zeros((lit.size, dm.nmodes), modes.dtype)
    influence[lit.ravel()] = modes
    return influence, lit


def values_of(slopes: Any) -> Array:
    return slopes.slopes.reshape(-1, 2).T if slopes.interleave else slopes.slopes


def place_for(target_device_idx: int) -> dict[str, Any]:
    return {"device": target_device_idx} if target_device_idx >= 0 else {"backend": "numba"}
