"""The normal equations of one sensor and of tomography, as operators for the generic solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.arrays import Array
from frimgpu.common.memory import available_bytes
from frimgpu.common.once import once_in
from frimgpu.model.problem import SensorProblem, is_fried
from frimgpu.model.sensors.base import Shape
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.model.tomography.weights import LEAST_PIVOT, MODES, StarWeights, scaled_weights
from frimgpu.operators import fractal as fractal_definitions
from frimgpu.operators.fractal import Fractal
from frimgpu.operators.fried import fried, fried_transpose
from frimgpu.operators.rays import Rays
from frimgpu.solvers.matrix.lanes import LaneKernels
from frimgpu.solvers.protocol import Job

Operator = Callable[[Array], Array]  # on a batch, with the frames first
Guard = Callable[[], AbstractContextManager]


class Operators:
    """K and the Fried sensor in plain NumPy. A back end replaces them by its own kernels.

    `costs` holds the nanoseconds for each `Cost.unit`. Without them, "auto" always iterates.
    """

    xp: Any = np  # the module of its arrays
    on_device = False
    costs: Mapping[str, float] = MappingProxyType({})

    def array(self, values: Array, dtype: DTypeLike) -> Array:
        """Put `values` on the operators' device, in that dtype. It may not need a copy."""
        return np.asarray(values, dtype)

    def unit_times(self, dtype: np.dtype) -> Mapping[str, float]:
        """Return the `costs` in that precision."""
        return self.costs

    def free_bytes(self) -> float:
        """Return the free memory on the operators' device."""
        return available_bytes()

    def lane_kernels(self, dtype: np.dtype) -> LaneKernels:
        """Return the kernels of the matrix method."""
        return LaneKernels(dtype)

    def guard(self) -> Guard:
        """Return a context to enter whenever arrays that outlive a call are used.

        On a GPU it makes the device current, and orders each use after the last.
        """
        return nullcontext

    def fractal_operator(self, fractal: Fractal, name: str, dtype: np.dtype) -> Operator:
        """Return K or a relative, on (frames, side, side).

        `name` is a method of `FractalOperator`.
        """
        apply = getattr(fractal_definitions, name)
        return lambda grids: apply(fractal, np.asarray(grids, dtype))

    def fried_operators(self) -> tuple[Operator, Operator]:
        """Return S and Sᵀ of a Shack-Hartmann sensor, between its corners and maps of slopes."""
        return fried, fried_transpose

    def sparse_inverse(self, matrix: Any, y: Array, x: Array) -> Operator:
        """Factor a positive definite matrix of unknowns at [y, x], and return its solver."""
        from frimgpu.model.matrices import factorise

        factor = factorise(matrix)
        return lambda rows: factor.solve(rows.T).T

    def probing_operator(self, problem: SensorProblem) -> Operator | None:
        """Return a quicker A than NumPy's for float32 host arrays, or None if there is none."""
        return None


class FrameWeights(Protocol):
    """One sensor's W in each frame of a batch, with its missing measurements left out."""

    @property
    def count(self) -> Array:
        """The number of measurements that have weight in each frame, (frames,)."""

    def apply(self, misfit: Array) -> Array:
        """Return W e for a misfit e."""


class NormalEquations(ABC):
    """A = Gᵀ W G + R and b = Gᵀ W d, where G takes the unknowns x to the sensors' data.

    G has two stages, since results and the stopping rule need what lies between them: `expand`
    gives the turbulence that x stands for, and `sense` what the sensors make of it. Data are a list
    with an array for each sensor. Every array has the frames first.
    """

    def __init__(self, support: Array, operators: Operators, dtype: np.dtype) -> None:
        self.operators = operators
        self.dtype = dtype
        self._support = operators.array(support, bool)
        self._support_points = operators.array(np.flatnonzero(support), np.intp)

    @abstractmethod
    def load(self, job: Job, frames: slice) -> tuple[list[Array], list[FrameWeights]]:
        """Return d and W for these frames. A missing measurement is zero and has no weight."""

    @abstractmethod
    def expand(self, x: Array) -> Any:
        """Turn unknowns x into the phase on the sensor's corners, or into a list of layers."""

    @abstractmethod
    def sense(self, w: Any) -> list[Array]:
        """Return the data that the result of `expand` would give."""

    @abstractmethod
    def back_project(self, data: list[Array]) -> Array:
        """Return Gᵀ d."""

    def prior_gradient(self, x: Array) -> Array:
        """Return R x. For generators, R is the identity."""
        return x

    @abstractmethod
    def phase(self, w: Any) -> Array:
        """Return the wavefront for a result of `expand`: no piston, and zero off the support."""

    def step_variance(self, w: Any) -> Array | float:
        """Return the variance of a step in the phase, for a stopping rule that watches it."""
        return 0.0

    def normal(self, weights: list[FrameWeights], x: Array, w: Any) -> Array:
        """Return A x, where `w` is expand(x)."""
        weighted = [each.apply(data) for each, data in zip(weights, self.sense(w), strict=True)]
        return self.back_project(weighted) + self.prior_gradient(x)

    def _on_support(self, phase: Array) -> Array:
        """Gather (..., ny + 1, nx + 1) into (..., points of the support)."""
        return phase.reshape(*phase.shape[:-2], -1).take(self._support_points, axis=-1)

    def _without_piston(self, phase: Array) -> Array:
        piston = self._on_support(phase).mean(axis=-1, dtype=float).astype(phase.dtype)
        return self.operators.xp.where(self._support, phase - piston[..., None, None], 0)


