"""Reconstructs wavefronts that are mostly low orders, as on a bench."""

from dataclasses import replace
from typing import Any

import numpy as np

from frimgpu.analysis.low_orders import LowOrders
from frimgpu.common.devices import device_of, namespace, placed_like
from frimgpu.model.outliers import wild_subapertures
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.operators.fried import fried
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.result import Result


class LowOrdersApart(Reconstructor):
    """Fits each frame's low orders by least squares, and leaves only the rest to the prior.

    Mid-point interpolation misses a curved surface, and by different amounts on the two
    chequerboards. The sensor cannot see their difference, so the prior would add a waffle in
    proportion to the curvature.
    """

    def __init__(self, *arguments: Any, degree: int, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._modes = LowOrders(self.mask, degree)

    def reconstruct(self, slopes: Any, *arguments: Any, **options: Any) -> Result:
        """For a batch of frames, on the host or on a GPU."""
        xp = namespace(slopes)
        with device_of(slopes):
            values = xp.asarray(slopes, float)
            maps = ShackHartmann.from_mask(self.mask).unpack(values) if values.ndim == 2 else values
            maps = xp.where(placed_like(maps, self.mask), maps, np.nan)
            usable = xp.where(abs(maps) < np.finfo(np.float32).max, maps, np.nan)
            usable = xp.where(wild_subapertures(usable)[:, None], np.nan, usable)
            smooth = self._modes.phase(self._modes.fit(usable))
            result = super().reconstruct(maps - fried(smooth), *arguments, **options)
            return replace(result, phase=(result.phase + smooth).astype(self.dtype))
