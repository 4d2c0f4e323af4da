"""Takes chunks from the input to the output through a ring of buffers, with all stages at once.

While one chunk is solved, one thread reads a later one and another writes an earlier one. On a GPU,
two more chunks are being transferred between those. Only the caller's thread talks to the GPU.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from operator import methodcaller
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends import BufferSet, Decode, FrameKernels, Transfers
from frimgpu.common.arrays import Array
from frimgpu.common.compiling import compiling
from frimgpu.common.once import once_in
from frimgpu.model.status import Status
from frimgpu.reading.slopes.frames import Frames
from frimgpu.reading.slopes.source import SlopeSource
from frimgpu.reconstructor.planning import Plan
from frimgpu.reconstructor.result import Result
from frimgpu.runs.chunks import ChunkSolver
from frimgpu.solvers.matrix.method import BuiltMatrix
from frimgpu.writing.partial import PartialOutput
from frimgpu.writing.record import Presentation

_LEAST_PART = 1 << 21  # bytes
Value = TypeVar("Value")
_MOST_READERS = 4
_OF_THE_RESULT = frozenset(
    ("iterations", "converged", "chi2", "rejected", "status", "chi2_estimate")
)


class Read(NamedTuple):
    """A read of one array in one file, for all the sensors that the array holds."""

    file: SlopeSource
    frames: slice
    rows: NDArray

    def carry_out(self) -> None:
        self.file.read_raw(self.frames, self.rows)

    def parts(self, most: int) -> list["Read"]:
        """Split the read among at most that many threads.

        One thread can neither fill a fast disk's queue nor copy as fast as it delivers.
        """
        count = min(most, self.rows.nbytes // _LEAST_PART) * self.file.raw.stored.reads_in_parallel
        size = math.ceil(len(self.rows) / max(1, count))
        parts = []
        for first in range(0, len(self.rows), size):
            own = range(len(self.file))[self.frames][first : first + size]
            frames = slice(own.start, own[-1] + 1, own.step)
            parts.append(Read(self.file, frames, self.rows[first : first + size]))
        return parts


class CommandsRead(NamedTuple):
    """A read of the commands that were on one sensor's mirrors."""

    file: SlopeSource
    frames: slice
    rows: NDArray
    is_known: NDArray

    def carry_out(self) -> None:
        self.rows[...], self.is_known[...] = self.file.applied(self.frames)

    def parts(self, most: int) -> list["CommandsRead"]:
        return [self]


class DecodedRead(NamedTuple):
    """A read that NumPy decodes too, because the kernels take only pairs of slopes."""

    sensor: Frames
    chunk: slice
    rows: NDArray

    def carry_out(self) -> None:
        self.sensor.read(self.chunk, self.rows.dtype, self.rows)

    def parts(self, most: int) -> list["DecodedRead"]:
        return [self]


Reads = dict[Hashable, Read | CommandsRead | DecodedRead]


class _Tables(NamedTuple):
    """One file's decoder and interaction matrix, on the device that decodes the frames."""

    decode: Decode
    response: Array | None


class Slopes(NamedTuple):
    packed: list[Array]  # for each sensor, as the next is
    valid: list[Array]  # (frames,): the subapertures that have both slopes
    commands_known: NDArray  # (frames,), on the host