class DiagonalWeights(NamedTuple):
    """A weight for each measurement, (frames, *data_shape)."""

    values: Array

    @property
    def count(self) -> Array:  # type: ignore[override]
        return (self.values != 0).reshape(len(self.values), -1).sum(axis=1)

    def apply(self, misfit: Array) -> Array:
        return self.values * misfit


class SensorEquations(NormalEquations):
    """One sensor's equations, whose unknowns are (frames, side, side).

    For generators, G = S K and R = I. For the phase, G = S and R = K⁻ᵀ K⁻¹.
    """

    def __init__(self, problem: SensorProblem, operators: Operators, dtype: np.dtype) -> None:
        sensor = problem.sensor
        super().__init__(sensor.support, operators, dtype)
        self._problem = problem
        self._for_generators = problem.space == "generator"
        self._fractal_operators: dict[str, Operator] = {}
        self._positions: dict[Shape, Array] = {}
        self._measured = operators.array(sensor.measured, bool)
        self.weights = operators.array(problem.weights, dtype)
        self._active = None
        if is_fried(problem):
            self._forward, self._adjoint = operators.fried_operators()
        else:
            # Their preconditioners leave the other points alone, which must then cost nothing.
            self._active = operators.array(problem.active, dtype)
            self._forward = sensor.forward
            self._adjoint = sensor.adjoint

    def load(self, job: Job, frames: slice) -> tuple[list[Array], list[FrameWeights]]:
        xp = self.operators.xp
        slopes, factors = job.only
        data = self._as_data(slopes[frames])
        missing = xp.isnan(data)
        weights = xp.where(missing, 0, self.weights)
        if factors is not None:
            factors = self._as_data(factors[frames])
            weights *= xp.where(factors >= 0, factors, np.nan)  # a GPU's were not checked
        return [xp.where(missing, 0, data)], [DiagonalWeights(weights)]

    def expand(self, x: Array) -> Array:
        w = self._fractal("apply", x) if self._for_generators else x
        return w[(..., *self._problem.window)]

    def sense(self, w: Array) -> list[Array]:
        return [self._forward(w)]

    def back_project(self, data: list[Array]) -> Array:
        (d,) = data
        z = self.operators.xp.zeros((len(d), *self._problem.unknowns_shape), self.dtype)
        z[(..., *self._problem.window)] = self._adjoint(d)
        return self._fractal("apply_transpose", z) if self._for_generators else z

    def prior_gradient(self, x: Array) -> Array:
        if self._for_generators:
            return x
        u = self._fractal("apply_inverse", x)
        if self._active is not None:
            u = u * self._active
        return self._fractal("apply_inverse_transpose", u)

    def phase(self, w: Array) -> Array:
        return self._without_piston(w)

    def step_variance(self, w: Array) -> Array:
        return self._on_support(w).var(axis=1)

    def _fractal(self, name: str, grids: Array) -> Array:
        def build() -> Operator:
            return self.operators.fractal_operator(self._problem.fractal, name, self.dtype)

        return once_in(self._fractal_operators, name, build)(grids)

    def _as_data(self, frames: Array) -> Array:
        """Reshape frames to (frames, *data_shape), with zeros where there are no data."""
        sensor = self._problem.sensor
        shape = frames.shape[1:]
        frames = self.operators.array(frames, self.dtype)

        def upload() -> Array:
            return self.operators.array(sensor.positions(shape).clip(0), np.intp)

        if shape != sensor.data_shape:
            positions = once_in(self._positions, shape, upload)
            frames = frames.reshape(len(frames), -1).take(positions, axis=1)
        return self.operators.xp.where(self._measured, frames, 0)


