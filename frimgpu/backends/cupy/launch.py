"""The one place where kernels are launched. CuPy checks none of what is checked here."""

import math
import numbers
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import cupy
import numpy as np

from frimgpu.backends.cupy import sources
from frimgpu.backends.cupy.sources import THREADS, Parameter
from frimgpu.common.arrays import to_device
from frimgpu.common.compiling import compiling

DEFAULT_SHARED_BYTES = 48 * 1024
_MAX_BLOCKS = 2**31 - 1


class Struct(NamedTuple):
    """A C struct passed by value. It holds on to the arrays that it points at."""

    name: str
    value: np.ndarray
    members: dict[str, Any]


class Kernels:
    """Launches the kernels, in one precision and on the current device.

    It reads their parameters and structs from the CUDA sources, and checks every argument against
    them.
    """

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.device = cupy.cuda.runtime.getDevice()
        self._layouts: dict[str, np.dtype] = {}
        self._types = {
            "real": dtype,
            "double": np.dtype(float),
            "int": np.dtype(np.int32),
            "unsigned short": np.dtype(np.uint16),
            "unsigned char": np.dtype(np.uint8),
        }

    def launch(self, name: str, blocks: int, *arguments: Any, **how: Any) -> None:
        """Launch on the current stream. It takes the arguments of `prepared`."""
        self.prepared(name, blocks, *arguments, **how)()

    def prepared(
        self,
        name: str,
        blocks: int,
        *arguments: Any,
        threads: int = THREADS,
        shared: int = 0,
        geometry: tuple | None = None,
    ) -> Callable[[], None]:
        """Check a launch once, and return a function that enqueues it on the current stream.

        The grid has one axis, since the other two stop at 65535.
        """
        module, parameters = sources.kernels()[name]
        if not 0 <= blocks <= _MAX_BLOCKS or threads % 32:
            raise ValueError(f"{name}: cannot launch {blocks} blocks of {threads} threads")
        if len(arguments) != len(parameters):
            raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}")
        values = tuple(map(self._checked, parameters, arguments))
        if blocks == 0:  # CuPy would launch one
            return lambda: None
        kernel = _kernel(sources.DIRECTORY, module, name, self.dtype, geometry, self.device)
        if shared > kernel.allowed_shared:
            kernel.function.max_dynamic_shared_size_bytes = kernel.allowed_shared = shared
        return partial(kernel.function, (blocks,), (threads,), values, shared_mem=shared)

    def struct(self, name: str, **members: Any) -> Struct:
        """Fill a struct. A member that is an array takes a list, and the rest of it is zero."""
        value = np.zeros(1, self.layout(name))
        if set(members) != set(value.dtype.names or ()):
            raise TypeError(f"{name} has the members {value.dtype.names}, not {tuple(members)}")
        for field in sources.fields(name):
            given = members[field.name] if field.shape else [members[field.name]]
            checked = [self._checked(field, each) for each in given]
            plain = [each.data.ptr if isinstance(each, cupy.ndarray) else each for each in checked]
            value[field.name].flat[: len(plain)] = plain
        return Struct(name, value, members)

    def array_of(self, structs: list[Struct]) -> Any:
        """Upload an array of structs. The caller must keep them, since they own their arrays."""
        return upload(
            np.frombuffer(b"".join(s.value.tobytes() for s in structs), np.uint8), np.uint8
        )

    def layout(self, name: str) -> np.dtype:
        """Return the C layout of a struct."""
        if name not in self._layouts:
            kinds = [
                (each.name, np.uint64 if each.is_pointer else self._types[each.kind], each.shape)
                for each in sources.fields(name)
            ]
            self._layouts[name] = np.dtype(kinds, align=True)
        return self._layouts[name]

    def _checked(self, parameter: Parameter, value: Any) -> Any:
        name, kind, is_pointer, _ = parameter
        if is_pointer:
            if value is None:
                return np.uint64(0)
            wanted = self._types.get(kind, np.dtype(np.uint8))  # arrays of structs are bytes
            if not isinstance(value, cupy.ndarray) or value.dtype != wanted:
                raise TypeError(f"{name} must be a CuPy array of {wanted}")
            if not value.flags.c_contiguous or value.data.device_id != self.device:
                raise TypeError(f"{name} must be C-contiguous and on device {self.device}")
            return value
        if kind == "int":  # a bare Python number would arrive as 64 bits
            if not isinstance(value, numbers.Integral) or not -(2**31) <= int(value) < 2**31:
                raise TypeError(f"{name} must be a 32-bit integer, not {value!r}")
            return np.int32(int(value))
        if kind == "real":
            return self.dtype.type(value)
        if not isinstance(value, Struct) or value.name != kind:
            raise TypeError(f"{name} must be a {kind}")
        return value.value


class _Kernel:
    def __init__(self, function: Any) -> None:
        self.function = function
        self.allowed_shared = DEFAULT_SHARED_BYTES // 2  # static shared memory counts too


@cache
def _kernel(
    directory: object, module: str, name: str, dtype: np.dtype, geometry: tuple | None, device: int
) -> _Kernel:
    source = sources.module_source(module, dtype, geometry)
    with compiling:
        return _Kernel(_module(source).get_function(name))


@cache
def _module(source: str) -> Any:
    return cupy.RawModule(code=source, options=("--std=c++17",))


def upload(values: np.ndarray, dtype: Any) -> Any:
    """Copy a host array to the device, in C order and in native byte order."""
    return to_device(np.ascontiguousarray(values, dtype))


def pinned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> tuple[np.ndarray, Any]:
    """Return zeros in pinned memory, as a NumPy array and as a CuPy array.

    A kernel writes straight into it, so the host can read it with no copy.
    """
    size = math.prod(shape)
    pinned = cupy.cuda.alloc_pinned_memory(size * dtype.itemsize)
    on_host = np.frombuffer(pinned, dtype, size).reshape(shape)
    on_host[...] = 0
    device = cupy.cuda.runtime.getDevice()
    memory = cupy.cuda.UnownedMemory(pinned.ptr, on_host.nbytes, pinned, device)
    return on_host, cupy.ndarray(shape, dtype, cupy.cuda.MemoryPointer(memory, 0))
