"""What frimgpu needs of OOPAO's pyramid, and which of its settings it cannot follow."""

from typing import Any

import numpy as np

from frimgpu.adapters._placement import Placement
from frimgpu.adapters._pyramid import PyramidSignal, from_images, from_slopes, pyramid_signal
from frimgpu.common.arrays import host_array
from frimgpu.common.errors import InputError
from frimgpu.operators.rebinning import rebinned

_QUADRANTS = [[3, 4], [2, 1]]  # OOPAO's prism throws each to the far side


def signal_of(wfs: Any, placement: Placement, name: str) -> PyramidSignal:
    """Describe the signal, which is slopes or the whole frame, over any measure of the light."""
    unserved = {
        "binning": wfs.binning != 1,
        "rooftop": wfs.rooftop,
        "theta_rotation": wfs.theta_rotation,
        "user_modulation_path": wfs.user_modulation_path is not None,
        "weight_vector": wfs.weight_vector is not None,
        "shift of its pupil images": np.any(wfs.sx) or np.any(wfs.sy),
    }
    for setting, is_set in unserved.items():
        if is_set:
            raise InputError(f"{name} has a {setting}, which the model of a pyramid lacks")
    valid = host_array("the valid signal", wfs.validSignal) > 0
    order = np.where(valid, valid.cumsum().reshape(valid.shape) - 1, -1)
    if wfs.postProcessing.startswith("fullFrame"):
        places = _images_in(wfs, order)
        to_grid, _ = from_images(places, int(valid.sum()))
        mask = (places >= 0).all(axis=(0, 1))
    else:
        to_grid = from_slopes(order[: wfs.nSubap], -1 / wfs.slopesUnits)
        mask = valid[: wfs.nSubap]
    if wfs.postProcessing != "slopesMaps":
        frame = host_array("the frame", wfs.cam.frame)
        flat = rebinned(host_array("the flat's frame", wfs.referencePyramidFrame), frame.shape)
        share = _images_in(wfs, flat).sum(axis=(0, 1))[mask].mean() / flat.sum()
        to_grid *= float(wfs.norma) / (share * frame.sum())
    telescope = wfs.telescope
    modulation = wfs.modulation * telescope.resolution / telescope.initial_resolution
    pupil = host_array("pupil", telescope.pupil).astype(float)
    return pyramid_signal(to_grid, modulation, pupil, placement, name)


def _images_in(wfs: Any, frame: Any) -> Any:
    return np.array([[wfs.grabQuadrant(n, frame) for n in row] for row in _QUADRANTS])
