"""A linear reconstructor as a short chain of dense products.

A GPU runs dense products far faster than anything else, so each direct method is brought into this
one form. A dense matrix is a chain of one stage, low-rank tiles make two, and the exact factor
makes three or five.

A frame's values are numbered in the order in which they arise: its packed slopes first, and then
the results of each block, stage by stage.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, on_device, placed_like, to_host


class DenseBlock(NamedTuple):
    """One dense product: `matrix` (results, inputs) times the values numbered `inputs`."""

    matrix: Array
    inputs: NDArray


class ChainStage(NamedTuple):
    """Blocks that do not depend on each other, and so can run as one batched product.

    If `extends` is the number of an earlier stage, then the inputs of each block begin with those
    of the same block of that stage, so that they need to be stored only once.
    """

    blocks: list[DenseBlock]
    extends: int | None = None


class Chain:
    """A chain for frames of that many packed `slopes`. `outputs` numbers the values it ends in."""

    def __init__(self, slopes: int) -> None:
        self.slopes = slopes
        self.stages: list[ChainStage] = []
        self.values = slopes
        self.outputs = np.zeros(0, int)

    def add(self, blocks: Sequence[DenseBlock], extends: int | None = None) -> list[NDArray]:
        """Append a stage, and return the numbers of each block's results."""
        self.stages.append(ChainStage(list(blocks), extends))
        ends = self.values + np.cumsum([0] + [len(block.matrix) for block in blocks])
        self.values = int(ends[-1])
        return [np.arange(start, end) for start, end in itertools.pairwise(ends)]

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Chain":
        """Make the chain of one dense matrix (outputs, slopes), which may be on a GPU."""
        chain = cls(matrix.shape[1])
        (chain.outputs,) = chain.add([DenseBlock(matrix, np.arange(chain.slopes))])
        return chain

    def apply(
        self, slopes: NDArray, product: Callable[[Array, Array], Array] = np.matmul
    ) -> NDArray:
        """Evaluate it plainly, from (frames, slopes) to (frames, outputs), both on the host.

        `product` multiplies by the matrices that are on a GPU.
        """

        def results(matrix: Array, operands: NDArray) -> NDArray:
            operands = placed_like(matrix, operands.astype(matrix.dtype))
            return to_host((product if on_device(matrix) else np.matmul)(operands, matrix.T))

        values = slopes
        for stage in self.stages:
            found = [results(matrix, values[:, inputs]) for matrix, inputs in stage.blocks]
            values = np.hstack([values, *found])
        return values[:, self.outputs]
