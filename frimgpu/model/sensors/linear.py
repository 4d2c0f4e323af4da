"""Any linear sensor, by its matrix."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from frimgpu._pickles import Picklable, plain_matrix, restored_matrix
from frimgpu.common.arrays import Array, host_array, placed_like, to_host
from frimgpu.common.errors import InputError
from frimgpu.common.memory import available_bytes
from frimgpu.common.once import computed_once
from frimgpu.model.aliasing import aliasing_of
from frimgpu.model.priors import Prior
from frimgpu.model.sensors.base import CHOLESKY, Sensor, Shape, float_frames
from frimgpu.model.sensors.shack_hartmann import check_size

DENSE_COPIES = 4  # of the normal matrix, which are in memory at once while it is inverted
_MOST_DENSE = 7000  # unknowns in a dense factor
_MOST_SPARSE = 300_000  # unknowns in a sparse one
_LONGEST_ROW = 400  # entries; with longer rows a sparse factor fills up
_PROBES = 3
_ROUNDING = 1e-4  # an operator may work in float32


class LinearSensor(Picklable, Sensor):
    """A sensor of your own. Give it to a `Reconstructor` in place of the mask.

    Its data are (frames, rows), and their noise is in their own unit. NaN means missing.

    Parameters
    ----------
    matrix
        The matrix (rows, corners) from the phase in radians to one frame of data. It is dense,
        sparse, or a SciPy `LinearOperator` with `rmatvec`. Its columns are all corners of the grid,
        row by row.
    support
        Boolean (ny + 1, nx + 1): the corners that the data depend on, and where the phase is given.

    Examples
    --------
    >>> import numpy as np
    >>> import frimgpu
    >>> steps = np.diff(np.eye(9), axis=0)
    >>> shears = np.vstack([np.kron(np.eye(9), steps), np.kron(steps, np.eye(9))])
    >>> sensor = frimgpu.LinearSensor(shears, np.ones((9, 9), bool))
    >>> rec = frimgpu.Reconstructor(sensor, frimgpu.Kolmogorov(1.0), 0.1, backend="numpy")
    >>> rec.reconstruct(np.ones(144)).phase.shape
    (9, 9)
    """

    has_lenslets = False  # `lenslet_sensor` sets it, since lenslets alias the turbulence

    def __init__(self, matrix: Any, support: ArrayLike) -> None:
        from scipy import sparse

        lit = host_array("support", support)
        if lit.ndim != 2 or min(lit.shape) < 2 or not (np.isin(lit, (0, 1)).all() and lit.any()):
            raise InputError(
                f"support must be a 2-D map of true and false, not of shape {lit.shape}"
            )
        check_size(lit.shape[0] - 1, lit.shape[1] - 1)
        self._support = lit != 0
        self.is_operator = hasattr(matrix, "rmatvec")
        self.is_sparse = bool(sparse.issparse(matrix))
        if not (self.is_operator or self.is_sparse):
            matrix = host_array("the matrix", matrix)
        if len(matrix.shape) != 2 or matrix.shape[1] != lit.size or matrix.shape[0] == 0:
            raise InputError(
                f"the matrix has shape {matrix.shape}; give (rows, {lit.size}), with a column for "
                f"each of the {lit.shape[0]} x {lit.shape[1]} corners, row by row"
            )
        if np.dtype(matrix.dtype).kind == "c":
            raise InputError("the matrix is complex; stack its real and imaginary parts")
        self._given: Any = matrix
        if not self.is_operator:
            self._given = (sparse.csr_array(matrix) if self.is_sparse else matrix).astype(float)
        self._check()

    @property
    def is_local(self) -> bool:
        """Whether each measurement depends on few corners, so that a factor stays sparse."""
        return self.is_sparse and np.diff(self.matrix().indptr).max() <= _LONGEST_ROW

    def methods_for(self, diagonal: str, unknowns: int) -> tuple[str, ...]:
        if self.is_local:
            can_factor = unknowns <= _MOST_SPARSE
        else:
            numbers = unknowns * (DENSE_COPIES * unknowns + self.count)
            can_factor = unknowns <= _MOST_DENSE and 2 * 8 * numbers < available_bytes()
        return (CHOLESKY if can_factor else diagonal,)

    @property
    def support(self) -> NDArray:
        return self._support

    @property
    def data_shape(self) -> Shape:
        return (int(self._given.shape[0]),)

    def aliasing(self, prior: Prior, pitch: float, finest_deviation: float) -> float:
        return aliasing_of(prior, pitch) if self.has_lenslets else 0.0

    def forward(self, phase: Array) -> Array:
        phase = float_frames("phase", phase, self._support.shape)
        return self._maps[0](phase.reshape(len(phase), self._support.size))

    def adjoint(self, data: Array) -> Array:
        data = float_frames("data", data, self.data_shape)
        return self._maps[1](data).reshape(len(data), *self._support.shape)

    def lit_cells(self, weights: NDArray) -> NDArray:
        return np.ones(self.shape, bool) if not self.mask.any() else self.mask

    def matrix(self) -> Any:
        from scipy import sparse

        return super().matrix() if self.is_operator else sparse.csr_array(self._given)

    def dense(self) -> NDArray:
        """Return the sensor's matrix as a dense array."""
        return self.matrix().toarray() if self.is_operator or self.is_sparse else self._given

    @computed_once
    def _maps(self) -> tuple[Any, Any]:
        from frimgpu.operators.linear_map import LinearMap

        given = self._given
        if not self.is_operator:
            return LinearMap(given).of_each, LinearMap(given.T).of_each

        def on_host(apply: Any) -> Any:
            def batch(rows: Array) -> Array:
                found = np.array([np.ravel(apply(row)) for row in to_host(rows).astype(float)])
                return placed_like(rows, found.astype(rows.dtype))

            return batch

        return on_host(given.matvec), on_host(given.rmatvec)

    def _check(self) -> None:
        random = np.random.default_rng(0)
        phase = random.normal(size=(_PROBES, *self._support.shape))
        data = random.normal(size=(_PROBES, *self.data_shape))
        try:
            with np.errstate(invalid="ignore", over="ignore"):
                sensed, seen = self.forward(phase * self._support), self.adjoint(data)
        except NotImplementedError:
            raise InputError("the operator has no rmatvec; give it its adjoint") from None
        if not (np.isfinite(sensed).all() and np.isfinite(seen).all() and sensed.any()):
            raise InputError("the matrix must be finite, and not zero throughout the support")
        if np.linalg.norm(seen * ~self._support) > _ROUNDING * np.linalg.norm(seen):
            raise InputError(
                "the data depend on corners outside the support; add those to it, or check that "
                "the columns run row by row"
            )
        # Taken with its own result, each side is a sum of squares, so an error cannot hide.
        pairs = (
            (np.sum(sensed**2), np.sum(phase * self._support * self.adjoint(sensed))),
            (np.sum(seen**2), np.sum(data * self.forward(seen))),
        )
        if (miss := max(abs(other / own - 1) for own, other in pairs if own)) > _ROUNDING:
            raise InputError(
                f"the operator's rmatvec is not the adjoint of its matvec: <S w, d> and <w, Sᵀ d> "
                f"differ by {miss:.2%}; correct it"
            )
        if not seen.any():
            raise InputError("the operator's rmatvec gives only zeros; give it its adjoint")

    def _saved(self) -> dict[str, Any]:
        matrix = plain_matrix(self._given)
        return {"matrix": matrix, "support": self._support, "has_lenslets": self.has_lenslets}

    def _load(self, saved: dict[str, Any]) -> None:
        LinearSensor.__init__(self, restored_matrix(saved["matrix"]), saved["support"])
        self.has_lenslets = saved["has_lenslets"]