class ChunkDecoder:
    def __init__(self, sensors: list[Frames], kernels: FrameKernels, transfers: Transfers) -> None:
        self._sensors = sensors
        self._kernels = kernels
        self._transfers = transfers
        self._tables: list[dict[SlopeSource, _Tables]] = [{} for _ in sensors]

    def reads(self, chunk: slice, buffers: BufferSet) -> Reads:
        """List a chunk's reads without carrying them out, so that another thread can do that."""
        reads: Reads = {}
        for sensor in self._sensors:
            if not isinstance(sensor.files[0], SlopeSource):
                shape = len(sensor.chosen[chunk]), sensor.count
                rows = buffers(("rows", len(reads)), shape, self._kernels.dtype)
                reads[sensor] = DecodedRead(sensor, chunk, rows)
                continue
            for file, frames in sensor.by_file(chunk):
                if (key := _key(file, frames)) not in reads:
                    shape = len(range(len(file))[frames]), math.prod(file.raw.stored.shape[1:])
                    rows = buffers(("rows", len(reads)), shape, file.row_format.dtype)
                    reads[key] = Read(file, frames, rows)
                if file.mirrors:
                    count = len(reads[key].rows)
                    shape = count, len(file.mirrors.response)
                    rows = buffers(("rows", len(reads)), shape, self._kernels.dtype)
                    reads[file] = CommandsRead(file, frames, rows, np.empty(count, bool))
        return reads

    def decode(self, chunk: slice, reads: Reads, buffers: BufferSet) -> Slopes:
        """Call it in the "in" stream. `buffers` is on the device."""
        rows = {
            key: self._transfers.upload(read.rows.view(np.uint8), buffers, ("rows", n))
            for n, (key, read) in enumerate(reads.items())
        }
        count = len(self._sensors[0].chosen[chunk])
        found = Slopes([], [], np.ones(count, bool))
        for n, sensor in enumerate(self._sensors):
            if sensor in reads:
                found.packed.append(decoded := rows[sensor].view(self._kernels.dtype))
                found.valid.append((~self._transfers.xp.isnan(decoded)).sum(axis=1, dtype=np.int32))
                continue
            shape = count, sensor.count
            packed = self._in_place(rows, shape)
            if packed is None:
                packed = buffers(("slopes", n), shape, self._kernels.dtype)
            valid = self._transfers.xp.empty(
                count, np.int32
            )  # it outlives the reuse of the buffers
            first = 0
            for file, frames in sensor.by_file(chunk):
                own = rows[_key(file, frames)]
                part = slice(first, first + len(own))
                decode, response = self._tables_of(n, file)
                decode(own, packed[part], valid[part])
                if isinstance(commands := reads.get(file), CommandsRead):
                    self._add_back(rows[file], response, packed[part], buffers)
                    found.commands_known[part] &= commands.is_known
                first = part.stop
            packed, valid = sensor.reduced(packed, valid)
            found.packed.append(packed)
            found.valid.append(valid)
        return found

    def _in_place(self, rows: dict[Hashable, Array], shape: tuple[int, int]) -> Array | None:
        """Return a view of the stored rows to decode into, if no other sensor needs them.

        Decoding in place spares the cache.
        """
        dtype = self._kernels.dtype
        first = next(iter(rows.values()))
        is_alone = len(rows) == len(self._sensors) == 1 and len(first) == shape[0]
        slope_bytes = shape[1] * dtype.itemsize
        if not (is_alone and self._kernels.decodes_in_place(first.shape[1], slope_bytes)):
            return None
        return first.ravel()[: len(first) * slope_bytes].view(dtype).reshape(shape)

    def _add_back(
        self, commands: Array, response: Array, slopes: Array, buffers: BufferSet
    ) -> None:
        of_mirrors = buffers("mirrors", slopes.shape, slopes.dtype)
        with np.errstate(over="ignore", invalid="ignore"):  # the reconstructor names the frame
            slopes -= self._transfers.product(commands.view(slopes.dtype), response, of_mirrors)

    def _tables_of(self, sensor: int, file: SlopeSource) -> _Tables:
        """Return a file's tables.

        Only the latest are kept, since a night has thousands of files.
        """

        def build() -> _Tables:
            kept.clear()
            response = file.mirrors and file.mirrors.response.astype(self._kernels.dtype, "C")
            on_device = None if response is None else self._transfers.table(response)
            return _Tables(self._kernels.decoding(file.row_format), on_device)

        kept = self._tables[sensor]
        return once_in(kept, file, build)


def _key(file: SlopeSource, frames: slice) -> Hashable:
    return file.raw.stored, frames.start, frames.stop


class SolvedChunk(NamedTuple):
    """A chunk's results. The `phase` is in the output's form, or None if there is none to write."""

    chunk: slice
    phase: NDArray | None
    statistics: NDArray
    compiling: float  # seconds, in that worker since its first chunk


