"""Builds CUDA source twice: with NVRTC, which must accept it, and with g++, to run it."""

import ctypes
import hashlib
import json
import os
import platform
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("FRIMGPU_EMULATOR_CACHE", HERE.parents[1] / ".emulator_cache"))
# Set before the first kernel is built: "plain", "address" (AddressSanitizer) or "traffic".
BUILD = os.environ.get("FRIMGPU_EMULATOR_BUILD", "plain")
_INSTRUMENTATION = {
    None: [],  # not a kernel
    # As a GPU does, it fuses multiplies with adds, and faults on a misaligned address.
    "plain": [
        *(["-mfma"] if platform.machine() == "x86_64" else []),
        *("-ffp-contract=fast", "-fexpensive-optimizations", "-fsanitize=alignment"),
    ],
    "address": [
        "-g1",
        "-fsanitize=address",
        "--param=asan-stack=0",
    ],  # fibers have their own stacks
    # The thread sanitizer's hooks on every access, with traffic.h in place of its runtime.
    "traffic": ["-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0", "-DTRAFFIC"],
}


class KernelError(RuntimeError):
    """A kernel did what CUDA leaves undefined."""


class Traffic(NamedTuple):
    """The bytes that one launch moves. `traffic.h` says how they are counted."""

    of_blocks: int
    of_busiest_block: int
    of_memory: int


@dataclass
class Kernel:
    name: str
    function: object
    argument_sizes: list[int]
    static_shared: int
    max_threads: int
    counts_traffic: bool
    allowed_shared: int = 0

    def copy_arguments(self, pointers):
        sizes = self.argument_sizes
        addresses = (ctypes.c_void_p * len(sizes)).from_address(pointers) if sizes else []
        return [
            ctypes.create_string_buffer(ctypes.string_at(address, size), size)
            for address, size in zip(addresses, sizes, strict=True)
        ]

    def run(self, shape, shared, arguments, order, device_ranges):
        """Return the `Traffic` in device memory, which only some builds count."""
        bounds = [bound for pair in sorted(device_ranges) for bound in pair]
        launch = _Launch(
            (ctypes.c_uint * 6)(*shape),
            shared,
            order,
            (ctypes.c_void_p * len(arguments))(*map(ctypes.addressof, arguments)),
            (ctypes.c_size_t * len(bounds))(*bounds),
            len(bounds),
        )
        self.function(ctypes.byref(launch))
        if launch.error:
            raise KernelError(f"{self.name}: {launch.error.decode()}")
        return Traffic(launch.traffic, launch.busiest_block, launch.distinct_bytes)


class _Launch(ctypes.Structure):
    _fields_ = (
        ("shape", ctypes.c_uint * 6),
        ("shared", ctypes.c_uint),
        ("order", ctypes.c_uint),
        ("arguments", ctypes.POINTER(ctypes.c_void_p)),
        ("bounds", ctypes.POINTER(ctypes.c_size_t)),
        ("bound_count", ctypes.c_size_t),
        ("traffic", ctypes.c_size_t),
        ("busiest_block", ctypes.c_size_t),
        ("distinct_bytes", ctypes.c_size_t),
        ("error", ctypes.c_char_p),
    )


def load(source, options, name_expressions):
    """The kernels of `source` by name, and the mangled name of each of `name_expressions`."""
    source.encode("ascii")  # CuPy writes it to a file in the locale's encoding, which may be ASCII
    interface = _cached(".json", (source, options, name_expressions), _describe)
    entries, mangled = json.loads(interface.read_text())
    expressions = {name: expression for expression, name in mangled.items()}
    exports = "".join(
        f"\nEXPORT_KERNEL(kernel_{number}, {expressions.get(name, name)})"
        for number, name in enumerate(entries)
    )
    flags = [o for o in options if o.startswith("-D") or (o.startswith("-I") and "/cupy/" in o)]
    kind = "plain" if "cupy/carray" in source and BUILD == "traffic" else BUILD
    flags = [f"-I{HERE}", *flags]
    cupys_includes = re.match(r"\s*(#include <cupy/.*\n\s*)*", source)[0]
    prelude = _precompiled(f'#include "cuda_on_host.h"\n{cupys_includes}', flags, kind)
    text = _without_shared_keyword(source.removeprefix(cupys_includes)) + exports
    library = ctypes.CDLL(build(text, [*flags, "-include", prelude], kind))
    kernels = {
        name: Kernel(name, library[f"kernel_{number}"], *facts, counts_traffic=kind == "traffic")
        for number, (name, facts) in enumerate(entries.items())
    }
    return kernels, mangled


