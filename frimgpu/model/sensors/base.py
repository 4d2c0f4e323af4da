"""What the solvers and the controller need to know of a wavefront sensor."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, floating, host_array, real_array
from frimgpu.common.errors import FrameError, InputError
from frimgpu.common.once import computed_once
from frimgpu.model.priors import Prior

Shape = tuple[int, ...]
# The names of the methods that suit only some sensors, as the `preconditioner` option takes them.
FOURIER = "fourier"
CHOLESKY = "cholesky"
MATRIX = "matrix"
_LEAST_SEEN = 0.05  # of a corner's signal in a complete frame
_GAIN_PROBES = 16
_POINTS_AT_A_TIME = 1 << 20
FrameShapes = tuple[Shape, ...]  # of one frame of each sensor
_SMALLEST_NOISE = 1e-18  # radians; a weight must be a normal float32
_LARGEST_NOISE = 1e18


class Sensor(ABC):
    """A linear map S from the phase on a grid of corners to one frame of data.

    A new sensor gives `support`, `data_shape`, `forward` and `adjoint`. The rest follows from
    those, and a sensor may replace it where it knows a quicker way. `forward` and `adjoint` get the
    back end's arrays, NumPy or CuPy, and keep their precision.
    """

    # Whether the stopping rule and the "balanced" diagonal were fitted to this kind of sensor.
    is_tuned_for = False
    # Whether a controller should pass the mirrors' phase through it, since its matrix is dense.
    needs_no_matrix = False
    # Whether it is linear for any wavefront, so that no frame is `saturated`.
    is_linear = True

    def methods_for(self, diagonal: str, unknowns: int) -> tuple[str, ...]:
        """Name the methods that suit this sensor, for a problem with that many unknowns.

        The first can run a fixed number of iterations. `diagonal` names the best diagonal
        preconditioner, which works for any sensor.
        """
        return (diagonal,)

    @property
    @abstractmethod
    def support(self) -> NDArray:
        """The corners whose phase the data depend on, as boolean (ny + 1, nx + 1)."""

    @property
    @abstractmethod
    def data_shape(self) -> Shape:
        """The shape of one frame, as `forward` gives it."""

    @abstractmethod
    def forward(self, phase: Array) -> Array:
        """Give the noise-free data of some wavefronts: S w.

        Parameters
        ----------
        phase
            The wavefronts (frames, ny + 1, nx + 1), in radians.

        Returns
        -------
        array
            The data (frames, rows), or a pyramid's slopes (frames, 2, n, n).
        """

    @abstractmethod
    def adjoint(self, data: Array) -> Array:
        """Apply the transpose of `forward`: Sᵀ d.

        Parameters
        ----------
        data
            The data, in the shape that `forward` gives.

        Returns
        -------
        array
            The values on the corners, (frames, ny + 1, nx + 1).
        """

    @property
    def shape(self) -> tuple[int, int]:
        """The grid's cells, ny and nx."""
        return self.support.shape[0] - 1, self.support.shape[1] - 1

    @computed_once
    def mask(self) -> NDArray:
        """The cells that have all their corners in the support, as boolean (ny, nx)."""
        rows = self.support[1:] & self.support[:-1]
        return rows[:, 1:] & rows[:, :-1]

    @computed_once
    def measured(self) -> NDArray:
        """A boolean array of `data_shape` that marks the measurements.

        Other entries are ignored.
        """
        return np.ones(self.data_shape, bool)

    @computed_once
    def count(self) -> int:
        """The number of measurements in a frame."""
        return int(self.measured.sum())

    @property
    def frame_shapes(self) -> tuple[Shape, ...]:
        """The shapes in which a caller may give one frame. The first is `data_shape`."""
        return (self.data_shape,)

    @property
    def noise_shapes(self) -> tuple[Shape, ...]:
        """The shapes in which a caller may give the noise, besides one number."""
        return self.frame_shapes

    def positions(self, frame_shape: Shape) -> NDArray:
        """Return each entry's index in a flat frame of that shape, or -1 if it is not measured."""
        places = np.arange(math.prod(frame_shape)).reshape(self.data_shape)
        return np.where(self.measured, places, -1)

    def pack(self, data: NDArray) -> NDArray:
        """Pack frames of `data_shape` into (..., count), in the order of the rows of `matrix`."""
        return data[..., self.measured]

    def lit_cells(self, weights: NDArray) -> NDArray:
        """Mark the cells (ny, nx) of the pupil that are seen with these weights of the data."""
        return self.mask

    def default_noise(self, finest_deviation: float) -> float:
        """Return the noise to assume for turbulence with that α₀, if the sensor has a default."""
        raise InputError("give the noise: the standard deviation of one measurement")

    def aliasing(self, prior: Prior, pitch: float, finest_deviation: float) -> float:
        """Return the deviation that turbulence adds to a measurement, beyond `forward`'s model."""
        return 0.0

    def error_in_a_loop(self, finest_deviation: float) -> float:
        """Return the least noise that a closed loop may assume, for the error of the model."""
        return 0.0

    def total_noise(self, noise: NDArray, aliasing: float) -> NDArray:
        """Join the deviations of a caller's noise and of the `aliasing`."""
        return np.hypot(noise, aliasing)

    def saturated(self, frames: Array) -> NDArray:
        """Mark an open loop's frames that are beyond the sensor's linear range, on the host."""
        return np.zeros(len(frames), bool)

    def seen_corners(self, is_present: NDArray) -> NDArray:
        """Mark the corners (frames, ny + 1, nx + 1) that the measurements (frames, count) see."""
        squares = self._squared_matrix
        least = _LEAST_SEEN * squares.sum(axis=0)
        return (is_present @ squares > least).reshape(-1, *self.support.shape)

    @computed_once
    def _squared_matrix(self) -> Any:
        return self.matrix().power(2)

    def for_few_iterations(self) -> Self:
        """Return itself, or a quicker model whose error a few iterations would not reach anyway."""
        return self

    @computed_once
    def gain(self) -> float:
        """The RMS of the data for a white phase of 1 rad. A Fried sensor's is 1."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_GAIN_PROBES, *self.support.shape))
        quick = self.for_few_iterations()  # so that a loop never waits for the full model
        return float(np.sqrt(np.mean(self.pack(quick.forward(signs * self.support)) ** 2)))

    def matrix(self) -> Any:
        """Build S as a SciPy sparse array (count, corners row by row), by poking each corner."""
        from scipy import sparse

        corners = self.support.size
        step = max(1, _POINTS_AT_A_TIME // corners)
        blocks = []
        for first in range(0, corners, step):
            pokes = np.eye(min(step, corners - first), corners, first)
            data = self.forward(pokes.reshape(-1, *self.support.shape) * self.support)
            blocks.append(sparse.csr_array(self.pack(data).T))
        return sparse.hstack(blocks, format="csr")


def float_frames(name: str, frames: Any, shape: Shape) -> Array:
    """Check that a caller's frames have that shape, and return them as floats."""
    frames = real_array(name, frames)
    if frames.shape[1:] != shape:
        wanted = ", ".join(map(str, shape))
        raise InputError(f"{name} must have shape (frames, {wanted}), not {frames.shape}")
    return floating(frames)


