"""Checks a caller's frames and noise against a sensor's shapes, and turns noise into weights."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import Array, host_array
from frimgpu.common.errors import FrameError, InputError
from frimgpu.model.sensors.base import Sensor, Shape

FrameShapes = tuple[Shape, ...]  # of one frame of each sensor
_SMALLEST_NOISE = 1e-18  # radians; a weight must be a normal float32
_LARGEST_NOISE = 1e18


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


def weights_from_noise(sensor: Sensor, noise: Any, least: float, aliasing: float = 0.0) -> NDArray:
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
