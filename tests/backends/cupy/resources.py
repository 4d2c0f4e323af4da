"""What each kernel needs on a real architecture, from NVRTC's assembler. Needs no device."""

import io
import re
import subprocess
import tempfile
from functools import cache
from importlib import metadata
from typing import NamedTuple

import numpy as np
from scipy import sparse

from frimgpu.backends.cupy import sources
from frimgpu.backends.cupy.fused_layout import FusedLayout
from frimgpu.model.fractal import grid_for
from tests.emulator.compiler import nvrtc

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")


class Resources(NamedTuple):
    registers: int
    spilt_bytes: int
    shared_bytes: int
    cubin: bytes


def compile_for(source, architecture, options=("--std=c++17",)):
    log = io.StringIO()
    cubin, _ = nvrtc(
        source, (*options, "--ptxas-options=-v", f"-arch={architecture}"), method="cubin", log=log
    )
    found = {}
    for report in log.getvalue().split("Compiling entry function '")[1:]:

        def number(pattern, report=report):
            return sum(map(int, re.findall(pattern, report)))

        found[report.partition("'")[0]] = Resources(
            number(r"Used (\d+) registers"),
            number(r"(\d+) bytes spill"),
            number(r"(\d+) bytes smem"),
            cubin + b"\0",  # CuPy takes the last byte for the end of a text
        )
    return found


def fused_layout(size, dtype):
    return FusedLayout.of(*grid_for(size, "auto"), np.dtype(dtype))


@cache
def fused_resources(architecture, dtype, size):
    source = sources.module_source("fused/fused.cu", np.dtype(dtype), fused_layout(size, dtype))
    return compile_for(source, architecture)["solve_fused"]


@cache
def resources(architecture, dtype):
    """Of every RawKernel, by name; the fused one for 80 subapertures."""
    modules = (module for module in sources.MODULES if module != "fused/fused.cu")
    texts = (sources.module_source(module, np.dtype(dtype)) for module in modules)
    found = {name: used for text in texts for name, used in compile_for(text, architecture).items()}
    return found | {"solve_fused": fused_resources(architecture, dtype, 80)}


def spills_in_loops(cubin):
    """How many loads and stores of local memory a thread can come back to."""
    (tool,) = (f.locate() for f in metadata.files("nvidia-cuda-nvdisasm") if f.name == "nvdisasm")
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        lines = subprocess.check_output([tool, "-c", file.name], text=True).splitlines()
    labels = {line.partition(":")[0]: number for number, line in enumerate(lines)}
    steps = sparse.lil_array((len(lines) + 1,) * 2)
    for number, line in enumerate(lines):
        if branch := re.search(r"BRA.*`\((\S+)\)", line):
            steps[number, labels[branch[1]]] = 1
        if not re.search(r"\*/\s+(BRA `|EXIT|RET)", line):  # these have no condition
            steps[number, number + 1] = 1
    _, parts = sparse.csgraph.connected_components(steps, connection="strong")
    looped = np.flatnonzero(np.bincount(parts)[parts] > 1)
    return sum(bool(re.search(r"\b(LDL|STL)\b", lines[number])) for number in looped)
