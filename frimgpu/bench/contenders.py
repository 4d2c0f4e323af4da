"""Each way to get from slopes (frames, 2, ny, nx) to phase (frames, ny + 1, nx + 1)."""

import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.bench.case import MAX_SIZE_TO_FACTOR, Case
from frimgpu.bench.fourier import FourierPeer
from frimgpu.bench.timing import best_seconds
from frimgpu.common.arrays import Array
from frimgpu.common.memory import available_bytes

Solve = Callable[[Array], Array]
_BLOCK_WIDTHS = (1, 4, 16, 64)  # right-hand sides at a time; the fastest is kept


@dataclass(frozen=True)
class Contender:
    """`set_up` returns a contender's solver. If that has a `tune` method, it is called untimed."""

    name: str
    dtype: str
    set_up: Callable[[], Solve]
    on_device: bool = False
    skipped: str | None = None


class Ours:
    """This is frimgpu as a contender."""

    def __init__(self, case: Case, iterations: int | None, **options: Any) -> None:
        self._reconstructor = case.reconstructor(**options)
        self._iterations = iterations

    def __call__(self, slopes: Array, total_frames: int | None = None) -> Array:
        return self._reconstructor.reconstruct(
            slopes, self._iterations, total_frames=total_frames
        ).phase

    def solver_for(self, batch: int) -> str:
        return self._reconstructor.preconditioner_for(batch, self._iterations)


def ours(case: Case, backend: str, iterations: int | None, **options: Any) -> Contender:
    set_up = partial(Ours, case, iterations, backend=backend, **options)
    words = backend, options["preconditioner"]
    name = " ".join(word for word in words if word != "auto")
    return Contender(name, options["dtype"], set_up, on_device=backend == "cupy")


def peers(case: Case) -> list[Contender]:
    """List those on the CPU. `on_device.py` has the GPU's."""
    too_slow = "its factorisation takes minutes" if case.size > MAX_SIZE_TO_FACTOR else None
    missing = None if importlib.util.find_spec("sksparse") else "scikit-sparse is not installed"
    sensor = case.problem.sensor
    size = 4 * 2 * sensor.valid * int(sensor.support.sum())
    too_large = f"its {size / 2**30:.1f} GiB do not fit"
    no_room = too_large if 2 * size > available_bytes() else None
    return [
        Contender("scipy splu", "float64", partial(SparsePeer, case, _splu), skipped=too_slow),
        Contender(
            "cholmod", "float64", partial(SparsePeer, case, _cholmod), skipped=missing or too_slow
        ),
        Contender("Fourier", "float32", partial(FourierPeer, case)),
        Contender("dense BLAS", "float32", partial(DensePeer, case), skipped=no_room),
    ]


class SparsePeer:
    """A library factorises the same equations, on the active points alone as frimgpu does."""

    def __init__(self, case: Case, factorise: Callable[[Any], Solve]) -> None:
        from frimgpu.model.matrices import normal_matrix, sensor_matrix_on_grid

        problem = case.problem
        self._sensor = problem.sensor
        points = np.flatnonzero(problem.active)
        self._solve = factorise(normal_matrix(problem, points))
        self._project = (sensor_matrix_on_grid(problem)[:, points].T / case.noise**2).tocsr()
        self._inside = np.flatnonzero(problem.on_grid(self._sensor.support).ravel()[points])
        self._width = _BLOCK_WIDTHS[-1]

    def tune(self, slopes: NDArray) -> None:
        def seconds(width: int) -> float:
            self._width = width
            return best_seconds(lambda: self(slopes[: _BLOCK_WIDTHS[-1]]), 0.0)

        self._width = min(_BLOCK_WIDTHS, key=seconds)

    def __call__(self, slopes: NDArray) -> NDArray:
        support = self._sensor.support
        phase = np.zeros((len(slopes), *support.shape), np.float32)
        for first in range(0, len(slopes), self._width):
            block = slice(first, first + self._width)
            w = self._solve(self._project @ self._sensor.pack(slopes[block]).T)[self._inside]
            phase[block, support] = (w - w.mean(axis=0)).T
        return phase


def _splu(matrix: Any) -> Solve:
    from frimgpu.model.matrices import factorise

    return factorise(matrix).solve


def _cholmod(matrix: Any) -> Solve:
    from scipy.sparse import csc_matrix
    from sksparse import cholmod

    if hasattr(cholmod, "cho_factor"):  # scikit-sparse 0.5 and later
        return cholmod.cho_factor(matrix, order="best", supernodal_mode="simplicial").solve
    return cholmod.cholesky(csc_matrix(matrix), mode="simplicial", ordering_method="best")


class DensePeer:
    """This peer is the dense control matrix.

    The exact solver builds it, much sooner than inversion.
    """

    def __init__(self, case: Case) -> None:
        exact = case.exact()
        sensor = case.problem.sensor
        count = 2 * sensor.valid
        matrix = np.empty((sensor.support.sum(), count), np.float32)
        for first in range(0, count, 512):
            pokes = np.eye(min(512, count - first), count, first, np.float32)
            phase = exact.reconstruct(pokes, tolerance=1e-9).phase  # so a GPU takes no float16
            matrix[:, first : first + 512] = phase[:, sensor.support].T
        self._matrix = matrix
        self._columns = np.concatenate([sensor.cells, sensor.cells + sensor.order.size])
        self._inside = np.flatnonzero(sensor.support)
        self._shape = sensor.support.shape

    def __call__(self, slopes: NDArray) -> NDArray:
        packed = slopes.reshape(len(slopes), -1).take(self._columns, axis=1)
        phase = np.zeros((len(slopes), self._shape[0] * self._shape[1]), np.float32)
        phase[:, self._inside] = (
            self._matrix @ packed[0] if len(packed) == 1 else packed @ self._matrix.T
        )
        return phase.reshape(-1, *self._shape)
