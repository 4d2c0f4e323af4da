"""Arrays that stay in their file until some of them is asked for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.memory import available_bytes
from frimgpu.common.once import computed_once
from frimgpu.model.decoding import Packing

_COPIES = 3  # decoding takes a few times an array's size


class Reading(NamedTuple):
    """One way to interpret an array. `remark` tells the user what it leaves out or assumes."""

    stored: "Stored"
    remark: str = ""
    needs_mask: bool = False  # it is too unlikely to be taken unless a mask bears it out
    rows_are_frames: bool | None = None  # whether they must be, or must not be


class RawRows(NamedTuple):
    """Each row of an array lies in a row of `stored`, from `start` on, with that `packing`."""

    stored: "Stored"
    start: int = 0
    packing: Packing = Packing()


class Stored(ABC):
    """An array of which only the `shape` is known until a part of it is taken.

    Each format has its own kind, and the other classes here rearrange one without reading it.
    """

    shape: tuple[int, ...]
    reads_in_parallel = False  # whether threads gain by each filling a part

    @abstractmethod
    def take(self, axis: int, part: slice) -> NDArray:
        """Read a slice along one axis. Its step must be positive."""

    def fill(self, part: slice, out: NDArray) -> None:
        """Put array[part] into `out`, which is contiguous and holds as many numbers.

        A format that can do so reads straight into it.
        """
        with np.errstate(over="ignore"):  # the reconstructor names such a frame
            out[...] = self.take(0, part).reshape(out.shape)

    @property
    def dtype(self) -> np.dtype:
        """A dtype that holds its numbers.

        Where possible it is the file's own, in its byte order.
        """
        return np.dtype(float)

    @property
    def span(self) -> int:
        """How many rows the file stores together."""
        return 1

    def raw(self) -> RawRows:
        """Return what to read, if the rows are to be picked out and unpacked elsewhere."""
        return RawRows(self)

    @property
    def written(self) -> int:
        """How far along the first axis it holds data; a recording may have stopped early."""
        return self.shape[0] if self.shape else 0

    def readings(self) -> Iterator[Reading]:
        """Yield its interpretations, with the likeliest first. A text table has several."""
        yield Reading(self)

    def whole(self) -> NDArray:
        require_loadable(math.prod(self.shape) * 8, f"an array of shape {self.shape}")
        return self.take(0, slice(None))


def along(axis: int, part: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, part)


def require_loadable(size: float, what: str) -> None:
    if _COPIES * size > available_bytes():
        raise InputError(
            f"{what} cannot be streamed, and its {size / 2**20:.0f} MiB will not fit in memory; "
            "save the slopes as .npy, HDF5 or uncompressed FITS, which stream"
        )


class Loaded(Stored):
    """An array in a format that cannot be streamed. It is read whole, when first needed."""

    def __init__(self, shape: tuple[int, ...], size: int, load: Callable[[], NDArray]) -> None:
        self.shape = shape
        self._size = size
        self._load = load

    @classmethod
    def of(cls, array: NDArray) -> "Loaded":
        return cls(array.shape, 0, lambda: array)

    def take(self, axis: int, part: slice) -> NDArray:
        return self._array[along(axis, part)] if self.shape else self._array

    @property
    def dtype(self) -> np.dtype:
        return self._array.dtype

    @computed_once
    def _array(self) -> NDArray:
        require_loadable(self._size, "this format")
        return self._load()


class Transposed(Stored):
    """An array with its `axes` in another order. By default they are reversed."""

    def __init__(self, stored: Stored, axes: Sequence[int] | None = None) -> None:
        self._axes = tuple(range(len(stored.shape))[::-1] if axes is None else axes)
        self.shape = tuple(stored.shape[axis] for axis in self._axes)
        self._stored = stored

    def take(self, axis: int, part: slice) -> NDArray:
        return self._stored.take(self._axes[axis] if self._axes else 0, part).transpose(self._axes)

    @property
    def dtype(self) -> np.dtype:
        return self._stored.dtype


class Converted(Stored):
    """An array whose numbers go through a function as they are taken."""

    def __init__(self, stored: Stored, convert: Callable[[NDArray], NDArray]) -> None:
        self.shape = stored.shape
        self._stored = stored
        self._convert = convert

    def take(self, axis: int, part: slice) -> NDArray:
        return self._convert(self._stored.take(axis, part))

    @property
    def written(self) -> int:
        return self._stored.written


class _Unpacked(Converted):
    def __init__(self, stored: Stored, packing: Packing) -> None:
        super().__init__(stored, packing.unpack)
        self._packing = packing

    def raw(self) -> RawRows:
        """Leave the unpacking to the kernels, unless there are several blanks. They handle one."""
        is_plain = len(self._packing.blanks) <= 1
        return RawRows(self._stored, 0, self._packing) if is_plain else RawRows(self)


class Remembered(Stored):
    """A table that keeps the rows last taken, since its other columns are asked for next."""

    def __init__(self, table: Stored) -> None:
        self.shape = table.shape
        self._table = table
        self._last: tuple[slice, NDArray] | None = None

    def take(self, axis: int, part: slice) -> NDArray:
        last = self._last
        if last is None or last[0] != part:
            last = self._last = part, self._table.take(0, part)
        return last[1]

    @property
    def written(self) -> int:
        return self._table.written


class Stacked(Stored):
    """Arrays of one shape, stacked along a new `axis`."""

    def __init__(self, parts: Sequence[Stored], axis: int = 0) -> None:
        self._parts = parts
        self._axis = axis
        self.shape = (*parts[0].shape[:axis], len(parts), *parts[0].shape[axis:])

    def take(self, axis: int, part: slice) -> NDArray:
        if axis != self._axis:
            inner = axis - (axis > self._axis)
            return np.stack([each.take(inner, part) for each in self._parts], self._axis)
        chosen = [each.whole() for each in self._parts[part]]
        return np.stack(chosen, axis) if chosen else np.empty(self.shape)[along(axis, part)]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{each.dtype for each in self._parts})

    @property
    def written(self) -> int:
        return min(each.written for each in self._parts) if self._axis else self.shape[0]


class Part(Stored):
    """One sensor's share, array[:, index], of frames that hold several sensors."""

    def __init__(self, stored: Stored, index: int | slice) -> None:
        self._stored = stored
        self._index = index
        self.shape = np.broadcast_to(0, stored.shape)[:, index].shape

    def take(self, axis: int, part: slice) -> NDArray:
        values = self._stored.take(0, part if axis == 0 else slice(None))[:, self._index]
        return values[along(axis, part)] if axis else values

    def raw(self) -> RawRows:
        whole = self._stored.raw()
        first = self._index.start if isinstance(self._index, slice) else self._index
        return whole._replace(start=whole.start + first * math.prod(self._stored.shape[2:]))

    @property
    def written(self) -> int:
        return self._stored.written


class Field(Stored):
    """One field of an array of records."""

    def __init__(self, records: Stored, name: str, shape: tuple[int, ...]) -> None:
        self.shape = (*records.shape, *shape)
        self._records = records
        self._name = name

    def take(self, axis: int, part: slice) -> NDArray:
        values = self._records.take(0, part if axis == 0 else slice(None))[self._name]
        return values.reshape(len(values), *self.shape[1:])[along(axis, part) if axis else ()]

    @property
    def written(self) -> int:
        return self._records.written


def unpacked(raw: Stored, scale: float, offset: float, blanks: Sequence[float] = ()) -> Stored:
    """Return raw x scale + offset, with NaN where the raw value is one of the `blanks`."""
    packing = Packing(float(scale), float(offset), tuple(np.unique(blanks).tolist()))
    return raw if packing == Packing() else _Unpacked(raw, packing)
