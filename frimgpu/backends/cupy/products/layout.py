"""Where a chain's values lie on the device. This needs no GPU.

Each frame has a row of operands and a row of results. The blocks of a stage are sorted into a few
groups of like size, and padded within each, so that a group is one strided, batched product. All
rows start at multiples of 16 bytes, as the tensor cores need.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.solvers.chain import Chain, DenseBlock

_ALIGNMENT = 8  # numbers, which are 16 bytes in float16
_ROW_ALIGNMENT = 64  # of a frame's rows, which are then whole cache lines
_COST_OF_A_GROUP = 0.06  # the share of padding that is worth one more launch
_PADDING = -1


class Group(NamedTuple):
    """Blocks whose matrices are each padded to (`rows`, `width`).

    Block n reads the operands from `first_operand` + n `stride`, and writes the results from
    `first_result` + n `rows`. Its first `splits[n]` columns keep their place, and the others start
    at `second_part`. The matrices lie end to end from `first_number` on.
    """

    blocks: list[DenseBlock]
    splits: list[int]
    second_part: int
    rows: int
    width: int
    stride: int
    first_operand: int
    first_result: int
    first_number: int


class ChainLayout:
    """The `groups` of each stage, and the maps between the values, the operands and the results.

    `value_of_operand` has the number of the value in each column, or -1 for padding, and
    `stage_of_operand` the first stage that reads it. `result_of_value` is -1 for the slopes.
    """

    def __init__(self, chain: Chain) -> None:
        self.groups: list[list[Group]] = [[] for _ in chain.stages]
        self.result_of_value = np.full(chain.values, -1)
        self.result_width = 0
        self.numbers = 0  # in all matrices
        self._chain = chain
        heights = [[len(block.matrix) for block in stage.blocks] for stage in chain.stages]
        self._first_value = np.cumsum([chain.slopes, *itertools.chain(*heights)])
        self._first_block = np.cumsum([0, *map(len, heights)])
        self._columns: list[NDArray] = []  # (2, count) each: the values, and their stages
        self._operands = 0
        for number, stage in enumerate(chain.stages):
            if stage.extends is None:
                later = [n for n, each in enumerate(chain.stages) if each.extends == number]
                self._place([number, *later])
        padding = np.full((2, -self._operands % _ROW_ALIGNMENT), _PADDING)
        self.value_of_operand, self.stage_of_operand = np.hstack([*self._columns, padding])
        self.operand_width = len(self.value_of_operand)
        self.result_width += -self.result_width % _ROW_ALIGNMENT

    @property
    def result_of_operand(self) -> NDArray:
        """For each operand column, the index of its value among the results, or -1."""
        values = self.value_of_operand
        return np.where(values >= 0, self.result_of_value[values], -1)

    def _place(self, numbers: list[int]) -> None:
        """Lay out one stage, together with the later one that extends its inputs, if any does."""
        first, last = (self._chain.stages[numbers[n]].blocks for n in (0, -1))
        shapes = np.array([block.matrix.shape for block in last])
        for members in _groups_of_like_size(shapes):
            splits = [len(first[n].inputs) for n in members]
            second_part = _aligned(max(1, *splits))
            stride = second_part + _aligned(int((shapes[members, 1] - splits).max()))
            columns = np.full((2, len(members), stride), _PADDING)
            for row, (n, split) in enumerate(zip(members, splits, strict=True)):
                rest = last[n].inputs[split:]
                columns[0, row, :split] = first[n].inputs
                columns[0, row, second_part : second_part + len(rest)] = rest
            columns[1, :, :second_part], columns[1, :, second_part:] = numbers[0], numbers[-1]

            for number, width in zip(numbers, (second_part, stride), strict=False):
                blocks = [self._chain.stages[number].blocks[n] for n in members]
                rows = _aligned(max(1, *(len(block.matrix) for block in blocks)))
                starts = self._operands, self.result_width, self.numbers
                group = Group(blocks, splits, second_part, rows, width, stride, *starts)
                self.groups[number].append(group)
                for n, block in zip(members, blocks, strict=True):
                    own = np.arange(len(block.matrix))
                    values = self._first_value[self._first_block[number] + n] + own
                    self.result_of_value[values] = self.result_width + own
                    self.result_width += rows
                self.numbers += len(members) * rows * width
            self._columns.append(columns.reshape(2, -1))
            self._operands += len(members) * stride


def _aligned(count: int) -> int:
    return count + -count % _ALIGNMENT


def _groups_of_like_size(shapes: NDArray) -> list[list[int]]:
    """Cut blocks of these (rows, columns), sorted by size, where that costs the least."""
    order = np.argsort(-shapes.prod(axis=1), kind="stable")
    shapes = shapes[order]
    launch = _COST_OF_A_GROUP * shapes.prod(axis=1).sum()
    best = np.zeros(len(order) + 1)  # the least cost of the first so many blocks
    starts = np.zeros(len(order) + 1, int)
    for end in range(1, len(order) + 1):
        padded = np.maximum.accumulate(shapes[end - 1 :: -1]).prod(axis=1) * np.arange(1, end + 1)
        costs = best[:end] + padded[::-1] + launch
        starts[end] = costs.argmin()
        best[end] = costs.min()
    groups = []
    end = len(order)
    while end:
        groups.append(sorted(order[starts[end] : end].tolist()))
        end = starts[end]
    return groups[::-1]
