"""The device memory for a batch of frames. All of it is allocated here, before any launch."""

from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple

import cupy
import numpy as np

from frimgpu.backends.cupy.graphs import Replay
from frimgpu.backends.cupy.launch import Kernels, Struct, upload
from frimgpu.backends.cupy.tables import BatchTables, GridTables
from frimgpu.common.arrays import Array
from frimgpu.common.once import once_in
from frimgpu.model.sensors.base import FrameShapes, views_by_sensor
from frimgpu.solvers.methods import Iterative
from frimgpu.solvers.protocol import MethodType, Solution


class IterationRange(NamedTuple):
    """The iterations of a solve up to its next checkpoint, where it reports.

    `starting` says that they are its first, and `warm` that it then starts from x and not from
    zero.
    """

    starting: bool
    warm: bool
    iterations: int
    until_converged: bool
    total: int  # iterations since the start, these included
    last: bool = True  # no other stretch follows

    @property
    def fixed(self) -> int:
        return -1 if self.until_converged else self.total


class InputBuffer:
    """The slopes of a batch on the device, in any shapes: all frames of one sensor, then the
    next's.
    """

    def __init__(self, tables: BatchTables, frames: int, with_factors: bool = False) -> None:
        self._tables = tables
        self._frames = frames
        size = frames * sum(sensor.measured.size for sensor in tables.sensors)
        self.slopes = cupy.empty(size, tables.kernels.dtype)
        self.factors = cupy.empty_like(self.slopes) if with_factors else None
        self._sources: dict[FrameShapes, Any] = {}

    def source(self, frame_shapes: FrameShapes) -> Any:
        """Return it as the tables' kernels take it, for frames of these shapes."""
        build = partial(self._tables.source, self.slopes, self.factors, frame_shapes, self._frames)
        return once_in(self._sources, frame_shapes, build)

    def views(self, flat: Array, frame_shapes: FrameShapes) -> list[Array]:
        """Return each sensor's frames in `slopes`, in `factors` or in a copy of either."""
        return views_by_sensor(flat, frame_shapes, self._frames)


def output_struct(kernels: Kernels, results: Solution) -> Struct:
    """Describe contiguous device arrays, each with the frame first, as the kernels' Output."""
    members = results._asdict() | {"converged": results.converged.view(np.uint8)}
    return kernels.struct("Output", **members)


class OutputBuffer:
    """The results of a batch in one block of bytes, so that one copy moves them all."""

    def __init__(self, tables: BatchTables, frames: int) -> None:
        self._dtype = tables.kernels.dtype
        self._frames = frames
        self._shape = tables.phase_shape
        size = self._dtype.itemsize
        self._ends = np.cumsum([frames * n for n in (int(np.prod(self._shape)) * size, size, 4, 1)])
        self.bytes = cupy.empty(int(self._ends[-1]), np.uint8)
        self.struct = output_struct(tables.kernels, self.split(self.bytes))

    def split(self, block: Array) -> Solution:
        """Split `bytes`, or a copy of it, into views that each have the frames first."""
        phase_end, chi2_end, iterations_end, end = map(int, self._ends)
        return Solution(
            phase=block[:phase_end].view(self._dtype).reshape(self._frames, *self._shape),
            iterations=block[chi2_end:iterations_end].view(np.int32),
            converged=block[iterations_end:end].view(bool),
            chi2=block[phase_end:chi2_end].view(self._dtype),
        )


class BatchWorkspace(ABC):
    """The device memory for `frames` frames, and the launches on it.

    `host_tasks` are copies that the host can do while it would otherwise wait.
    """

    READS_IN_PLACE = False  # whether it has an `enqueue` for a caller's own device arrays

    def __init__(self, tables: Any, frames: int) -> None:
        self.tables = tables
        self.frames = frames
        self.kernels = tables.kernels
        self.host_tasks: deque[Callable[[], None]] = deque()

    @abstractmethod
    def run(self, run: IterationRange, source: Any, output: Struct) -> None:
        """Enqueue `run` on the current stream, from an input's `source` to an output's struct."""


class Workspace(BatchWorkspace, Generic[MethodType]):
    """The vectors and scalars of conjugate gradients. Each iterative path is a subclass.

    `x` holds the unknowns, and `running` flags the frames that have not stopped.
    """

    x: Array
    running: Array

    def __init__(self, tables: Any, frames: int) -> None:
        super().__init__(tables, frames)
        self._replays: defaultdict[Any, Replay] = defaultdict(Replay)

    @abstractmethod
    def set_unknowns(self, values: np.ndarray) -> None:
        """Upload the unknowns of `Job.initial`. Any further frames get zeros."""

    @abstractmethod
    def unknowns(self) -> np.ndarray:
        """Return the first frame's unknowns on the host."""

    @abstractmethod
    def retuned(self, method: MethodType) -> "Workspace":
        """Return this workspace or a successor, with the same unknowns and the method's weights."""

    def copy_layers(self, target: Array) -> None:
        """Copy the last run's layers into the frames of `Job.layers`."""
        raise TypeError("only tomography has layers")

    def any_running(self) -> bool:
        """Tell whether any frame still iterates.

        While it waits, it does one of the `host_tasks`.
        """
        if self.host_tasks:
            self.host_tasks.popleft()()
        return bool(self.running.get().any())

    def replay(self, enqueue: Any, *arguments: Struct | IterationRange | int) -> None:
        """Do what enqueue(*arguments) does, with a `Replay` for each set of arguments."""
        key = enqueue.__name__, *(id(a) if isinstance(a, Struct) else a for a in arguments)
        self._replays[key](lambda: enqueue(*arguments))


class GridWorkspace(Workspace[Iterative]):
    """The workspace of a diagonal method, in which each vector has a grid for each frame."""

    DIRECTION_COPIES = 1

    def __init__(self, tables: GridTables, frames: int) -> None:
        super().__init__(tables, frames)
        self.x = self.grids()
        self.z = self.grids()
        self.p = self.grids(self.DIRECTION_COPIES)
        self.running = cupy.empty(frames, np.int32)
        state = cupy.empty(frames * self.kernels.layout("State").itemsize, np.uint8)
        self.batch = self.kernels.struct(
            "Batch",
            x=self.x,
            z=self.z,
            p=self.p,
            state=state,
            running=self.running,
            **tables.members,
        )

    def retuned(self, method: Iterative) -> "Workspace":
        self.tables.retune(method)
        return self

    def set_unknowns(self, values: np.ndarray) -> None:
        x = np.zeros(self.x.shape)
        x[: len(values)] = self.tables.in_order(values.reshape(len(values), -1), 0)
        self.x[...] = upload(x, self.x.dtype)

    def unknowns(self) -> np.ndarray:
        grid = np.empty(self.tables.problem.active.shape)
        used = self.tables.order >= 0
        grid.flat[self.tables.order[used]] = self.x[0].get()[used]
        return grid

    def grids(self, count: int = 1) -> Array:
        return cupy.empty((self.frames, count * len(self.tables.order)), self.kernels.dtype)
