"""Forms a pyramid's slopes from camera frames that show its four pupils."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.reading.storage.stored import Stored, along

_LEAST_SIDE = 12  # pixels, of a frame
_LIT = 0.45  # of a pupil's typical light
_ALIKE = 0.7  # the smallest pupil's area over the largest's
_ROUND = (0.4, 0.93)  # a pupil's area over that of its box


class Pupils(NamedTuple):
    """The four images of the pupil on a camera.

    Attributes
    ----------
    corners
        The first row and column (4, 2) of the square window around each image. They run row by row.
    mask
        The lit pixels of such a window.
    """

    corners: NDArray
    mask: NDArray

    def slopes(self, frames: NDArray, is_normalised: bool = False) -> NDArray:
        """Turn frames (frames, rows, columns) into maps (frames, 2, n, n), with NaN off the mask.

        The x slope is the right images less the left ones, and the y slope the later rows' images
        less the first rows'. Both are divided by the mean light, unless the frames are normalised.
        """
        size = len(self.mask)
        a, b, c, d = (frames[:, y : y + size, x : x + size].astype(float) for y, x in self.corners)
        maps = np.stack([b + d - a - c, c + d - a - b], axis=1)
        if not is_normalised:
            light = (a + b + c + d)[:, self.mask].mean(axis=1)
            maps /= np.where(light > 0, light, np.nan)[:, None, None, None]
        return np.where(self.mask, maps, np.nan)


class PupilSlopes(Stored):
    """The slopes (frames, 2, n, n) of stored camera frames of that `shape`, or flattened ones."""

    def __init__(
        self, frames: Stored, shape: tuple[int, ...], pupils: Pupils, is_normalised: bool
    ) -> None:
        self.shape = frames.shape[0], 2, *pupils.mask.shape
        self._frames = frames
        self._frame_shape = shape
        self._pupils = pupils
        self._is_normalised = is_normalised

    @property
    def written(self) -> int:
        return self._frames.written

    def take(self, axis: int, part: slice) -> NDArray:
        frames = self._frames.take(0, part if axis == 0 else slice(None))
        maps = self._pupils.slopes(frames.reshape(-1, *self._frame_shape), self._is_normalised)
        return maps[along(axis, part)] if axis else maps


def may_be_a_camera(shape: tuple[int, ...]) -> bool:
    """Tell whether an image of this shape could hold four pupils."""
    return len(shape) == 2 and min(shape) >= _LEAST_SIDE and max(shape) < 1.7 * min(shape)


def pupils_in(light: NDArray) -> Pupils | None:
    """Find a pupil in each quarter of an image, or return None if it does not show four alike."""
    from scipy import ndimage

    light = np.nan_to_num(light.astype(float), posinf=0, neginf=0)
    typical = np.quantile(light, 0.85)
    if not typical > 0:
        return None
    middle = [_darkest_line(light.sum(axis=axis)) for axis in (1, 0)]
    boxes, areas = [], []
    for later_rows, later_columns in np.ndindex(2, 2):
        start = np.multiply(middle, (later_rows, later_columns))
        stop = np.where((later_rows, later_columns), light.shape, middle)
        quarter = light[start[0] : stop[0], start[1] : stop[1]]
        lit = quarter > _LIT * np.quantile(quarter, 0.85)
        lit &= ndimage.uniform_filter(lit * 1.0, 3) > 0.3  # a hot pixel is no part of a pupil
        if not lit.any():
            return None
        places = np.argwhere(lit) + start
        boxes.append([places.min(axis=0), places.max(axis=0) + 1])
        areas.append(lit.sum())
    low, high = np.swapaxes(boxes, 0, 1)
    size = int(np.median((high - low).max(axis=1)))
    is_round = _ROUND[0] < np.median(areas) / size**2 < _ROUND[1]
    if not (is_round and min(areas) > _ALIKE * max(areas) and 4 <= size <= min(light.shape) / 2):
        return None
    corners = np.clip((low + high - size) // 2, 0, np.subtract(light.shape, size))
    total = sum(light[y : y + size, x : x + size] for y, x in corners)
    return Pupils(corners, np.greater(total, _LIT * np.quantile(total, 0.7)))


def _darkest_line(profile: NDArray) -> int:
    """Return where to cut a profile of two pupils: at the middle, or in a dark gap near it."""
    count = len(profile)
    near = np.arange(count * 3 // 8, count * 5 // 8 + 1)
    darkness = profile[near - 1] + profile[near]
    return int(near[np.argmin(darkness * (1 + abs(near / count - 0.5)))])
