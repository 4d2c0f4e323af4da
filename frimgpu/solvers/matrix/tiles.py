"""A large tomographic matrix as tiles of low rank, which are several times quicker to apply.

A patch of the pupil needs few sums of the slopes in another patch, unless the two are near. So each
tile is U V, and a product has two stages: all V of one patch of slopes, then all U of one patch of
corners. The ranks are chosen on frames that are drawn from the model, and checked on others.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from frimgpu.common.arrays import Array, on_device, to_host
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers.chain import Chain, DenseBlock
from frimgpu.solvers.matrix.lanes import LaneKernels
from frimgpu.solvers.matrix.model_frames import ModelFrames, exact_modes, slope_places

# At a tolerance of 1, the share that the tiles may add to each target's error variance.
MOST_EXCESS = 0.008
_AIM = 0.5  # of that, on the frames that choose the ranks, which flatter them
_ROWS = 400  # in a tile, at the most
_SLOPES = 1100
_CHOOSING_FRAMES = 1024
_CHECKING_FRAMES = 128
_LEAST_GAIN = 1.5

Buffer = Callable[[str, int], NDArray]  # by name and length, room for (frames, length)


class _Spectrum(NamedTuple):
    """A tile's principal directions, the weakest first, with the variance along each."""

    variances: NDArray
    directions: NDArray  # (rows, count), only for the strongest few
    products: int  # multiply-adds that each one costs