class ChunkConverter:
    """Converts a solved chunk to the output's form, and finds each frame's statistics.

    Make it and call `convert` in the "out" stream. The dtype `stored` has the output's byte order.
    """

    def __init__(
        self,
        shown: Presentation,
        statistics: np.dtype,
        stored: np.dtype,
        kernels: FrameKernels,
        transfers: Transfers,
    ) -> None:
        self._shown = shown
        self._statistics = statistics
        self._stored = stored
        self._transfers = transfers
        self._compiled_before = compiling.seconds
        self._samples = int(shown.support.sum())
        self._centre = kernels.centring(shown.mask) if shown.samples == "centres" else None
        conversion = (1.0, False) if shown.no_phase else (shown.scale, not stored.isnative)
        self._finish = kernels.finishing(*conversion)
        self._fit = None
        if shown.zernikes:
            self._fit = transfers.table(shown.zernike_fit().astype(kernels.dtype))

    def convert(self, result: Result, slopes: Slopes, buffers: BufferSet) -> dict[str, Array]:
        """Return the arrays to download, by name. The result's phase is overwritten."""
        xp = self._transfers.xp
        phase = result.phase
        if not slopes.commands_known.all():
            phase[xp.asarray(np.flatnonzero(~slopes.commands_known))] = np.nan
        maps = phase.reshape(-1, *phase.shape[-2:])
        arrays = {f"valid {n}": each for n, each in enumerate(slopes.valid)}
        for name in _OF_THE_RESULT.intersection(self._statistics.names or ()):
            arrays[name] = getattr(result, name)
        if self._fit is not None:
            arrays["zernikes"] = self._transfers.product(maps.reshape(len(maps), -1), self._fit.T)
        if self._centre:
            corners, maps = (
                maps,
                buffers("centres", (len(maps), *self._shown.mask.shape), maps.dtype),
            )
            self._centre(corners, maps)
        arrays["squares"] = xp.empty(len(maps), float)
        self._finish(maps.reshape(len(maps), -1), arrays["squares"])
        if not self._shown.no_phase:
            arrays["phase"] = maps.reshape(*phase.shape[:-2], *maps.shape[1:])
        return arrays

    def collect(self, chunk: slice, arrays: dict[str, NDArray]) -> SolvedChunk:
        """Assemble the arrays from `convert`, once they are on the host."""
        arrays = arrays | {
            "rms": np.sqrt(arrays["squares"] / self._samples) * self._shown.scale,
            "valid": np.column_stack([each for name, each in arrays.items() if "valid" in name]),
        }
        statistics = np.empty(len(arrays["chi2"]), self._statistics)
        for name in self._statistics.names or ():
            statistics[name] = arrays[name].reshape(statistics[name].shape)
        is_unknown = ~arrays["commands_known"]
        statistics["converged"][is_unknown] = False
        statistics["status"][is_unknown] = Status.COMMANDS_UNKNOWN
        for name in {"chi2", "chi2_estimate"}.intersection(self._statistics.names or ()):
            statistics[name][is_unknown] = np.nan
        phase = arrays["phase"].view(self._stored) if "phase" in arrays else None
        return SolvedChunk(chunk, phase, statistics, compiling.seconds - self._compiled_before)


@dataclass
class ChunkInFlight:
    """A chunk on its way through the pipeline. It owns its buffers until it has been written."""

    chunk: slice
    host: BufferSet
    slopes_buffers: BufferSet  # this one only until it is solved
    phase_buffers: BufferSet
    reads: Reads = field(default_factory=dict)
    slopes: Slopes | None = None
    in_use: Any = None  # arrays that the GPU may still be reading
    results: dict[str, Array] = field(default_factory=dict)
    event: Any = None  # of the last stage that was begun


