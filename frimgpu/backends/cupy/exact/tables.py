"""The exact factor and its sensor on the device, as kernels/exact_*.cu want them."""

import numpy as np

from frimgpu.backends.cupy.exact.panels import Panels
from frimgpu.backends.cupy.launch import upload
from frimgpu.backends.cupy.tables import SensorTables
from frimgpu.solvers.methods import Cholesky


class ExactTables(SensorTables):
    """The factor as `Panels`, and the maps between slopes, unknowns and the phase.

    `members` are the constant fields of the kernels' Exact struct. `into_x` and `into_z` are those
    of Sweeps, for a solve that ends in the solution x or in the preconditioned residual z. The work
    array has the rows that `Panels` describes, and then z.
    """

    def __init__(self, method: Cholesky, dtype: np.dtype) -> None:
        problem = method.problem
        super().__init__(problem, dtype)
        factor = method.factor
        self.factor = factor
        sensor = problem.sensor
        mask = problem.sensor.mask
        own = factor.own
        self.columns = {p: upload(sensor.columns(p)[mask], np.int32) for p in (False, True)}
        corners = np.stack([own[:-1, :-1], own[:-1, 1:], own[1:, :-1], own[1:, 1:]], -1)[mask]
        around = np.full((factor.size + 1, 4), -1)
        around[corners, np.arange(4)] = np.arange(sensor.valid)[:, None]
        samples = np.stack([np.where(sensor.support, own, -1), factor.piston], -1)
        self.members = {
            "weights": upload(problem.weights[:, mask], dtype),
            "settings": self.settings,
            "corners": upload(corners, np.int32),
            "around": upload(around[:-1], np.int32),
            "samples": upload(samples, np.int32),
            "valid": sensor.valid,
            "unknowns": factor.size,
            "points": sensor.support.size,
            "support_size": int(sensor.support.sum()),
        }
        panels = Panels(factor.blocks, dtype)
        self.launches = panels.launches
        self.x_row = panels.x_row
        self.work_rows = self.x_row + 2 * (factor.size + 1)
        common = {
            "starts": upload(panels.starts, np.int32),
            "coefficients": upload(panels.coefficients, dtype),
        }
        self.into_x, self.into_z = (
            common
            | {
                name: upload(rows + np.int32(shift) * (rows >= self.x_row), np.int32)
                for name, rows in (("inputs", panels.inputs), ("results", panels.results))
            }
            for shift in (0, factor.size + 1)
        )
        self.frame_bytes = (self.work_rows + factor.size + 8 * sensor.valid) * dtype.itemsize
