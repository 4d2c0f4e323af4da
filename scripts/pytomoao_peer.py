"""pyTomoAO's dense matrix, in frimgpu's conventions. It needs pip install pyTomoAO."""

import json
import tempfile
from pathlib import Path

import numpy as np


def pytomoao_matrix(system, alpha, marked=None):
    """(support, stars, packed slopes), up to a scale and the stars' order.

    Its own grid has two points a pitch. Further rows are for the points that are `marked` on it.
    The lasers are on a ring that starts at x. `alpha` is the noise's variance over the slopes'.
    """
    from pyTomoAO.reconstructor import tomographicReconstructor

    star = system.stars[0]
    air = system.atmosphere
    count = len(system.stars)
    size = len(star.mask)
    support = star.grid.support
    settings = {
        "lgs_wfs_parameters": {
            "D": star.pitch * size,
            "nLenslet": size,
            "nPx": 8,
            "fieldStopSize": 4,
            "validLLMap": star.mask.astype(int).tolist(),
            "wfsLensletsRotation": [0] * count,
            "wfsLensletsOffset": [[0] * count] * 2,
        },
        "dm_parameters": {
            "dmHeights": [0.0],
            "dmPitch": [star.pitch],
            "dmCrossCoupling": 0.15,
            "nActuators": [size + 1],
            "validActuators": support.astype(int).tolist(),
        },
        "atmosphere_parameters": {
            "nLayer": len(air.heights),
            "zenithAngleInDeg": 0.0,
            "r0": air.prior.r0,
            "altitude": (air.heights / 1e3).tolist(),
            "L0": air.prior.outer_scale,
            "fractionnalR0": air.fractions.tolist(),
            "wavelength": 1e-6,
            **dict.fromkeys(("windDirection", "windSpeed"), [1] * len(air.heights)),
        },
        "lgs_asterism": {
            "radiusAst": float(np.hypot(*star.direction)),
            "LGSwavelength": 1e-6,
            "baseLGSHeight": star.height,
            "nLGS": count,
        },
        "noise_parameters": {"iNoiseVar": 1.0},
        "tomography_parameters": {"fovOptimization": 0, "nFitSrc": 1},
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "system.yaml")).write_text(
            json.dumps(settings).replace("1e-06", "0.000001")
        )
        peer = tomographicReconstructor(str(path), force_cpu=True)
    matrix = peer.build_reconstructor(alpha=alpha)
    grid = np.asarray(peer.gridMask, bool)

    # Its gradient matrix tells which slope each of its columns stands for.
    gradient = peer.Gamma.tocsr()[: 2 * star.grid.valid, : grid.sum()]
    points = np.argwhere(grid) - (len(grid) - 1) / 2 + size
    cells = np.round((abs(gradient) @ points / abs(gradient).sum(axis=1) - 1) / 2).astype(int)
    cells = np.asarray(cells)
    tilts = gradient @ points[:, ::-1]
    ours = star.grid.positions((star.grid.count,))[abs(tilts).argmax(axis=1), *cells.T]
    inside = slice((len(grid) - 1) // 2 - size, (len(grid) - 1) // 2 + size + 1)
    numbers = (grid.cumsum().reshape(grid.shape) - 1)[inside, inside]
    rows = numbers[::2, ::2][support]
    if marked is not None:
        assert grid[inside, inside][marked].all()
        rows = np.r_[rows, numbers[marked]]
    signed = matrix[rows].reshape(len(rows), count, -1) * np.sign(tilts.sum(axis=1))
    return signed[..., np.argsort(ours)].astype(np.float32)


def fitted(matrix, data):
    """(rows, all slopes), in the order and at the scale that suit this simulation best;
    and its error variance there.
    """
    lit = np.any(data.slopes[0] != 0, axis=(0, 1))
    packed = np.hstack([each[:, :, lit].reshape(len(each), -1) for each in data.slopes])
    truth = data.phase[:, 0, data.support]
    found = []
    for order in ([0, 1, 2, 3], [1, 0, 3, 2]):  # whichever of its axes is x
        flat = matrix[:, order].reshape(len(matrix), -1)
        flat = flat - flat[: truth.shape[1]].mean(axis=0)
        phase = packed @ flat[: truth.shape[1]].T
        scale = np.vdot(phase, truth) / np.vdot(phase, phase)
        found.append((np.var(scale * phase - truth), np.ascontiguousarray(scale * flat)))
    return min(found, key=lambda each: each[0])[::-1]