def build(source, flags, kind):
    """Path of a shared library built from `source`."""

    def compile_and_link(target, source, flags, kind, headers):
        cpp = target.with_suffix(".cpp")
        cpp.write_text(source)
        _gxx(*flags, *_INSTRUMENTATION[kind], "-c", cpp, "-o", target.with_suffix(".o"))
        _gxx("-shared", "-Wl,-Bsymbolic", target.with_suffix(".o"), "-o", target)

    inputs = source, flags, kind, [*_headers(), *_INSTRUMENTATION[kind]]
    return str(_cached(".so", inputs, compile_and_link))


def _precompiled(text, flags, kind):
    """Path of a header that holds `text`. Most of a small kernel's build would go to parsing it."""

    def precompile(target, header, flags, kind, headers):
        _gxx(*flags, *_INSTRUMENTATION[kind], "-x", "c++-header", header, "-o", target)

    inputs = flags, kind, [*_headers(), *_INSTRUMENTATION[kind]]
    header = _cached(".h", (text, *inputs), lambda target, *unused: target.write_text(text))
    _cached(".gch", (header, *inputs), precompile, path=header.with_suffix(".h.gch"))
    return str(header)


def _headers():
    return [path.read_text() for path in sorted(HERE.glob("*.h"))]


def _gxx(*arguments):
    common = "-std=c++17", "-O1", "-fPIC", "-w", "-fvisibility-inlines-hidden", "-fno-gnu-unique"
    # A sanitizer that watches this process would only slow the compiler down.
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    done = subprocess.run(
        ["g++", *common, *arguments], capture_output=True, text=True, env=environment
    )
    if done.returncode:
        raise RuntimeError(f"g++ failed:\n{done.stderr[-3000:]}")


def nvrtc(source, options, name_expressions=None, method="ptx", log=None):
    from cupy.cuda.compiler import _NVRTCProgram

    program = _NVRTCProgram(source, "module.cu", name_expressions=name_expressions, method=method)
    return program.compile((*options, "-ftz=true", "--device-as-default-execution-space"), log)


def _describe(target, source, options, name_expressions):
    """Write down each kernel's argument sizes, static shared memory and thread limit, from PTX."""
    quickly = "--Ofast-compile=mid"  # it still inlines, so each kernel names its shared arrays
    ptx, mangled = nvrtc(source, (*options, "-arch=compute_80", quickly), name_expressions)
    text, entries = ptx.decode(), {}
    shared = {name: int(n) for name, n in re.findall(r"\.shared .*? (\w+)\[(\d+)\]", text)}
    for name, parameters, body in re.findall(r"\.entry (\w+)\((.*?)\)(.*?)\n}", text, re.DOTALL):
        declared = re.findall(r"\.[usfb](\d+) [^\[,]*(?:\[(\d+)\])?", parameters)
        limit = re.search(r"\.maxntid (\d+)", body)
        entries[name] = (
            [int(bits) // 8 * int(count or 1) for bits, count in declared],
            sum(size for array, size in shared.items() if array in body),
            int(limit[1]) if limit else 1024,
        )
    target.write_text(json.dumps([entries, mangled or {}]))


def _without_shared_keyword(source):
    source = re.sub(r"extern __shared__ ([\w ]+) (\w+)\[\];", r"DYNAMIC_SHARED(\1, \2)", source)
    return re.sub(r"__shared__ ([\w ]+?) (\w+)((?:\[.*\])?);", r"STATIC_SHARED(\1, \2, \3)", source)


def _cached(suffix, inputs, make, path=None):
    path = path or CACHE / (hashlib.sha256(repr(inputs).encode()).hexdigest()[:32] + suffix)
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:  # test processes share the cache
            make(Path(scratch, "new" + suffix), *inputs)
            Path(scratch, "new" + suffix).replace(path)
    return path
