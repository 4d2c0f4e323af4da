"""The exact factor as a series of sparse products, for kernels/exact/sweeps.cu.

They work on the rows of one array: the right-hand side y, then what each node hands on to its
parent, then from `x_row` on the solution, and a row of zeros.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy.sources import PANEL_INPUTS, PANEL_ROWS
from frimgpu.solvers.exact.blocks import Blocks

_READ_AHEAD = 32 * PANEL_INPUTS
_ZERO_ROW = -1  # until the last row is known


class _Product(NamedTuple):
    lengths: NDArray  # of each panel, in inputs
    inputs: NDArray
    coefficients: NDArray  # (inputs, PANEL_ROWS)
    results: NDArray


class _Child(NamedTuple):
    """A child node's contribution: `matrix` times the rows `inputs`, for the unknowns `border`."""

    border: NDArray
    inputs: NDArray
    matrix: NDArray
    height: int


class Panels:
    """Cuts the factor's dense blocks into panels: `PANEL_ROWS` results that share their inputs.

    A panel lists its rows of the work array in `inputs` and `results`, and its numbers in
    `coefficients`, from its entry of `starts` on. Panels at one height of the tree do not depend on
    each other, and make one launch. `launches` holds the first panel and the count of each, in
    order.
    """

    def __init__(self, blocks: Blocks, dtype: np.dtype) -> None:
        nodes = list(blocks.nodes(blocks.rounded(dtype)))
        size = len(blocks.order)
        children: dict[int, list[_Child]] = defaultdict(list)
        steps: dict[int, list[_Product]] = defaultdict(list)  # up is negative, so it sorts first
        heights = []
        self.x_row = size
        for k, ((own, border, block), parent) in enumerate(zip(nodes, blocks.parents, strict=True)):
            below = children.pop(k, [])
            unknowns = np.arange(own.start, own.stop)
            heights.append(max((child.height + 1 for child in below), default=0))
            handed = np.intersect1d(
                border, np.concatenate([border[:0], *(c.border for c in below)])
            )
            rows = self.x_row + np.arange(len(handed))
            self.x_row += len(handed)
            if below:
                steps[heights[k] - len(nodes)].append(_gathered(below, unknowns, handed, rows))
            matrix = np.c_[block[:, len(block) :].T, border[:, None] == handed]
            children[parent].append(_Child(border, np.r_[unknowns, rows], matrix, heights[k]))
        for (own, border, block), height in zip(nodes, heights, strict=True):
            unknowns = np.arange(own.start, own.stop)
            inputs = np.r_[unknowns, self.x_row + border]
            steps[len(nodes) - height].append(_cut(block, inputs, self.x_row + unknowns))

        in_order = [steps[step] for step in sorted(steps)]
        counts = [sum(len(product.lengths) for product in step) for step in in_order]
        self.launches = list(zip(np.cumsum([0, *counts]).tolist(), counts, strict=False))
        products = (product for step in in_order for product in step)
        lengths, inputs, self.coefficients, self.results = map(
            np.concatenate, zip(*products, strict=True)
        )
        self.starts = np.r_[0, lengths.cumsum() // PANEL_INPUTS]
        self.inputs = np.pad(inputs, (0, _READ_AHEAD))
        self.inputs[self.inputs == _ZERO_ROW] = self.x_row + size


def _gathered(children: list[_Child], own: NDArray, handed: NDArray, rows: NDArray) -> _Product:
    """Add the children's shares to the node's `own` y, and writes those of `handed` to `rows`."""
    front = np.r_[own, handed]
    parts = [np.eye(len(front), len(own), dtype=bool)]
    sides = np.zeros(len(front), int)
    for sign, child in zip((-1, 1), children, strict=False):
        places = front.searchsorted(child.border)
        parts.append(np.zeros((len(front), len(child.inputs)), child.matrix.dtype))
        parts[-1][places] = child.matrix
        sides[places] = sides[places] + sign
    # Results that only one child reaches go together, and their panels need only its inputs.
    order = np.argsort(sides, kind="stable")
    inputs = np.concatenate([own, *(child.inputs for child in children)])
    return _cut(np.hstack(parts)[order], inputs, np.r_[own, rows][order])


def _cut(matrix: NDArray, inputs: NDArray, results: NDArray) -> _Product:
    """Cut a matrix into panels, each of which lists the inputs that it needs."""
    count = -(-len(matrix) // PANEL_ROWS)
    padded = np.zeros((count * PANEL_ROWS, len(inputs)), matrix.dtype)
    padded[: len(matrix)] = matrix
    panels = padded.reshape(count, PANEL_ROWS, len(inputs)).swapaxes(1, 2)
    needed = panels.any(axis=2)
    lengths = -(-needed.sum(axis=1) // PANEL_INPUTS) * PANEL_INPUTS
    places = ((lengths.cumsum() - lengths)[:, None] + needed.cumsum(axis=1) - 1)[needed]
    product = _Product(
        lengths,
        np.full(lengths.sum(), _ZERO_ROW, np.int32),
        np.zeros((lengths.sum(), PANEL_ROWS), matrix.dtype),
        np.full(len(padded), -1, np.int32),
    )
    product.inputs[places] = inputs[np.nonzero(needed)[1]]
    product.coefficients[places] = panels[needed]
    product.results[: len(results)] = results
    return product
