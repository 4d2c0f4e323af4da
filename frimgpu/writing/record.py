"""What an output file holds besides the phase."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT_VERSION = 1
FRAME_FACTS = np.dtype([("iterations", "<i4"), ("converged", "?"), ("chi2", "<f8")])


@dataclass(frozen=True, eq=False)
class Record:
    """`parameters` holds only what JSON can; None marks what is unknown."""

    frames: int
    dtype: np.dtype
    mask: NDArray
    support: NDArray
    parameters: dict[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frames, *self.support.shape

    @property
    def frame_bytes(self) -> int:
        return self.support.size * self.dtype.itemsize

    def plain_parameters(self) -> dict[str, Any]:
        """The known numbers and words, for formats that can show them one by one."""
        return {k: v for k, v in self.parameters.items() if isinstance(v, str | int | float)}
