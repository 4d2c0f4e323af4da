"""What the methods cost, so that "auto" can choose without a clock.

`scripts/refit.py` measures these constants, and those of each back end.
"""

import math
from typing import NamedTuple

LARGEST_AUTOMATIC_FACTOR = 1024  # subapertures across
ITERATIONS_AT_UNIT_NOISE = 6.4
FEWEST_ITERATIONS = 12.0
TOMOGRAPHY_ITERATIONS = 35.0
PRODUCTS = 0.87  # multiply-adds a point, over the square of log₂ of the points
FACTOR_SET_UP = 70.0  # nanoseconds a multiply-add
PROBE_SET_UP = 7000.0  # nanoseconds a point
LOADING = 1e8  # nanoseconds, to import what factors
# In exact solves: to find a frame's gaps, an iteration, and its own work if all were missing.
GAP_FINDING = 0.5
GAP_ITERATION = 0.3
GAP_WORK = 10.0

PEAK_BYTES = 16.0  # a multiply-add, while factoring


class Cost(NamedTuple):
    """A job takes `set_up`, and then `iterations` times `units` of work for each frame."""

    unit: str  # "point", "layer point" or "multiply-add"; `Backend.costs` has the time of each
    units: float
    iterations: float
    set_up: float  # nanoseconds
    device_bytes: float = 0.0  # of its tables, on a GPU


def of_iterating(points: int, noise_ratio: float) -> Cost:
    """For one sensor with that many active points, and a noise of σ/α₀."""
    iterations = max(FEWEST_ITERATIONS, ITERATIONS_AT_UNIT_NOISE / noise_ratio)
    return Cost("point", points, iterations, set_up=PROBE_SET_UP * points)


def of_tomography(points: int) -> Cost:
    return Cost("layer point", points, TOMOGRAPHY_ITERATIONS, set_up=PROBE_SET_UP * points)


def of_factoring(points: int) -> Cost:
    products = factor_products(points)
    set_up = LOADING + FACTOR_SET_UP * products
    return Cost("multiply-add", products, iterations=1, set_up=set_up, device_bytes=10 * products)


def solves_for_gaps(share: float, noise_ratio: float) -> float:
    """What a frame that lacks this share of its slopes adds, in exact solves of a complete one.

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
