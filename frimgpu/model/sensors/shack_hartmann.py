"""The square Shack-Hartmann sensor: its valid subapertures, and where its slopes sit in a frame."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, namespace, placed_like
from frimgpu.common.checks import whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.once import computed_once
from frimgpu.model.aliasing import aliasing_of
from frimgpu.model.priors import Prior
from frimgpu.model.sensors.base import CHOLESKY, MATRIX, Sensor, Shape, mask_array
from frimgpu.operators.fried import fried, fried_transpose

MAX_SUBAPERTURES = 2048


def check_size(ny: int, nx: int) -> None:
    """Refuse a sensor beyond the stated limit, before anything is allocated for it."""
    if max(ny, nx) > MAX_SUBAPERTURES:
        raise InputError(
            f"a sensor of {ny} x {nx} subapertures is past the limit of "
            f"{MAX_SUBAPERTURES} x {MAX_SUBAPERTURES}; bin or crop it"
        )


def annulus(size: int, obstruction: float = 0.0) -> NDArray:
    """Make the mask of the subapertures whose centres lie in an annular pupil.

    Parameters
    ----------
    size
        The number of subapertures across the pupil.
    obstruction
        The inner diameter, as a fraction of the outer one.

    Returns
    -------
    ndarray
        Boolean (size, size).

    Examples
    --------
    >>> import frimgpu
    >>> print(frimgpu.annulus(4).astype(int))
    [[0 1 1 0]
     [1 1 1 1]
     [1 1 1 1]
     [0 1 1 0]]
    """
    size = whole_number("size", size)
    check_size(size, size)
    if not 0 <= obstruction < 1:
        raise InputError(f"obstruction must be at least 0 and below 1, not {obstruction!r}")
    centres = (np.arange(size) + 0.5) * 2 / size - 1
    radius = np.hypot(centres[:, None], centres)
    return (radius <= 1) & (radius >= obstruction)


def corners_of(mask: NDArray) -> NDArray:
    """Mark the corners (..., ny + 1, nx + 1) that touch a subaperture of `mask`."""
    padded = np.pad(mask, [(0, 0)] * (mask.ndim - 2) + [(1, 1)] * 2)
    rows = padded[..., 1:, :] | padded[..., :-1, :]
    return rows[..., 1:] | rows[..., :-1]


@dataclass(frozen=True, eq=False)
class ShackHartmann(Sensor):
    """A Shack-Hartmann sensor in Fried geometry.

    A frame is either two maps (2, ny, nx) of x and y slopes, or packed: (2 * valid,), all x and
    then all y. `order` is (ny, nx), and holds each subaperture's position among the packed slopes,
    or -1.
    """

    order: NDArray
    is_tuned_for = True
    gain = 1.0  # type: ignore[assignment]

    @classmethod
    def from_mask(cls, mask: Any) -> "ShackHartmann":
        """Make one from a boolean or 0/1 map, packed row by row, or from a map of slope indices."""
        values = mask_array(mask)
        if values.ndim != 2:
            raise InputError(
                f"the mask must be a 2-D boolean or integer map, not {values.dtype} of shape "
                f"{values.shape}"
            )
        check_size(*values.shape)
        if np.isin(values, (0, 1)).all():
            valid = values == 1
            order = np.where(valid, np.cumsum(valid).reshape(valid.shape) - 1, -1)
        elif is_index_map(values):
            order = values
        else:
            raise InputError(
                "the mask must hold only 0 and 1, or each slope index from 0 up exactly once with "
                "-1 elsewhere; for a pupil image use mask_from_pupil"
            )
        if not (order >= 0).any():
            raise InputError("the mask is empty: mark at least one subaperture as valid")
        order = order.astype(np.int32, order="C")
        order.flags.writeable = False
        return cls(order)

    @property
    def shape(self) -> tuple[int, int]:
        return self.order.shape[0], self.order.shape[1]

    @property
    def data_shape(self) -> Shape:
        return 2, *self.order.shape

    def methods_for(self, diagonal: str, unknowns: int) -> tuple[str, ...]:
        return diagonal, CHOLESKY, MATRIX

    def aliasing(self, prior: Prior, pitch: float, finest_deviation: float) -> float:
        return aliasing_of(prior, pitch)

    def forward(self, phase: Array) -> Array:
        return fried(phase)

    def adjoint(self, data: Array) -> Array:
        return fried_transpose(data)

    @computed_once
    def measured(self) -> NDArray:
        return np.broadcast_to(self.mask, self.data_shape)

    @computed_once
    def frame_shapes(self) -> tuple[Shape, ...]:  # type: ignore[override]
        return self.data_shape, (2 * self.valid,)

    @property
    def noise_shapes(self) -> tuple[Shape, ...]:
        return self.shape, *self.frame_shapes

    def seen_corners(self, is_present: NDArray) -> NDArray:
        return corners_of(self.unpack(is_present, False).all(axis=1))

    def lit_cells(self, weights: NDArray) -> NDArray:
        return weights.sum(axis=0) > 0

    @computed_once
    def mask(self) -> NDArray:
        return _frozen(self.order >= 0)

    @computed_once
    def support(self) -> NDArray:
        return _frozen(corners_of(self.mask))

    @computed_once
    def valid(self) -> int:
        return int(self.mask.sum())

    @computed_once
    def cells(self) -> NDArray:
        """The flat [y, x] index of each valid subaperture, in packed order."""
        cells = np.empty(self.valid, np.int64)
        cells[self.order[self.mask]] = np.flatnonzero(self.mask)
        return cells

    @property
    def is_row_major(self) -> bool:
        """Whether the boolean mask alone gives the packed order."""
        return np.array_equal(self.cells, np.flatnonzero(self.mask))

    def as_mask(self) -> NDArray:
        """Return the mask or the index map from which `from_mask` makes this sensor."""
        return self.mask if self.is_row_major else self.order

    def columns(self, packed: bool) -> NDArray:
        """Return each x slope's index in a flat frame as (ny, nx), or -1.

        The y slopes are half a frame further on.
        """
        if packed:
            return self.order
        flat = np.arange(self.order.size, dtype=np.int32).reshape(self.shape)
        return np.where(self.mask, flat, np.int32(-1))

    def positions(self, frame_shape: Shape) -> NDArray:
        x = self.columns(packed=len(frame_shape) == 1)
        return np.where(self.mask, [x, x + math.prod(frame_shape) // 2], -1)

    def matrix(self) -> Any:
        """Build S as a SciPy sparse array, from all corners row by row to the packed slopes."""
        from scipy import sparse

        y, x = np.divmod(self.cells, self.shape[1])
        side = self.shape[1] + 1
        first_corners = y * side + x
        columns = np.tile(first_corners[:, None] + [0, 1, side, side + 1], (2, 1))
        values = np.repeat([[-0.5, 0.5, -0.5, 0.5], [-0.5, -0.5, 0.5, 0.5]], self.valid, axis=0)
        starts = np.arange(0, columns.size + 1, 4)
        shape = 2 * self.valid, self.support.size
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)

    def pack(self, data: NDArray) -> NDArray:
        """Pack maps (..., 2, ny, nx) into (..., 2 * valid)."""
        lead = data.shape[:-3]
        flat = data.reshape(*lead, 2, self.order.size)
        return flat[..., self.cells].reshape(*lead, 2 * self.valid)

    def unpack(self, packed: Array, fill: float = 0.0) -> Array:
        """Unpack (..., 2 * valid) into maps (..., 2, ny, nx), with `fill` outside the mask."""
        lead = packed.shape[:-1]
        maps = namespace(packed).full((*lead, 2, self.order.size), fill, packed.dtype)
        maps[..., placed_like(packed, self.cells)] = packed.reshape(*lead, 2, self.valid)
        return maps.reshape(*lead, 2, *self.shape)


def is_packed(frames: Array) -> bool:
    """Tell whether a batch of this sensor's frames holds packed vectors, and not maps."""
    return frames.ndim == 2


def index_map(shape: tuple[int, int], rows: NDArray, columns: NDArray) -> NDArray:
    """Return the mask that has slope k at [rows[k], columns[k]]."""
    order = np.full(shape, -1)
    order[rows, columns] = np.arange(len(rows))
    return order


def is_index_map(values: NDArray) -> bool:
    """Tell whether `values` holds 0, 1, 2... once each, and -1 elsewhere."""
    indices = np.sort(values[values != -1])
    return np.array_equal(indices, np.arange(indices.size))


def _frozen(array: NDArray) -> NDArray:
    array.flags.writeable = False
    return array


def lit_width(mask: NDArray) -> int:
    """Return the width of the lit part of a mask or an index map, in subapertures."""
    lit = np.nonzero(mask >= 0 if mask.min() < 0 or mask.max() > 1 else mask)
    return max(int(np.ptp(along)) + 1 for along in lit) if len(lit[0]) else 1
