"""Chooses the form of a direct method on a card, and estimates the times of a stream's steps.

All of it follows from sizes, the noise and the `Card`, before anything is built.
"""

import math
from typing import NamedTuple

import numpy as np

from frimgpu.backends.cupy.card import LAUNCH_TIME, WAIT_TIME, Card
from frimgpu.model.problem import SensorProblem, is_fried
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.solvers import costs
from frimgpu.solvers.matrix.method import Matrix
from frimgpu.solvers.methods import Cholesky, Method
from frimgpu.solvers.protocol import ProductForm

MOST_EXCESS = 0.005  # of the error variance, that float16 may add at a tolerance of 1
HEADROOM = 3.0  # frames differ, and those this much stronger than the model should still pass

# What float16 adds to the error variance at σ/α₀ = 1, as measured on the emulator: for a dense
# matrix, and for each subaperture across a cut factor, whose larger phases are rounded too.
_DENSE_EXCESS = 4e-7
_CUT_EXCESS = 1e-7
_WORTH_HALF = 0.8  # float16 is taken only if it leaves at most this share of the time

_CUT_SIZE = 150.0  # multiply-adds, over the corners to the power 1.25
_CUT_SET_UP = 100.0  # nanoseconds on the host, for each of those
_TILED_SIZE = 0.3  # of the dense matrix
_TILING = 70.0  # nanoseconds for each number of the matrix, most of it in the host's eigenvectors
_ONE_BLOCK_CYCLES = 3.6  # for a point and an iteration of the fused kernel, as simulated


class _ChainSize(NamedTuple):
    multiply_adds: float
    stages: int
    set_up: float  # nanoseconds


def product_form(
    card: Card,
    method: Method,
    dtype: np.dtype,
    frames: int,
    calls: float,
    tolerance: float,
    room: float,
) -> ProductForm | None:
    """Choose the quickest form for that many `calls` of `frames`, within `room` bytes.

    The result is None if the method has no such form, or if it does not fit.
    """
    sizes = _chain_sizes(method, tolerance)
    rows, slopes = method.problem.matrix_shape
    allowed = MOST_EXCESS * min(tolerance, 1.0)

    def form(size: _ChainSize, precision: str) -> ProductForm:
        width = np.dtype(precision).itemsize
        matrices = max(
            card.time_to_read_again(width * size.multiply_adds),
            frames * size.multiply_adds / card.multiply_adds(precision),
        )
        # The slopes are read, and their operands written and read. A Fried sensor's are read again
        # for χ², and a cut factor has them twice as operands.
        a_slope = dtype.itemsize * (1 + is_fried(method.problem)) + width * (2 + (size.stages > 2))
        a_frame = slopes * a_slope + 5 * rows * dtype.itemsize
        launches = 3 + size.stages * (1 if frames == 1 else 3)
        time = launches * LAUNCH_TIME + matrices + card.time_to_move(frames * a_frame)
        is_tiled = size is not sizes[0]
        return ProductForm(precision, allowed, is_tiled, size.set_up, time)

    may_round = (
        dtype == np.float32
        and card.multiply_adds("float16") > 0
        and bool(sizes)
        and HEADROOM * _expected_excess(method) <= allowed
    )
    forms = []
    for size in sizes:
        if size.multiply_adds * dtype.itemsize <= room:
            full = form(size, dtype.name)
            half = form(size, "float16") if may_round else full
            forms.append(half if half.time <= _WORTH_HALF * full.time else full)
    return min(forms, key=lambda each: each.set_up + calls * each.time, default=None)


def iterating_step_time(card: Card, method: Method, iterations: float, is_fused: bool) -> float:
    """Estimate the nanoseconds of a stream's step of that many iterations."""
    problem = method.problem
    if isinstance(method, Cholesky):  # a launch for each depth of the tree, up and down
        launches = 8 + 1.5 * math.log2(problem.matrix_shape[0])
        return iterations * launches * LAUNCH_TIME
    cost = method.cost()
    if is_fused:
        cycles = _ONE_BLOCK_CYCLES * cost.work["point"]
        return (iterations + 1) * (LAUNCH_TIME + cycles / card.gigahertz)
    work = cost.work.time(card.unit_times("float32"))
    return (iterations + 2) * (11 * LAUNCH_TIME + work)


def direct_step_time(form: ProductForm) -> float:
    """Estimate the nanoseconds of a step by products, in which the host looks at the verdict."""
    return form.time + WAIT_TIME


def _chain_sizes(method: Method, tolerance: float) -> list[_ChainSize]:
    """List the plain chain, and then that of tiles, if the matrix suits them."""
    rows, slopes = method.problem.matrix_shape
    if isinstance(method, Cholesky):
        size = min(rows * slopes, _CUT_SIZE * rows**1.25)
        return [_ChainSize(size, 1 if size == rows * slopes else 3, _CUT_SET_UP * size)]
    if not isinstance(method, Matrix):
        return []
    dense = math.prod(method.shape)
    sizes = [_ChainSize(dense, 1, 0.0)]
    if method.suits_tiles and tolerance >= costs.TIGHTEST_TILED:
        sizes.append(
            _ChainSize(_TILED_SIZE * dense, 2, 0.0 if method.is_tiled else _TILING * dense)
        )
    return sizes


def _expected_excess(method: Method) -> float:
    problem = method.problem
    assert isinstance(problem, SensorProblem | TomographyProblem)
    excess = _DENSE_EXCESS
    if isinstance(method, Cholesky) and is_fried(problem):
        excess += _CUT_EXCESS * max(problem.sensor.shape)
    return excess / problem.noise_ratio**2
