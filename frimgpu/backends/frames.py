"""What a run needs from a back end besides its solvers: transfers, and conversions of the frames.

The classes here are the plain NumPy versions. A back end replaces each conversion by one pass of
its own, and a GPU overlaps its transfers with the solving.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.arrays import Array
from frimgpu.model.decoding import RowFormat

StreamName = Literal["in", "solve", "out"]
# From bytes (frames, row) to packed slopes (frames, 2 * valid), and to int32 (frames,): how many
# subapertures have both.
Decode = Callable[[Array, Array, Array], None]
# From corners (maps, ny + 1, nx + 1) to centres (maps, ny, nx), with no piston.
Centre = Callable[[Array, Array], None]
# Gives float64 (maps,) the sum of squares of each of (maps, points), and then converts those.
Finish = Callable[[Array, Array], None]


class BufferSet:
    """Named buffers that are reused. An array is valid until its name is asked for again."""

    def __init__(self, allocate: Callable[[int], Array]) -> None:
        self._allocate = allocate
        self._bytes: dict[Hashable, Array] = {}

    def __call__(self, name: Hashable, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._bytes or len(self._bytes[name]) < size:
            self._bytes[name] = self._allocate(size)
        return self._bytes[name][:size].view(dtype).reshape(shape)


class Transfers:
    """Moves chunks between the host and the device. On a CPU there is nothing to move.

    A GPU has three streams: "in", "solve" and "out". Each does its own work in order, and they run
    side by side.
    """

    xp: Any = np
    lag = 0  # chunks that travel each way while one is solved

    def host_buffers(self) -> BufferSet:
        return BufferSet(lambda size: np.empty(size, np.uint8))

    def device_buffers(self) -> BufferSet:
        return self.host_buffers()

    def stream(self, name: StreamName, after: Any = None) -> AbstractContextManager:
        """Return a context whose work goes into that stream, and waits for the event `after`."""
        return nullcontext()

    def record_event(self) -> Any:
        """Record an event that is done when all the work so far in the current stream is."""

    def wait_for(self, event: Any) -> None:
        """Block the host until the event is done."""

    def table(self, array: NDArray) -> Array:
        """Put a constant array, which may be large, where the frames are solved."""
        return array

    def product(self, a: Array, b: Array, out: Array = None) -> Array:
        """Multiply two matrices there, in their own precision."""
        return np.matmul(a, b, out=out)

    def upload(self, array: NDArray, buffers: BufferSet, name: Hashable) -> Array:
        """Start to copy a host buffer to the device.

        It must not change until the next event is done.
        """
        return array

    def download(self, array: Array, buffers: BufferSet, name: Hashable) -> NDArray:
        """Start to copy an array to the host.

        The result has its values once the next event is done.
        """
        return array

    def drain(self) -> None:
        """Wait for all streams, so that nothing uses the buffers any more."""


class FrameKernels:
    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype

    def decodes_in_place(self, row_bytes: int, slope_bytes: int) -> bool:
        """Tell whether frames of these sizes can be decoded over their own stored rows."""
        return slope_bytes <= row_bytes

    def decoding(self, form: RowFormat) -> Decode:
        def decode(rows: NDArray, slopes: NDArray, valid: NDArray) -> None:
            slopes[...] = form.decode(rows.view(form.dtype), self.dtype)
            is_missing = np.isnan(slopes).reshape(len(slopes), 2, -1).any(axis=1)
            valid[...] = np.count_nonzero(~is_missing, axis=1)

        return decode

    def centring(self, mask: NDArray) -> Centre:
        def centre(corners: NDArray, centres: NDArray) -> None:
            rows = corners[:, 1:] + corners[:, :-1]
            means = (rows[..., 1:] + rows[..., :-1]) / 4
            piston = means[:, mask].mean(axis=-1, dtype=float).astype(self.dtype)
            centres[...] = (means - piston[:, None, None]) * mask

        return centre

    def finishing(self, scale: float, swaps: bool) -> Finish:
        """Return the kernel that sums each map's squares, scales it, and `swaps` its bytes."""

        def finish(maps: NDArray, squares: NDArray) -> None:
            np.einsum("ij,ij->i", maps, maps, out=squares, dtype=float)
            if scale != 1:
                maps *= scale
            if swaps:
                maps.byteswap(inplace=True)

        return finish