class StarFrameWeights(NamedTuple):
    """One star's weights in each frame: local · W e + W Z G Zᵀ W e, for a misfit e.

    `model/tomography/weights.py` explains the terms.
    """

    cells: NDArray  # W: (frames, 3, ny, nx)
    modes: NDArray  # Z: (MODES, 2, ny, nx)
    mixing: NDArray  # G: (frames, MODES, MODES)
    local: float
    count: NDArray  # type: ignore[assignment]

    @classmethod
    def of(cls, star: StarWeights, factors: NDArray) -> "StarFrameWeights":
        """Scale a star's weights by `factors` (frames, 2, ny, nx).

        A missing slope's factor is zero.
        """
        dtype = factors.dtype
        modes = star.modes().astype(dtype)
        if star.of_mean is not None:
            of_mean = factors.max(axis=(2, 3))
            mixing = np.zeros((len(factors), MODES, MODES), dtype)
            mixing[:, :2, :2] = scaled_weights(star.of_mean[None], of_mean)[:, [[0, 1], [1, 2]]]
            cells = star.cells[None].astype(dtype)
            return cls(cells, modes, mixing, local=0.0, count=(of_mean > 0).sum(axis=1))
        cells = scaled_weights(star.cells[None], factors)
        weighted_modes = np.stack([_weighted(cells, mode[None]) for mode in modes], axis=1)
        gram = np.einsum("acyx,fbcyx->fab", modes, weighted_modes)
        gram = gram * np.outer(star.ignored, star.ignored)
        mixing = -np.linalg.pinv(np.nan_to_num(gram), LEAST_PIVOT, hermitian=True)
        count = np.count_nonzero(cells[:, ::2], axis=(1, 2, 3))
        return cls(cells.astype(dtype), modes, mixing.astype(dtype), local=1.0, count=count)

    def apply(self, misfit: NDArray) -> NDArray:
        amounts = np.einsum("acyx,fcyx->fa", self.modes, _weighted(self.cells, misfit))
        mixed = np.einsum("fab,fb->fa", self.mixing, amounts)
        return _weighted(self.cells, self.local * misfit + np.tensordot(mixed, self.modes, 1))


def _weighted(cells: NDArray, slopes: NDArray) -> NDArray:
    """Multiply each subaperture's two slopes by its 2 x 2 weight, given as xx, xy and yy."""
    return cells[:, :2] * slopes[:, :1] + cells[:, 1:] * slopes[:, 1:]


class LayerEquations(NormalEquations):
    """The equations of tomography, with G = S P K and R = I.

    The unknowns are (frames, all layers' points), and each star's data (frames, 2, ny, nx).
    """

    def __init__(self, problem: TomographyProblem, operators: Operators, dtype: np.dtype) -> None:
        geometry = problem.geometry
        super().__init__(geometry.support, operators, dtype)
        self._problem = problem
        self._sightlines = geometry.sightlines
        self._star_rays = [[rays.astype(dtype) for rays in beam] for beam in geometry.star_rays]
        self._target_rays = [[rays.astype(dtype) for rays in beam] for beam in geometry.target_rays]
        self._fractals = [layer.fractal for layer in geometry.layers]

    def load(self, job: Job, frames: slice) -> tuple[list[NDArray], list[FrameWeights]]:
        rows = job.rows(frames, self.dtype, "slopes")
        factors = job.rows(frames, self.dtype, "factors")
        columns_by_star, _ = self._problem.geometry.columns(job.frame_shapes)
        data = []
        weights: list[FrameWeights] = []
        for star, columns in zip(self._problem.weights, columns_by_star, strict=True):
            known = (columns >= 0) & ~np.isnan(rows[:, columns])
            data.append(np.where(known, rows[:, columns], 0))
            weights.append(StarFrameWeights.of(star, np.where(known, factors[:, columns], 0)))
        return data, weights

    def expand(self, x: NDArray) -> list[NDArray]:
        generators = self._problem.geometry.split(x)
        return [k.apply(u) for k, u in zip(self._fractals, generators, strict=True)]

    def sense(self, w: list[NDArray]) -> list[NDArray]:
        stars = zip(self._sightlines, self._star_rays, strict=True)
        return [line.slopes(_through_layers(beam, w)) for line, beam in stars]

    def back_project(self, data: list[NDArray]) -> NDArray:
        seen = [line.slopes_transpose(d) for line, d in zip(self._sightlines, data, strict=True)]
        parts = []
        for n, k in enumerate(self._fractals):
            stars = zip(self._star_rays, seen, strict=True)
            z = np.sum([beam[n].apply_transpose(values) for beam, values in stars], axis=0)
            parts.append(k.apply_transpose(z).reshape(len(z), -1))
        return np.concatenate(parts, axis=1)

    def phase(self, w: list[NDArray]) -> NDArray:
        """Return the phase toward each target, (frames, targets, ny + 1, nx + 1)."""
        by_target = [_through_layers(beam, w) for beam in self._target_rays]
        return self._without_piston(np.concatenate(by_target, axis=1))


def _through_layers(beam: list[Rays], layers: list[NDArray]) -> NDArray:
    return np.sum([rays.apply(w) for rays, w in zip(beam, layers, strict=True)], axis=0)
