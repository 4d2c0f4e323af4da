"""The rays' matrices in the pieces that kernels/rays.cu reads."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy.launch import Kernels, Struct, upload
from frimgpu.backends.cupy.sources import BACKWARD_TAPS, FORWARD_TAPS
from frimgpu.model.tomography.geometry import Rays


def rays_struct(kernels: Kernels, beams: list[list[Rays]], lines: int, backward: bool) -> Struct:
    """For results of up to `lines` rows and columns. A phase gets a second component of zeros."""
    width = BACKWARD_TAPS if backward else FORWARD_TAPS
    found = []
    for rays in (rays for beam in beams for rays in beam):
        for components in zip(*rays.pairs, strict=True):
            matrices = np.stack([each.T if backward else each for each in components], axis=1)
            room = (0, lines - len(matrices)), (0, 2 - len(components)), (0, 0)
            found.append(_pieces(np.pad(matrices, room), width))
    spans, taps = zip(*found, strict=True)
    most = max(map(len, taps))
    return kernels.struct(
        "Rays",
        spans=upload(np.stack(spans), np.int32),
        taps=upload(
            np.stack([np.pad(t, [(0, most - len(t))] + [(0, 0)] * 3) for t in taps]), kernels.dtype
        ),
        layers=len(beams[0]),
        lines=lines,
        pieces=most,
    )


def _pieces(matrices: NDArray, width: int) -> tuple[NDArray, NDArray]:
    """From (lines, 2, inputs) to each line's first input and count of pieces, and the taps of
    shape (pieces, lines, 2, width).
    """
    filled = np.any(matrices, axis=1)
    first, end = filled.argmax(axis=1), filled.shape[1] - filled[:, ::-1].argmax(axis=1)
    counts = -(-(end - first) // width) * filled.any(axis=1)
    reach = max(1, counts.max()) * width
    padded = np.pad(matrices, ((0, 0), (0, 0), (0, reach)))
    taps = np.take_along_axis(padded, first[:, None, None] + np.arange(reach), axis=2)
    return np.c_[first, counts], np.moveaxis(taps.reshape(len(taps), 2, -1, width), 2, 0)
