"""The CUDA runtime and driver calls that CuPy makes, under their own names."""

import ctypes
import itertools
import time
from collections import deque
from dataclasses import dataclass

from tests.emulator.compiler import Traffic
from tests.emulator.streams import DEFAULT_STREAM, Scheduler

FORWARD, REVERSE, SHUFFLED = 0, 1, 2  # any larger number seeds another shuffle
_INVALID_VALUE, _OUT_OF_MEMORY, _NOT_READY = 1, 2, 600
_ILLEGAL_IN_CAPTURE, _CAPTURE_INVALIDATED = 900, 901
_UNREGISTERED, _PINNED, _DEVICE = 0, 1, 2
_MAX_DYNAMIC_SHARED, _NON_BLOCKING, _DEFAULT_SHARED = 8, 1, 48 * 1024

_ALIGNMENT = 256

_libc = ctypes.CDLL(None)
_libc.posix_memalign.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_size_t]
_libc.free.argtypes = [ctypes.c_void_p]


@dataclass
class Allocation:
    size: int
    kind: int
    device: int


@dataclass(frozen=True)
class Call:
    """A line of the log: "launch", "graph", "copy", "transfer" (to or from the host) or "sync"."""

    kind: str
    name: str = ""
    threads: int = 0
    shared: int = 0
    blocks: int = 0
    nodes: tuple["Call", ...] = ()
    # Of a call to a library.
    multiply_adds: int = 0
    bytes: int = 0
    operands: str = ""
    is_aligned: bool = True


@dataclass(frozen=True)
class Transfer:
    size: int
    is_upload: bool
    is_pinned: bool
    host_address: int


def _error(status):
    from cupy_backends.cuda.api import runtime

    return runtime.CUDARuntimeError(status)