class Tiles:
    """A matrix in tiles. `place_of_slope` and `place_of_row` give the order that `multiply` uses.

    The matrix has a row for each corner of each target, and then the `probes`, which stay dense. So
    do the `modes` (slopes, count), to which it gives the `responses` (rows, count): a laser's tilt
    may be huge, and none of it must leak. All arrays are on the host.
    """

    def __init__(
        self,
        probes: NDArray,
        modes: NDArray,
        responses: NDArray,
        directions: int,
        patches: tuple[list[NDArray], list[NDArray]],
        lefts: list[list[NDArray]],
        rights: list[NDArray],
        kernels: LaneKernels,
    ) -> None:
        self._kernels = kernels
        row_patches, slope_patches = patches
        self._slope_patches = slope_patches
        rows = self._rows = len(responses)
        row_order = _completed(row_patches, rows + len(probes))
        slope_order = _completed(slope_patches, probes.shape[1])
        self.place_of_row = np.argsort(row_order)
        self.place_of_slope = np.argsort(slope_order)
        self._first = rights
        self._second = [np.hstack(of_patch) for of_patch in zip(*lefts, strict=True)]
        ranks = np.array([[left.shape[1] for left in of_patch] for of_patch in lefts])
        row_patch = np.tile(np.arange(ranks.shape[1]), len(ranks)).repeat(ranks.ravel())
        self._rank = len(row_patch)
        self._by_row_patch = np.argsort(row_patch, kind="stable")
        self._regroup = kernels.columns(self._by_row_patch, np.arange(self._rank))

        self._dense = kernels.array(np.vstack([probes, modes.T])[:, slope_order])
        self._probes = len(probes)
        missed = responses[row_order[:rows]]
        tiled = np.empty((modes.shape[1], rows), kernels.dtype)
        self._by_tiles(kernels.array(modes.T[:, slope_order]), tiled, fresh(tiled))
        self._of_modes = kernels.array(missed.T - tiled)
        corners = rows // directions
        self._targets = kernels.array(np.eye(directions)[:, row_order[:rows] // corners])
        self._means = self._targets.T / corners

    def multiply(self, slopes: NDArray, out: NDArray, buffer: Buffer) -> None:
        """Multiply frames of slopes (frames, slopes) into `out` (frames, rows)."""
        dense = np.matmul(slopes, self._dense.T, out=buffer("dense", len(self._dense)))
        out[:, self._rows :] = dense[:, : self._probes]
        phase = out[:, : self._rows]
        self._by_tiles(slopes, phase, buffer)
        term = buffer("term", self._rows)
        phase += np.matmul(dense[:, self._probes :], self._of_modes, out=term)
        phase -= np.matmul(phase @ self._means, self._targets, out=term)

    def chain(self) -> Chain:
        """Write the two stages as a chain, for slopes that have had their modes taken out.

        Each row of the first stage is scaled to unit length, so its results are like slopes.
        """
        chain = Chain(len(self.place_of_slope))
        ends = np.cumsum([len(own) for own in self._slope_patches])
        probes = np.hsplit(self._dense[: self._probes, : ends[-1]], ends[:-1])
        first = [np.vstack(pair) for pair in zip(self._first, probes, strict=True)]
        lengths = [np.linalg.norm(each, axis=1).clip(1e-30) for each in first]
        parts = zip(first, lengths, self._slope_patches, strict=True)
        sums = chain.add([DenseBlock(each / length[:, None], own) for each, length, own in parts])

        # The second stage has a block for each patch of corners, and one that adds up the probes.
        is_probe = np.concatenate([np.arange(len(each))[::-1] < self._probes for each in first])
        order = np.r_[np.flatnonzero(~is_probe)[self._by_row_patch], np.flatnonzero(is_probe)]
        second = [*self._second, np.tile(np.eye(self._probes, dtype=np.float32), len(first))]
        ends = np.cumsum([each.shape[1] for each in second])[:-1]
        inputs, factors = (np.split(np.concatenate(each)[order], ends) for each in (sums, lengths))
        blocks = [DenseBlock(m * f, own) for m, f, own in zip(second, factors, inputs, strict=True)]
        chain.outputs = np.concatenate(chain.add(blocks))[self.place_of_row]
        return chain

    def _by_tiles(self, slopes: NDArray, out: NDArray, buffer: Buffer) -> None:
        sums, regrouped = buffer("sums", self._rank), buffer("regrouped", self._rank)
        _multiply_blocks(self._first, slopes, sums)
        self._kernels.copy_columns(self._regroup, sums, regrouped)
        _multiply_blocks(self._second, regrouped, out)


def fresh(like: NDArray) -> Buffer:
    return lambda name, length: np.empty((len(like), length), like.dtype)


def tiles_of(
    matrix: Array,
    problem: TomographyProblem,
    dead: NDArray,
    tolerance: float,
    kernels: LaneKernels,
    without_modes: Callable[[NDArray], NDArray] | None = None,
) -> Tiles | None:
    """Cut the matrix into tiles, or return None if they would save little or fail their check.

    The matrix is where `kernels` work. `without_modes` takes each star's tip, tilt and focus out
    of slopes (frames, slopes), as the user of the tiles' `chain` will. Whatever it leaves of those
    modes passes through the tiles, so their ranks allow for it. By default it leaves nothing.
    """
    rows, _ = problem.matrix_shape
    directions = len(problem.geometry.target_beams)
    corners = np.tile(np.argwhere(problem.geometry.support), (directions, 1))
    places = slope_places(problem)
    row_patches = _patches(corners, np.arange(rows), _ROWS)
    slope_patches = _patches(places, np.flatnonzero(~np.isnan(places[:, 0])), _SLOPES)
    excess = MOST_EXCESS * tolerance

    there, product = kernels.array, kernels.product

    def phase_of(slopes: NDArray) -> NDArray:
        return to_host(product(there(slopes), matrix[:rows].T))

    with kernels.sharing_products(kernels.threads):
        modes = exact_modes(problem, dead).astype(kernels.dtype)
        model = ModelFrames(problem, dead, kernels)
        slopes, truth = model.draw(_CHOOSING_FRAMES)
        deviations = model.error_deviations(phase_of(slopes) - truth)
        without_modes = without_modes or (lambda slopes: slopes - slopes @ modes @ modes.T)
        slopes = without_modes(slopes)
    budget = _AIM * excess * rows
    negligible = budget / (rows * len(slope_patches))  # even if every direction had that much

    def scaled_tiles(own: NDArray) -> list[Array]:
        """Give the tiles of a patch of slopes, with each row over the deviation of its error."""
        scaled = matrix[:rows, own] / there(deviations[:, None])
        return [scaled[patch] for patch in row_patches]

    def spectra_of(own: NDArray) -> list[_Spectrum]:
        frames = there(slopes[:, own]).T
        shares = (product(tile, frames) for tile in scaled_tiles(own))
        covariances = [to_host(product(each, each.T)) / len(slopes) for each in shares]
        return list(kernels.map_on_host(partial(_spectrum, len(own), negligible), covariances))

    spectra = list(kernels.map(spectra_of, slope_patches, kernels.threads))
    least = _least_worth([each for of_patch in spectra for each in of_patch], budget)
    lefts, rights = [], []
    for own, of_patch in zip(slope_patches, spectra, strict=True):
        kept = list(map(partial(_strongest, least), of_patch))
        lefts.append(
            [deviations[p, None] * left for p, left in zip(row_patches, kept, strict=True)]
        )
        pairs = zip(kept, scaled_tiles(own), strict=True)
        rights.append(np.vstack([to_host(product(there(left).T, tile)) for left, tile in pairs]))
    products = sum(each.size for each in rights) + sum(u.size for row in lefts for u in row)
    if not 0 < _LEAST_GAIN * products < rows * matrix.shape[1]:
        return None
    on_host = LaneKernels(kernels.dtype) if on_device(matrix) else kernels
    dense = to_host(matrix[rows:]), modes, phase_of(modes.T).T
    tiles = Tiles(*dense, directions, (row_patches, slope_patches), lefts, rights, on_host)

    slopes = without_modes(model.draw(_CHECKING_FRAMES)[0])
    added = (tiles.chain().apply(slopes)[:, :rows] - phase_of(slopes)) / deviations
    by_target = (added**2).mean(axis=0).reshape(directions, -1).mean(axis=1)
    return tiles if by_target.max() < excess else None


def _patches(places: NDArray, members: NDArray, most: int) -> list[NDArray]:
    """Halve the `members` across their longer side, until no part has more than `most`."""
    if len(members) <= most:
        return [np.sort(members)]
    own = places[members]
    longer = np.ptp(own, axis=0).argmax()
    halves = np.array_split(members[np.lexsort((own[:, 1 - longer], own[:, longer]))], 2)
    return [patch for half in halves for patch in _patches(places, half, most)]


def _spectrum(slopes: int, negligible: float, covariance: NDArray) -> _Spectrum:
    """Find a tile's principal directions, from the `covariance` of its contribution to its rows."""
    variances, directions = linalg.eigh(covariance, driver="evd")
    strong = directions[:, variances > negligible]
    return _Spectrum(np.maximum(variances, 0), strong, len(covariance) + slopes)


def _least_worth(spectra: list[_Spectrum], budget: float) -> float:
    """Find the variance per multiply-add below which the dropped directions sum to `budget`."""
    variances = np.concatenate([each.variances for each in spectra])
    worths = np.concatenate([each.variances / each.products for each in spectra])
    order = np.argsort(worths)
    dropped = np.searchsorted(np.cumsum(variances[order], dtype=float), budget)
    return float(worths[order[min(int(dropped), len(order) - 1)]])


def _strongest(least_worth: float, spectrum: _Spectrum) -> NDArray:
    rank = np.count_nonzero(spectrum.variances / spectrum.products >= least_worth)
    return spectrum.directions[:, ::-1][:, :rank]


def _completed(patches: list[NDArray], count: int) -> NDArray:
    """Return the patches' members end to end, followed by the indices that are in no patch."""
    members = np.concatenate(patches)
    return np.r_[members, np.setdiff1d(np.arange(count), members)]


def _multiply_blocks(blocks: list[NDArray], frames: NDArray, out: NDArray) -> None:
    """Multiply frames by the block-diagonal matrix of these blocks."""
    row = column = 0
    for block in blocks:
        height, width = block.shape
        np.matmul(frames[:, column : column + width], block.T, out=out[:, row : row + height])
        row += height
        column += width
