"""The device memory for a batch of frames. All of it is allocated here, before any launch."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import cupy
import numpy as np

from frimgpu.backends.cupy.launch import Struct, upload
from frimgpu.backends.cupy.tables import DeviceTables, GridTables
from frimgpu.common.devices import Array
from frimgpu.common.once import once_in
from frimgpu.model.frames import FrameShapes, views_by_sensor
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

    def __init__(self, tables: DeviceTables, frames: int, with_factors: bool = False) -> None:
        self._tables = tables
        self._frames = frames
        size = frames * sum(2 * sensor.order.size for sensor in tables.sensors)
        self.slopes = cupy.empty(size, tables.kernels.dtype)
        self.factors = cupy.empty_like(self.slopes) if with_factors else None
        self._structs: dict[FrameShapes, Struct] = {}

    def struct(self, frame_shapes: FrameShapes) -> Struct:
        def build() -> Struct:
            places = self._tables.places(frame_shapes, self._frames)
            return self._tables.kernels.struct(
                "Input", slopes=self.slopes, factors=self.factors, **places
            )

        return once_in(self._structs, frame_shapes, build)

    def views(self, flat: Array, frame_shapes: FrameShapes) -> list[Array]:
        """Each sensor's frames in `slopes`, in `factors` or in a copy of either."""
        return views_by_sensor(flat, frame_shapes, self._frames)


class OutputBuffer:
    """The results of a batch in one block of bytes, so that one copy moves them all."""

    def __init__(self, tables: DeviceTables, frames: int) -> None:
        self._dtype = tables.kernels.dtype
        self._frames = frames
        self._shape = tables.phase_shape
        size = self._dtype.itemsize
        self._ends = np.cumsum([frames * n for n in (int(np.prod(self._shape)) * size, size, 4, 1)])
        self.bytes = cupy.empty(int(self._ends[-1]), np.uint8)
        phase, iterations, converged, chi2 = self.split(self.bytes)
        self.struct = tables.kernels.struct(
            "Output",
            phase=phase,
            chi2=chi2,
            iterations=iterations,
            converged=converged.view(np.uint8),
        )

    def split(self, block: Array) -> Solution:
        """Views, each with the frame first, of `bytes` or of a copy of it."""
        phase_end, chi2_end, iterations_end, end = map(int, self._ends)
        return Solution(
            phase=block[:phase_end].view(self._dtype).reshape(self._frames, *self._shape),
            iterations=block[chi2_end:iterations_end].view(np.int32),
            converged=block[iterations_end:end].view(bool),
            chi2=block[phase_end:chi2_end].view(self._dtype),
        )


class Workspace(ABC, Generic[MethodType]):
    """The vectors and scalars of conjugate gradients for `frames` frames, and the launches on them.

    Each path is a subclass. `x` holds the unknowns, and `running` flags the frames that have not
    stopped. `host_tasks` are copies that the host can do while it would otherwise wait.
    """

    x: Array
    running: Array

    def __init__(self, tables: Any, frames: int) -> None:
        self.tables = tables
        self.frames = frames
        self.kernels = tables.kernels
        self._graphs: dict[Any, Any] = {}
        self._within_graph = False
        self.host_tasks: deque[Callable[[], None]] = deque()

    @abstractmethod
    def run(self, run: IterationRange, source: Struct, output: Struct) -> None:
        """Enqueue `run` on the current stream, between an input's and an output's struct."""

    @abstractmethod
    def set_unknowns(self, values: np.ndarray) -> None:
        """From `Job.initial` on the host; any further frames get zeros."""

    @abstractmethod
    def unknowns(self) -> np.ndarray:
        """The first frame's, on the host."""

    @abstractmethod
    def retuned(self, method: MethodType) -> "Workspace":
        """Itself or a successor, with the same unknowns and the method's numbers."""

    def copy_layers(self, target: Array) -> None:
        """The last run's, into the frames of `Job.layers`."""
        raise TypeError("only tomography has layers")

    def any_running(self) -> bool:
        """Waits for the device, after doing one of the host's `host_tasks` while it is busy."""
        if self.host_tasks:
            self.host_tasks.popleft()()
        return bool(self.running.get().any())

    def replay(self, enqueue: Any, *arguments: Struct | IterationRange | int) -> None:
        """Do what enqueue(*arguments) does, as one graph launch from the second time on.

        The first time runs it as it is, which loads its kernels, and then captures it. `enqueue`
        must not allocate: a replay would write to memory that has since been given to others.
        """
        key = enqueue.__name__, *(id(a) if isinstance(a, Struct) else a for a in arguments)
        if self._within_graph:
            enqueue(*arguments)
        elif key in self._graphs:
            self._graphs[key].launch(cupy.cuda.get_current_stream())
        else:
            self._graphs[key] = self.run_and_capture(lambda: enqueue(*arguments))

    def run_and_capture(self, enqueue: Callable[[], None]) -> Any:
        """The graph holds any replays within `enqueue` too."""
        self._within_graph = True
        try:
            enqueue()
            with cupy.cuda.Stream(non_blocking=True) as capturing:
                capturing.begin_capture()
                try:
                    enqueue()
                finally:
                    graph = capturing.end_capture()
        finally:
            self._within_graph = False
        return graph


class GridWorkspace(Workspace[Iterative]):
    """For a diagonal method: each vector is a grid for each frame."""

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
