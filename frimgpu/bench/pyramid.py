"""Measures a pyramid, on the slopes of its own linear model."""

import itertools
from typing import Any

from numpy.typing import NDArray

from frimgpu.bench.case import OBSTRUCTION, Case
from frimgpu.bench.measure import ReportRow
from frimgpu.bench.system import dense_product, row_of_calls
from frimgpu.bench.timing import durations
from frimgpu.loop import Controller, FriedMirror
from frimgpu.model.priors import Kolmogorov
from frimgpu.model.sensors.shack_hartmann import annulus
from frimgpu.simulation.one_sensor import faint_pyramid

_CONVERGED = 1e-3  # a tolerance
_LEAK = 0.3  # recorded frames do not answer to the mirror, and this keeps its commands bounded


class PyramidCase(Case):
    """Errors are relative to that of a solve that has converged far beyond the default."""

    def __init__(self, size: int, modulation: float, noise: float | None) -> None:
        self.size = size
        self.mask = annulus(size, OBSTRUCTION)
        self.sensor, r0, usual = faint_pyramid(self.mask, modulation)
        self.noise = usual if noise is None else noise
        self._simulate(self.sensor, Kolmogorov(r0))

    def _exact_phase(self, slopes: NDArray) -> NDArray:
        return self.reconstructor(dtype="float64").reconstruct(slopes, tolerance=_CONVERGED).phase


def measure_step(
    case: PyramidCase, iterations: int | None, seconds: float, **options: Any
) -> ReportRow:
    """Time a control step from slopes to commands. `options` go to the Reconstructor."""
    reconstructor = case.reconstructor(**options)
    controller = Controller(
        reconstructor,
        FriedMirror(case.mask),
        leak=_LEAK,
        iterations=iterations or "auto",
    )
    frames = itertools.cycle(case.slopes)
    controller.step(next(frames))  # compiles
    times = durations(lambda: controller.step(next(frames)), seconds)
    return row_of_calls(case.size, f"{reconstructor.backend} step", options["dtype"], 1, times)


def measure_control_matrix(case: PyramidCase, seconds: float) -> ReportRow:
    product = dense_product(int(case.sensor.support.sum()), case.sensor.count)
    return row_of_calls(case.size, "dense step", "float32", 1, durations(product, seconds))
