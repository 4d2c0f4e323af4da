"""Reads the centroid export of Thorlabs' sensor program: x, y, x, y positions in pixels."""

import re

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.messages import note
from frimgpu.reading.formats.tables.blocks import Block
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.storage.stored import Loaded

_WFS20_PIXEL = 5e-6  # metres, and pixels when they are not binned
_WFS20_WIDTH = 1440
_WHOLE_PIXELS = 0.005  # how near a measured spacing must be to a whole number, to be taken for it


def recognises(titles: list[str]) -> bool:
    return any(re.match(r"\*\*\* (centroids|wavefront) ", title) for title in titles)


def read(blocks: list[Block], titles: list[str], options: SlopeOptions) -> Contents:
    settings = _settings(titles)
    if "centroids x" not in settings:
        raise InputError("it holds the instrument's wavefront; export the centroids instead")
    shape = int(settings["centroids y"]), int(settings["centroids x"])
    block = blocks[-1]
    block.close()
    table = block.values[:, : 2 * shape[1]]
    if len(table) > shape[0]:
        table = np.delete(table, list(block.empty), axis=0)
    if table.shape != (shape[0], 2 * shape[1]):
        raise InputError(f"it should hold {shape[0]} x {shape[1]} centroids; it may be cut short")
    spots = np.stack([table[:, ::2], table[:, 1::2]])

    width = settings.get("resolution x")
    is_wfs20 = width == _WFS20_WIDTH and any("wfs20" in title for title in titles)
    pixel = options.pixel_size or (_WFS20_PIXEL if is_wfs20 else None)
    step = _lattice_step(spots, pixel, options)
    pixel = pixel or (options.pitch and options.pitch / step)
    # The lenslets are centred on the detector.
    sizes = width or shape[1] * step, settings.get("resolution y") or shape[0] * step
    offsets = (np.indices(shape)[::-1] - (np.reshape(shape[::-1], (2, 1, 1)) - 1) / 2) * step
    shifts = spots - offsets - np.reshape(sizes, (2, 1, 1)) / 2

    lit, origin = _pupil(~np.isnan(shifts).any(axis=0), offsets, pixel, settings)
    return Contents(
        {"slopes": Loaded.of(shifts)},
        {"pixel_size": pixel, "pitch": pixel and pixel * step},
        mask=lambda: lit,
        mask_origin=origin,
        units={"": "pixel"},
        findings=[
            note(
                f"a centred lattice of {step:.5g} pixels was subtracted, so tilt and the sensor's "
                "own errors remain unless --reference gives an export of a flat wavefront"
            ),
            note("the instrument shows the opposite sign, which --flip-x --flip-y gives"),
        ],
    )


def _settings(titles: list[str]) -> dict[str, float]:
    pattern = r"([a-z][^,;\t]*?)\s*[,;\t]\s*(-?\d+(?:[.,]\d+)?)[\s,;]*"
    found = filter(None, (re.fullmatch(pattern, title) for title in titles))
    return {match[1]: float(match[2].replace(",", ".")) for match in found}


def _lattice_step(spots: NDArray, pixel: float | None, options: SlopeOptions) -> float:
    """Return the lenslet pitch in pixels.

    The spots' mean spacing will not do, because subtracting it would remove the defocus.
    """
    if pixel and options.pitch:
        return options.pitch / pixel
    steps = np.r_[np.diff(spots[0]).ravel(), np.diff(spots[1].T).ravel()]
    if np.isnan(steps).all():
        raise InputError("it holds no two neighbouring centroids")
    measured = float(np.nanmedian(steps))
    if abs(round(measured) / measured - 1) > _WHOLE_PIXELS:
        raise InputError(
            f"its spots are about {measured:.2f} pixels apart; give the exact --pitch of the "
            "lenslets and --pixel-size, in metres"
        )
    return round(measured)


def _pupil(
    found: NDArray, offsets: NDArray, pixel: float | None, settings: dict[str, float]
) -> tuple[NDArray, str]:
    """Return the mask of the beam and its origin.

    Stray light makes false spots outside the beam.
    """
    if pixel is None or "pupil diameter x [mm]" not in settings:
        from scipy.ndimage import label

        groups = label(found)[0]
        largest = groups == 1 + np.bincount(groups.ravel(), minlength=2)[1:].argmax()
        return largest, "from the largest group of spots (--pixel-size would apply the pupil)"
    x, y = offsets * pixel * 1e3
    # The program's y axis points up, and the rows run down.
    x = x - settings.get("pupil center x [mm]", np.mean(x[found]))
    y = y + settings.get("pupil center y [mm]", -np.mean(y[found]))
    across = settings["pupil diameter x [mm]"]
    x = abs(2 * x / across)
    y = abs(2 * y / settings.get("pupil diameter y [mm]", across))
    inside = np.hypot(x, y) <= 1 if settings.get("circular", 1) else np.maximum(x, y) <= 1
    return found & inside, "from the pupil in its header"
