"""The paper's equations as dense matrices, sharing no code with the package but the prior."""

import itertools

import numpy as np


def fractal_matrix(prior, root_cells, levels, pitch=1.0):
    """K, by solving C α = c at every mid-point. Its root is a Cholesky factor."""
    step = 2**levels
    side = root_cells * step + 1

    def half_structure(points):
        offsets = np.array(points)[:, None] - np.array(points)
        return prior.structure_function(np.linalg.norm(offsets, axis=-1) * pitch) / 2

    root = list(itertools.product(range(0, side, step), repeat=2))
    variance = prior.variance or half_structure(root).max() * (1 if root_cells == 1 else 2)
    k = np.zeros((side, side, side, side))
    factor = np.linalg.cholesky(variance - half_structure(root))
    for (i, a), (j, b) in itertools.product(enumerate(root), repeat=2):
        k[(*a, *b)] = factor[i, j]

    while (step := step // 2) >= 1:
        lattice = list(itertools.product(range(0, side, step), repeat=2))
        diagonal, straight = (
            [(-1, -1), (-1, 1), (1, -1), (1, 1)],
            [(-1, 0), (1, 0), (0, -1), (0, 1)],
        )
        for odd_axes, offsets in ((2, diagonal), (1, straight)):
            for y, x in (p for p in lattice if p[0] // step % 2 + p[1] // step % 2 == odd_axes):
                around = [(y + dy * step, x + dx * step) for dy, dx in offsets]
                around = [p for p in around if min(p) >= 0 and max(p) < side]
                c = variance - half_structure([(y, x), *around])
                alpha = np.linalg.solve(c[1:, 1:], c[0, 1:])
                k[y, x] = sum(a * k[p] for a, p in zip(alpha, around, strict=True))
                k[y, x, y, x] = np.sqrt(variance - c[0, 1:] @ alpha)
    return k.reshape(side**2, side**2)


def fried_matrix(mask):
    """S from the (ny + 1)(nx + 1) corners to the packed slopes."""
    s = np.zeros((2, mask.sum(), mask.shape[0] + 1, mask.shape[1] + 1))
    for n, (y, x) in enumerate(np.argwhere(mask)):
        s[0, n, y : y + 2, x : x + 2] = [[-0.5, 0.5], [-0.5, 0.5]]
        s[1, n, y : y + 2, x : x + 2] = [[-0.5, -0.5], [0.5, 0.5]]
    return s.reshape(2 * mask.sum(), -1)


def covariance(mask, prior, pitch=1.0, root="auto"):
    """K Kᵀ on the sensor's corners."""
    size = max(mask.shape)
    roots = [1] if root == "corners" else range(4, 8) if size > 4 else [size]
    cells, root_cells, levels = min(
        (m << p, m, p) for m in roots for p in range(12) if m << p >= size
    )
    k = fractal_matrix(prior, root_cells, levels, pitch).reshape(cells + 1, cells + 1, -1)
    y, x = ((cells - n) // 2 for n in mask.shape)
    k = k[y : y + mask.shape[0] + 1, x : x + mask.shape[1] + 1].reshape(-1, k.shape[-1])
    return k @ k.T


def solve(mask, prior, noise, slopes, pitch=1.0, root="auto"):
    """Phase and χ² for maps (frames, 2, ny, nx), by R = C Sᵀ (S C Sᵀ + N)⁻¹."""
    c, fried = covariance(mask, prior, pitch, root), fried_matrix(mask)
    support = fried.any(axis=0)
    variances = np.broadcast_to(noise, (2, *mask.shape))[:, mask].ravel() ** 2
    phases, chi2 = [], []
    for d in slopes[:, :, mask].reshape(len(slopes), -1).astype(float):
        known = ~np.isnan(d)
        s, d, n = fried[known], d[known], variances[known]
        w = c @ s.T @ np.linalg.solve(s @ c @ s.T + np.diag(n), d)
        phases.append((w - w[support].mean()) * support)
        chi2.append(np.sum((s @ w - d) ** 2 / n) / max(len(d), 1))
    return np.reshape(phases, (-1, mask.shape[0] + 1, mask.shape[1] + 1)), np.array(chi2)
