"""A reconstructor's expected error, and the least possible, from von Kármán's law alone.

Nothing here has a grid, so it shares no approximation with the package.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gamma, kv

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)


def in_pupil(star, y, x):
    """From cells along the sensor's axes, counted from its first corner, to x + iy in metres."""
    ny, nx = star.mask.shape
    own = (x - nx / 2 + 1j * (y - ny / 2)) * star.pitch
    return own * np.exp(1j * np.radians(star.rotation)) + complex(*star.offset)


def edge_points(star):
    """Points on the subapertures' edges, and the matrix from their phase to the packed slopes."""
    y, x = (each[:, None] for each in np.nonzero(star.mask))
    along = (NODES + 1) / 2
    edges = [(y + along, x + 1), (y + along, x), (y + 1, x + along), (y, x + along)]
    points = np.concatenate([in_pupil(star, *edge) for edge in edges], axis=None)
    points, places = np.unique(points.round(9), return_inverse=True)
    places = places.reshape(2, 2, len(y), -1)
    matrix = np.zeros((2, len(y), len(points)))
    for component in range(2):
        for side, sign in enumerate((1, -1)):
            matrix[component, np.arange(len(y))[:, None], places[component, side]] = (
                sign * star.gain * NODE_WEIGHTS / 2
            )
    return points, matrix.reshape(-1, len(points))


def phase_covariance(air, one, other):
    """Each is (points in the pupil, direction in arcseconds, height of the source)."""
    r = np.r_[0, np.geomspace(1e-4, 100, 4000)]
    u = 2 * np.pi * np.maximum(r, 1e-12) / air.prior.outer_scale
    scale = (24 / 5 * gamma(6 / 5)) ** (5 / 6) * gamma(11 / 6) / (2 ** (5 / 6) * np.pi ** (8 / 3))
    law = scale * (air.prior.outer_scale / air.prior.r0) ** (5 / 3) * u ** (5 / 6) * kv(5 / 6, u)
    total = 0
    for height, fraction in zip(air.heights, air.fractions, strict=True):
        a, b = (
            points * (1 - height / source) + height * np.radians(1 / 3600) * complex(*direction)
            for points, direction, source in (one, other)
        )
        total += fraction * np.interp(abs(a[:, None] - b), r, law)
    return total


def expected_errors(tomograph):
    """Variances in rad² toward the first target, the tomograph's and then the least possible."""
    air, stars, support = tomograph.atmosphere, tomograph.stars, tomograph.support
    points, matrices = zip(*map(edge_points, stars), strict=True)
    beams = [(p, s.direction, s.height) for p, s in zip(points, stars, strict=True)]
    y, x = np.argwhere(support).T - (np.array(support.shape)[:, None] - 1) / 2
    target = (x + 1j * y) * stars[0].pitch, tomograph.targets[0], np.inf
    centring = np.eye(len(x)) - 1 / len(x)

    pairs = list(zip(beams, matrices, strict=True))
    data = np.block([[s @ phase_covariance(air, a, b) @ t.T for b, t in pairs] for a, s in pairs])
    sizes = list(map(len, matrices))
    data += np.diag(np.repeat([float(star.noise) ** 2 for star in stars], sizes))
    cross = centring @ np.hstack([phase_covariance(air, target, b) @ t.T for b, t in pairs])
    total = np.trace(centring @ phase_covariance(air, target, target))

    # The columns of a mixed root of the slopes' covariance are frames like those of the sky.
    root = np.linalg.cholesky(data)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=data.shape))[0]
    frames = np.split((root @ mixing).T * len(data) ** 0.5, np.cumsum(sizes)[:-1], axis=1)
    found = tomograph.reconstruct(frames).phase[:, 0, support].T / len(data) ** 0.5
    best = solve_triangular(root, cross.T, lower=True).T @ mixing
    least = total - np.sum(best**2)
    return (least + np.sum((found - best) ** 2)) / len(x), least / len(x)
