"""Makes masks from files, from pupil images and from the slopes themselves."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from frimgpu.common.arrays import host_array
from frimgpu.common.checks import whole_number
from frimgpu.common.errors import InputError
from frimgpu.model.decoding import fit_their_neighbours, lost_spots
from frimgpu.model.sensors.shack_hartmann import annulus, check_size, is_index_map
from frimgpu.reading.formats import naming_file, read_contents
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.contents import MASK_NAMES, SLOPE_NAMES, Contents

_LARGEST_STACK = 1 << 24  # points, in a mask that is repeated for each frame


def mask_from_pupil(pupil: ArrayLike, subapertures: int, fill: float = 0.5) -> NDArray:
    """Make the mask of the subapertures that get enough light.

    Parameters
    ----------
    pupil
        A 2-D image of the transmission.
    subapertures
        The number of subapertures across the image's longer side. They need not be a whole number
        of pixels wide.
    fill
        The least light that a valid subaperture gets, as a share of a fully lit one's.

    Returns
    -------
    ndarray
        Boolean (ny, nx).
    """
    image = np.nan_to_num(host_array("the pupil", pupil).astype(float))
    check_size(1, whole_number("subapertures", subapertures))
    if image.ndim != 2 or max(image.shape) < subapertures or not image.max(initial=0) > 0:
        raise InputError(
            f"the pupil must be a lit 2-D image at least {subapertures} pixels wide; it has shape "
            f"{image.shape}"
        )
    if not 0 < fill <= 1:
        raise InputError(f"fill must be above 0 and at most 1, not {fill!r}")
    width = max(image.shape) / subapertures
    light = image / image.max()
    for _ in "yx":
        edges = np.arange(np.ceil(len(light) / width - 1e-9) + 1) * width
        pixels = np.arange(len(light))
        overlap = np.minimum(edges[1:, None], pixels + 1) - np.maximum(edges[:-1, None], pixels)
        light = (np.maximum(overlap, 0) / width @ light).T
    return light >= fill * light.max() - 1e-9


class Masks(NamedTuple):
    """The possible meanings of a mask, with the likeliest first, and where the mask came from."""

    meanings: list[NDArray]
    origin: str


def given_masks(
    options: SlopeOptions, contents: Contents, key: str, size: int | None
) -> Masks | None:
    """Return the mask that the options name, or else the file's own for the array `key`.

    `size` is the side of the maps of slopes, if it is known.
    """
    mask: Any = options.mask
    origin = "as given"
    if isinstance(mask, str) and mask == "nan":
        return None
    if (isinstance(mask, str) and mask == "annulus") or (mask is None and options.obstruction):
        if not (size := options.subapertures or size):
            raise InputError("an annulus needs its size: give --subapertures")
        return Masks([annulus(size, options.obstruction or 0.0)], "an annulus")
    if isinstance(mask, str | os.PathLike):
        with naming_file(mask):
            other = read_contents(mask, options)
            name = other.choose(MASK_NAMES, SLOPE_NAMES, "a mask", "save the mask on its own")
            origin = f"from {Path(mask).name}"
            mask = _small_array(other, name, options)
    elif mask is None:
        if own := contents.nearest(key, *MASK_NAMES):
            mask = _small_array(contents, own, options)
            origin = f"from {own!r}"
        elif contents.mask:
            mask = contents.mask()
            origin = contents.mask_origin
        else:
            return None
    return Masks(_meanings(host_array("the mask", mask), options, size), origin)


def lit_subapertures(maps: NDArray, keep_zeros: bool) -> tuple[NDArray, int]:
    """Infer a mask from sample maps (frames, 2, ny, nx), and count the zeros that it leaves out."""
    lit = ~np.isnan(maps).all(axis=(0, 1))
    zeros = (np.nan_to_num(maps) == 0).all(axis=0) & lit
    if keep_zeros or not zeros.all(axis=0).any() or fit_their_neighbours(maps):
        return lit, 0
    x, y = np.where(lit, ~zeros, np.nan).reshape(2, 1, -1)
    unlit = lost_spots(x, y).reshape(lit.shape)
    return lit & ~unlit, int(unlit.sum())


def _small_array(contents: Contents, name: str, options: SlopeOptions) -> NDArray:
    shape = contents.arrays[name].shape
    if len([n for n in shape if n > 1]) > 2 and math.prod(shape) > _LARGEST_STACK:
        raise InputError(f"the mask must be a 2-D map, not of shape {shape}")
    if options.subapertures is None and len(shape) >= 2:
        rows, columns = shape[-2:]
        is_doubled = max(rows, columns) == 2 * min(rows, columns)
        check_size(*([min(rows, columns)] * 2 if is_doubled else (rows, columns)))
    values = contents.arrays[name].whole()
    if len(shape) <= 2:
        return values
    copies = values.reshape(-1, *shape[-2:])
    if not all(np.array_equal(each, copies[0], equal_nan=True) for each in copies):
        raise InputError(f"the mask must be one 2-D map, not of shape {shape}; give --mask")
    return copies[0]


def _meanings(values: NDArray, options: SlopeOptions, size: int | None) -> list[NDArray]:
    size = options.subapertures or (size if options.fill is not None else None)
    if values.ndim == 2 and size and (max(values.shape) != size or options.fill is not None):
        fill = {} if options.fill is None else {"fill": options.fill}
        return [mask_from_pupil(values, size, **fill)]
    if options.fill is not None:
        raise InputError("a pupil image needs the sensor's size: give --subapertures")
    if values.ndim != 2:
        raise InputError(f"the mask must be a 2-D map, not of shape {values.shape}")
    values = values.astype(float)
    if np.isin(plain := np.nan_to_num(values), (0, 1)).all():
        # Real-time computers store the mask twice, stacked or side by side like the x and y maps.
        size = min(plain.shape)
        first, second = (
            (plain[:size], plain[size:]) if len(plain) > size else np.hsplit(plain, [size])
        )
        halves = [first] if np.array_equal(first, second) else []
        return [plain, *halves] if plain.all() else [*halves, plain]
    # A full map from 0 is also one from 1, as in MATLAB, that lacks a single subaperture.
    counts = np.nan_to_num(values, nan=-1), plain - 1
    if meanings := [each.astype(np.int64) for each in counts if is_index_map(each)]:
        return meanings
    raise InputError(
        "the mask holds neither only 0 and 1 nor each slope index once; if it is a pupil "
        "image, give --subapertures"
    )