def mask_array(mask: Any) -> NDArray:
    """Return a caller's mask as a host array, and refuse a `Sensor` in its place."""
    if isinstance(mask, Sensor):
        raise InputError(
            f"this takes the mask of square lenslets, not a {type(mask).__name__}. A mirror is "
            "made for the sensor's .mask, and reconstruct_file estimates for any sensor"
        )
    return host_array("the mask", mask)


def views_by_sensor(flat: Array, shapes: FrameShapes, frames: int) -> list[Array]:
    """Split a vector that holds each sensor's frames in turn into views (frames, *shape)."""
    views = []
    start = 0
    for shape in shapes:
        end = start + frames * math.prod(shape)
        views.append(flat[start:end].reshape(frames, *shape))
        start = end
    return views


def is_single_frame(sensor: Sensor, shape: Shape, name: str = "slopes") -> bool:
    """Tell whether `shape` is that of one frame, and not of a batch. Any other shape is refused."""
    for frame in sensor.frame_shapes:
        if frame in (shape, shape[1:]):
            return shape == frame
    batches = [f"(frames, {', '.join(map(str, frame))})" for frame in sensor.frame_shapes]
    if len(batches) == 2:
        batches = [f"{batches[0]} maps", f"{batches[1]} packed vectors"]
    raise InputError(
        f"{name} of shape {shape} do not fit this mask: give {' or '.join(batches)}; one frame may "
        "drop the first axis"
    )


