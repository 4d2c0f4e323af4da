"""Takes chunks from the input to the output through a ring of buffers, with all stages at once.

While one chunk is solved, one thread reads a later one and another writes an earlier one. On a GPU,
two more chunks are on the bus between those. Only the caller's thread talks to the GPU.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from operator import methodcaller
from typing import Any, TypeVar

from frimgpu.backends.bus import Room
from frimgpu.common.devices import Array
from frimgpu.runs.chunks import ChunkSolver
from frimgpu.runs.intake import Intake, Reads, Slopes
from frimgpu.runs.outlet import Outlet, SolvedChunk

Value = TypeVar("Value")
_MOST_READERS = 4


@dataclass
class Turn:
    """A chunk on its way, with the rooms that are its own until it has been written."""

    chunk: slice
    host: Room
    slopes_room: Room  # this one only until it is solved
    phase_room: Room
    reads: Reads = field(default_factory=dict)
    slopes: Slopes | None = None
    in_use: Any = None  # arrays that the GPU may still be reading
    results: dict[str, Array] = field(default_factory=dict)
    mark: Any = None  # of the last stage that was begun


class ChunkPipeline:
    """For one thread, and a `task` that has been settled."""

    def __init__(self, task: ChunkSolver) -> None:
        self.task = task
        self.readers = min(_MOST_READERS, task.threads)
        backend = task.converting_backend
        bus = self.bus = backend.bus()
        kernels = backend.frame_kernels(task.stored.newbyteorder("="))
        self._intake = Intake(task.sensors, kernels, bus)
        with bus.lane("out"):
            self._outlet = Outlet(task.presentation, task.statistics, task.stored, kernels, bus)
        # `run` is never further ahead of the solver than this, nor further behind.
        self._ring = [(bus.host_room(), bus.device_room()) for _ in range(2 + bus.lag)]
        self._slopes_rooms = [bus.device_room() for _ in range(1 + bus.lag)]

    def run(
        self, chunks: Iterable[slice], write: Callable[[SolvedChunk], Value]
    ) -> Generator[Value, None, None]:
        """Yields what `write` returns for each. The phase that it is given lasts until then."""
        lag = self.bus.lag
        turns: deque[Turn] = deque(maxlen=2 * len(self._ring))  # keeps the GPU's arrays alive
        with (
            ThreadPoolExecutor(self.readers) as readers,
            ThreadPoolExecutor(1) as reader,
            ThreadPoolExecutor(1) as writer,
        ):

            def begin(number: int, chunk: slice) -> Future[Turn]:
                turns.append(self.turn(chunk, number))
                return reader.submit(self.read, turns[-1], readers)

            try:
                reading = _ahead((begin(*each) for each in enumerate(chunks)), 1)
                uploading = _ahead((self.upload(each.result()) for each in reading), lag)
                downloading = _ahead((self.download(self.solve(each)) for each in uploading), lag)
                writing = (writer.submit(write, self.collect(each)) for each in downloading)
                yield from map(Future.result, _ahead(writing, 1))
            finally:  # after Ctrl-C too, nothing may still be using the rooms
                self.bus.drain()

    def turn(self, chunk: slice, number: int = 0) -> Turn:
        host, phase_room = self._ring[number % len(self._ring)]
        slopes_room = self._slopes_rooms[number % len(self._slopes_rooms)]
        return Turn(chunk, host, slopes_room, phase_room, self._intake.reads(chunk, host))

    def read(self, turn: Turn, readers: Executor) -> Turn:
        """The files are read in order, so that a compressed one is unpacked only once."""
        for each in turn.reads.values():
            parts = each.parts(self.readers)
            list((map if len(parts) == 1 else readers.map)(methodcaller("carry_out"), parts))
        return turn

    def upload(self, turn: Turn) -> Turn:
        with self.bus.lane("in"):
            turn.slopes = self._intake.decode(turn.chunk, turn.reads, turn.slopes_room)
            turn.mark = self.bus.mark()
        return turn

    def solve(self, turn: Turn) -> Turn:
        """It returns when the chunk is solved, so its rows and slopes are free again."""
        assert turn.slopes
        packed = turn.slopes.packed
        with self.bus.lane("solve", after=turn.mark):
            shape = len(packed[0]), *self.task.phase_shape
            out = turn.phase_room("phase", shape, packed[0].dtype)
            turn.in_use = self.task.solve(turn.chunk, packed, out)
            turn.mark = self.bus.mark()
        return turn

    def download(self, turn: Turn) -> Turn:
        assert turn.slopes
        with self.bus.lane("out", after=turn.mark):
            arrays = self._outlet.convert(turn.in_use, turn.slopes, turn.phase_room)
            turn.in_use = turn.in_use, arrays
            turn.results = {k: self.bus.download(v, turn.host, k) for k, v in arrays.items()}
            turn.mark = self.bus.mark()
        return turn

    def collect(self, turn: Turn) -> SolvedChunk:
        self.bus.wait_for(turn.mark)
        turn.in_use = None
        assert turn.slopes
        of_input = {"commands_known": turn.slopes.commands_known}
        if "time" in (self.task.statistics.names or ()):
            of_input["time"] = self.task.sensors[0].times(turn.chunk)
        return self._outlet.collect(turn.chunk, turn.results | of_input)


def _ahead(items: Iterable[Value], count: int) -> Iterator[Value]:
    """Each item, once that many more have been made."""
    made: deque[Value] = deque()
    for item in items:
        made.append(item)
        if len(made) > count:
            yield made.popleft()
    yield from made
