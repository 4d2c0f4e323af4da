"""The rays' matrices in the pieces that kernels/tomography/rays.cu reads."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy.launch import Kernels, Struct, upload
from frimgpu.common.arrays import Array
from frimgpu.model.tomography.geometry import Geometry
from frimgpu.model.tomography.parts import TiltStar
from frimgpu.model.tomography.sightlines import Sightline
from frimgpu.operators.rays import Rays

NARROW = 2  # inputs in a piece
WIDE = 4
_NONE = -1


def rays_struct(kernels: Kernels, beams: list[list[Rays]], lines: int, backward: bool) -> Struct:
    """Upload the rays' matrices, for results of up to `lines` rows and columns.

    The sources must be at least NARROW wide and high. A phase gets a second component of zeros.
    """
    matrices = [
        np.stack([each.T if backward else each for each in components], axis=1)
        for beam in beams
        for rays in beam
        for components in zip(*rays.pairs, strict=True)
    ]
    width = NARROW if backward or min(each.shape[2] for each in matrices) < WIDE else WIDE
    shapes = ((lines, 2, max(each.shape[2], width)) for each in matrices)
    chains = [_pieces(each, width) for each in map(_padded, matrices, shapes)]
    depth = max(len(firsts) for firsts, _ in chains)
    firsts = np.hstack([_padded(f, (depth, lines), _NONE) for f, _ in chains])
    taps = np.hstack([_padded(t, (depth, lines, 2, width)) for _, t in chains])
    following = np.arange(firsts.size).reshape(firsts.shape) + firsts.shape[1]
    has_next = _padded(firsts[1:], firsts.shape, _NONE) != _NONE
    return kernels.struct(
        "Rays",
        taps=upload(taps, kernels.dtype),
        links=upload(np.stack([firsts, np.where(has_next, following, _NONE)], axis=-1), np.int32),
        layers=len(beams[0]),
        lines=lines,
        width=width,
    )


def _pieces(matrix: NDArray, width: int) -> tuple[NDArray, NDArray]:
    """Cut a matrix (lines, 2, inputs) into bands: their first inputs, and their `width` taps."""
    firsts: list[NDArray] = []
    left = matrix.copy()
    taps = []
    while not firsts or left.any():
        filled = np.any(left, axis=1)
        first = filled.argmax(axis=1).clip(max=matrix.shape[2] - width)
        columns = first[:, None, None] + np.arange(width)
        firsts.append(np.where(filled.any(axis=1), first, _NONE))
        taps.append(np.take_along_axis(left, columns, axis=2))
        np.put_along_axis(left, columns, 0, axis=2)
    return np.array(firsts), np.array(taps)


def _padded(array: NDArray, shape: tuple[int, ...], fill: int = 0) -> NDArray:
    room = [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=True)]
    return np.pad(array, room, constant_values=fill)


def outline_tables(
    kernels: Kernels, geometry: Geometry, lines: int
) -> tuple[dict[str, Array], Struct]:
    """Upload what replaces the tilt stars' rays: the members of Stars, and the TiltTranspose."""
    is_tilt = np.array([isinstance(star, TiltStar) for star in geometry.stars])
    is_direct = np.array(list(map(_is_direct, geometry.sightlines)))
    sizes = np.diff(geometry.starts)
    tilt_stars = np.flatnonzero(is_tilt)
    maps = np.zeros((len(tilt_stars), len(sizes), lines**2, 2))
    for own, s in zip(maps, tilt_stars.tolist(), strict=True):
        for n, rays in enumerate(geometry.star_rays[s]):
            own[n, : sizes[n]] = geometry.sightlines[s].mean_maps(rays).reshape(-1, 2)
    numbers, layers, places = np.nonzero(maps.any(axis=-1))
    stars = tilt_stars[numbers]
    weights = maps[numbers, layers, places]
    points = layers * lines**2 + places
    by_star = {
        "outline_starts": upload(stars.searchsorted(np.arange(len(is_tilt) + 1)), np.int32),
        "outline_places": upload(np.c_[geometry.starts[layers], sizes[layers], places], np.int32),
        "outline_weights": upload(weights, kernels.dtype),
    }
    order = np.argsort(points, kind="stable")
    return by_star, kernels.struct(
        "TiltTranspose",
        beams=upload(np.flatnonzero(is_direct), np.int32),
        starts=upload(points[order].searchsorted(np.arange(len(sizes) * lines**2 + 1)), np.int32),
        stars=upload(stars[order], np.int32),
        weights=upload(weights[order], kernels.dtype),
        beam_count=int(is_direct.sum()),
    )


def direct_rays(geometry: Geometry) -> list[list[Rays]]:
    """The rays that give slopes, with zeros for tilt stars and for stars that have a lattice."""
    nothing = [(np.zeros((1, layer.grid.side)),) * 2 for layer in geometry.layers]
    blank = [Rays((pair, pair)) for pair in nothing]
    pairs = zip(geometry.sightlines, geometry.star_rays, strict=True)
    return [beam if _is_direct(line) else blank for line, beam in pairs]


def _is_direct(line: Sightline) -> bool:
    return line.to_slopes is None and not isinstance(line.star, TiltStar)
