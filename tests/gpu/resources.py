"""What each kernel needs on a real architecture, from NVRTC's assembler. Needs no device."""

import io
import re
from functools import cache
from typing import NamedTuple

import numpy as np

from frimgpu.backends.cupy import sources
from tests.emulator.compiler import nvrtc

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")


class Resources(NamedTuple):
    registers: int
    spilt_bytes: int
    shared_bytes: int


def compile_for(source, architecture, options=("--std=c++17",)):
    log = io.StringIO()
    nvrtc(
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
        )
    return found


@cache
def resources(architecture, dtype):
    """Of every RawKernel, by name."""
    texts = (sources.module_source(module, np.dtype(dtype)) for module in sources.MODULES)
    return {name: used for text in texts for name, used in compile_for(text, architecture).items()}
