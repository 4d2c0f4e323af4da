"""A tomographic problem as sparse matrices. Slopes are packed, star by star."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.model.tomography.geometry import Geometry
from frimgpu.model.tomography.parts import GuideStar, TiltStar
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.model.tomography.sightlines import Sightline
from frimgpu.model.tomography.weights import LEAST_PIVOT, StarWeights, scaled_weights
from frimgpu.operators.rays import Rays
from frimgpu.operators.sampling import mean_gradients, without_rounding


class SparseLayers(NamedTuple):
    """The sparse operators from the generators u to the slopes and to the targets.

    It has only the layers' points on which those depend, in the order in which the fractal makes
    them. Each of the `stages` is a stretch of points that needs only the stretches before it.
    """

    own: sparse.csr_array  # w = own u + neighbours w
    neighbours: sparse.csr_array
    stages: list[slice]
    rays: sparse.csr_array  # from w to the phase on the edges of each star's subapertures
    sensors: sparse.csr_array  # from there to the slopes
    targets: sparse.csr_array  # from w to each target's phase on the support

    @classmethod
    def of(cls, geometry: Geometry) -> "SparseLayers":
        sensors = []
        rays = []
        for line in geometry.sightlines:
            to_slopes = _to_slopes(line)
            read = np.unique(to_slopes.indices)
            sensors.append(to_slopes[:, read])
            by_layer = [layer.grid.phase_rays(line.beam) for layer in geometry.layers]
            rays.append(_through_layers(by_layer, read))
        corners = np.flatnonzero(geometry.support)
        targets = [_through_layers(by_layer, corners) for by_layer in geometry.target_rays]

        is_seen = np.zeros(geometry.starts[-1], bool)
        for each in rays + targets:
            is_seen[each.indices] = True
        fractals = [layer.fractal for layer in geometry.layers]
        is_active = [
            k.with_ancestors(seen)
            for k, seen in zip(fractals, geometry.split(is_seen), strict=True)
        ]
        own, neighbours, stages = zip(*(k.recursion for k in fractals), strict=True)
        points = np.flatnonzero(np.concatenate(is_active, axis=None))
        lateness = -np.concatenate(stages)[points]
        points = points[np.argsort(lateness, kind="stable")]
        ends = np.cumsum(np.unique(lateness, return_counts=True)[1]).tolist()
        return cls(
            own=_diagonal_blocks(own)[points][:, points],
            neighbours=_diagonal_blocks(neighbours)[points][:, points],
            stages=list(map(slice, [0, *ends], ends)),
            rays=sparse.vstack(rays, format="csr")[:, points],
            sensors=_diagonal_blocks(sensors),
            targets=sparse.vstack(targets, format="csr")[:, points],
        )


class SparseWeights(NamedTuple):
    """The slopes' weight is B Bᵀ, with B = `root` (I - `modes`ᵀ `modes`)."""

    root: sparse.csr_array
    modes: sparse.csr_array  # those that the stars ignore, as orthonormal rows
    live: int  # how many slopes have weight

    @classmethod
    def of(cls, problem: TomographyProblem, dead: NDArray) -> "SparseWeights":
        """Build the weights without the slopes at the indices `dead`."""
        ends = np.cumsum([sensor.count for sensor in problem.sensors])
        by_star = np.split(1.0 - np.isin(np.arange(ends[-1]), dead), ends[:-1])
        parts = map(_weights_of, problem.geometry.stars, problem.weights, by_star)
        roots, modes, counts = zip(*parts, strict=True)
        return cls(_diagonal_blocks(roots), _diagonal_blocks(modes), sum(counts))

    def measured(self, slopes: NDArray, white: NDArray) -> NDArray:
        """Add the noise that `white` gives to slopes (slopes, count).

        Those with no weight are zero.
        """
        diagonal = self.root.diagonal()
        inverse = np.divide(1, diagonal, where=diagonal > 0, out=np.zeros(len(diagonal)))[:, None]
        # The root is triangular in blocks of two, so this solves rootᵀ noise = white.
        noise = inverse * (white - sparse.tril(self.root, -1).T @ (inverse * white))
        return (inverse > 0) * slopes + noise


def _to_slopes(line: Sightline) -> sparse.csr_array:
    """Return the matrix from the phase at a star's samples to its packed slopes."""
    star = line.star
    to_maps = line.to_slopes
    if to_maps is None:
        steps = line.beam.steps
        to_maps = star.gain * mean_gradients(np.kron(line.lit, np.ones((steps, steps))), steps)
    packed = to_maps[star.grid.pack(np.arange(to_maps.shape[0]).reshape(star.grid.data_shape))]
    if not isinstance(star, TiltStar):
        return packed
    sums = sparse.csr_array(np.eye(2).repeat(star.grid.valid, axis=1) / star.gain) @ packed
    return without_rounding(sums) * (star.gain / star.grid.valid)


def _through_layers(by_layer: list[Rays], samples: NDArray) -> sparse.csr_array:
    blocks = []
    for rays in by_layer:
        ((y, x),) = rays.pairs
        blocks.append(sparse.kron(sparse.csr_array(y), sparse.csr_array(x), "csr")[samples])
    return without_rounding(sparse.hstack(blocks, format="csr"))


def _weights_of(star: GuideStar, weights: StarWeights, is_alive: NDArray) -> SparseWeights:
    sensor = star.sensor
    if weights.of_mean is None:
        cells = weights.cells.reshape(3, -1)[:, sensor.cells]
        modes = sensor.pack(weights.modes())[weights.ignored]
    else:
        cells = weights.of_mean[:, None]
        modes = np.zeros((0, 2))
    xx, xy, yy = scaled_weights(cells[None], is_alive.reshape(1, 2, -1))[0]
    # Each subaperture's Cholesky factor.
    below = xy / np.sqrt(np.where(xx > 0, xx, 1))
    diagonals = np.sqrt(np.r_[xx, np.maximum(yy - below**2, 0)]), below
    root = sparse.diags_array(diagonals, offsets=(0, -len(xx)), format="csr")
    _, strengths, axes = np.linalg.svd(modes @ root, full_matrices=False)
    is_told_apart = strengths**2 > LEAST_PIVOT * strengths.max(initial=0) ** 2
    return SparseWeights(
        root, sparse.csr_array(axes[is_told_apart]), int(np.count_nonzero([xx, yy]))
    )


def _diagonal_blocks(blocks: Any) -> sparse.csr_array:
    return sparse.csr_array(sparse.block_diag(list(blocks), format="csr"))
