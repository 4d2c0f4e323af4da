"""Reads the CUDA sources, and the declarations in them. It needs no GPU."""

import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from frimgpu.backends.loop_kernels import LAGS, MAPS, NEVER_READ
from frimgpu.model.decoding import BEYOND_CHANCE
from frimgpu.model.tomography.weights import LEAST_PIVOT
from frimgpu.solvers.stopping import QUIET_STEPS

THREADS = 256
TILE = 4 * THREADS  # grid points in one block's share of a frame
COARSE_SIDE = 33  # levels up to this size share a launch
COARSE_THREADS = 320  # one for each square of the finest of those
PLANE_THREADS = 1024  # in a block that has a whole star or target
CELL_LANES = 16  # that share one subaperture of a turned or coarse sensor
PANEL_ROWS = 8  # results that a thread of the exact solver keeps in registers
PANEL_INPUTS = 4  # that it loads at a time
TASK_ITEMS = 32  # slopes or unknowns in one warp's share of a frame
FRAMES_A_BLOCK = 8  # that share the tables around a chain of products
SOURCES = 16  # sensors whose slopes one launch reads

MODULES = (
    "levels/levels.cu",
    "levels/steps.cu",
    "levels/phase_space.cu",
    "fused/fused.cu",
    "exact/sweeps.cu",
    "exact/frames.cu",
    "exact/steps.cu",
    "products/load.cu",
    "products/stages.cu",
    "products/store.cu",
    "tomography/layers.cu",
    "tomography/lattices.cu",
    "tomography/rays.cu",
    "tomography/stars.cu",
    "pyramid/products.cu",
    "pyramid/steps.cu",
    "loop/sparse.cu",
    "loop/readings.cu",
    "loop/predictor.cu",
    "frames/convert.cu",
)

_CONSTANTS = {
    "THREADS": THREADS,
    "TILE": TILE,
    "COARSE_SIDE": COARSE_SIDE,
    "COARSE_THREADS": COARSE_THREADS,
    "PLANE_THREADS": PLANE_THREADS,
    "CELL_LANES": CELL_LANES,
    "BEYOND_CHANCE": BEYOND_CHANCE,
    "NEVER_READ": NEVER_READ,
    "PREDICTOR_MAPS": MAPS,
    "PREDICTOR_LAGS": LAGS,
    "QUIET_STEPS": QUIET_STEPS,
    "PANEL_ROWS": PANEL_ROWS,
    "PANEL_INPUTS": PANEL_INPUTS,
    "TASK_ITEMS": TASK_ITEMS,
    "FRAMES_A_BLOCK": FRAMES_A_BLOCK,
    "SOURCES": SOURCES,
}

_PACKAGE = Path(__file__).parents[2]
# A wheel has the kernels inside the package, a checkout beside it.
DIRECTORY = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"


class Parameter(NamedTuple):
    name: str
    kind: str  # a C type, without const or *
    is_pointer: bool
    shape: tuple[int, ...] = ()  # of a member that is an array


def module_source(name: str, dtype: np.dtype, geometry: Any = None) -> str:
    """Return a module's source with its includes pasted in, since CuPy's cache ignores those.

    The fields of `geometry`, a named tuple, become constants in capitals.
    """
    real = "float" if dtype == np.float32 else "double"
    values = _CONSTANTS | (geometry._asdict() if geometry else {})
    constants = ", ".join(f"{key.upper()} = {value}" for key, value in values.items())
    head = f"typedef {real} real;\nenum {{ {constants} }};\n#define LEAST_PIVOT real({LEAST_PIVOT})"
    # CuPy writes the text to a file in the locale's encoding, so it must hold nothing but ASCII.
    return f"{head}\n{_with_includes(name)}".encode("ascii", "backslashreplace").decode()


def _with_includes(name: str) -> str:
    lines = [f'#line 1 "{name}"']
    for number, line in enumerate((DIRECTORY / name).read_text("utf-8").splitlines(), 1):
        if included := re.fullmatch(r'#include "(.+)"', line):
            line = f'{_with_includes(included[1])}\n#line {number + 1} "{name}"'
        lines.append(line)
    return "\n".join(lines)


@cache
def kernels() -> dict[str, tuple[str, list[Parameter]]]:
    """Return each kernel's file and parameters, by name."""
    pattern = r"__global__ void __launch_bounds__\(.*?\)\s+(\w+)\((.*?)\)"
    return {
        name: (module, _parameters(declared, ","))
        for module in MODULES
        for name, declared in re.findall(pattern, _code(module), re.DOTALL)
    }


@cache
def fields(struct: str) -> list[Parameter]:
    """Return the members of a plain struct."""
    found = re.search(rf"struct {struct} {{(.*?)}};", "".join(map(_code, MODULES)), re.DOTALL)
    assert found, struct
    return _parameters(found[1], ";")


def _code(module: str) -> str:
    return re.sub(r"//.*", "", _with_includes(module))


def _parameters(text: str, separator: str) -> list[Parameter]:
    parameters = []
    for declaration in filter(str.strip, text.split(separator)):
        first, *others = declaration.replace("const ", "").split(",")
        *kind, name = first.replace("*", " ").split()
        names = name, *(other.strip(" *") for other in others)
        for each in names:
            bare, _, length = each.strip().removesuffix("]").partition("[")
            shape = (_CONSTANTS[length],) if length else ()
            parameters.append(Parameter(bare, " ".join(kind), "*" in first, shape))
    return parameters
