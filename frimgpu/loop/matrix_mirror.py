"""A mirror given by the user's own matrices."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from frimgpu.common.errors import InputError
from frimgpu.loop.mirror import CornerMirror, checked_matrix
from frimgpu.operators.linear_map import LinearMap


class MatrixMirror(CornerMirror):
    """A mirror given by your own matrices, dense or SciPy sparse.

    Their points are those of the support, or all corners, row by row.

    Parameters
    ----------
    mask
        The valid subapertures, (ny, nx).
    projection
        The matrix (commands, points) from a phase in radians to the commands.
    influence
        The matrix (points, commands) from the commands to a phase. By default it is the
        pseudo-inverse of `projection`.
    height
        The height to which the mirror is conjugate, in metres. It needs a Tomograph.
    pitch
        The width of a cell of `mask`, in metres; by default the sensor's, or the first star's.

    Attributes
    ----------
    count
        The number of commands.
    """

    def __init__(
        self,
        mask: ArrayLike,
        projection: Any,
        influence: Any = None,
        *,
        height: float = 0.0,
        pitch: float | None = None,
    ) -> None:
        super().__init__(mask, height, pitch)
        projection = self._over_corners("projection", checked_matrix("projection", projection))
        self.projection = LinearMap(projection)
        if influence is None:
            dense = projection.toarray() if sparse.issparse(projection) else projection
            influence = np.linalg.pinv(dense * self.sensor.support.ravel())
        influence = self._over_corners("influence", checked_matrix("influence", influence).T).T
        if influence.shape[1] != projection.shape[0]:
            raise InputError(
                f"projection has {projection.shape[0]} commands and influence {influence.shape[1]}"
            )
        self._set_influence(influence)

    def _over_corners(self, name: str, matrix: Any) -> Any:
        support = self.sensor.support
        if matrix.shape[1] == support.size:
            return matrix
        if matrix.shape[1] != support.sum():
            raise InputError(
                f"{name} has {matrix.shape[1]} points; give the support's {support.sum()} or all "
                f"{support.size} corners"
            )
        return matrix @ sparse.eye_array(support.size, format="csr")[np.flatnonzero(support)]