class ChunkPipeline:
    """Runs the chunks of a `task` by a `plan` for this machine. It serves one thread."""

    def __init__(self, task: ChunkSolver, plan: Plan) -> None:
        self.task = task
        self.plan = plan
        self.readers = min(_MOST_READERS, task.threads)
        backend = task.backend_of(plan)
        transfers = self.transfers = backend.transfers()
        kernels = backend.frame_kernels(task.stored.newbyteorder("="))
        self._decoder = ChunkDecoder(task.sensors, kernels, transfers)
        with transfers.stream("out"):
            self._converter = ChunkConverter(
                task.presentation, task.statistics, task.stored, kernels, transfers
            )
        # `run` is never further ahead of the solver than this, nor further behind.
        self._ring = [
            (transfers.host_buffers(), transfers.device_buffers()) for _ in range(2 + transfers.lag)
        ]
        self._slopes_buffers = [transfers.device_buffers() for _ in range(1 + transfers.lag)]

    def run(
        self, chunks: Iterable[slice], write: Callable[[SolvedChunk], Value]
    ) -> Generator[Value, None, None]:
        """Process the chunks, and yield what `write` returns for each.

        The phase that `write` gets is valid only until it returns.
        """
        lag = self.transfers.lag
        in_flight: deque[ChunkInFlight] = deque(
            maxlen=2 * len(self._ring)
        )  # keeps the GPU's arrays alive
        with (
            ThreadPoolExecutor(self.readers) as readers,
            ThreadPoolExecutor(1) as reader,
            ThreadPoolExecutor(1) as writer,
        ):

            def begin(number: int, chunk: slice) -> Future[ChunkInFlight]:
                in_flight.append(self.begin_chunk(chunk, number))
                return reader.submit(self.read, in_flight[-1], readers)

            try:
                reading = _ahead((begin(*each) for each in enumerate(chunks)), 1)
                uploading = _ahead((self.upload(each.result()) for each in reading), lag)
                downloading = _ahead((self.download(self.solve(each)) for each in uploading), lag)
                writing = (writer.submit(write, self.collect(each)) for each in downloading)
                yield from map(Future.result, _ahead(writing, 1))
            finally:  # after Ctrl-C too, nothing may still be using the buffers
                self.transfers.drain()

    def begin_chunk(self, chunk: slice, number: int = 0) -> ChunkInFlight:
        host, phase_buffers = self._ring[number % len(self._ring)]
        slopes_buffers = self._slopes_buffers[number % len(self._slopes_buffers)]
        return ChunkInFlight(
            chunk, host, slopes_buffers, phase_buffers, self._decoder.reads(chunk, host)
        )

    def read(self, work: ChunkInFlight, readers: Executor) -> ChunkInFlight:
        """Read a chunk, file by file in order, so that a compressed file is unpacked only once."""
        for each in work.reads.values():
            parts = each.parts(self.readers)
            list((map if len(parts) == 1 else readers.map)(methodcaller("carry_out"), parts))
        return work

    def upload(self, work: ChunkInFlight) -> ChunkInFlight:
        with self.transfers.stream("in"):
            work.slopes = self._decoder.decode(work.chunk, work.reads, work.slopes_buffers)
            work.event = self.transfers.record_event()
        return work

    def solve(self, work: ChunkInFlight) -> ChunkInFlight:
        """Solve a chunk and wait for it, so that its rows and slopes are free again."""
        assert work.slopes
        packed = work.slopes.packed
        with self.transfers.stream("solve", after=work.event):
            shape = len(packed[0]), *self.task.phase_shape
            out = work.phase_buffers("phase", shape, packed[0].dtype)
            work.in_use = self.task.solve(work.chunk, packed, out, self.plan)
            work.event = self.transfers.record_event()
        return work

    def download(self, work: ChunkInFlight) -> ChunkInFlight:
        assert work.slopes
        with self.transfers.stream("out", after=work.event):
            arrays = self._converter.convert(work.in_use, work.slopes, work.phase_buffers)
            work.in_use = work.in_use, arrays
            work.results = {k: self.transfers.download(v, work.host, k) for k, v in arrays.items()}
            work.event = self.transfers.record_event()
        return work

    def collect(self, work: ChunkInFlight) -> SolvedChunk:
        self.transfers.wait_for(work.event)
        work.in_use = None
        assert work.slopes
        of_input = {"commands_known": work.slopes.commands_known}
        if "time" in (self.task.statistics.names or ()):
            of_input["time"] = self.task.sensors[0].times(work.chunk)
        return self._converter.collect(work.chunk, work.results | of_input)


class LocalWorker:
    """Solves and writes a run's chunks in this process. It has the methods of a `Cluster`."""

    def __init__(self, task: ChunkSolver) -> None:
        self._task = task
        self.threads = task.threads

    def plans(self, begun: Plan | None) -> list[Plan]:
        return [self._task.plan(begun)]

    def try_out(self, plan: Plan) -> list[float]:
        self._task.typical_chi2 = found = self._task.try_out(plan)
        return found

    def build_matrix(self, plan: Plan) -> BuiltMatrix:
        return self._task.build_matrix(plan)

    def adopt(self, matrix: BuiltMatrix) -> None:
        self._task.adopt(matrix)

    def fill(
        self, output: PartialOutput, chunks: list[slice], plan: Plan
    ) -> Generator[SolvedChunk, None, None]:
        """Yield each chunk once it is stored."""

        def store(solved: SolvedChunk) -> SolvedChunk:
            output.store(solved.chunk.start, solved.phase, solved.statistics)
            return solved._replace(phase=None)

        return ChunkPipeline(self._task, self._task.plan(plan)).run(chunks, store)


def _ahead(items: Iterable[Value], count: int) -> Iterator[Value]:
    """Yield each item only after `count` more have been produced."""
    made: deque[Value] = deque()
    for item in items:
        made.append(item)
        if len(made) > count:
            yield made.popleft()
    yield from made
