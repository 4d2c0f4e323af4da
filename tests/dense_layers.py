"""Tomography as dense matrices, ray by ray. Only the layers' grids come from the package."""

from types import SimpleNamespace

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.linalg import block_diag, null_space

import frimgpu
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, elongated_noise
from tests.support import lopsided_mask

TARGETS = [(0, 0), (9, -4)]


def small_system(size=5):
    """One of everything: sizes, heights, noises and ignored modes all differ."""
    mask, pitch = lopsided_mask(size, size + 1), 3 / size
    air = Atmosphere(frimgpu.VonKarman(0.5, 20.0), [0, 3000, 9000], [0.5, 0.3, 0.2], 20.0)
    by_slope = np.random.default_rng(1).uniform(0.3, 0.6, (2, size, size + 1))
    stretched = elongated_noise(mask, pitch, 0.3, (2.0, -1.0), spot=0.7)
    return air, [
        GuideStar(mask, pitch, stretched, (8, 3), 90e3, ("tilt", "focus")),
        GuideStar(mask, pitch, by_slope, (-7, 5), 20e3, "tilt"),
        GuideStar(lopsided_mask(4, 3), 0.9, 0.4, (1, -9), ignore="focus"),
        GuideStar(np.ones((2, 2), bool), 1.5, 0.5, (-3, -3)),
        TiltStar(mask, pitch, [[0.01, 0.004], [0.004, 0.02]], (4, 6)),
    ]


def rays(tomograph, points, direction, height=np.inf):
    """From all layers' points to the phase at pupil `points`, (..., 2) as y and x."""
    parts, source = [], height / np.cos(np.radians(tomograph.atmosphere.zenith_angle))
    for layer in tomograph.layers:
        side = len(layer.x)
        shift = layer.distance * np.radians(np.array(direction[::-1]) / 3600)
        at = np.round(points * (1 - layer.distance / source) + shift, 12)
        grid = np.round(layer.y, 12), np.round(layer.x, 12)
        basis = np.eye(side**2).reshape(side, side, -1)
        is_seen = layer.distance < source
        parts.append(is_seen * RegularGridInterpolator(grid, basis, "linear", False, None)(at))
    return np.concatenate(parts, axis=-1)


def corners(star):
    shape = np.array(star.mask.shape)
    return (np.moveaxis(np.indices(shape + 1), 0, -1) - shape / 2) * star.pitch


def sensing(tomograph, star, sampling=2):
    """To the packed slopes: the mean along one edge of a subaperture, less that along the other."""
    steps = max(1, round(star.pitch * sampling / min(each.pitch for each in tomograph.stars)))
    along, first = np.linspace(0, star.pitch, steps + 1), corners(star)[:-1, :-1][star.mask]

    def edge(y, x):
        points = first[:, None] + np.stack(np.broadcast_arrays(y, x), axis=-1)
        phase = rays(tomograph, points, star.direction, star.height)
        return (phase[:, 1:] + phase[:, :-1]).mean(axis=1) / 2

    s = np.array(
        [edge(along, star.pitch) - edge(along, 0), edge(star.pitch, along) - edge(0, along)]
    )
    return s.mean(axis=1) if isinstance(star, TiltStar) else s.reshape(-1, s.shape[-1])


def twelve_neighbours(cells, prior, pitch):
    """K point by point: each is drawn given the two nearest rings of known points."""
    points = np.indices((cells + 1, cells + 1)).reshape(2, -1).T
    distances = np.hypot(*(points[:, None] - points).T)
    c = prior.variance - prior.structure_function(distances * pitch) / 2
    step = max(2**p for p in range(12) if cells % 2**p == 0 and (cells >= 4 * 2**p or p == 0))
    k = np.zeros(c.shape)
    known = np.flatnonzero((points % step == 0).all(axis=1))
    k[np.ix_(known, known)] = np.linalg.cholesky(c[np.ix_(known, known)])
    while step := step // 2:
        for odd in (2, 1):
            is_new = (points % step == 0).all(axis=1) & ((points // step % 2).sum(axis=1) == odd)
            for i in np.flatnonzero(is_new):
                near = known[distances[i, known] < 2.3 * step * odd**0.5]
                alpha = np.linalg.solve(c[np.ix_(near, near)], c[near, i])
                k[i] = alpha @ k[near]
                k[i, i] = np.sqrt(c[i, i] - alpha @ c[near, i])
            known = np.r_[known, np.flatnonzero(is_new)]
    return k


def covariance(tomograph):
    air, blocks = tomograph.atmosphere, []
    for layer, fraction in zip(tomograph.layers, air.fractions, strict=True):
        share, cells = fraction / np.cos(np.radians(air.zenith_angle)), len(layer.x) - 1
        prior = SimpleNamespace(
            structure_function=lambda r, share=share: share * air.prior.structure_function(r),
            variance=share * air.prior.variance,
        )
        k = twelve_neighbours(cells, prior, layer.x[1] - layer.x[0])
        blocks.append(k @ k.T)
    return block_diag(*blocks)


def noise_of(star):
    if isinstance(star, TiltStar):
        return star.noise if star.noise.ndim == 2 else np.eye(2) * star.noise**2
    if star.noise.ndim == 4:
        return np.block([[np.diag(star.noise[star.mask][:, i, j]) for j in (0, 1)] for i in (0, 1)])
    return np.diag(np.broadcast_to(star.noise, (2, *star.mask.shape))[:, star.mask].ravel() ** 2)


def solve(tomograph, frame):
    """Phase, layers and χ², by C Sᵀ (S C Sᵀ + N)⁻¹ on what is left of each star's slopes."""
    rows, noises, data, count = [], [], [], 0
    for star, slopes in zip(tomograph.stars, frame, strict=True):
        d = slopes if isinstance(star, TiltStar) else slopes[:, star.mask].ravel()
        y, x = np.argwhere(star.mask).T - (np.array(star.mask.shape)[:, None] - 1) / 2
        modes = {"tilt": [np.r_[x * 0 + 1, x * 0], np.r_[x * 0, x * 0 + 1]], "focus": [np.r_[x, y]]}
        kept = np.eye(len(d))[~np.isnan(d)]
        count += len(kept)
        if star.ignore and len(kept):
            ignored = np.concatenate([modes[name] for name in star.ignore])
            kept = null_space(ignored @ kept.T).T @ kept
        rows.append(kept @ sensing(tomograph, star))
        noises.append(kept @ noise_of(star) @ kept.T)
        data.append(kept @ np.nan_to_num(d))
    s, d, c = np.concatenate(rows), np.concatenate(data), covariance(tomograph)
    n = block_diag(*(each for each in noises if each.size))
    w = c @ s.T @ np.linalg.solve(s @ c @ s.T + n, d)
    points, support = corners(tomograph.stars[0]), tomograph.support
    phase = np.array([rays(tomograph, points, xy) @ w for xy in tomograph.targets])
    phase = (phase - phase[:, support].mean(axis=1)[:, None, None]) * support
    return phase, w, (s @ w - d) @ np.linalg.solve(n, s @ w - d) / count
