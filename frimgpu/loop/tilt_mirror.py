"""A tip-tilt mirror."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from frimgpu.loop.mirror import CornerMirror
from frimgpu.operators.linear_map import LinearMap


class TiltMirror(CornerMirror):
    """A flat mirror that tips and tilts.

    Its two commands are the x and the y slope that it takes away, in radians across a cell.

    Parameters
    ----------
    mask
        The valid subapertures, (ny, nx).
    height
        The height to which the mirror is conjugate, in metres. It needs a Tomograph.
    pitch
        The width of a cell of `mask`, in metres; by default the sensor's, or the first star's.

    Attributes
    ----------
    count
        The number of commands, which is 2.

    Examples
    --------
    >>> import numpy as np
    >>> from frimgpu.loop import TiltMirror
    >>> print(TiltMirror(np.ones((1, 2), bool)).shape([0.5, 0.0]))
    [[-0.5  0.   0.5]
     [-0.5  0.   0.5]]
    """

    def __init__(self, mask: ArrayLike, *, height: float = 0.0, pitch: float | None = None) -> None:
        super().__init__(mask, height, pitch)
        support = self.sensor.support
        planes = self.phase_at(*np.indices(support.shape).reshape(2, -1))
        self._set_influence(planes)
        self.projection = LinearMap(np.linalg.pinv(planes * support.reshape(-1, 1)))

    def phase_at(self, y: NDArray, x: NDArray) -> Any:
        return np.c_[x, y] - np.argwhere(self.sensor.support).mean(axis=0)[::-1]

    def slopes_over(self, y: NDArray, x: NDArray, mask: NDArray, light: Any = None) -> Any:
        """Return the slopes for any sensor. A plane has no edge that a sensor could look past."""
        if light is None:
            x, y = np.meshgrid(x, y)
        steps = (len(y) - 1) // len(mask)
        corners = np.stack([x, y], axis=-1)
        across_cell = np.array([corners[0, steps], corners[steps, 0]]) - corners[0, 0]
        return sparse.csr_array(across_cell.repeat(mask.sum(), axis=0))
