"""Estimates what each method costs, so that "auto" can choose without a clock.

`scripts/refit.py` measures these constants, and those of each back end.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

LARGEST_AUTOMATIC_FACTOR = 1024  # subapertures across
ITERATIONS_AT_UNIT_NOISE = 6.4
FEWEST_ITERATIONS = 15.0
TOMOGRAPHY_ITERATIONS = 100.0
PRODUCTS = 0.87  # multiply-adds a point, over the square of log₂ of the points
FACTOR_SET_UP = 70.0  # nanoseconds a multiply-add
PROBE_SET_UP = 7000.0  # nanoseconds a point
LOADING = 1e8  # nanoseconds, to import what factors
LONG_JOB = 2000  # frames; such batches come one after another, so loading is not held against them
STREAM_FRAMES = 1e6  # that a stream is expected to run, against which its set-up is weighed
# In exact solves: to find a frame's gaps, an iteration, and its own work if all were missing.
GAP_FINDING = 0.5
GAP_ITERATION = 0.3
GAP_WORK = 10.0

PEAK_BYTES = 16.0  # a multiply-add, while factoring

ROW_ITERATIONS = 250.0
COLUMN_ITERATIONS = 25.0
PYRAMID_POINT = 8.0  # on a GPU, in the points of a Shack-Hartmann sensor that take as long
DENSE_A_LANE_POINT = 150.0  # multiply-adds that take as long
FEW_SLOPES = 4000  # their dense factor takes a second at most
SHORTEST_MATRIX_JOB = 200  # frames; a shorter one would gain little, and keeps its exact χ²
FACTOR_SHARE = 0.4  # of the free memory, that the dense factor behind a matrix may take
MATRIX_SHARE = 0.4  # likewise, that "auto" lets the matrix take
MATRIX_SET_UP = 5e6  # nanoseconds, however small it is
MATRIX_PASS = 8.0  # in frames' products: to read the matrix, however few the frames
SMALLEST_TILED = 1 << 24  # numbers in a matrix
TIGHTEST_TILED = 0.5  # tolerance
TILED_SHARE = 0.35  # of a dense product's time
TILING = 8000.0  # in frames' dense products


class Work(dict[str, float]):
    """Amounts of work, by the units whose times are in `Operators.costs`.

    An iteration has a "point" or a "layer point", and the exact solver a "multiply-add". The matrix
    has a "lane point", a "dense" multiply-add, and a "number" that goes into or out of a product.
    """

    def time(self, costs: Mapping[str, float]) -> float:
        """Return the nanoseconds for this work, which are infinite if a unit has no time."""
        return sum(amount * costs.get(unit, math.inf) for unit, amount in self.items())


class Cost(NamedTuple):
    """A job takes `set_up` and `building`, and then `iterations` times `work` for each frame."""

    work: Work
    iterations: float
    set_up: float  # nanoseconds
    device_bytes: float = 0.0  # of its tables, on a GPU
    building: Work = Work()
    loading: float = 0.0  # nanoseconds, once in a process


def of_iterating(points: int, noise_ratio: float) -> Cost:
    """Estimate the cost of iterating, for that many active points and a noise of σ/α₀."""
    iterations = max(FEWEST_ITERATIONS, ITERATIONS_AT_UNIT_NOISE / noise_ratio)
    return Cost(Work(point=points), iterations, set_up=PROBE_SET_UP * points)


def of_tomography(points: int) -> Cost:
    work = Work({"layer point": points})
    return Cost(work, TOMOGRAPHY_ITERATIONS, set_up=PROBE_SET_UP * points)


def of_factoring(points: int) -> Cost:
    products = factor_products(points)
    set_up = FACTOR_SET_UP * products
    work = Work({"multiply-add": products})
    return Cost(work, iterations=1, set_up=set_up, device_bytes=10 * products, loading=LOADING)


def of_product(rows: int, slopes: int, building: Work, dtype: np.dtype) -> Cost:
    """Estimate the cost of a product with a matrix of that shape."""
    work = Work(dense=rows * slopes, number=rows + slopes)
    size = rows * slopes * dtype.itemsize
    return Cost(work, 1, MATRIX_SET_UP, device_bytes=size, building=building, loading=LOADING)


def with_tiles(cost: Cost, are_cut: bool) -> Cost:
    """Adjust the cost of a product for a matrix that is cut into low-rank tiles."""
    dense = cost.work["dense"]
    building = cost.building.get("dense", 0.0) + (0.0 if are_cut else TILING * dense)
    return cost._replace(
        work=Work(cost.work, dense=TILED_SHARE * dense),
        building=Work(cost.building, dense=building),
    )


def of_rows(rows: int, slopes: int, points: int, dtype: np.dtype, free_bytes: float) -> Work:
    """Estimate the work to build that many rows of a tomographic matrix."""
    if factoring_pays(rows, slopes, points, dtype, free_bytes):
        dense = slopes**3 / 6 + slopes**2 * rows
        return Work({"lane point": points * (slopes + 3 * rows), "dense": dense})
    return Work({"lane point": points * rows * ROW_ITERATIONS})


def of_columns(corners: int, slopes: int) -> Work:
    """Estimate the work to build a pyramid's matrix, by one solve for each slope."""
    return Work(point=slopes * corners * COLUMN_ITERATIONS * PYRAMID_POINT)


def factoring_pays(rows: int, slopes: int, points: int, dtype: np.dtype, free_bytes: float) -> bool:
    """Tell whether a dense factor fits in memory, and gives those rows sooner than iterating."""
    factoring = points * slopes + (slopes**3 / 6 + slopes**2 * rows) / DENSE_A_LANE_POINT
    is_quicker = factoring < points * rows * ROW_ITERATIONS or slopes < FEW_SLOPES
    return is_quicker and slopes**2 / 2 * dtype.itemsize <= FACTOR_SHARE * free_bytes


def probes_for(rows: int) -> int:
    """Return how many extra rows a tomographic matrix gets, from which χ² is estimated."""
    return 48 if rows < 2000 else 256


def solves_for_gaps(share: float, noise_ratio: float) -> float:
    """Estimate the extra exact solves for a frame that lacks this share of its slopes.

    The iterations follow the table of `scripts/convergence.py missing`. Each is a solve that
    neither reads nor writes a frame, and some work on the missing slopes.
    """
    iterations = 3 + min(600 * share, 15 * share**0.5 / noise_ratio**0.8)
    return GAP_FINDING + iterations * (GAP_ITERATION + GAP_WORK * share)


def factor_products(points: int) -> float:
    """Multiply-adds in one exact solve."""
    return PRODUCTS * points * math.log2(points) ** 2


def factor_peak_bytes(points: int) -> float:
    return PEAK_BYTES * factor_products(points)
