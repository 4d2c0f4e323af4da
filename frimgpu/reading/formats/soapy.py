"""soapy's slopes.fits. It records neither the mask nor the wavelength."""

import re
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.sensors.shack_hartmann import check_size
from frimgpu.reading.options import ANY_SENSOR, SlopeOptions
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.storage.stored import Part

_STRIPS = 64  # across a subaperture, to integrate its lit area


def read(hdus: Any, plain: Contents, options: SlopeOptions) -> Contents:
    header = hdus[0].header
    sizes = re.findall(r"\d+", str(header["WFSSUBX"]).replace("int64", "").replace("int32", ""))
    names = list(map(str, range(len(sizes))))
    wanted = options.sensor
    if wanted == ANY_SENSOR or len(sizes) == 1:
        wanted = names[0]
    if str(wanted) not in names:
        raise InputError(
            f"it joins the slopes of {len(sizes)} soapy sensors; choose one with --sensor, from 0 "
            f"to {names[-1]}, or give --system"
        )
    number = int(str(wanted))
    diameter = float(header["TELDIAM"])
    obstruction = float(header.get("TELOBS") or 0) / diameter
    size = int(sizes[number])
    counts = _counts(list(map(int, sizes)), obstruction, int(header["NSUB"]))
    slopes = plain.arrays["PRIMARY"]
    start = 2 * sum(counts[:number])
    if len(sizes) > 1:
        if slopes.shape[1:] != (2 * sum(counts),):
            raise InputError(f"its array of shape {slopes.shape} is not NSUB subapertures a frame")
        slopes = Part(slopes, slice(start, start + 2 * counts[number]))
    stated = {"plate_scale": header.get(f"PIXARC{number}"), "pitch": diameter / size}
    return Contents(
        {"slopes": slopes},
        stated | {"units": "pixel", "frames_axis": "first"},
        mask=partial(_best_lit, size, obstruction, counts[number]),
        mask_origin="guessed from the annulus, which is wrong for any other pupil (give --mask)",
        mask_is_guess=True,
        sensors=names,
        sign=-1.0,
    )


def _counts(sizes: list[int], obstruction: float, total: int) -> list[int]:
    """Count each sensor's subapertures, if all sensors ask for the same share of light."""
    if len(set(sizes)) == 1:
        counts = [total // len(sizes)] * len(sizes)
    else:
        lights = [_light(size, obstruction) for size in sizes]
        pooled = np.sort(np.concatenate(lights, axis=None))
        counts = [int((each >= pooled[-np.clip(total, 1, len(pooled))]).sum()) for each in lights]
    if sum(counts) != total:
        raise InputError(
            f"its {total} subapertures cannot be shared among sensors of sizes {sizes}; save each "
            "sensor's columns apart"
        )
    return counts


def _light(size: int, obstruction: float) -> NDArray:
    """Return a map in proportion to the share of each subaperture that the annulus lights."""
    check_size(size, size)
    edges = np.linspace(-1, 1, size + 1)
    light = np.zeros((size, size))
    for strip in (np.arange(_STRIPS) + 0.5) / _STRIPS:
        y = edges[:-1] + strip * 2 / size
        for radius, sign in ((1.0, 1), (obstruction, -1)):
            reach = np.sqrt(np.maximum(radius**2 - y**2, 0))[:, None]
            light += sign * np.diff(np.clip(edges, -reach, reach), axis=1)
    return np.round((light + light.T) * size / _STRIPS, 9)


def _best_lit(size: int, obstruction: float, count: int) -> NDArray:
    """Return the `count` subapertures that the annulus lights best."""
    light = _light(size, obstruction)
    mask = light >= np.sort(light, axis=None)[-np.clip(count, 1, light.size)]
    if mask.sum() != count:
        raise InputError(f"its {count} subapertures form no annulus of size {size}; give --mask")
    return mask
