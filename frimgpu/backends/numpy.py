"""The reference back end. It has no code of its own: read `operators/` and `solvers/`."""

from types import MappingProxyType

import numpy as np

from frimgpu.backends import Backend


class NumpyBackend(Backend):
    name = "numpy"
    costs = MappingProxyType(
        {
            "point": 57.0,
            "layer point": 180.0,
            "multiply-add": 1.1,
            "lane point": 12.0,
            "dense": 0.02,
            "number": 6.0,
        }
    )

    def describe(self) -> str:
        return f"NumPy {np.__version__}"