class Runtime:
    """Two imaginary GPUs, as fast as an H100 but with less memory. Tests may set the attributes.

    Besides what CUDA refuses during a capture, it refuses what would make a replay wrong: an
    allocation, a copy to or from the host, and an event.
    """

    def __init__(self):
        self.thread_order = SHUFFLED
        self.multiprocessors = 132
        self.capability = 9, 0
        self.memory_kilohertz = 2_619_000
        self.shared_limit = 99 * 1024
        self.memory = 1 << 30
        self.overstated_memory = 0  # what memGetInfo claims beyond the truth
        self.scheduler = Scheduler()
        self.log: list[Call] = []
        self.transfers: deque[Transfer] = deque(maxlen=10_000)
        self.traffic: list[tuple[Call, Traffic]] = []  # from builds that count it
        self.contexts: set[int] = set()  # the GPUs that have one
        self._device = 0
        self._allocations: dict[int, Allocation] = {}
        self._objects: dict[int, object] = {}
        self._handles = itertools.count(100)
        self._captures: dict[int, list] = {}
        self._invalidated: set[int] = set()
        self._event_times: dict[int, float] = {}

    def handle(self, thing=None):
        handle = next(self._handles)
        self._objects[handle] = thing
        return handle

    def count(self, *kinds):
        return sum(call.kind in kinds for call in self.log)

    # Devices

    def getDevice(self):
        return self._device

    def setDevice(self, device):
        """From CUDA 12 on, this makes a context."""
        self._device = device
        self.contexts.add(device)

    def ctxGetCurrent(self):
        return int(self._device in self.contexts)

    def getDeviceCount(self):
        return 2

    def getDeviceProperties(self, device):
        return {"name": b"emulated GPU", "warpSize": 32}

    def deviceGetAttribute(self, attribute, device):
        by_number = {  # cudaDeviceAttr
            13: 1_980_000,  # the clock in kHz
            16: self.multiprocessors,
            36: self.memory_kilohertz,
            37: 5120,  # the memory bus in bits
            38: 50 << 20,  # L2
            75: self.capability[0],
            76: self.capability[1],
            97: self.shared_limit,
        }
        return by_number.get(attribute, 0)

    def driverGetVersion(self):
        return 13000

    runtimeGetVersion = driverGetVersion

    def _ensure_context(self):
        self.contexts.add(self._device)

    # Memory

    def memGetInfo(self):
        return self._free_memory() + self.overstated_memory, self.memory

    def malloc(self, size):
        self._ensure_context()
        if size > self._free_memory():
            raise _error(_OUT_OF_MEMORY)
        return self._allocate(size, _DEVICE)

    def hostAlloc(self, size, flags):
        return self._allocate(size, _PINNED)

    def free(self, pointer):
        self.scheduler.drain()
        del self._allocations[pointer]
        _libc.free(pointer)

    freeHost = free

    def pointerGetMemoryType(self, pointer):
        return self._allocation_at(pointer).kind

    def pointerGetAttributes(self, pointer):
        from cupy_backends.cuda.api import runtime

        found = self._allocation_at(pointer)
        return runtime.PointerAttributes(found.device, pointer, pointer, found.kind)

    def memcpyAsync(self, target, source, size, direction, stream):
        kinds = self.pointerGetMemoryType(target), self.pointerGetMemoryType(source)
        call = Call("copy" if kinds == (_DEVICE, _DEVICE) else "transfer")
        if call.kind == "transfer":
            self._refuse_in_capture(stream)
            is_upload = kinds[0] == _DEVICE
            host = source if is_upload else target
            self.transfers.append(Transfer(size, is_upload, _PINNED in kinds, host))
        # Pageable memory is read before the call returns, and waited for if it is written.
        staged = ctypes.string_at(source, size) if kinds[1] == _UNREGISTERED else source
        self.submit(
            stream,
            call,
            lambda: ctypes.memmove(target, staged, size),
            kinds[0] == _DEVICE and call.kind == "transfer",
        )
        if kinds[0] == _UNREGISTERED:
            self.streamSynchronize(stream)

    def memcpy(self, target, source, size, direction):
        self.memcpyAsync(target, source, size, direction, DEFAULT_STREAM)
        self.streamSynchronize(DEFAULT_STREAM)

    def memsetAsync(self, pointer, value, size, stream):
        self.submit(stream, Call("copy"), lambda: ctypes.memset(pointer, value, size))

    def memset(self, pointer, value, size):
        self.memsetAsync(pointer, value, size, DEFAULT_STREAM)

    # Streams and events

    def streamCreate(self):
        return self.streamCreateWithFlags(0)

    def streamCreateWithFlags(self, flags):
        stream = self.handle()
        if not flags & _NON_BLOCKING:
            self.scheduler.blocking.add(stream)
        return stream

    def streamCreateWithPriority(self, flags, priority):
        return self.streamCreateWithFlags(flags)

    def streamSynchronize(self, stream):
        self._refuse_in_capture(stream)
        self.log.append(Call("sync"))
        self.scheduler.wait_for(self.scheduler.submit(self._named(stream)))

    def deviceSynchronize(self):
        if self._captures:  # whichever thread calls it
            self._invalidated.update(self._captures)
            raise _error(_ILLEGAL_IN_CAPTURE)
        self.log.append(Call("sync"))
        self.scheduler.drain()

    def streamWaitEvent(self, stream, event):
        self._refuse_in_capture(stream)
        self.scheduler.submit(self._named(stream), after=self._objects[event])

    def eventCreateWithFlags(self, flags):
        return self.handle()

    def eventRecord(self, event, stream):
        self._refuse_in_capture(stream)

        def stamp():
            self._event_times[event] = time.perf_counter()

        self._objects[event] = self.scheduler.submit(self._named(stream), stamp)

    def eventQuery(self, event):
        work = self._objects[event]
        return 0 if work is None or work.done else _NOT_READY

    def eventSynchronize(self, event):
        self.log.append(Call("sync"))
        if self._objects[event] is not None:
            self.scheduler.wait_for(self._objects[event])

    def eventElapsedTime(self, start, end):
        return 1e3 * (self._event_times[end] - self._event_times[start])

    def _forget(self, handle):
        self._objects.pop(handle, None)

    streamDestroy = eventDestroy = graphDestroy = graphExecDestroy = moduleUnload = _forget

    # Graphs

    def streamBeginCapture(self, stream):
        if stream in self.scheduler.blocking:
            raise _error(_ILLEGAL_IN_CAPTURE)
        import cupy

        class Allocations(cupy.cuda.MemoryHook):
            name = f"capture {stream}"

            def malloc_preprocess(hook, **facts):
                self._refuse_in_capture(cupy.cuda.get_current_stream().ptr)

        self._captures[stream] = []
        self._objects[stream] = Allocations().__enter__()

    def streamIsCapturing(self, stream):
        return stream in self._captures

    def streamEndCapture(self, stream):
        self._objects[stream].__exit__()
        nodes = self._captures.pop(stream)
        if stream in self._invalidated:
            self._invalidated.remove(stream)
            raise _error(_CAPTURE_INVALIDATED)
        return self.handle(nodes)

    def _refuse_in_capture(self, stream):
        assert stream not in self._captures, "a graph could not replay this"

    def graphInstantiate(self, graph):
        return self.handle(self._objects[graph])

    def graphLaunch(self, graph, stream):
        self._refuse_in_capture(stream)
        nodes = self._objects[graph]
        call = Call("graph", nodes=tuple(node for node, _ in nodes))
        self.submit(stream, call, lambda: [action() for _, action in nodes])

    # Kernels

    def moduleLoadData(self, image):
        return int(image)

    def moduleGetFunction(self, module, name):
        return self.handle(self._objects[module][name])

    def funcSetAttribute(self, function, attribute, value):
        kernel = self._objects[function]
        if attribute == _MAX_DYNAMIC_SHARED:
            if value + kernel.static_shared > self.shared_limit:
                raise _error(_INVALID_VALUE)
            kernel.allowed_shared = value

    def launchKernel(self, function, gx, gy, gz, bx, by, bz, shared, stream, parameters, extra):
        kernel, threads = self._objects[function], bx * by * bz
        allowed = kernel.allowed_shared or _DEFAULT_SHARED - kernel.static_shared
        too_large = threads > kernel.max_threads or gx >= 2**31 or max(gy, gz) > 65535
        if too_large or min(gx, gy, gz, threads) < 1:
            raise _error(_INVALID_VALUE)
        if shared > min(allowed, self.shared_limit - kernel.static_shared):
            raise _error(_INVALID_VALUE)
        arguments = kernel.copy_arguments(parameters)  # now, as the driver does
        call = Call("launch", kernel.name, threads, shared, gx * gy * gz)

        def run():
            ranges = self._device_ranges() if kernel.counts_traffic else []
            moved = kernel.run(
                (gx, gy, gz, bx, by, bz), shared, arguments, self.thread_order, ranges
            )
            if kernel.counts_traffic:
                self.traffic.append((call, moved))

        self.submit(stream, call, run)

    def submit(self, stream, call, action, upload=False):
        if stream in self._invalidated:
            raise _error(_CAPTURE_INVALIDATED)
        if stream in self._captures:
            self._captures[stream].append((call, action))
        else:
            self.log.append(call)
            self.scheduler.submit(self._named(stream), action, upload=upload)

    @staticmethod
    def _named(stream):
        legacy_default = 1
        return DEFAULT_STREAM if stream == legacy_default else stream

    def _allocate(self, size, kind):
        pointer = ctypes.c_void_p()
        _libc.posix_memalign(ctypes.byref(pointer), _ALIGNMENT, size)
        pointer = pointer.value
        ctypes.memset(pointer, 0xFF, size)
        self._allocations[pointer] = Allocation(size, kind, self._device)
        return pointer

    def _allocation_at(self, pointer):
        for start, allocation in list(self._allocations.items()):
            if start <= pointer < start + allocation.size:
                return allocation
        return Allocation(0, _UNREGISTERED, 0)

    def _device_ranges(self):
        found = list(self._allocations.items())
        return [(start, start + each.size) for start, each in found if each.kind == _DEVICE]

    def _free_memory(self):
        return self.memory - sum(end - start for start, end in self._device_ranges())