def are_single_frames(sensors: Sequence[Sensor], slopes: dict[str, Array]) -> bool:
    """Do as `is_single_frame` does for each sensor's array. All must hold the same frames."""
    counts = {}
    for sensor, (name, each) in zip(sensors, slopes.items(), strict=True):
        is_single = is_single_frame(sensor, each.shape, name)
        counts[name] = "no frame axis" if is_single else f"{len(each)} frames"
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{name} have {count}" for name, count in counts.items())
        raise InputError(f"every sensor must give the same frames, but {found}")
    return is_single


def refuse_infinite(sensor: Sensor, frame: NDArray, number: int | None = None) -> None:
    """Raise if a measurement of this one host frame is infinite. `number` is its index."""
    infinite = np.isinf(frame)
    if infinite.any() and measurements_in(sensor, infinite).any():
        problem = "has an infinite slope; mark unusable slopes with NaN"
        raise InputError(f"the frame {problem}") if number is None else FrameError(number, problem)


def measurements_in(sensor: Sensor, frame: NDArray) -> NDArray:
    """Return the entries of one host frame that the sensor measures, as a vector."""
    return frame[sensor.measured] if frame.shape == sensor.data_shape else frame.ravel()


def packed_places(sensor: Sensor, shape: Shape) -> NDArray:
    """Return the index of each packed measurement in a flattened frame of that shape."""
    return sensor.pack(sensor.positions(shape))


def packed_numbers(sensor: Sensor) -> NDArray:
    """Return the index in a packed frame of each measurement, with these taken row by row."""
    return np.argsort(packed_places(sensor, sensor.data_shape))


def weights_from_noise(sensor: Sensor, noise: Any, least: float, aliasing: Any = 0.0) -> NDArray:
    """Return W = 1 / noise², shaped like the sensor's data, and zero where there is none.

    `noise` is one deviation, or an array of one of the sensor's `noise_shapes`. The sensor joins
    the `aliasing` to it. A deviation below `least` then counts as `least`, and an infinite one
    leaves its measurement out.
    """
    sigma = host_array("noise", noise).astype(float)
    if sigma.shape in sensor.frame_shapes:
        sigma = sigma.ravel()[sensor.positions(sigma.shape)]
    elif sigma.shape not in ((), *sensor.noise_shapes):
        *others, last = map(str, sensor.noise_shapes)
        shapes = f"{', '.join(others)} or {last}" if others else last
        raise InputError(
            f"noise of shape {sigma.shape} does not fit this mask: give one number, or an array "
            f"of shape {shapes}"
        )
    used = np.broadcast_to(sigma, sensor.data_shape)[sensor.measured]
    if not (used > 0).all() or np.isinf(used).all():
        culprit = used[~(used > 0)][:1].tolist() or [np.inf]
        raise InputError(f"noise must be a positive, finite number of radians, not {culprit[0]}")
    used = np.maximum(sensor.total_noise(used, aliasing), least)
    if used.min() > _LARGEST_NOISE:
        raise InputError(
            f"a noise of {used.min():g} rad leaves no slope any weight; check its unit, and that "
            "r0 and the pitch share one"
        )
    if used.min() < _SMALLEST_NOISE:
        raise InputError(
            f"a noise of {used.min():g} rad, under as faint a turbulence, is too small to compute "
            "with; check the units of the slopes, r0 and the pitch"
        )
    weights = np.zeros(sensor.data_shape)
    weights[sensor.measured] = np.where(used > _LARGEST_NOISE, np.inf, used) ** -2.0
    return weights
