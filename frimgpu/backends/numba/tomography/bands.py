"""The rays' matrices as bands, in flat tables."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.operators.rays import Rays

FORWARD, BACKWARD = range(2)
ALONG_Y, ALONG_X = range(2)
# Columns of Bands.table. Rows and columns outside these ranges hold only zeros.
AT, VALUES_AT, WIDTH, FIRST_ROW, END_ROW, FIRST_COLUMN, END_COLUMN, _FIELDS = range(8)


class Bands(NamedTuple):
    """Row j of a matrix holds values[VALUES_AT + j * WIDTH + k] in column firsts[AT + j] + k."""

    table: NDArray  # (beams, layers, components, FORWARD or BACKWARD, ALONG_Y or ALONG_X, fields)
    firsts: NDArray
    values: NDArray

    @classmethod
    def of(cls, beams: list[list[Rays]], dtype: np.dtype, row_multiple: int = 1) -> "Bands":
        """Build the bands of these beams.

        BACKWARD matrices are the transposes, and zero rows fill up.
        """
        components = [len(beam[0].pairs) for beam in beams]
        table = np.zeros((len(beams), len(beams[0]), max(components), 2, 2, _FIELDS), int)
        firsts = []
        values = []
        at = 0
        values_at = 0
        for place in np.ndindex(table.shape[:-1]):
            beam, layer, component, way, axis = place
            if component >= components[beam]:
                continue
            matrix = beams[beam][layer].pairs[component][axis]
            first, band, *ranges = _banded(matrix.T if way == BACKWARD else matrix, row_multiple)
            table[place] = at, values_at, band.shape[1], *ranges
            firsts.append(first)
            values.append(band.ravel())
            at = at + first.size
            values_at = values_at + band.size
        flat = np.concatenate(firsts).astype(np.int32), np.concatenate(values).astype(dtype)
        return cls(table.astype(np.int32), *flat)


def _banded(matrix: NDArray, row_multiple: int) -> tuple[NDArray, NDArray, int, int, int, int]:
    matrix = np.pad(matrix, ((0, -len(matrix) % row_multiple), (0, 0)))
    filled = matrix != 0
    if not filled.any():  # a layer above a laser
        return np.zeros(len(matrix), int), matrix[:, :1], 0, 0, 0, 0
    rows = np.flatnonzero(filled.any(axis=1))
    columns = np.flatnonzero(filled.any(axis=0))
    first = filled.argmax(axis=1)
    end = matrix.shape[1] - filled[:, ::-1].argmax(axis=1)
    width = (end - first)[rows].max()
    first = first.clip(columns[0], columns[-1] + 1 - width)
    band = np.take_along_axis(matrix, first[:, None] + np.arange(width), axis=1)
    return first, band, rows[0], rows[-1] + 1, columns[0], columns[-1] + 1
